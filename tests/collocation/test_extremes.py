"""The queries max, min, argmax and argmin."""

import jax
import numpy as np
import pytest
from helpers import slow

import jax_dbn as dbn

LINE = "u'' = 0; u(0) = 0; u(1) = 1"
HUMP = "u'' = k*x; u(0) = 0; u(L) = 0"
DECAY = "u'' = u; u(0) = 1; u(inf) = 0"


@pytest.mark.parametrize(
    ("text", "formula", "value", "place"),
    [
        ("u'' = -2; u(0) = 0; u(1) = 0", "u", 0.25, 0.5),
        ("u'' = -6*x; u(0) = 0; u(1) = 0", "u", 2 / 27**0.5, 3**-0.5),
        ("u'' = -6*x; u(0) = 0; u(1) = 0", "-u''", 6, 1),
        ("u'' = -2; u'(0) = 0; u(1) = 0", "u", 1, 0),
        ("-u'' = delta(x - 0.3); u(0) = 0; u(1) = 0", "u", 0.21, 0.3),
        (LINE, "min(u, 2 - 2*u)", 2 / 3, 2 / 3),
        (LINE, "u*(x < 0.37)", 0.37, 0.37),
        (LINE, "(1 - u)*(x > 0.37)", 0.63, 0.37),
        (LINE, "cos(40*pi*u) - 1e-7*(x - 0.35)^2", 1, 0.35),
        ("u'' = -2e-30; u(0) = 0; u(1e9) = 0", "u", 0.25e-12, 5e8),
        (DECAY, "x*u", 1 / np.e, 1),
        (DECAY, "u*exp(x/2)", 1, 0),
        (DECAY, "1 - u", 1, np.inf),
        (DECAY, "x", np.inf, np.inf),
        (DECAY, "x*exp(-x/300)", 300 / np.e, 300),
    ],
)
def test_values_and_places(text, formula, value, place):
    s = dbn.solve(dbn.Equations(text), tol=1e-10)
    assert s[f"max({formula})"] == pytest.approx(value, rel=1e-9, abs=0)
    assert s[f"min(-({formula}))"] == pytest.approx(-value, rel=1e-9, abs=0)
    assert s[f"argmax({formula})"] == pytest.approx(place, rel=1e-8, abs=1e-7)
    assert s[f"argmin(-({formula}))"] == pytest.approx(place, rel=1e-8, abs=1e-7)


def test_singular_ends():
    s = dbn.solve(dbn.Equations(LINE))
    assert s["max(sin(u)/x)"] == pytest.approx(1, rel=1e-7)
    assert s["min(log(x))"] == -np.inf


def test_they_stand_in_larger_formulas():
    s = dbn.solve(dbn.Equations("u'' = -6*x; u(0) = 0; u(1) = 0"))
    assert s["u''(argmax(u))"] == pytest.approx(-(12**0.5))
    assert s["u/max(u)"](3**-0.5) == pytest.approx(1)
    assert s["integral(max(u) - max(u, 0))"] == pytest.approx(2 / 27**0.5 - 0.25)


def asked(k, end, count):
    s = dbn.solve(dbn.Equations(HUMP, {"k": k, "L": end}), max_segments=32)
    formulas = "argmin(u)", "max(u')", "min(u)", "argmax(u')"
    return jax.numpy.stack([s[v] for v in formulas[:count]])


def exact(k, end, count):
    return jax.numpy.stack([end / 3**0.5, k * end**2 / 3, -k * end**3 / 243**0.5, end][:count])


@pytest.mark.parametrize("jitted, count", [(False, 2), (True, 1), slow(False, 4), slow(True, 4)])
def test_gradients(jitted, count):
    jacobian = jax.jacrev(asked, (0, 1))
    found = (jax.jit(jacobian, static_argnums=2) if jitted else jacobian)(2.0, 1.5, count)
    np.testing.assert_allclose(found, jax.jacrev(exact, (0, 1))(2.0, 1.5, count), atol=1e-9)


def test_the_gradient_at_a_kink_that_moves():
    def top(a):
        s = dbn.solve(dbn.Equations("-u'' = delta(x - a); u(0) = 0; u(1) = 0", {"a": a}))
        return s["max(u) + 10*argmax(u)"]

    assert jax.grad(top)(0.3) == pytest.approx(10.4)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("max(1/(x - 0.3))", "pole"),
        ("max(1j*u)", "complex"),
        ("max(u(1))", "varies with x"),
        ("argmax(u, x)", "one formula"),
        ("max(sqrt(u - 0.5))", "not defined throughout"),
        ("max(delta(x - 0.5))", "delta"),
    ],
)
def test_what_has_none(formula, cause):
    with pytest.raises(ValueError, match=cause):
        dbn.solve(dbn.Equations(LINE))[formula]


def test_a_problem_cannot_hold_one():
    with pytest.raises(ValueError, match="only be asked of a solution"):
        dbn.Equations("u'' = -1; u(0) = 0; max(u) = 1")
