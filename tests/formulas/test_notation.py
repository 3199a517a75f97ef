"""Each way to write a derivative, and the statements that need no derivative of their own."""

import numpy as np
import pytest

import jax_dbn as dbn

X = np.linspace(0, 1, 5)


@pytest.mark.parametrize(
    "text",
    [
        "d^2u/dx^2 = -u; u(0) = 0; du/dx(1) = cos(1)",
        "d²u/dx² = -u; u(0) = 0; u'(1) = cos(1)",
        "∂/∂x(2*∂u/∂x) = -2*u; u(0) = 0; ∂u/∂x(1) = cos(1)",
        "d^2u(x)/dx^2 = -u(x); u(0) = 0; du/dx(1) = cos(1)",
        "u_xx = -u; u(0) = 0; u_x(1) = cos(1)",
        "(2*u_x)_x = -2*sin(x); u(0) = 0; u_x(1) = cos(1)",
        "c_rr = -sin(r); c(0) = 0; c(1) = sin(1)",
        "dT/dz = cos(z); T(1) = sin(1)",
        "x''(t) = -x(t); x(0) = 0; x(1) = sin(1)",
        "u'' = -u; u(0) = 0; u''(1) = -sin(1)",
    ],
)
def test_every_notation_gives_the_sine(text):
    assert np.allclose(dbn.solve(dbn.Equations(text, domain=(0, 1)))(X), np.sin(X), atol=1e-6)


def test_a_function_may_show_its_arguments_above_the_line():
    rod = dbn.Equations("∂u(x, t)/∂t = ∂²u(x, t)/∂x²; u(x, 0) = sin(x); u(0, t) = u(pi, t) = 0")
    assert dbn.evolve(rod, 1)(1.0, 1.0) == pytest.approx(np.sin(1) / np.e, abs=1e-4)
    with pytest.raises(ValueError, match="'du' is unknown"):
        dbn.Equations("u'' = -u; u(0) = 0; du(1)/dx = 1")


def test_an_algebraic_equation_defines_a_function():
    s = dbn.solve(dbn.Equations("u' = 1 + 3*z^2; z^3 + z = u; u(0) = 0", domain=(0, 1)))
    assert np.allclose(s["z"](X), X, atol=1e-6)


def test_a_name_that_the_user_gives_keeps_its_meaning():
    pair = dbn.solve(dbn.Equations("v' = v_x; v_x' = -v; v(0) = 0; v_x(1) = cos(1)"))
    assert np.allclose(pair(X), np.c_[np.sin(X), np.cos(X)], atol=1e-6)
    ratio = dbn.Equations("u' = du/dx + t; u(1) = 5", {"du": 6, "dx": 2, "t": 2}, domain=(0, 1))
    assert np.allclose(dbn.solve(ratio)(X), 5 * X, atol=1e-6)


def test_an_undefined_name_is_not_taken_for_the_variable():
    with pytest.raises(ValueError, match="parameters.*variable"):
        dbn.solve(dbn.Equations("u'' = r; u(0) = 0; u(1) = 0"))
