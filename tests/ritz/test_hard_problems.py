"""Problems on which rounding, a pole or a coarse mesh could mislead the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow_among

import jax_dbn as dbn

Equation, X = dbn.DiffusionReaction, np.linspace(0, 1, 2001)


def right_or_refused(u, exact, tol):
    error = np.max(np.abs(u(X) - exact)) / np.max(np.abs(exact))
    assert error <= tol or not u.success
    return error


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("hold", [1e-2, 1e-6, 1e-9, 1e-12, 1e-16])
@pytest.mark.parametrize("robin", [False, True])
def test_a_solution_that_is_barely_held(robin, hold, double):
    s, tol = hold**0.5, 1e-6 if double else 1e-3
    if robin:
        problem, exact = Equation(left=dbn.Robin(hold, -1.0), right=dbn.Neumann(1)), X
    else:
        # With k = 0 this is a flux, and it shares the program of the other case.
        problem = Equation(r=hold, left=dbn.Robin(0.0, -1.0), right=dbn.Neumann(1))
        exact = np.sinh(s * (X - 0.5)) / (s * np.cosh(s / 2))
    with jax.enable_x64(double):
        u, fixed = dbn.solve(problem, throw=False), dbn.solve(problem, 64, throw=False)
        right_or_refused(u, exact, tol)
        right_or_refused(fixed, exact, 1.1 * float(fixed.error_estimate))
    assert u.success if hold >= (1e-6 if double else 1e-2) else "Rounding decides" in u.message


@pytest.mark.parametrize("size", slow_among([1e-30, 1e-36, 1e-38, 1e-42, 1e-60], 1e-36))
def test_a_source_that_underflows_in_float32(size):
    """At 1e-36 it refines to the largest mesh before it gives up."""
    exact = size / 1e-30 * np.sin(np.pi * X) / np.pi**2
    with jax.enable_x64(False):
        u = dbn.solve(Equation(1e-30, f=lambda x: size * jnp.sin(np.pi * x)), throw=False)
        right_or_refused(u, exact, 1e-3)
        right_or_refused(
            dbn.solve(Equation(1e-30, f=size), throw=False), 5e29 * size * X * (1 - X), 1e-3
        )
        assert dbn.solve(Equation(1e-30, f=lambda x: 0.0 * jnp.sin(np.pi * x))).success


@pytest.mark.parametrize("field", slow_among(["a", "f"], "f"))
def test_undeclared_thin_layers_in_float32(field):
    random, solved = np.random.default_rng(0), 0
    for _ in range(60):
        starts, width = np.sort(random.uniform(0.05, 0.95, 2)), 10 ** random.uniform(-3.9, -2)
        height, tol = 10 ** random.uniform(2, 5), 10 ** random.uniform(-4.5, -3)
        (p, q), (s, t) = starts.tolist(), (starts + width).tolist()

        def inside(x, p=p, q=q, s=s, t=t):
            return ((x > p) & (x < s)) | ((x > q) & (x < t))

        covered = np.clip(X[None] - starts[:, None], 0, width)
        if field == "a":
            problem = Equation(lambda x, h=height: jnp.where(inside(x), 1 / h, 1.0), right=1.0)
            exact = X + (height - 1) * covered.sum(axis=0)
            exact /= exact[-1]
        else:
            problem = Equation(f=lambda x, h=height: jnp.where(inside(x), h, 0.0))
            bend = height * (covered * (X[None] - starts[:, None] - covered / 2)).sum(axis=0)
            exact = X * bend[-1] - bend
        with jax.enable_x64(False):
            u = dbn.solve(problem, tol=tol, throw=False)
            right_or_refused(u, exact, tol)
        solved += u.success
    assert solved >= 15


@pytest.mark.parametrize("power", [-0.5, -0.9, -0.97])
def test_the_flux_at_a_singular_end(power):
    near, far = 1 / (power + 1) / (power + 2), 1 / (power + 2)
    for end, flux in (0.0, [near, -far]), (1.0, [far, -near]):
        u = dbn.solve(Equation(f=lambda x, end=end: jnp.abs(x - end) ** power), tol=1e-8)
        np.testing.assert_allclose(u.flux, flux, rtol=1e-8)
    free = dbn.solve(Equation(f=lambda x: x**power, left=dbn.Neumann(0)), tol=1e-2, throw=False)
    right_or_refused(free, near * (1 - X ** (power + 2)), 1e-2)
