"""`solve` under jit, vmap, scan, grad and sharding."""

import os
import socket
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ROOT, sharded_sweep, slow

import jax_dbn as dbn
from jax_dbn.studies.norms import seminorm_error


def fin(k):
    return dbn.DiffusionReaction(r=k * k, left=dbn.Neumann(0), right=1.0)


def outputs(u):
    return jnp.stack([u.energy, u(0.37), u.breakpoints[1], u.flux[1], u.integrate()])


def assert_derivative_matches_differences(with_jacobian, point, step=1e-5):
    """`with_jacobian` returns a Jacobian and the value, so that both come from one program."""
    jacobian = with_jacobian(point)[0]
    for index, shift in enumerate(step * np.eye(point.size)):
        difference = (with_jacobian(point + shift)[1] - with_jacobian(point - shift)[1]) / (
            2 * step
        )
        np.testing.assert_allclose(jacobian[..., index], difference, rtol=2e-5, atol=1e-7)


def differentiated(transform, function):
    return jax.jit(transform(lambda p: (value := function(p), value), has_aux=True))


class TestDerivatives:
    def test_reverse_mode_reaches_all_that_a_problem_holds(self):
        def solved(p):
            problem = dbn.DiffusionReaction(
                lambda x: jnp.where(x < p[0], 1 + p[1] * x, 5.0),
                p[2],
                lambda x: jnp.exp(p[3] * x),
                domain=(p[4], p[5]),
                left=p[6],
                right=dbn.Robin(p[7], p[8]),
                interfaces=[p[0]],
            )
            return outputs(dbn.solve(problem, 10))

        point = np.array([0.45, 0.8, 2.0, 0.7, -0.1, 1.3, -0.3, 2.0, 0.1])
        assert_derivative_matches_differences(differentiated(jax.jacrev, solved), point)

    @pytest.mark.slow
    def test_forward_mode_with_a_reaction_and_higher_degree(self):
        def solved(p):
            problem = dbn.DiffusionReaction(
                right=p[1], reaction=lambda x, u: p[0] * jnp.sinh(p[0] * u)
            )
            return outputs(dbn.solve(problem, 4, degree=2))

        assert_derivative_matches_differences(
            differentiated(jax.jacfwd, solved), np.array([4.0, 1.0])
        )

    def test_second_order_and_exact_sensitivities(self):
        def energy_and_value(p):
            u = dbn.solve(fin(p[0]), 64)
            return jnp.stack([u.energy, u(0.37)])

        second = differentiated(jax.jacfwd, jax.jacrev(energy_and_value))
        assert_derivative_matches_differences(second, np.array([3.0]))
        hessian, gradient = second(np.array([3.0]))
        exact = jax.grad(lambda k: k * jnp.tanh(k) / 2)
        np.testing.assert_allclose(
            [gradient[0, 0], hessian[0, 0, 0]], [exact(3.0), jax.grad(exact)(3.0)], atol=1e-4
        )

    def test_the_weights_of_a_model_in_least_squares(self):
        with jax.numpy_dtype_promotion("standard"):
            model = eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))

        def solved(p):
            target = eqx.tree_at(lambda m: m.layers[0].weight, model, p[:, None])
            return outputs(dbn.solve(dbn.LeastSquares(target, domain=(0, 2), resolution=16), 4))

        assert_derivative_matches_differences(
            differentiated(jax.jacrev, solved), np.array([2.0, -3.0, 1.0])
        )

    def test_undetermined_and_frozen_breakpoints_stay_still(self):
        def slopes(frozen, p):
            def solved(p):
                u = dbn.solve(
                    dbn.DiffusionReaction(r=p[0], right=p[1]), 4, freeze_breakpoints=frozen
                )
                return u.breakpoints, u(0.5)

            return jax.jit(jax.jacfwd(solved))(p)

        motion, value = slopes(False, np.array([0.0, 2.0]))
        assert not motion.any()
        assert value[1] == pytest.approx(0.5)
        motion, value = slopes(True, np.array([9.0, 2.0]))
        assert not motion.any()
        assert value[1] > 0.1

    def test_reverse_mode_keeps_nothing_from_the_steps(self):
        def stored(steps):
            backward = jax.eval_shape(
                lambda k: jax.vjp(lambda k: dbn.solve(fin(k), 8, max_steps=steps).energy, k)[1], 3.0
            )
            return sum(leaf.size for leaf in jax.tree.leaves(backward))

        assert stored(3) == stored(3000) > 0


class TestFailure:
    A = np.array([1.0, -1.0, np.nan, 2.0])

    @pytest.mark.everywhere
    def test_a_bad_member_is_flagged_and_spoils_no_other(self):
        def total(shared):
            u = jax.vmap(lambda a: dbn.solve(dbn.DiffusionReaction(a, f=shared), 2, throw=False))(
                self.A
            )
            middles = u.network.values[:, 1]
            return jnp.sum(jnp.where(u.success, middles, 0)), (u.result, middles)

        gradient, (results, middles) = jax.jit(jax.grad(total, has_aux=True))(8.0)
        assert [dbn.Result(code).name for code in results.tolist()] == [
            "successful",
            "a_not_positive",
            "a_not_finite",
            "successful",
        ]
        np.testing.assert_allclose([middles[0], middles[3], gradient], [1.0, 0.5, 1.5 / 8])

    def test_what_cannot_be_raised_is_nan(self):
        both = jax.jit(
            jax.vmap(
                jax.value_and_grad(lambda a: dbn.solve(dbn.DiffusionReaction(a, f=8.0), 2)(0.5))
            )
        )(self.A)
        np.testing.assert_allclose(both, [[1, np.nan, np.nan, 0.5], [-1, np.nan, np.nan, -0.25]])

    def test_eager_grad_raises(self):
        with pytest.raises(dbn.SolveError, match="a must be positive"):
            jax.grad(lambda a: dbn.solve(dbn.DiffusionReaction(a, f=8.0), 2).energy)(-1.0)

    def test_a_solver_that_grows_cannot_be_traced(self):
        def energy(k):
            problem = dbn.DiffusionReaction(f=lambda x: k * x)
            return dbn.solve(problem, 4, solver=dbn.AdBN(0.1)).energy

        for transform in (jax.jit, jax.grad):
            with pytest.raises(TypeError, match="jit, vmap or grad"):
                transform(energy)(3.0)


class TestTolerance:
    def test_values_and_derivatives_in_a_batch(self):
        def solved(k):
            u = dbn.solve(fin(k), tol=1e-9)
            return jnp.stack([u.energy, u(1 - 1 / k), u.derivative(1.0), u.integrate()])

        def exact(k):
            value = jnp.exp(-1.0) * (1 + jnp.exp(2 - 2 * k)) / (1 + jnp.exp(-2 * k))
            return jnp.stack([k * jnp.tanh(k) / 2, value, k * jnp.tanh(k), jnp.tanh(k) / k])

        k = np.array([2.0, 30.0, 1e4])
        found, expected = (differentiated(jax.jacrev, f) for f in (solved, exact))
        np.testing.assert_allclose(jax.vmap(found)(k), jax.vmap(expected)(k), 1e-6, 1e-9)

    def test_least_squares_under_eager_grad(self):
        def value(k):
            return dbn.solve(dbn.LeastSquares(lambda x: jnp.sin(k * x)), tol=1e-9)(0.7)

        assert jax.grad(value)(20.0) == pytest.approx(0.7 * np.cos(14), abs=1e-8)

    def test_too_little_capacity_names_the_argument(self):
        def solved(a):
            problem = dbn.DiffusionReaction(a, 1.0, 1.0)
            return dbn.solve(problem, tol=1e-9, max_segments=12, throw=False)

        batch = jax.vmap(solved)(np.array([1.0, 1e-8]))
        assert batch.success.tolist() == [True, False]
        assert "max_segments" in batch.message
        assert np.all(np.diff(batch.network.nodes) > 0)
        assert batch.network.segments == 12
        assert "limit of 12 segments" in solved(1e-8).message
        assert solved(1.0).success


@pytest.mark.parametrize("solver", [dbn.JointNewton(), dbn.DBN(), dbn.Optax(optax.adam(1e-3))])
def test_stepping_by_hand_matches_solve(solver):
    problem = fin(6.0)
    state, _ = jax.lax.scan(
        lambda state, _: (solver.step(problem, state), None), solver.init(problem, 8), length=5
    )
    by_hand = solver.solution(problem, state)
    whole = dbn.solve(problem, 8, solver=solver, max_steps=5)
    assert by_hand.stats["num_steps"] == 5
    np.testing.assert_allclose(by_hand.breakpoints, whole.breakpoints, rtol=1e-9)


def test_the_current_iterate_is_the_last_even_if_it_is_worse():
    problem, solver = fin(6.0), dbn.Optax(optax.adam(1e-3))
    state = solver.init(problem, 8)
    # As if the first step had thrown the weights far off.
    state = eqx.tree_at(lambda s: s.memory.parameters["weights"], state, replace_fn=lambda w: 2 * w)
    after = solver.step(problem, state)
    assert solver.solution(problem, after).energy == solver.solution(problem, state).energy
    assert solver.current(problem, after).energy > solver.solution(problem, after).energy


def test_a_training_loop_with_warm_starts_compiles_once():
    traces, optimizer, x = [], optax.adam(0.1), np.linspace(0, 1, 9)
    measured = np.cosh(4 * x) / np.cosh(4)

    def loss(k, earlier):
        u = dbn.solve(fin(k), 32, init=earlier)
        return jnp.sum((u(x) - measured) ** 2), u

    @jax.jit
    def train(k, state, earlier):
        traces.append(k)
        gradient, u = jax.grad(loss, has_aux=True)(k, earlier)
        updates, state = optimizer.update(gradient, state)
        return k + updates, state, u

    k = jnp.array(2.0, float)
    state, u = optimizer.init(k), dbn.solve(fin(k), 32)
    cold = u.stats["num_steps"]
    with jax.numpy_dtype_promotion("standard"):
        for _ in range(200):
            k, state, u = train(k, state, u)
    assert len(traces) == 1
    assert k == pytest.approx(4, abs=0.01)
    assert 3 * u.stats["num_steps"] <= cold


def test_float32():
    with jax.enable_x64(False):
        case = dbn.gallery.layers(1e-4)
        u = dbn.solve(case.problem, 32)
        assert u.energy.dtype == np.float32
        assert seminorm_error(u.network, case.exact) < 1.04 * 0.0691
        case = dbn.gallery.boundary_layers(1e-6)
        x = np.linspace(0, 0.01, 1001)
        np.testing.assert_allclose(
            dbn.solve(case.problem, tol=1e-4)(x), -np.expm1(-x / 1e-3), atol=1e-4
        )
        with pytest.raises(dbn.SolveError, match="jax_enable_x64"):
            dbn.solve(case.problem, tol=1e-9)
        with pytest.raises(ValueError, match="rounds x = .*jax_enable_x64"):
            dbn.solve(dbn.DiffusionReaction(f=1.0, domain=(1.7e9, 1.7e9 + 3600)), 8)


def test_importing_changes_no_setting():
    script = (
        "import jax; before = dict(jax.config.values); from jax_dbn import *; "
        "assert before.items() <= jax.config.values.items()"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def at_a_fixed_size(k):
    problem = dbn.DiffusionReaction(r=lambda x: k * k + 0 * x, left=dbn.Neumann(0), right=1.0)
    return dbn.solve(problem, 32).energy


def to_a_tolerance(k):
    return dbn.solve(fin(k), max_segments=16).energy


# The usual run has every layout and both solvers, but not every pair of them.
@pytest.mark.parametrize(
    ("layout", "energy"),
    [
        ("automatic", to_a_tolerance),
        ("explicit", at_a_fixed_size),
        ("by hand", to_a_tolerance),
        slow("automatic", at_a_fixed_size),
        slow("explicit", to_a_tolerance),
        slow("by hand", at_a_fixed_size),
    ],
)
def test_a_sharded_batch_needs_no_communication(layout, energy):
    found, expected = sharded_sweep(layout, lambda k: 2 * energy(k))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.slow
def test_two_processes_share_a_sweep():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = [
        sys.executable,
        ROOT / "examples" / "distributed_sweep.py",
        "--coordinator",
        address,
        "--processes",
        "2",
    ]
    unoptimised = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "true"}
    workers = [
        subprocess.Popen(
            [*script, "--process", str(rank)], env=unoptimised, stdout=subprocess.PIPE, text=True
        )
        for rank in (0, 1)
    ]
    try:
        lines = [
            line for worker in workers for line in worker.communicate(timeout=300)[0].splitlines()
        ]
    finally:
        for worker in workers:
            worker.kill()
    k, energies = np.array(
        [line.split()[2::3] for line in lines if line.startswith("k =")], float
    ).T
    assert [worker.returncode for worker in workers] == [0, 0]
    assert np.unique(k).size == 16
    np.testing.assert_allclose(energies, k * np.tanh(k) / 2, rtol=1e-3)
