"""`Objective`, against the network's formula integrated by a plain rule."""

import baselines
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jax_dbn as dbn
from jax_dbn.splines.basis import gauss

T, WEIGHTS = gauss(20)
LOW, HIGH, ALPHA, BETA, GAMMA = -1.0, 2.0, 0.7, -0.4, 50.0


def a(x):
    return 1 + x * x


def r(x):
    return 3 + jnp.sin(4 * x)


def f(x):
    return 9 * jnp.cos(3 * x)


@pytest.fixture(scope="module")
def J():
    right = dbn.Penalty(BETA, GAMMA)
    return dbn.Objective(
        dbn.DiffusionReaction(a, r, f, domain=(LOW, HIGH), left=ALPHA, right=right), 5
    )


def at(*breakpoints):
    weights = np.array([0.5, -2.0, 1.5, 3.0, -1.0])
    return {"bias": 0.0, "weights": weights, "breakpoints": np.array(breakpoints, float)}


def plain(vector):
    """J of the sum of the neurons, in O(n²). Tied breakpoints keep the order of their indices."""
    inner, weights = vector[1:5], vector[5:]
    inner = jnp.where(inner <= LOW, LOW, jnp.where(inner >= HIGH, HIGH, inner))
    order = jnp.argsort(inner)
    nodes = jnp.hstack([LOW, inner[order], HIGH])
    is_on = np.tri(5) * jnp.hstack([weights[0], weights[1:][order]])[None]
    widths = jnp.diff(nodes)[:, None]
    x = nodes[:-1, None] + widths * T[None]
    slopes = is_on.sum(axis=1)[:, None]
    u = ALPHA + slopes * x - (is_on @ nodes[:-1])[:, None]
    density = (a(x) * slopes**2 + r(x) * u**2) / 2 - f(x) * u
    end = ALPHA + is_on[-1] @ (HIGH - nodes[:-1])
    return jnp.sum(widths * WEIGHTS[None] * density) + GAMMA * (end - BETA) ** 2 / 2


def to_second_order(function):
    return jax.jit(lambda v: (function(v), jax.grad(function)(v), jax.hessian(function)(v)))


@pytest.fixture(scope="module")
def derivatives(J):
    return to_second_order(J.flat), to_second_order(plain)


PLACES = {
    "ordered": (-0.6, 0.1, 0.9, 1.4),
    "crossed": (1.4, -0.6, 0.9, 0.1),
    "met": (0.3, 0.3, 0.3, 1.4),
    "all but met": (0.3, 0.3 + 1e-15, 0.9, 0.9 + 1e-12),
    "on the ends": (LOW, 0.1, 0.9, HIGH),
    "left": (-7.0, -3.0, 0.9, 1e9),
}


@pytest.mark.parametrize("places", [*PLACES, "on the quadrature's edges"])
def test_the_energy_its_gradient_and_its_hessian(J, derivatives, places):
    edges = np.asarray(J._loss.edges)
    assert edges[2] < HIGH
    parameters = at(*PLACES.get(places, (edges[1], edges[2], edges[2], 1.9)))
    vector = ravel_pytree(parameters)[0]
    for found, expected in zip(*(function(vector) for function in derivatives), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8)
    assert J(parameters) == pytest.approx(float(derivatives[1](vector)[0]), rel=1e-13)


@pytest.mark.parametrize("places", PLACES)
def test_the_network_is_the_sum_of_its_neurons(J, places):
    parameters = at(*PLACES[places])
    network = J.network(parameters)
    x = np.linspace(LOW, HIGH, 101)
    starts = np.clip([LOW, *PLACES[places]], LOW, HIGH)
    expected = ALPHA + np.maximum(x[:, None] - starts, 0) @ parameters["weights"]
    assert isinstance(network, dbn.ShallowReLU)
    assert np.all(np.diff(network.nodes) > 0)
    np.testing.assert_allclose(network(x), expected, atol=1e-13)


def test_it_starts_where_the_solvers_do_and_agrees_with_their_energy():
    case = dbn.gallery.exponential(dbn.Penalty(0))
    J = dbn.Objective(case.problem, 24)
    first, last = (dbn.solve(case.problem, 24, solver=dbn.DBN(), max_steps=k) for k in (0, 20))
    assert J(J.start) == pytest.approx(float(first.energy), rel=1e-13)
    np.testing.assert_allclose(J.start["weights"], first.network.weights, atol=1e-12)
    assert J({key: getattr(last.network, key) for key in J.start}) == pytest.approx(
        float(last.energy), rel=1e-13
    )


@pytest.mark.everywhere
def test_transformations_and_both_forms(J):
    expected = float(J(J.start))
    assert J.flat_start.tolist() == ravel_pytree(J.start)[0].tolist()
    assert jax.jit(J)(J.start) == pytest.approx(expected)
    assert jax.jit(J.flat)(J.flat_start) == pytest.approx(expected)
    assert jax.jit(lambda J, vector: J.flat(vector))(J, J.flat_start) == pytest.approx(expected)
    batch = jnp.stack([J.flat_start, 2 * J.flat_start])
    np.testing.assert_allclose(jax.vmap(J.flat)(batch), [expected, J.flat(batch[1])])
    # The first weights are the best for their breakpoints.
    np.testing.assert_allclose(jax.grad(J)(J.start)["weights"], 0, atol=1e-11)


def test_changing_the_start_leaves_the_objective_alone(J):
    J.start["weights"] *= 0
    assert np.all(J.start["weights"] != 0)


def test_exact_ends_interfaces_and_derivatives_in_the_problem():
    """Two materials in series, at their exact solution: J = ½ / (s + (1 - s) / k)."""

    def energy(k, s):
        problem = dbn.DiffusionReaction(
            lambda x: jnp.where(x < s, 1.0, k), right=1.0, interfaces=[s], resolution=16
        )
        J = dbn.Objective(problem, 2)
        # None of these three has any effect.
        weights = J.start["weights"].at[0].set(9.0)
        return J({"bias": 5.0, "weights": weights, "breakpoints": jnp.array([0.99])})

    found, expected = (
        jax.jit(jax.value_and_grad(function, (0, 1)))(4.0, 0.3)
        for function in (energy, lambda k, s: 0.5 / (s + (1 - s) / k))
    )
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-10)


def test_least_squares_on_samples_and_a_reaction():
    parameters = {"bias": 0.2, "weights": np.array([1.0, -3.0]), "breakpoints": np.array([0.4])}
    x = (np.arange(10) + 0.5) / 10
    u = 0.2 + x - 3 * np.maximum(x - 0.4, 0)
    J = dbn.Objective(dbn.LeastSquares(0.5, weight=2.0, samples=10), 2)
    assert J(parameters) == pytest.approx(np.mean((u - 0.5) ** 2))
    ends = {"left": dbn.Robin(1.0, 0.0), "right": dbn.Neumann(0.0)}
    with_mass = dbn.Objective(dbn.DiffusionReaction(r=3.0, f=1.0, **ends), 2)
    reacting = dbn.Objective(dbn.DiffusionReaction(f=1.0, reaction=lambda x, u: 3 * u, **ends), 2)
    assert reacting(parameters) == pytest.approx(float(with_mass(parameters)), rel=1e-12)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda J: J(at(0.1, 0.2)), ValueError, r'"breakpoints" must have the shape \(4,\)'),
        (lambda J: J.network(J.start | {"bias": [1.0]}), ValueError, r"the shape \(\)"),
        (lambda J: J({"weights": np.ones(5)}), ValueError, "'breakpoints': \\(4,\\)"),
        (lambda J: J(J.flat_start), TypeError, "J.flat"),
        (lambda J: J.flat(np.ones(9)), ValueError, r"the shape \(10,\)"),
        (lambda J: J.flat(np.ones((3, 10))), ValueError, "vmap"),
        (lambda J: J.flat(J.start), TypeError, r"\(10,\)"),
        (lambda J: J.flat(np.ones(10) * 1j), TypeError, "real numbers"),
        (
            lambda J: dbn.Objective(dbn.Equations("u'' = u; u(0) = 1; u(1) = 0"), 4),
            TypeError,
            "LeastSquares",
        ),
        (lambda J: dbn.Objective(dbn.DiffusionReaction(), 0), ValueError, "segments"),
    ],
)
def test_bad_input(J, call, error, words):
    with pytest.raises(error, match=words):
        call(J)


def test_a_problem_with_no_minimum_raises_or_is_nan():
    def energy(r):
        J = dbn.Objective(dbn.DiffusionReaction(r=r, f=1.0), 8)
        return J(J.start)

    with pytest.raises(dbn.SolveError, match="no minimum"):
        energy(-50.0)
    assert np.isnan(jax.vmap(energy)(jnp.array([-50.0, 1.0]))).tolist() == [True, False]


def test_optax_sees_the_same_loss_and_its_keys():
    problem = dbn.DiffusionReaction(1e-2, 1.0, 1.0, left=0.5, right=-0.25)
    J = dbn.Objective(problem, 8)
    # The last has an array of its own for the seven breakpoints.
    parts = {"still": optax.set_to_zero(), "moving": optax.scale(-np.linspace(0.01, 0.02, 7))}
    labels = {"bias": "still", "weights": "still", "breakpoints": "moving"}
    solver = dbn.Optax(optax.multi_transform(parts, labels))
    state = solver.step(problem, solver.init(problem, 8))
    moved = (
        J.start["breakpoints"] - np.linspace(0.01, 0.02, 7) * jax.grad(J)(J.start)["breakpoints"]
    )
    current = solver.current(problem, state)
    np.testing.assert_allclose(current.breakpoints, moved, rtol=1e-12)
    assert current.energy == pytest.approx(float(J(J.start | {"breakpoints": moved})), rel=1e-12)


def test_the_gauss_newton_baseline_has_the_hessian_where_the_residual_is_zero():
    parameters = {
        "bias": 0.0,
        "weights": np.array([1.0, -3, 2]),
        "breakpoints": np.array([0.6, 0.2]),
    }
    J = dbn.Objective(dbn.LeastSquares(([0, 0.2, 0.6, 1], [0, 0.2, 1.4, 1.4]), left=0.0), 3)
    point, unflatten = ravel_pytree(parameters)
    found, expected = (
        jax.jit(lambda point, matrix=matrix: matrix(J, point, unflatten))(point)
        for matrix in (baselines.gauss_newton, baselines.hessian)
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)
