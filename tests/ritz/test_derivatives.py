"""The hand-assembled gradient and Hessians, against automatic differentiation of the energy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_dbn as dbn
from jax_dbn.problems.variational import traced
from jax_dbn.ritz.energy.functional import energy_of
from jax_dbn.ritz.one_mesh.motion import hessian, kinks
from jax_dbn.ritz.solvers.base import make_task
from jax_dbn.ritz.solvers.dbn import newton_direction
from jax_dbn.splines.basis import gauss, shapes

ALPHA, BETA, GAMMA = 0.7, -0.4, 50.0
NODES = np.array([0, 0.11, 0.3, 0.42, 0.66, 0.8, 1])
FREE = (NODES > 0) & (NODES < 1)
T, WEIGHTS = gauss(30)


def a(x):
    return 1 + x * x


def r(x):
    return 3 + jnp.sin(4 * x)


def f(x):
    return 9 * jnp.exp(x)


def plain_energy(nodes, values, modes):
    widths, degree = jnp.diff(nodes)[:, None], len(modes) + 1
    x = nodes[:-1, None] + widths * T[None]
    coefficients = jnp.concatenate([values[None, :-1], values[None, 1:], modes]).T
    u, slope = coefficients @ shapes(degree, T), coefficients @ shapes(degree, T, 1) / widths
    density = (a(x) * slope**2 + r(x) * u**2) / 2 - f(x) * u
    return jnp.sum(widths * WEIGHTS[None] * density) + GAMMA * (values[-1] - BETA) ** 2 / 2


def network_energy(weights, breakpoints):
    nodes = jnp.concatenate([NODES[:1], breakpoints, NODES[-1:]])
    values = ALPHA + jnp.append(0.0, jnp.cumsum(jnp.cumsum(weights) * jnp.diff(nodes)))
    return plain_energy(nodes, values, jnp.zeros((0, weights.size)))


def by_hand(degree, then, right=None):
    @jax.jit
    def run():
        energy = energy_of(
            traced(
                dbn.DiffusionReaction(
                    a, r, f, left=ALPHA, right=dbn.Penalty(BETA, GAMMA) if right is None else right
                )
            )
        )
        iterate = make_task(energy, NODES.size - 1, degree).solve_on(jnp.asarray(NODES))
        at = kinks(energy, iterate, jnp.asarray(FREE))
        return iterate, at.gradient[1:-1], then(energy, iterate, at)

    return run()


@pytest.mark.parametrize("pinned", [False, True])
def test_dbn_solves_the_reduced_newton_system(pinned):
    active = np.array([False, True, True, False, True, True, False])
    iterate, gradient, direction = by_hand(
        1, lambda *found: newton_direction(*found, jnp.asarray(active)), BETA if pinned else None
    )
    weights, chosen = jnp.diff(iterate.spline.slopes, prepend=0), active[1:-1]
    in_weights, in_breakpoints = jax.jit(jax.grad(network_energy, (0, 1)))(weights, NODES[1:-1])
    matrix = np.asarray(jax.jit(jax.hessian(network_energy, 1))(weights, NODES[1:-1]))[
        np.ix_(chosen, chosen)
    ]
    multiplier = float(iterate.residuals[1, -1]) * pinned
    np.testing.assert_allclose(in_weights, multiplier * (1 - NODES[:-1]), atol=1e-11)
    np.testing.assert_allclose(gradient, in_breakpoints + multiplier * weights[1:], atol=1e-11)
    np.testing.assert_allclose(iterate.energy, network_energy(weights, NODES[1:-1]), rtol=1e-12)
    # An exact end value adds the constraint that the step leaves u(1) alone.
    row = np.asarray(weights)[1:][chosen] * pinned
    bordered = np.block([[matrix, row[:, None]], [row, np.array(1.0 - pinned)]])
    expected = np.linalg.solve(bordered, np.append(-np.asarray(gradient)[chosen], 0))[:-1]
    np.testing.assert_allclose(np.asarray(direction)[active], expected, rtol=1e-8)
    assert not np.asarray(direction)[~active].any()


def test_the_objective_has_the_gradient_and_the_hessian_that_are_assembled_by_hand():
    _, gradient, direction = by_hand(1, lambda *found: newton_direction(*found, jnp.asarray(FREE)))
    problem = dbn.DiffusionReaction(a, r, f, left=ALPHA, right=dbn.Penalty(BETA, GAMMA))
    J = dbn.Objective(problem, 6, init=NODES[1:-1])

    def loss(breakpoints):
        return J(J.start | {"breakpoints": breakpoints})

    first, second = jax.jit(lambda b: (jax.grad(loss)(b), jax.hessian(loss)(b)))(NODES[1:-1])
    np.testing.assert_allclose(first, gradient, atol=1e-11)
    np.testing.assert_allclose(-np.linalg.solve(second, first), direction[1:-1], rtol=1e-8)


@pytest.mark.parametrize("degree", [1, 3])
def test_the_joint_newton_step(degree):
    def step(energy, iterate, at):
        return hessian(energy, iterate, at).solve(at.gradient, jnp.asarray(FREE), jnp.zeros(6))

    iterate, gradient, sweep = by_hand(degree, step)

    def energy(p):
        return plain_energy(
            jnp.concatenate([NODES[:1], p[:5], NODES[-1:]]),
            jnp.append(ALPHA, p[5:11]),
            p[11:].reshape(-1, 6),
        )

    point = jnp.concatenate([NODES[1:-1], iterate.spline.values[1:], iterate.spline.modes.ravel()])
    first, second = jax.jit(jax.grad(energy))(point), jax.jit(jax.hessian(energy))(point)
    np.testing.assert_allclose(first, np.pad(gradient, (0, point.size - 5)), atol=1e-11)
    np.testing.assert_allclose(sweep.solution[1:-1], -np.linalg.solve(second, first)[:5], rtol=1e-4)
    assert sweep.definite == (np.linalg.eigvalsh(second)[0] > 0)
