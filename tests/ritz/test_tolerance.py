"""Solving to a tolerance, and non-linear reactions."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import manufactured, slow_among
from jax.tree_util import Partial
from scipy.special import i0e, i1e

import jax_dbn as dbn
from jax_dbn import gallery
from jax_dbn.studies.norms import max_error

EPSILONS = 10.0 ** -np.arange(1, 11)
FAMILIES = {
    "sqrt": lambda: [gallery.sqrt()],
    "exponential": lambda: [gallery.exponential()],
    "layers": lambda: [gallery.layers(nu) for nu in EPSILONS[1:8]],
    "singular": lambda: [gallery.singular()],
    "interface": lambda: [gallery.interface(k) for k in (10, 1e3, 1e6)],
    "constant": lambda: [
        make(e) for make in (gallery.t1, gallery.boundary_layers) for e in (*EPSILONS, 1e-12)
    ],
    "cosine": lambda: [
        make(e) for make in (gallery.t11, gallery.t12, gallery.t13, gallery.t14) for e in EPSILONS
    ],
    "t9": lambda: [gallery.t9()],
    "t21": lambda: [gallery.t21(e) for e in EPSILONS],
    "bratu": lambda: [gallery.bratu()],
    "cylinder": lambda: [gallery.cylinder(phi) for phi in (0.1, 5, 1000)],
    "manufactured": lambda: [manufactured(seed) for seed in range(30)],
}


@pytest.mark.parametrize("family", slow_among(FAMILIES, "t21", "cosine", "bratu"))
def test_the_true_error_is_under_the_tolerance(family):
    for case in FAMILIES[family]():
        for tol in (1e-3, 1e-6, 1e-8):
            u = dbn.solve(case.problem, tol=tol)
            assert max_error(u.network, case.exact) <= tol and u.error_estimate <= tol


def test_a_layer_that_hides_behind_a_kink_or_a_flux_is_found():
    def kinked(x):
        return jnp.abs(x - 0.25)

    def exact(x):
        return kinked(x) + 1e-6 * (jnp.exp(-kinked(x) / 1e-6) - jnp.exp(-x / 1e-6))

    u = dbn.solve(
        dbn.DiffusionReaction(1e-12, 1.0, kinked, left=dbn.Neumann(0), right=0.75), tol=1e-8
    )
    assert max_error(u.network, exact) <= 1e-8


def _power(exponent, x):
    return x**exponent


@pytest.mark.parametrize("power", [0.05, 0.2, 0.5])
@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-6])
@pytest.mark.slow
def test_a_strong_singularity_meets_the_tolerance_or_says_not(power, tol):
    root = Partial(_power, power)
    cases = [
        (dbn.DiffusionReaction(Partial(_power, 1 - power), right=1.0), root),
        (
            dbn.DiffusionReaction(Partial(_power, 2 - power), f=power, left=dbn.Neumann(0)),
            lambda x: 1 - root(x),
        ),
        (dbn.LeastSquares(root), root),
    ]
    x = np.append(0, np.geomspace(1e-40, 1, 4000))
    for problem, exact in cases:
        u = dbn.solve(problem, tol=tol, degree=8, throw=False)
        assert np.max(np.abs(u(x) - exact(x))) <= tol if u.success else power < 0.5


@pytest.mark.parametrize("gap", [0.0, 1e-14, 1e-10, 1e-4])
def test_a_nearly_flat_energy_meets_the_tolerance_or_says_not(gap):
    k = gap - 1
    u = dbn.solve(dbn.DiffusionReaction(f=1.0, left=dbn.Robin(k, 0.0)), tol=1e-8, throw=False)
    assert u(0.0) * (1 + k) == pytest.approx(0.5, rel=1e-8) if u.success else gap < 1e-4
    assert gap or u.result == dbn.Result.no_minimum


def test_a_saddle_is_left_for_a_minimum():
    u = dbn.solve(dbn.DiffusionReaction(1e-3, -1.0, reaction=lambda x, u: u**3), tol=1e-8)
    assert u(0.05) == pytest.approx(np.tanh(0.05 / 2e-3**0.5), abs=1e-8)


@pytest.mark.slow
def test_data_that_need_more_cells_get_them():
    u = dbn.solve(dbn.LeastSquares(lambda x: jnp.sin(3000 * x)), tol=1e-3)
    assert max_error(u.network, lambda x: jnp.sin(3000 * x)) <= 1e-3


@pytest.mark.everywhere
def test_flux_and_integrals():
    u = dbn.solve(gallery.cylinder(5.0).problem)
    flux = 5 * i1e(5.0) / i0e(5.0)
    np.testing.assert_allclose(u.flux, [0, flux], atol=1e-10)
    assert u.flux[0] == 0
    np.testing.assert_allclose(u.integrate(lambda x, u: 25 * x * u), flux, rtol=1e-9)
    np.testing.assert_allclose(
        dbn.solve(gallery.boundary_layers(1e-12).problem).flux, [1e-6, -1e-6], rtol=1e-7
    )


@pytest.mark.everywhere
@pytest.mark.parametrize(("mu", "slope"), [(5, 0.0457504614063), (10, 3.58337784631e-4)])
def test_troesch(mu, slope):
    assert dbn.solve(gallery.troesch(mu), tol=1e-8).flux[0] == pytest.approx(slope, rel=1e-7)


def _barrier(epsilon, x, u):
    return 1 - epsilon / u


@pytest.mark.parametrize("epsilon", [1e-2, 1e-4])
def test_a_barrier_is_not_crossed(epsilon):
    u = dbn.solve(
        dbn.DiffusionReaction(
            domain=(-2, 2), left=0.5, right=0.5, reaction=Partial(_barrier, epsilon)
        ),
        tol=1e-8,
    )
    assert np.min(u(np.linspace(-2, 2, 4001))) == pytest.approx(epsilon, rel=1e-3)


def _saturating(rate, constant, x, u):
    return rate * u / (constant + u)


@pytest.mark.parametrize(("rate", "constant"), [(1.0, 1.0), (100.0, 1e-2), (1e4, 1e-3)])
def test_michaelis_menten_keeps_its_first_integral(rate, constant):
    problem = dbn.DiffusionReaction(
        left=dbn.Neumann(0), right=1.0, reaction=Partial(_saturating, rate, constant)
    )
    u = dbn.solve(problem, tol=1e-8)
    ends = np.array([u(0.0), 1.0])
    potential = rate * (ends - constant * np.log(constant + ends))
    assert u.flux[1] ** 2 / 2 == pytest.approx(potential[1] - potential[0], rel=1e-7)


def _boltzmann(x, u):
    return jnp.sinh(u)


@pytest.mark.parametrize("wall", [1.0, 10.0, 25.0])
def test_poisson_boltzmann_needs_no_guess(wall):
    u = dbn.solve(dbn.DiffusionReaction(1e-4, left=wall, reaction=_boltzmann), tol=1e-8)
    assert (
        max_error(
            u.network,
            Partial(lambda w, x: 4 * jnp.arctanh(jnp.tanh(w / 4) * jnp.exp(-100 * x)), wall),
        )
        <= 1e-8
    )


def test_bratu_without_a_solution_says_so():
    with pytest.raises(dbn.SolveError, match="no solution"):
        dbn.solve(dbn.DiffusionReaction(reaction=lambda x, u: -4 * jnp.exp(u)))


def test_a_reaction_that_is_not_finite_says_where():
    with pytest.raises(dbn.SolveError, match="reaction .* not finite at x = "):
        dbn.solve(dbn.DiffusionReaction(reaction=lambda x, u: jnp.log(u - 5)), 4)


def test_a_tolerance_out_of_reach_gives_the_accuracy_reached():
    u = dbn.solve(gallery.exponential().problem, tol=1e-19, throw=False)
    assert (
        not u.success and u.error_estimate < 1e-12 and f"{float(u.error_estimate):.3g}" in u.message
    )
    with pytest.raises(dbn.SolveError, match="error reached"):
        dbn.solve(gallery.boundary_layers(1e-2).problem, 4, tol=1e-6)


@pytest.mark.slow
def test_a_jump_cannot_meet_a_tolerance():
    with pytest.raises(dbn.SolveError, match="error reached"):
        dbn.solve(dbn.LeastSquares(lambda x: jnp.sign(x - 0.3)), tol=1e-3)


@pytest.mark.parametrize("order", [0.25, 0.5])
def test_a_dead_core(order):
    def reaction(order, x, u):
        return 100 * jnp.maximum(u, 0) ** order

    u = dbn.solve(
        dbn.DiffusionReaction(left=1.0, right=dbn.Neumann(0), reaction=Partial(reaction, order))
    )
    x, power = np.linspace(0, 1, 2001), 2 / (1 - order)
    exact = np.maximum(1 - 10 * x / np.sqrt(power * (power - 1)), 0) ** power
    np.testing.assert_allclose(u(x), exact, atol=1e-6)
