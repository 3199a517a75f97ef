"""The default solver at a fixed size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import manufactured, slow, slow_among
from jax.tree_util import Partial
from scipy.special import erf

import jax_dbn as dbn
from jax_dbn import gallery
from jax_dbn.problems.variational import traced
from jax_dbn.ritz.energy.functional import energy_of
from jax_dbn.ritz.solvers.base import make_task
from jax_dbn.studies.norms import evaluate, l2_error, max_error, seminorm_error


@pytest.mark.parametrize(("n", "best"), [(16, 0.0820), slow(32, 0.0437)])
def test_singular_end(n, best):
    case = gallery.singular()
    assert seminorm_error(dbn.solve(case.problem, n).network, case.exact) <= 1.1 * best


@pytest.mark.parametrize(("k", "best"), [(10, 0.0496), (1e3, 0.0348), (1e6, 0.0333)])
def test_interface(k, best):
    case = gallery.interface(k)
    u = dbn.solve(case.problem, 16)
    assert 0.5 in u.breakpoints
    assert seminorm_error(u.network, case.exact, case.problem.a) <= 1.04 * best


@pytest.mark.parametrize("seed", slow_among(range(6), *range(1, 6)))
def test_near_the_limit_on_smooth_problems(seed):
    case = manufactured(seed, smooth=True)
    x, step = np.linspace(*map(float, case.problem.domain), 60_001, retstep=True)
    a, slope = evaluate(case.problem.a, x), evaluate(case.exact, x, slope=True)
    limit = np.trapezoid((a * np.gradient(slope, step) ** 2) ** (1 / 3), x) ** 1.5 / (12**0.5 * 300)
    error = seminorm_error(dbn.solve(case.problem, 300).network, case.exact, case.problem.a)
    assert error * np.trapezoid(a * slope**2, x) ** 0.5 <= 1.05 * limit


@pytest.mark.parametrize("solver", [None, dbn.DBN()])
@pytest.mark.parametrize("seeds", [3, slow(40)])
def test_random_problems_give_ordered_breakpoints_and_lower_energy(seeds, solver):
    for seed in range(seeds):
        case = manufactured(seed)
        uniform, u = (
            dbn.solve(case.problem, 17, solver=solver, max_steps=steps) for steps in (0, 100)
        )
        assert np.ptp(uniform.network.widths) < 1e-14
        assert u.breakpoints.shape == (16,)
        assert np.all(u.network.widths > 0)
        assert u.energy <= uniform.energy
        assert 0.5 < u.error_estimate / max_error(u.network, case.exact) < 2


def test_a_mesh_of_several_blocks_gives_the_same_integrals():
    def exact(x):
        return jnp.sin(np.pi * x)

    problem = dbn.DiffusionReaction(1.0, 2.0, lambda x: (np.pi**2 + 2) * exact(x))
    u = dbn.solve(problem, 5001, solver=dbn.DBN(), max_steps=2)
    assert max_error(u.network, exact) < 1e-5
    # At the minimum, the energy is -½ ∫ f u.
    np.testing.assert_allclose(u.energy, -(np.pi**2 + 2) / 4, rtol=1e-5)


def test_the_short_rule_of_a_fine_mesh_is_exact_to_rounding_beside_a_jump():
    def a(x):
        return jnp.where(x < 0.3, 1.0, 2.0) * jnp.exp(x)

    @jax.jit
    def diffusion(nodes):
        task = make_task(energy_of(traced(dbn.DiffusionReaction(a))), nodes.size - 1, 1)
        return task.on(nodes).per_segment(lambda sampled, _: sampled.rule.integrate(sampled.a))

    nodes = np.linspace(0, 1, 20_002)
    beyond = np.maximum(nodes, 0.3)
    expected = sum(np.exp(x[:-1]) * np.expm1(np.diff(x)) for x in (nodes, beyond))
    np.testing.assert_allclose(diffusion(nodes), expected, rtol=1e-11)


def _bell(centre, width, x):
    return jnp.exp(-(((x - centre) / width) ** 2)) / (width * jnp.sqrt(jnp.pi))


@pytest.mark.parametrize("centre", np.random.default_rng(2).uniform(0.01, 0.99, 12))
def test_a_narrow_source_is_found(centre):
    u = dbn.solve(dbn.DiffusionReaction(f=Partial(_bell, centre, 2.5e-5)), 8)
    x = np.linspace(0, 1, 21)
    np.testing.assert_allclose(u(x), np.minimum(x * (1 - centre), centre * (1 - x)), atol=2e-5)


def _scaled_source(length, height, x):
    return height * jnp.exp(x / length)


@pytest.mark.parametrize("solver", [None, dbn.DBN()])
@pytest.mark.parametrize(("length", "height", "factor"), [(1e-6, 1e20, 1.0), (1e9, 1e-25, 1e-12)])
def test_units_do_not_matter(solver, length, height, factor):
    def solve(length, height, factor):
        source = Partial(_scaled_source, length, factor * height)
        problem = dbn.DiffusionReaction(
            1e-3 * factor * length**2, factor, source, domain=(0, length), left=-height
        )
        return dbn.solve(problem, 12, solver=solver, max_steps=None if solver is None else 10)

    plain, scaled = solve(1.0, 1.0, 1.0), solve(length, height, factor)
    np.testing.assert_allclose(scaled.breakpoints / length, plain.breakpoints, rtol=1e-6)
    np.testing.assert_allclose(scaled.network.values / height, plain.network.values, rtol=1e-6)


@pytest.mark.parametrize("solver", [None, dbn.DBN()])
@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_a_straight_solution_is_exact(solver, slope):
    u, x = dbn.solve(dbn.DiffusionReaction(right=slope), 4, solver=solver), np.linspace(0, 1, 50)
    np.testing.assert_allclose(u(x), slope * x, atol=1e-15)
    assert np.all(u.network.widths > 0)
    assert u.error_estimate < 1e-14


@pytest.mark.parametrize("solver", [None, dbn.DBN()])
def test_one_segment_and_flux_conditions(solver):
    problem = dbn.DiffusionReaction(2.0, left=dbn.Neumann(3.0), right=dbn.Robin(4.0, 1.0))
    u = dbn.solve(problem, 1, solver=solver)
    np.testing.assert_allclose([u(0.0), u(1.0), *u.flux], [2.5, 1.0, -3.0, -3.0])


def test_a_jump_in_a_gets_a_breakpoint_without_a_hint():
    u = dbn.solve(dbn.DiffusionReaction(lambda x: jnp.where(x < 0.3, 1.0, 7.0), right=1.0), 4)
    np.testing.assert_allclose(u(np.array([0.15, 0.3, 0.65])), [0.375, 0.75, 0.875], rtol=1e-12)


def test_init_gives_the_first_breakpoints():
    problem, given = dbn.DiffusionReaction(f=2.0), np.array([0.1, 0.2, 0.7])
    np.testing.assert_array_equal(dbn.solve(problem, 4, init=given, max_steps=0).breakpoints, given)
    np.testing.assert_allclose(
        dbn.solve(problem, 4, init=given).breakpoints, [0.25, 0.5, 0.75], atol=1e-9
    )


def _wave(frequency, x):
    return jnp.sin(frequency * x)


@pytest.mark.parametrize("degree", slow_among(range(1, 9), *range(2, 8)))
def test_each_degree_converges_at_its_order(degree):
    """A mesh that is twice as fine is the same mesh for a wave that is half as fast."""
    errors = []
    for frequency in np.array([1, 2]) * (1.0 + degree**2 / 2):
        source = Partial(_wave, frequency)
        u = dbn.solve(
            dbn.DiffusionReaction(frequency**-2, 0.0, source, right=np.sin(frequency)),
            40,
            degree=degree,
            max_steps=0,
        )
        errors.append(max_error(u.network, Partial(_wave, frequency)))
    assert np.log2(errors[1] / errors[0]) == pytest.approx(degree + 1, abs=0.3)


def test_higher_degree_moves_its_breakpoints_into_a_layer():
    case = gallery.boundary_layers(1e-12)
    u = dbn.solve(case.problem, 32, degree=8, tol=1e-8)
    assert u.network.degree == 8
    assert max_error(u.network, case.exact) < 1e-8


class TestLeastSquares:
    def test_a_kink_is_met_and_a_jump_is_squeezed(self):
        def target(kink, x):
            return kink * jnp.abs(x - 0.3) + (1 - kink) * jnp.sign(x - 0.3)

        kink, jump = (
            dbn.solve(dbn.LeastSquares(Partial(target, part), domain=(-1, 1)), 3)
            for part in (1.0, 0.0)
        )
        assert kink.energy < 1e-18
        assert jump.energy < 1e-8
        np.testing.assert_allclose(jump.breakpoints, 0.3, atol=1e-7)

    def test_near_the_limit_with_pinned_ends(self):
        u = dbn.solve(dbn.LeastSquares(jnp.exp, left=1.0, right=np.e), 100)
        limit = (2.5 * np.expm1(0.4)) ** 2.5 / (720**0.5 * 100**2)
        assert u(0.0) == 1
        assert u(1.0) == np.e
        assert l2_error(u.network, jnp.exp) * ((np.e**2 - 1) / 2) ** 0.5 == pytest.approx(
            limit, rel=0.04
        )

    @pytest.mark.parametrize("solver", [None, dbn.DBN()])
    def test_weighted_samples_match_a_dense_fit(self, solver):
        problem = dbn.LeastSquares(
            jax.scipy.special.erf, domain=(0, 3), weight=jnp.exp, samples=200
        )
        uniform, u = (dbn.solve(problem, 6, solver=solver, max_steps=steps) for steps in (0, 100))
        x = 3 * (np.arange(200) + 0.5) / 200
        design = np.column_stack(
            [np.ones(200), np.maximum(x[:, None] - np.asarray(u.network.nodes[:-1]), 0)]
        )
        squares = np.linalg.lstsq(design * np.exp(x / 2)[:, None], erf(x) * np.exp(x / 2))[1][0]
        assert u.energy == pytest.approx(3 * squares / 400, rel=1e-7)
        assert u.energy < uniform.energy / 3

    def test_a_weight_may_vanish_on_a_stretch(self):
        u = dbn.solve(
            dbn.LeastSquares(jnp.square, weight=lambda x: jnp.where(x < 0.5, 0.0, 1.0)), 6
        )
        x = np.linspace(0.5, 1, 101)
        assert np.max(np.abs(u(x) - x**2)) < 4e-3
        assert np.isfinite(u.network.values).all()
