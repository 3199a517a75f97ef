"""An eager derivative of an integral or a limit meets the tolerance, whatever its value does."""

import jax
import numpy as np
import pytest

import jax_dbn as dbn

# u = m/(1 + x)^k
POWER = "u'' = k*(k + 1)*u/(1 + x)^2; u(0) = m; u(inf) = 0"
# u = m exp(-k x)
DECAY = "u'' = k^2*u; u(0) = m; u(inf) = 0"


def asking(text, formula):
    return lambda k, m: dbn.solve(dbn.Equations(text, {"k": k, "m": m}))[formula]


def gradient(function, *at):
    return np.array(jax.grad(function, (0, 1))(*at))


def test_tails_that_the_value_does_not_show():
    """One test, so that one process compiles for it."""
    for formula, k, m, exact in [
        ("integral(u)", 2.0, 1.0, [-1, 1]),
        ("integral(u)", 2.0, 0.0, [0, 1]),
        ("(u*(1 + x)^2)(inf)", 2.0, 0.0, [0, 1]),
    ]:
        np.testing.assert_allclose(gradient(asking(POWER, formula), k, m), exact, atol=2e-6)
    with pytest.raises(ValueError, match="its derivative does not settle"):
        gradient(asking(POWER, "integral(u*x)"), 2.0, 0.0)


@pytest.mark.slow
def test_more_formulas_and_modes():
    for formula, exact in [
        ("integral(u + (k - 1)/(1 + x)^2)", [0, 1]),
        ("integral(u*integral(u))", [-2, 2]),
        ("integral((u - exp(-x))^2)", [0, 0]),
        ("integral(k*u)", [0, 1]),
        ("integral(x^5*u)/120", [-6, 1]),
    ]:
        np.testing.assert_allclose(gradient(asking(DECAY, formula), 1.0, 1.0), exact, atol=6e-6)
    limit = asking(POWER, "(u + (k - 2)*x/(1 + x))(inf)")
    np.testing.assert_allclose(gradient(limit, 2.0, 1.0), [1, 0], atol=2e-6)
    _, tangent = jax.jvp(asking(DECAY, "integral(u*exp(1j*x))"), (1.0, 1.0), (1.0, 0.0))
    assert tangent == pytest.approx(-0.5j)
    # Far out, the formula magnifies the rounding errors of the tangent beyond all measure.
    with pytest.raises(ValueError, match="its derivative does not settle"):
        gradient(asking(DECAY, "integral(u*exp(0.4*x))"), 1.0, 1.0)


@pytest.mark.slow
def test_a_second_derivative():
    assert jax.grad(jax.grad(asking(DECAY, "integral(u)")))(1.0, 1.0) == pytest.approx(2)
