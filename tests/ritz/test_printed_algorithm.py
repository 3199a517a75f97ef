"""`DBN(redistribution="random")`, against the paper's steps (i) to (v) written out densely."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jax_dbn as dbn
from jax_dbn.problems.variational import traced
from jax_dbn.ritz.energy.functional import energy_of
from jax_dbn.ritz.solvers.base import make_task
from jax_dbn.ritz.solvers.redistribution import to_random_midpoints
from jax_dbn.studies.norms import seminorm_error

LAYERS = dbn.gallery.layers(1e-4, dbn.Penalty(0))


def printed(seed=0):
    return dbn.DBN(redistribution="random", key=jax.random.key(seed))


def test_it_reaches_the_paper_on_the_layers():
    solutions = [dbn.solve(LAYERS.problem, 20, solver=printed(k), max_steps=200) for k in range(9)]
    assert np.median([seminorm_error(u.network, LAYERS.exact) for u in solutions]) <= 0.15


def test_it_follows_its_key():
    first, again, other = (
        dbn.solve(LAYERS.problem, 20, solver=printed(seed), max_steps=50).breakpoints
        for seed in (0, 0, 1)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_step_is_the_printed_one_though_it_starts_uphill():
    J = dbn.Objective(LAYERS.problem, 20)
    c, b = np.asarray(J.start["weights"])[1:], np.asarray(J.start["breakpoints"])
    loss = jax.jit(lambda b: J(J.start | {"breakpoints": b}))
    gradient = np.asarray(jax.jit(jax.grad(loss))(b))
    # Here a is constant and r = 1, so g = u - f and A_r holds the lengths to the right end.
    g = np.asarray(J.network(J.start)(b) - LAYERS.problem.f(b))
    matrix = np.diag(g) + (1 - np.maximum(b[:, None], b[None]) + 1e4) * c[None]
    active = (np.abs(c) >= 1e-10) & (g / c + 0.1 / 4 / 1e-2 > 0)
    direction = np.zeros(19)
    direction[active] = -np.linalg.solve(matrix[np.ix_(active, active)], (gradient / c)[active])
    assert gradient @ direction > 0

    lengths = np.geomspace(1e-3, 64, 500)
    best = np.argmin([loss(b + length * direction) for length in lengths])
    found = minimize_scalar(
        lambda t: float(loss(b + t * direction)), tuple(lengths[best - 1 : best + 2])
    )
    expected = b + found.x * direction
    expected = expected[np.abs(expected) < 1]
    after = dbn.solve(LAYERS.problem, 20, solver=printed(), max_steps=1).breakpoints
    assert np.abs(np.asarray(after)[:, None] - expected[None]).min(axis=0).max() < 1e-4


def test_it_does_not_stall_in_small_units():
    def energy(unit, steps):
        problem = dbn.DiffusionReaction(1e-3, 1.0, unit)
        return float(dbn.solve(problem, 8, solver=printed(), max_steps=steps).energy) / unit**2

    assert energy(2.0**-60, 5) == pytest.approx(energy(1.0, 5), rel=1e-12)
    assert energy(1.0, 5) < energy(1.0, 0) - 1e-3


@pytest.fixture(scope="module")
def redistributed():
    """4,000 draws of where the idle ones among five breakpoints go."""

    @jax.jit
    def draws(moved, idle):
        task = make_task(energy_of(traced(dbn.DiffusionReaction())), 6, 1)
        movable = jnp.pad(jnp.ones(5, bool), 1)
        keys = jax.random.split(jax.random.key(0), 4000)
        return jax.vmap(lambda key: to_random_midpoints(task, key, moved, movable, idle))(keys)

    return lambda inner, idle: np.asarray(
        draws(np.array([0, *inner, 1.0]), np.isin(range(7), idle))
    )


def test_an_idle_neuron_goes_to_the_middle_of_any_segment_alike(redistributed):
    inner = np.array([0.1, 0.2, 0.4, 0.5, 0.9])
    found = redistributed(inner, [3])
    places, counts = np.unique(found[~np.isin(found, [0, 1, *inner])], return_counts=True)
    np.testing.assert_allclose(places, [0.05, 0.15, 0.3, 0.45, 0.7, 0.95])
    np.testing.assert_allclose(counts, 4000 / 6, rtol=0.12)


@pytest.mark.parametrize(
    ("inner", "idle", "kept"),
    [
        ([-3.0, 5.0, 0.5, 1.0, 2.0], [1, 2, 4, 5], [0.5]),
        ([0.7, 0.3, 0.3, 0.3 + 1e-12, 1 - 1e-12], [], [0.3, 0.7]),
    ],
)
def test_neurons_that_leave_or_meet_get_places_of_their_own(redistributed, inner, idle, kept):
    found = redistributed(inner, idle)
    assert np.diff(found, axis=1).min() > 0.05
    assert np.all(np.isin(found, [0, *kept, 1]).sum(axis=1) == len(kept) + 2)
