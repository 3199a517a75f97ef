"""The tolerance holds for what is asked of a solution: integrals, limits and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_dbn as dbn

DECAY = "u'' = u; u(0) = 1; u(inf) = 0"
RISE = "u'' = u - 1; u(0) = 0; u(inf) = 1"
SQUARE = "u'' = 6*u/x^2; u(1) = 1; u(inf) = 0"
COULOMB = "u'' + 2*u'/x = 0; u(1) = 1; u(inf) = 0"
BLASIUS = "f''' + f*f''/2 = 0; f(0) = f'(0) = 0; f'(inf) = 1"
ARCH = "u'' = -1; u(0) = u(1) = 0"


def solved(text, parameters=None, **arguments):
    return dbn.solve(dbn.Equations(text, parameters, **arguments))


@pytest.mark.parametrize(
    ("text", "formula", "value"),
    [
        (RISE, "integral(u^2/x^2)", 2 * np.log(2)),
        (RISE, "integral(u*exp(-(x - 300)^2))", np.pi**0.5),
        (SQUARE, "integral(u)", 1),
        (SQUARE, "integral(u*sqrt(x))", 2),
        (COULOMB, "(x*u)(inf)", 1),
        (COULOMB, "integral(u^2)", 1),
        ("(x^2*u')' = 0; u(1) = 0; u(inf) = 1", "(x*(1 - u))(inf)", 1),
        (COULOMB, "integral(u/x)", 1),
        ("u'' = 6*u^2; u(0) = 1; u(inf) = 0", "integral(u)", 1),
        (DECAY, "integral(x^5*u)", 120),
        (DECAY, "(u'/u)(inf)", -1),
        (RISE, "integral(u'(0)*(u(inf) - u))", 1),
        (DECAY, "integral((u - exp(-x))^2)", 0),
        (DECAY, "integral(u*" * 9 + "1" + ")" * 9, 1),
        (BLASIUS, "(x - f)(inf)", 1.7207876575),
        (BLASIUS, "(2*f)(inf)", np.inf),
        ("u' = 1 - u; v' = -1e-7*v; u(0) + 0*u(inf) = 0; v(0) = 1", "v(inf)", 0),
        (ARCH, "integral(u*(x > 0.3)*(x < 0.3 + 1e-7))*1e7", 0.105),
        (ARCH, "integral(u > 0.1)", 0.2**0.5),
        (ARCH, "integral(u*delta(x - 0.3))", 0.105),
    ],
)
def test_within_the_tolerance(text, formula, value):
    assert solved(text)[formula] == pytest.approx(value, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "formula", "cause"),
    [
        (COULOMB, "integral(x^2*u^2)", "diverges"),
        (COULOMB, "(x^2*u - x)(inf)", "does not settle"),
        (COULOMB, "(x^1.5*u - sqrt(x))(inf)", "does not settle"),
        (SQUARE, "integral(x*u)", "diverges"),
        (ARCH, "integral(u/x^2)", "does not converge"),
        (DECAY, "(u*exp(x))(inf)", "does not settle"),
        (ARCH, "u(2)", "outside the domain"),
        (DECAY, "integral(u + 1e-9)", "diverges"),
        (DECAY, "integral(u + 1e-8/(1 + x))", "diverges"),
        (DECAY, "(u + 1e-9*log(1 + x))(inf)", "does not settle"),
        (ARCH, "integral(u*delta'(x - 0.5))", "by parts"),
        (ARCH, "integral((x > 0.5)*delta(x - 0.5))", "jumps at the same place"),
    ],
)
def test_what_has_no_value(text, formula, cause):
    with pytest.raises(ValueError, match=cause):
        solved(text)[formula]


def test_the_end_of_the_truncation_adds_nothing_to_an_integral_of_terms_that_cancel():
    s = solved("u'' = 2*u^3; v' = -v^2; u(0) = 1; v(0) = 0.5; u(inf) = 0")
    assert s["integral(u - v)"] == pytest.approx(np.log(2), rel=2e-6)
    assert s["integral(u - 1/(3 + x))"] == pytest.approx(np.log(3), rel=2e-6)


def test_a_slope_that_is_unbounded_is_not_read_from_the_spline():
    equations = "(sqrt(x)*u')' = 0", "u'' + u'/(2*x) = 0"
    with_flux, expanded = (solved(f"{each}; u(0) = 0; u(1) = 1") for each in equations)
    for s in with_flux, expanded:
        assert s["u'(1e-8)"] == pytest.approx(5e3, rel=1e-5)
        assert not np.isfinite(s["u'(0)"])
    assert with_flux["integral(u')"] == pytest.approx(1)
    with pytest.raises(ValueError, match="does not converge"):
        with_flux["integral(u'^2)"]
    assert np.isnan(expanded["integral(u'^2)"])


def test_under_jit_what_cannot_be_vouched_for_is_nan():
    def asked(*formulas):
        return jax.jit(lambda s: jnp.array([s[formula] for formula in formulas]))

    rough = asked("u(2)", "integral(u/x^2)", "integral(sin(1e5*x)^2)", "integral(u*(x < 0.3))")
    np.testing.assert_allclose(rough(solved(ARCH)), [np.nan, np.nan, np.nan, 0.018])
    far = asked("integral(u^2/x^2)", "integral(1 - u)", "(u^2)(inf)")
    np.testing.assert_allclose(far(solved(RISE)), [np.nan, 1, 1], rtol=1e-6)


def test_a_derivative_that_the_mesh_of_the_solution_misses():
    def total(height):
        text = "u' = h*exp(-((x - 0.3)/0.001)^2); u(0) = 1"
        return solved(text, {"h": height}, domain=(0, 1))(1.0)

    assert jax.grad(total)(0.0) == pytest.approx(0.001 * np.pi**0.5)
    assert np.isnan(jax.jit(jax.grad(total))(0.0))


@pytest.mark.slow
def test_a_derivative_that_the_truncation_of_the_solution_misses():
    def value(m):
        return solved("u'' = u; u(0) = m; u(inf) = 0", {"m": m})(1.0)

    assert jax.grad(value)(0.0) == pytest.approx(np.exp(-1))
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(value)))(np.r_[0.0, 1]), [np.nan, np.exp(-1)], 1e-6
    )


def test_the_derivative_of_a_jump_that_follows_the_solution_is_refused():
    def value(level):
        return solved("u' = 1 + (u > q); u(0) = 0", {"q": level}, domain=(0, 1))(1.0)

    assert value(0.25) == pytest.approx(1.75)
    with pytest.raises(ValueError, match=r"(?s)has no node.*\(u > q\)"):
        jax.grad(value)(0.25)


@pytest.mark.parametrize(
    ("function", "value"),
    [(lambda u: u, np.e * 1j), (lambda u: 1j * u * abs(u) ** 2, 1j * np.exp(1j))],
)
def test_a_function_gets_complex_arguments(function, value):
    s = solved("u' = q(u); u(0) = 1j", {"q": function}, domain=(0, 1))
    assert s(1.0) == pytest.approx(value)


def test_functions_that_jax_cannot_differentiate_forward():
    own = jax.custom_vjp(jnp.exp)
    own.defvjp(lambda u: (own(u), u), lambda u, change: (change * jnp.exp(u),))

    def called_back(u):
        return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(jnp.shape(u), float), u)

    for function in own, called_back:
        s = solved("u' = q(-u); u(0) = 0", {"q": function}, domain=(0, 1))
        assert s(1.0) == pytest.approx(np.log(2))


@pytest.mark.parametrize("potential", ["x^2", "x^4 - 4*x^2", "-12*sech(x)^2"])
def test_integrals_of_modes_whose_domain_cannot_be_lengthened(potential):
    text = f"-u'' + ({potential})*u = E*u; u(-inf) = u(inf) = 0"
    levels = dbn.eigenvalues(dbn.Equations(text, unknown={"E": 0}), count=3)
    for value, mode in zip(levels.values, levels.modes, strict=True):
        assert mode[f"integral(u'^2 + ({potential})*u^2)"] == pytest.approx(value)
        assert mode["integral(x^3*u^2)"] == pytest.approx(0, abs=1e-6)
