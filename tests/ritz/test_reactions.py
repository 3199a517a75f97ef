"""Non-linear reactions.

A solver takes seconds to compile for each formula, and nothing for new numbers. So one function
holds all the formulas here, and a number selects among them.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow, slow_among

import jax_dbn as dbn
from jax_dbn import gallery
from jax_dbn.studies.norms import max_error

Equation = dbn.DiffusionReaction
X = np.linspace(0, 1, 2001)
FORMULAS = {
    "cubic": lambda p, q, u: u**3 - p * u,
    "exponential": lambda p, q, u: p * jnp.exp(q * u),
    "sinh": lambda p, q, u: p * jnp.sinh(q * u),
    "barrier": lambda p, q, u: 1 - p / u,
    "saturating": lambda p, q, u: p * u / (q + u),
    "power": lambda p, q, u: p * jnp.maximum(u, 0) ** q,
    "logarithm": lambda p, q, u: jnp.log(u - p),
}


def among_formulas(name, function):
    """The function, in the place of the formula of that name. It must have the same form."""
    one = np.ones(())

    def selected(x, u):
        rates = [
            function(x, u) if other == name else formula(one, one, u)
            for other, formula in FORMULAS.items()
        ]
        return jax.lax.select_n(np.int32([*FORMULAS].index(name)), *rates)

    return selected


def reaction(name, p=0.0, q=0.0):
    return among_formulas(name, lambda x, u: FORMULAS[name](np.array(p), np.array(q), u))


@pytest.mark.everywhere
@pytest.mark.parametrize(("mu", "slope"), [(5, 0.0457504614063), (10, 3.58337784631e-4)])
def test_troesch(mu, slope):
    problem = gallery.troesch(mu)
    problem = eqx.tree_at(lambda p: p.reaction, problem, among_formulas("sinh", problem.reaction))
    assert dbn.solve(problem, tol=1e-8).flux[0] == pytest.approx(slope, rel=1e-7)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-8])
def test_the_lower_solution_of_bratu(tol):
    u = dbn.solve(Equation(reaction=reaction("exponential", -1.0, 1.0)), tol=tol, degree=8)
    assert max_error(u.network, gallery.bratu().exact) <= tol
    assert u.error_estimate <= tol


def test_bratu_without_a_solution_says_so():
    with pytest.raises(dbn.SolveError, match="no solution"):
        dbn.solve(Equation(reaction=reaction("exponential", -4.0, 1.0)))


def test_a_saddle_is_left_for_a_minimum():
    u = dbn.solve(Equation(1e-3, -1.0, reaction=reaction("cubic")), tol=1e-8)
    assert u(0.05) == pytest.approx(np.tanh(0.05 / 2e-3**0.5), abs=1e-8)


@pytest.mark.parametrize("epsilon", [1e-2, 1e-4])
def test_a_barrier_is_not_crossed(epsilon):
    problem = Equation(domain=(-2, 2), left=0.5, right=0.5, reaction=reaction("barrier", epsilon))
    u = dbn.solve(problem, tol=1e-8)
    assert np.min(u(np.linspace(-2, 2, 4001))) == pytest.approx(epsilon, rel=1e-3)


@pytest.mark.parametrize(("rate", "constant"), [(1.0, 1.0), (100.0, 1e-2), (1e4, 1e-3)])
def test_michaelis_menten_keeps_its_first_integral(rate, constant):
    uptake = reaction("saturating", rate, constant)
    u = dbn.solve(Equation(domain=(-1, 1), left=1.0, right=1.0, reaction=uptake), tol=1e-8)
    ends = np.array([u(0.0), 1.0])
    potential = rate * (ends - constant * np.log(constant + ends))
    assert u.flux[1] ** 2 / 2 == pytest.approx(potential[1] - potential[0], rel=1e-7)


@pytest.mark.parametrize("wall", [1.0, 10.0, 25.0])
def test_poisson_boltzmann_needs_no_guess(wall):
    def exact(x):
        return 4 * jnp.arctanh(np.tanh(wall / 4) * jnp.exp(-100 * x))

    u = dbn.solve(Equation(1e-4, left=wall, reaction=reaction("sinh", 1.0, 1.0)), tol=1e-8)
    assert max_error(u.network, exact) <= 1e-8


KNOWN_MISS = pytest.mark.xfail(reason="On some processors the error is 1.12 times the tolerance.")


@pytest.mark.parametrize("order", [pytest.param(0.25, marks=KNOWN_MISS), 0.5])
def test_a_dead_core(order):
    uptake = reaction("power", 100.0, order)
    u = dbn.solve(Equation(domain=(0, 2), left=1.0, right=1.0, reaction=uptake))
    power = 2 / (1 - order)
    exact = np.maximum(1 - 10 * X / np.sqrt(power * (power - 1)), 0) ** power
    np.testing.assert_allclose(u(X), exact, atol=1e-6)


@pytest.mark.parametrize("k", slow_among([*range(45, 66), 80, 100], *range(48, 66), 80, 100))
def test_a_steep_exponential_is_convex_and_so_is_solved(k):
    u = dbn.solve(Equation(left=1.0, reaction=reaction("exponential", 1.0, float(k))))
    x = np.geomspace(1e-30, 1e-5, 50)
    exact = -2 / k * np.log(np.exp(-k / 2) + x * (k / 2) ** 0.5)
    np.testing.assert_allclose(u(x), exact, atol=1e-6)


@pytest.mark.parametrize("a", [0.04, 0.03, 0.02])
@pytest.mark.parametrize("degree", slow_among([8, None], None))
def test_a_looser_tolerance_does_not_fail_where_a_tighter_one_succeeds(degree, a):
    top = np.tanh(1 / (2 * a) ** 0.5)
    front = Equation(a, domain=(-1, 1), left=-top, right=top, reaction=reaction("cubic", 1.0))
    for tol in 1e-1, 1e-2, 1e-3, 1e-4, 1e-6:
        u = dbn.solve(front, tol=tol, degree=degree)
        np.testing.assert_allclose(u(X), np.tanh(X / (2 * a) ** 0.5), atol=tol)


@pytest.mark.parametrize("options", [{}, slow({"segments": 24, "degree": 4})])
def test_a_guess_chooses_among_minima(options):
    wells = Equation(1e-3, -1.0, reaction=reaction("cubic"))
    for sign in -1, 1:
        u = dbn.solve(wells, init=lambda x, sign=sign: sign * jnp.sin(np.pi * x), **options)
        assert u(0.5) == pytest.approx(sign, abs=1e-4)


def test_a_guess_that_is_not_finite_says_where():
    with pytest.raises(ValueError, match=r"init must be finite, but init\(0\.0"):
        dbn.solve(Equation(reaction=reaction("cubic")), init=lambda x: jnp.log(x - 0.5))


@pytest.mark.parametrize("segments", slow_among([None, 4], 4))
def test_a_reaction_that_is_not_finite_says_where(segments):
    with pytest.raises(dbn.SolveError, match="reaction .* not finite at x = "):
        dbn.solve(Equation(reaction=reaction("logarithm", 5.0)), segments)


@pytest.mark.parametrize("constant", [3e-5, 1e-5, 1e-6, 1e-8, 1e-12, 1e-18])
def test_a_pole_close_to_the_solution(constant):
    def uptake(x, u):
        return 30 * x**2 * u / (constant + u)

    cell = Equation(lambda x: x**2, left=dbn.Neumann(0), right=1.0, reaction=uptake)
    u = dbn.solve(cell, throw=False)
    # As the constant vanishes, the core inside this radius gets nothing.
    radius = next(r for r in np.roots([10, -15, 0, 4]) if 0 < r < 1)
    if u.success:
        assert u.flux[1] == pytest.approx(10 * (1 - radius**3), rel=3e-4)
    else:
        assert constant < 1e-8


def test_a_reaction_too_steep_for_floating_point_says_so():
    u = dbn.solve(Equation(left=1.0, reaction=reaction("sinh", 1.0, 70.0)), throw=False)
    assert u.result == dbn.Result.reaction_too_steep
