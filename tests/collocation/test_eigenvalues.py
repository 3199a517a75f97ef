import jax
import numpy as np
import pytest
from scipy import optimize, special

import jax_dbn as dbn
from jax_dbn.collocation.spectrum import search

K = np.arange(1, 101)
STRING = "-u'' = E*u; u(0) = 0; u(pi) = 0"
RING = "-u'' = E*u; u(0) = u(2*pi); u'(0) = u'(2*pi)"
LINE = "; u(-inf) = 0; u(inf) = 0"
HBAR, MASS, EV = 1.054571817e-34, 9.1093837e-31, 1.602176634e-19


def spectrum(text, count=6, parameters=None, **options):
    return dbn.eigenvalues(dbn.Equations(text, parameters, unknown={"E": 5}), count, **options)


def well(depth):
    """The levels of -u'' - depth (|x| < 1) u = E u."""
    top = depth**0.5
    roots = [
        optimize.brentq(lambda k, n=n: k - n * np.pi / 2 - np.arccos(k / top), 0, top)
        for n in range(int(2 * top / np.pi) + 1)
    ]
    return np.array(roots) ** 2 - depth


KNOWN = {
    "string": (STRING, K**2),
    "oscillator": ("-u'' + x^2*u = E*u" + LINE, 2 * K[:12] - 1),
    "hydrogen": ("-u''/2 - u/x = E*u; u(0) = 0; u(inf) = 0", -0.5 / K[:6] ** 2),
    "drum": ("-(x*u')' = E*x*u; u'(0) = 0; u(1) = 0", special.jn_zeros(0, 5) ** 2),
    "drum, second kind": (
        "-u'' - u'/x + 4*u/x^2 = E*u; u(0) = 0; u(1) = 0",
        special.jn_zeros(2, 4) ** 2,
    ),
    "beam": (
        "u'''' = E*u; u(0) = 0; u'(0) = 0; u(1) = 0; u'(1) = 0",
        [500.563901740, 3803.53708050, 14617.6301311],
    ),
    "ring": (RING, [0, 1, 1, 4, 4]),
    "long ring": (RING, (K[:61] // 2) ** 2),
    "Mathieu": (
        "-u''/2 - 20*cos(2*x)*u = E*u; u(0) = u(pi); u'(0) = u'(pi)",
        [-15.6566950352, -7.24553162799, 0.577141442623, 7.74698878849],
    ),
    "steel column": (
        "(2.1e11*8e-6*w'')'' + E*w'' = 0; w(0) = w''(0) = w(3) = w''(3) = 0",
        2.1e11 * 8e-6 * (K[:4] * np.pi / 3) ** 2,
    ),
    "electron": (
        f"-{HBAR}^2/(2*{MASS})*u'' + {MASS}*1e30*x^2/2*u = E*u" + LINE,
        HBAR * 1e15 * (K[:4] - 0.5),
    ),
    "Legendre": ("-((1 - x^2)*u')' = E*u; u'(-1) = 0; u'(1) = 0", K[:5] * (K[:5] - 1)),
    "on the highest derivative": (
        "-u'' + 3*u = E*(u - u''/1e4); u(0) = 0; u(pi) = 0",
        (K[:3] ** 2 + 3) / (1 + K[:3] ** 2 / 1e4),
    ),
    "hidden at an end": ("-u'' = E*u; u'(0) = -3000*u(0); u(1) = 0", [-9e6]),
    "system": ("u' = v; v' = -E*u; u(0) = 0; v(1) = 0", ((K[:3] - 0.5) * np.pi) ** 2),
    "square well": ("-u'' - 30*(abs(x) < 1)*u = E*u" + LINE, well(30)),
    "far well": ("-u'' - 2*sech(x)^2*u - 12*sech(x - 60)^2*u = E*u" + LINE, [-9, -4, -1, -1]),
    "in a condition": ("u'' = 0; u(0) = 0; u'(2) = E*u(2)", [0.5]),
    "drift": ("-u'' + 10*u' = E*u; u(0) = 0; u(1) = 0", 25 + (K[:5] * np.pi) ** 2),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_least_values(name):
    text, values = KNOWN[name]
    found = spectrum(text, len(values))
    np.testing.assert_allclose(found.values, values, 1e-8, 1e-8 * (0 in list(values)))
    assert found.values.dtype == float
    assert found.modes[-1]["E"] == found.values[-1]


def test_modes_are_orthonormal_and_within_the_tolerance():
    x = np.linspace(-30, 30, 3001)
    for n, mode in enumerate(spectrum(KNOWN["oscillator"][0], 4).modes):
        exact = (-1) ** n * special.eval_hermite(n, x) * np.exp(-x * x / 2)
        np.testing.assert_allclose(
            mode["u"](x), exact / (2**n * special.factorial(n) * np.pi**0.5) ** 0.5, atol=1e-8
        )
    x = np.arange(64) * np.pi / 32
    modes = np.array([mode(x) for mode in spectrum(RING, 5).modes])
    np.testing.assert_allclose(modes @ modes.T * np.pi / 32, np.eye(5), atol=1e-8)


def test_values_near_another():
    np.testing.assert_allclose(spectrum(STRING, 3, near=2500).values, [49**2, 50**2, 51**2])
    np.testing.assert_allclose(spectrum(STRING.replace("-", ""), 2, near=0).values, [-4, -1])
    damped = spectrum("u'' = E^2*u + 0.2*E*u; u(0) = 0; u(pi) = 0", 4, near=0)
    np.testing.assert_allclose(
        damped.values,
        -0.1 + 1j * np.array([-2, -1, 1, 2]) * np.sqrt(1 - 0.01 / np.array([4, 1, 1, 4])),
    )
    assert damped.modes[0]["integral(abs(u)^2)"] == pytest.approx(1)


def test_orr_sommerfeld():
    text = """
        U = 1 - x^2
        (v'''' - 2*v'' + v)/(1j*Re) = (U - E)*(v'' - v) + 2*v
        v(-1) = v'(-1) = v(1) = v'(1) = 0
    """
    (speed,) = spectrum(text, 1, {"Re": 1e4}, near=0.24).values
    assert speed == pytest.approx(0.23752649 + 0.00373967j, abs=1e-8)


def test_derivatives_in_a_coefficient_and_in_the_length():
    def second(k, length):
        found = spectrum("-k*u'' = E*u; u(0) = 0; u(L) = 0", 2, {"k": k, "L": length})
        return found.values[1] + found.modes[0]["u(1)"]

    def exact(k, length):
        return k * (2 * np.pi / length) ** 2 + (2 / length) ** 0.5 * jax.numpy.sin(np.pi / length)

    np.testing.assert_allclose(
        jax.grad(second, (0, 1))(2.0, 3.0), jax.grad(exact, (0, 1))(2.0, 3.0), 1e-7
    )
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(second)(2.0, 3.0)


def test_derivatives_on_the_line_and_of_a_repeated_value():
    def level(w):
        return spectrum("-u'' + V(x)*u = E*u" + LINE, 2, {"V": lambda x: (w * x) ** 2}).values[1]

    assert jax.grad(level)(2.0) == pytest.approx(3)

    def on_a_ring(c, index):
        return spectrum(RING.replace("= E", "+ c*u = E"), 2, {"c": c}).values[index]

    assert jax.grad(on_a_ring)(1.0, 0) == pytest.approx(1)
    assert np.isnan(jax.grad(on_a_ring)(1.0, 1))


@pytest.mark.parametrize(
    ("text", "count", "cause"),
    [
        ("-u'' + u^3 = E*u; u(0) = 0; u(1) = 0", 1, r"column 8: the term u\^3 is not linear"),
        ("-u'' = E*u + sin(x); u(0) = 0; u(1) = 0", 1, r"the term sin\(x\) is not homogeneous"),
        ("-u'' = E*u; u(0) = 0; u(1) = 1", 1, "Statement 3.*the term 1 is not homogeneous"),
        ("-u'' = exp(E)*u; u(0) = 0; u(1) = 0", 1, "polynomial"),
        ("-u'' = u; u(0) = 0; u(1) = 0", 1, "in no term"),
        (STRING, 401, "limit of 400"),
        (STRING.replace("-", ""), 2, "no least one"),
        ("-u'' - 2*sech(x)^2*u = E*u" + LINE, 3, "only 1 discrete eigenvalue,"),
        ("-u'' + (9 - 3*(abs(x) < 1))*u = E*u" + LINE, 6, "only 2 discrete eigenvalues"),
        ("-u'' = E*u" + LINE, 1, "only 0 discrete"),
        ("u'' = 0; u(0) = 0; u'(2) = E*u(2)", 2, "only 1 eigenvalue"),
    ],
)
def test_what_is_refused(text, count, cause):
    with pytest.raises(ValueError, match=cause):
        spectrum(text, count)


def test_a_sum_over_a_repeated_value_has_a_gradient_and_a_part_of_it_has_none():
    def values(a):
        text = "-u'' + a*(2 + cos(x))*u = E*u; u(0) = u(2*pi); u'(0) = u'(2*pi)"
        return dbn.eigenvalues(dbn.Equations(text, {"a": a}, unknown={"E": 0}), 3).values

    _, pull_back = jax.vjp(values, 0.0)
    assert pull_back(np.ones(3))[0] == pytest.approx(6)
    assert np.isnan(pull_back(np.eye(3)[1])[0])


def test_the_derivative_in_the_height_of_a_narrow_bump_that_is_not_there():
    def least(height):
        text = "-u'' + h*exp(-((x - 0.3)/0.002)^2)*u = E*u; u(0) = u(1) = 0"
        return dbn.eigenvalues(dbn.Equations(text, {"h": height}, unknown={"E": 0}), 1).values[0]

    overlap = 1 - np.cos(0.6 * np.pi) * np.exp(-((0.002 * np.pi) ** 2))
    assert jax.grad(least)(0.0) == pytest.approx(0.002 * np.pi**0.5 * overlap, rel=1e-8)


def test_a_skipped_value_is_caught_by_counting_zeros(monkeypatch):
    wanted = search.wanted_modes
    monkeypatch.setattr(
        search,
        "wanted_modes",
        lambda mesh, values, modes, *rest: wanted(
            mesh, values[(kept := abs(values) > abs(values).min())], modes[kept], *rest
        ),
    )
    with pytest.raises(dbn.SolveError, match="count of zeros"):
        dbn.eigenvalues(dbn.Equations("-u'' = E*u; u(0) = u(1) = 0", unknown={"E": 0}), 2)


def test_an_initial_value_problem_has_none():
    problem = dbn.Equations("u'' = E*u; u(-1) = u'(-1) = 0", unknown={"E": 0}, domain=(-1, 1))
    with pytest.raises(dbn.SolveError, match="no eigenvalues"):
        dbn.eigenvalues(problem)


def test_conditions_on_the_flux_at_singular_ends():
    text = "-((1 - x^2)*u')' = E*u; ((1 - x^2)*u')(-1) = 0; ((1 - x^2)*u')(1) = 0"
    found = dbn.eigenvalues(dbn.Equations(text, unknown={"E": 0}), count=4)
    np.testing.assert_allclose(found.values, [0, 2, 6, 12], atol=1e-5)
