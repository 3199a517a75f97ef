"""Problems on which rounding, a pole or a coarse mesh could mislead the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
        problem = Equation(r=hold, left=dbn.Neumann(-1), right=dbn.Neumann(1))
        exact = np.sinh(s * (X - 0.5)) / (s * np.cosh(s / 2))
    with jax.enable_x64(double):
        u, fixed = dbn.solve(problem, throw=False), dbn.solve(problem, 64, throw=False)
        right_or_refused(u, exact, tol)
        right_or_refused(fixed, exact, 1.1 * float(fixed.error_estimate))
    assert u.success if hold >= (1e-6 if double else 1e-2) else "Rounding decides" in u.message


@pytest.mark.parametrize("size", [1e-30, 1e-36, 1e-38, 1e-42, 1e-60])
@pytest.mark.slow
def test_a_source_that_underflows_in_float32(size):
    exact = size / 1e-30 * np.sin(np.pi * X) / np.pi**2
    with jax.enable_x64(False):
        u = dbn.solve(Equation(1e-30, f=lambda x: size * jnp.sin(np.pi * x)), throw=False)
        right_or_refused(u, exact, 1e-3)
        right_or_refused(
            dbn.solve(Equation(1e-30, f=size), throw=False), 5e29 * size * X * (1 - X), 1e-3
        )
        assert dbn.solve(Equation(1e-30, f=lambda x: 0.0 * jnp.sin(np.pi * x))).success


@pytest.mark.parametrize("field", ["a", "f"])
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


@pytest.mark.parametrize("k", [*range(45, 66), 80, 100])
def test_a_steep_exponential_is_convex_and_so_is_solved(k):
    u = dbn.solve(Equation(left=1.0, reaction=lambda x, u: jnp.exp(k * u)))
    x = np.geomspace(1e-30, 1e-5, 50)
    np.testing.assert_allclose(
        u(x), -2 / k * np.log(np.exp(-k / 2) + x * (k / 2) ** 0.5), atol=1e-6
    )


@pytest.mark.parametrize("constant", [3e-5, 1e-5, 1e-6, 1e-8, 1e-12, 1e-18])
def test_a_pole_close_to_the_solution(constant):
    def uptake(x, u):
        return 30 * x**2 * u / (constant + u)

    cell = Equation(lambda x: x**2, left=dbn.Neumann(0), right=1.0, reaction=uptake)
    u = dbn.solve(cell, throw=False)
    # As the constant vanishes, the core inside this radius gets nothing.
    radius = next(r for r in np.roots([10, -15, 0, 4]) if 0 < r < 1)
    assert (
        u.flux[1] == pytest.approx(10 * (1 - radius**3), rel=3e-4) if u.success else constant < 1e-8
    )


@pytest.mark.parametrize("a", [0.04, 0.03, 0.02])
@pytest.mark.slow
def test_a_looser_tolerance_does_not_fail_where_a_tighter_one_succeeds(a):
    top = np.tanh(1 / (2 * a) ** 0.5)
    front = Equation(a, domain=(-1, 1), left=-top, right=top, reaction=lambda x, u: u**3 - u)
    for tol in 1e-1, 1e-2, 1e-3, 1e-4, 1e-6:
        np.testing.assert_allclose(
            dbn.solve(front, tol=tol)(X), np.tanh(X / (2 * a) ** 0.5), atol=tol
        )


@pytest.mark.parametrize("options", [{}, {"segments": 24, "degree": 4}])
def test_a_guess_chooses_among_minima(options):
    wells = Equation(1e-3, -1.0, reaction=lambda x, u: u**3)
    for sign in -1, 1:
        u = dbn.solve(wells, init=lambda x, sign=sign: sign * jnp.sin(np.pi * x), **options)
        assert u(0.5) == pytest.approx(sign, abs=1e-4)
    with pytest.raises(ValueError, match=r"init must be finite, but init\(0\.0"):
        dbn.solve(wells, init=lambda x: jnp.log(x - 0.5))


@pytest.mark.parametrize("power", [-0.5, -0.9, -0.97])
def test_the_flux_at_a_singular_end(power):
    near, far = 1 / (power + 1) / (power + 2), 1 / (power + 2)
    for end, flux in (0.0, [near, -far]), (1.0, [far, -near]):
        u = dbn.solve(Equation(f=lambda x, end=end: jnp.abs(x - end) ** power), tol=1e-8)
        np.testing.assert_allclose(u.flux, flux, rtol=1e-8)
    free = dbn.solve(Equation(f=lambda x: x**power, left=dbn.Neumann(0)), tol=1e-2, throw=False)
    right_or_refused(free, near * (1 - X ** (power + 2)), 1e-2)
