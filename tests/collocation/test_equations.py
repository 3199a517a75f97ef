"""Problems typed as on paper."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cash_mazzia import case, true_error
from helpers import counting_compiles
from scipy.interpolate import CubicSpline
from systems import within_reach

import jax_dbn as dbn

BLASIUS = "f''' + f*f''/2 = 0; f(0) = 0; f'(0) = 0; f'(inf) = 1"
X = np.linspace(0, 1, 11)


def solved(text, parameters=None, tol=1e-10, **options):
    return dbn.solve(dbn.Equations(text, parameters, **options), tol=tol)


ASKED = {
    "Blasius": (BLASIUS, {}, {"f''(0)": 0.332057336215196}),
    "Hiemenz": (
        "f''' + f*f'' + 1 = f'^2; f(0) = 0; f'(0) = 0; f'(inf) = 1",
        {},
        {"f''(0)": 1.232587656820},
    ),
    "rotating disk": (
        "F'' = F^2 - G^2 + H*F'; G'' = 2*F*G + H*G'; H' = -2*F; "
        "F(0) = 0; G(0) = 1; H(0) = 0; F(inf) = 0; G(inf) = 0",
        {},
        {"F'(0)": 0.510232618867, "G'(0)": -0.615922014399, "H(inf)": "-0.88447411"},
    ),
    "slow decay": (
        "u'' = 6*u^2; u(0) = 1; u(inf) = 0",
        {},
        {"u(1)": 0.25, "u'(0)": -2, "1 + u(9999)": 1 + 1e-8},
    ),
    "sphere": (
        "u'' + 2*u'/x + 25*u = 0; u'(0) = 0; u(1) = 1",
        {},
        {"u(0)": 5 / np.sin(5), "u''(0)": "43.45147"},
    ),
    "space charge": (
        "E'' = E*E' - 2; E'(0) = 2; E'(1) = 2000",
        {},
        {"E(0)": 2.35375138175, "E(1)": 63.2893367446},
    ),
    "saturating": (
        "c'' = c'/(1 + c)^2 + c; c(0) = 1; c'(1) = c(1)/(1 + c(1))",
        {},
        {"c(1)": 1.01549179014},
    ),
    "cantilever": (
        "w'''' = 1/(1 + x^2 - w)^2; w(0) = 0; w'(0) = 0; w''(1) = 0; w'''(1) = 0",
        {},
        {"w(1)": 0.0576694682543},
    ),
    "reactor": (
        "rate = (1 - X)*exp(-19846/T); X' = 3.769911184e12*rate; "
        "T' = 6.511664773e14*rate + 0.2056315191*(C - T); C' = 1.696460033*(C - T); "
        "X(0) = 0; T(0) = 673; C(1) = 200",
        {},
        {"C(0)": 660.164913752, "T(1)": 789.949707455},
    ),
    "predator": (
        "u' = u*(1.5 - v); v' = v*(u - 3); u(0.3) = 7; u(0.6) = 3.5",
        {"domain": (0, 1), "guess": {"u": 4, "v": 2}},
        {"u(0)": 6.68946066422, "v(0)": 0.686245916646},
    ),
    "Neumann mode": (
        "s = sin(2*pi*x)/10; -v'' + s*(1 + s)*v = p*v; v'(0) = 0; v'(1) = 0; v(0) = 1",
        {"unknown": {"p": 0}},
        {"p": 0.00462000275285},
    ),
    "Lane-Emden": (
        "u'' + 2*u'/x + u^3 = 0; u(0) = 1; u'(0) = 0; u(R) = 0",
        {"unknown": {"R": 6}, "guess": {"u": "exp(-x²/6)"}},
        {"R": "6.89684862", "-R^2*u'(R) / integral(x^2*u^3)": 1},
    ),
    "chain": (
        "y'' = c*sqrt(1 + y'^2); y(-1) = 0; y(1) = 0; integral(sqrt(1 + y'^2)) = 3",
        {"unknown": {"c": 1}, "guess": {"y": "x² - 1"}},
        {"c": 1.62213121772, "y(0)": -1.00526652330},
    ),
    "hot wall": ("((1 + u^2)*u')' = 0; u(0) = 0; u(1) = 2", {}, {"u(0.5)": 1.40628757996}),
    "two layers": (
        "(where(x < 0.5, 1, 100)*u')' = 0; u(0) = 0; u(1) = 1",
        {},
        {"u(0.5)": 100 / 101},
    ),
    "periodic": (
        "u'' - u + cos(x) = 0; u(0) = u(2*pi); u'(0) = u'(2*pi)",
        {},
        {"u(1)": np.cos(1) / 2},
    ),
    "front": (
        "u'' = u^3 - u + c*u'; u(-inf) = -1; u(inf) = 1; u(0) = 0",
        {"unknown": {"c": 0.1}},
        {"u(1)": np.tanh(0.5**0.5)},
    ),
    "soliton": (
        "u'' = u - 2*u^3; u'(0) = 0; u(inf) = 0",
        {"guess": {"u": "exp(-x^2/3)"}},
        {"u(2)": 1 / np.cosh(2)},
    ),
    "double layer": (
        "psi'' = sinh(psi/0.025)*0.025/1e-18; psi(0) = 0.2; psi(inf) = 0",
        {},
        {"psi(1e-9)": 0.1 * np.arctanh(np.tanh(2) / np.e)},
    ),
    "far source": (
        "u'' - u = -exp(-(x - 60)^2); u(0) = 0; u(inf) = 0",
        {},
        {"integral(u)": np.pi**0.5},
    ),
    "parabola": ("u''' = -exp(-x); u(0) = 1; u'(0) = -1; u''(inf) = 2", {}, {"u(1e5)": 1e10}),
    "beam": (
        "(2.1e11*8e-6*(1 + x)*w'')'' = 0; w(0) = w'(0) = 0; w''(1) = 0; w'''(1) = -1e-3",
        {},
        {"w''(0)": 2e-3},
    ),
    "cylinder": (
        "(x*u')' = -4*x; u'(0) = 0; u(1) = 0",
        {},
        {"u(0)": 1, "1 + u'(0)": 1, "u''(0.5)": -2},
    ),
    "power law": (
        "(abs(u')^2*u')' = 0 - 1; u(0) = 0; u'(1) = 1",
        {},
        {"u(1)": 0.75 * (2 ** (4 / 3) - 1)},
    ),
    "mass matrix": (
        "u' + v' = 2*u; u' - v' = 2*v; u(0) = 1; v(0) = 0",
        {"domain": (0, 1)},
        {"v(1)": np.sinh(2**0.5) / 2**0.5},
    ),
    "conservative": (
        "(u^2/2)' = 0.5*u''; u(0) = 0; u(1) = -tanh(1)",
        {},
        {"u(0.4)": -np.tanh(0.4)},
    ),
    "jumping density": (
        "(where(x < 1, 1, 4)*v)' = 0; v(0) = 2",
        {"domain": (0, 2)},
        {"v(1.5)": 0.5},
    ),
    "non-local": (
        "u'' = -1/integral(u) + u(0); u(0) = 0; u(1) = 0",
        {"guess": {"u": "x*(1 - x)"}},
        {"u(0.5)": 12**0.5 / 8},
    ),
    "logarithm": (
        "u'' = -1/sqrt(u) - 2 + 1/sqrt(x*(1 - x)); u(0) = 0; u(1) = 0",
        {},
        {"u(0.5)": "0.2500000"},
    ),
    "complex": (
        "u'' = 1j*lambda*u; lambda = 2; u(0) = 1; u(inf) = 0",
        {},
        {"u(1)": np.exp(-1 - 1j)},
    ),
    "left half": ("u' = u; u(0) = 1", {"domain": (-np.inf, 0)}, {"u(-2)": np.exp(-2)}),
}


@pytest.mark.parametrize("name", ASKED)
def test_questions_that_people_ask(name):
    text, options, answers = ASKED[name]
    s = solved(text, tol=1e-11 if name == "Blasius" else 1e-10, **options)
    for formula, answer in answers.items():
        # An answer in quotes is known to its digits alone.
        slack = (
            10.0 ** -len(answer.partition(".")[2])
            if isinstance(answer, str)
            else 1e-10 * abs(answer)
        )
        assert s[formula] == pytest.approx(complex(answer), abs=slack)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("u'' = 6*u^2; u(0) = 1; u(inf) = 0", lambda x: 1 / (1 + x) ** 2),
        ("u'' + 2*u'/(1 + x) = 0; u(0) = 1; u(inf) = 0", lambda x: 1 / (1 + x)),
        ("u'' + 2*x*u' = 0; u(-inf) = -1; u(inf) = 1", np.vectorize(math.erf)),
        ("1e12*u'' = u; u(0) = 3; u(inf) = 0", lambda x: 3 * np.exp(-x / 1e6)),
        ("u'' = exp(-1e7*x)*1e14; u(0) = 1; u'(inf) = 0", lambda x: np.exp(-1e7 * x)),
    ],
)
def test_the_tolerance_covers_the_truncation(text, exact, tol):
    x = np.concatenate([[0], np.geomspace(1e-9, 1e30, 3000), [np.inf]])
    np.testing.assert_allclose(
        solved(text, tol=tol)(x), exact(x), atol=tol * np.max(exact(x)), rtol=0
    )


AS_TEXT = {
    6: "eps*y'' + x*y' = -eps*pi^2*cos(pi*x) - pi*x*sin(pi*x)",
    9: "(eps + x^2)*y'' + 4*x*y' + 2*y = 0",
    15: "eps*y'' - x*y = 0",
    19: "eps*y'' + exp(y)*y' - pi/2*sin(pi*x/2)*exp(2*y) = 0",
    20: "eps*y'' + y'^2 = 1",
    21: "eps*y'' = y + y^2 - exp(-2*x/sqrt(eps))",
    22: "eps*y'' + y' + y^2 = 0",
    24: "A = 1 + x^2; eps*A*y*y'' - (1.2 - eps*2*x)*y*y' + y'/y + 2*x/A*(1 - 0.2*y^2) = 0",
    **dict.fromkeys(range(25, 31), "eps*y'' + y*y' - y = 0"),
    31: "y' = sin(t); t' = M; eps*M' = -Q; eps*Q' = (y - 1)*cos(t) - M*(1/cos(t) + eps*Q*tan(t))",
    32: "y'''' = (y'*y'' - y*y''')/eps",
    33: "eps*y'' = y*z' - z*y'; eps*z'''' = -z*z''' - y*y'",
}


@pytest.mark.parametrize("number", AS_TEXT)
def test_text_reaches_as_far_as_functions(number):
    names = {31: ["y", "t", "M"], 33: ["y", "y'", "z", "z'"]}.get(number, ["y", "y'"])
    for power in within_reach(number):
        c = case(number, power)
        ends = [
            f"{names[k]}({x}) = {v!r}"
            for x, side in zip(c.domain, (c.left, c.right), strict=True)
            for k, v in side.items()
        ]
        text = dbn.Equations("; ".join([AS_TEXT[number], *ends]), {"eps": 10.0**-power})
        functions = dbn.BoundaryValueProblem(
            c.slope, c.conditions, guess=c.first_guess(), domain=c.domain
        )
        known = dbn.solve(functions)
        nodes = known.network.nodes
        assert true_error(dbn.solve(text)["y"], lambda x, s=known: s(x)[:, 0], nodes) < 2e-6


@pytest.mark.parametrize(
    "text",
    [
        "f‴ + f·f″/2 = 0\r\nf(0) = f′(0) = 0, f’(∞) = 1\r\n",
        "\ufeff# Blasius\n\n f'''(x) == −f(x)**1 * f''(x) / 2 ;; f(0)=0 # wall\n"
        "0 = f'(0); f'(+inf) = 1;",
        "η = 2⁻¹; f''' + η*[f*f\"] = 0; f(0) = 0; f'(0) = 0; f'(infinity) = 1",
    ],
)
def test_text_as_people_paste_it(text):
    assert solved(text)["f''(0)"] == pytest.approx(0.332057336215196, rel=1e-10)


TABLE = np.array([0.0, 0.7, 3.0]), np.array([1.0, 1.7, 4.0])


@pytest.mark.parametrize(
    "k",
    [
        lambda u: 1 + u,
        lambda u: math.fabs(1 + u),
        lambda u: jnp.abs(1 + u),
        CubicSpline(*TABLE),
        TABLE,
    ],
)
@pytest.mark.parametrize("equation", ["(k(T)*T')' = 0", "k(T)*T'' + k'(T)*T'^2 = 0"])
def test_given_functions_and_tables(k, equation, tmp_path):
    s = solved(f"{equation}; T(0) = 0.5; T(L) = 2", {"k": k, "L": 0.1}, variable="z", tol=1e-9)
    np.testing.assert_allclose(s(X / 10), np.sqrt(2.25 + 6.75 * X) - 1, 1e-9)
    np.testing.assert_allclose(s["-k(T)*T'"](X / 10), -33.75, 1e-8)
    s.save(tmp_path / "wall.npz")
    loaded = dbn.load(tmp_path / "wall.npz")
    assert loaded["integral(z*T)/L"] == s["integral(z*T)/L"]
    assert loaded(0.05) == s(0.05)
    assert loaded["T'(0)"] == pytest.approx(22.5)
    assert loaded.network(0.05) == s(0.05)
    if callable(k):
        with pytest.raises(ValueError, match="needs the function k"):
            loaded["k(T(0))"]


def test_what_a_solution_answers():
    with counting_compiles() as compiles:
        s = solved(
            "v' = -w*u; u' = w*v; e2 = u^2 + v^2; u(0) = 0; v(0) = 1; u(1) = 1/2", unknown={"w": 1}
        )
        assert s(X).shape == s.derivative(X).shape == (11, 2)
        assert s(0.0) == pytest.approx([1, 0])
        np.testing.assert_allclose([s["w"], s.unknown[0], s["integral(e2)"] * np.pi / 6], np.pi / 6)
        np.testing.assert_allclose(s["(u*v)'/w + x"](X), np.cos(np.pi * X / 3) + X)
        assert [ax.get_ylabel() for ax in s.plot()] == ["v", "u"]
    assert not compiles
    with pytest.raises(ValueError, match="column 3: the name 'uu' is unknown"):
        s["2*uu"]


def test_a_notebook_shows_mathematics():
    shown = dbn.Equations(
        "eps*u'' + u'^2/2 = sqrt(x); u(0) = 1e-30; u(inf) = 0", {"eps": 1}
    )._repr_latex_()
    assert r"\varepsilon \,u''+\frac{\left(u'\right)^{2}}{2} &= \sqrt{x}" in shown
    assert r"u(\infty )" in shown


def test_an_earlier_solution_keeps_to_its_branch():
    def wedge(beta):
        return dbn.Equations(
            "f''' + f*f'' + b*(1 - f'^2) = 0; f(0) = f'(0) = 0; f'(inf) = 1", {"b": beta}
        )

    s = dbn.solve(wedge(-0.19), tol=1e-8, init=dbn.solve(wedge(-0.18)))
    assert s["f''(0)"] == pytest.approx(0.0857, abs=1e-4)


class TestTransformations:
    def test_an_infinite_domain(self):
        def shear(nu):
            flow = dbn.Equations(BLASIUS.replace("f'''", "nu*f'''"), {"nu": nu})
            return dbn.solve(flow, tol=1e-8, max_segments=96)["f''(0)"]

        nu = np.array([1.0, 1e-6])
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(shear)))(nu)
        np.testing.assert_allclose(
            [values * nu**0.5, -2 * slopes * nu**1.5], 0.332057336215196, 1e-7
        )

    def test_a_free_boundary_and_a_traced_point(self):
        def depth(start, rate):
            core = dbn.Equations(
                "u'' = k; u(a) = 2; u(L) = 0; u'(L) = 0", {"k": rate, "a": start}, unknown={"L": 3}
            )
            s = dbn.solve(core, max_segments=32)
            return s["L + u(1)"]

        # L = a + 2/√k, and u = k (L - x)² / 2.
        exact = jax.grad(lambda a, k: (L := a + 2 / k**0.5) + k * (L - 1) ** 2 / 2, (0, 1))
        np.testing.assert_allclose(
            jax.jit(jax.grad(depth, (0, 1)))(0.5, 1.5), exact(0.5, 1.5), 1e-8
        )

    @pytest.mark.slow
    def test_a_network_as_a_coefficient(self):
        with jax.numpy_dtype_promotion("standard"):
            model = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, jnp.exp, key=jax.random.key(0))

        @eqx.filter_jit
        @eqx.filter_grad
        def by_solving(k):
            wall = dbn.Equations("(k(u)*u')' = 0; u(0) = 0; u(1) = 1", {"k": k})
            return dbn.solve(wall, tol=1e-9, max_segments=32)["k(u(0))*u'(0)"]

        t, weights = np.polynomial.legendre.leggauss(30)
        exact = eqx.filter_grad(lambda k: jax.vmap(k)((t + 1) / 2) @ weights / 2)(model)
        for found, known in zip(
            jax.tree.leaves(by_solving(model)), jax.tree.leaves(exact), strict=True
        ):
            np.testing.assert_allclose(found, known, 1e-7, 1e-10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("u'' = epss*u; u(0) = 0; u(1) = 1", "Statement 1, column 7: .*'epss'.*Did you mean 'eps'"),
        ("u(0) = 0\n  u'' = 2u; u(1) = 1", r"Statement 2, column 8: .*2\*u"),
        ("u'' = u; u(0) = 0", "order 2 need 2 conditions, but the text has 1"),
        ("u' = u; u(0) = 0; u(1) = 1", "Statement 3.*need 1 condition, but the text has 2"),
        ("u'' = u; u(0) = 0; 1 = u'''(1)", "Statement 3, column 5: u''' is too high"),
        ("u' = v'; u + v = x; u(0) = 0; v(1) = 1", "Statement 2.*no derivative"),
        ("u'' = u; u(0) = x; u(1) = 1", "Statement 2.*values at points"),
        ("u'' = u'(x - 1); u(0) = 0; u(1) = 1", "column 7: u' can be taken only"),
        ("u'' = (u; u(0) = 0; u(1) = 1", "column 7: its brackets"),
        ("u'' - u; u(0) = 0; u(1) = 1", "no equals sign"),
        ("u'' = v'; u(0) = 0; u(1) = 1", "1 equation for 2 unknown functions"),
        ("a = b; b = a; u' = a; u(0) = 1", "in terms of itself"),
        ("u' = 0,5*u; u(0) = 1", "comma"),
        ("u' = u; u(0) = 1", "domain="),
        ("u" + "'" * 13 + " = u", "limit is 12"),
        ("u' = u;" * 5000, "limit is 20,000"),
        ("u'' = u - 1; u(0) = 0; u(inf) = 0", "limits at infinity"),
        ("u'' = 0; u(0) = 1; u(inf) = 0", "limits at infinity"),
        ("u'' = -u; u(0) = 1; u(inf) = 0", "limits at infinity"),
        ("u'' + 4*exp(u) = 0; u(0) = 0; u(1) = 0", "no solution"),
        ("u'' + u = 0; u(0) = 0; u(pi) = 1", "has no solution"),
        ("u'' + u = 0; u(0) = 0; u(pi) = 0", "not unique"),
    ],
)
def test_an_error_points_at_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        solved(text, {"eps": 1}, tol=1e-6)


@pytest.mark.parametrize(
    ("formula", "shown"),
    [
        ("1e-5", "10^{-5}"),
        ("2e-7j", r"2\times 10^{-7} i"),
        ("integral(u)*x", r"\int\left[u\right]\,x"),
        ("3*(2/3)", r"3\cdot \frac{2}{3}"),
    ],
)
def test_latex_keeps_the_meaning(formula, shown):
    assert f"&= {shown} " in dbn.Equations(f"u' = {formula}; u(0) = 0")._repr_latex_()


@pytest.mark.parametrize("text", ["theta' = eta; theta(0) = 0", "u' = E*u; u(0) = 1"])
def test_a_missing_name_is_not_taken_for_a_slip(text):
    with pytest.raises(ValueError, match="parameters .* or name it as an unknown") as refusal:
        dbn.Equations(text)
    assert "Did you mean" not in str(refusal.value)
