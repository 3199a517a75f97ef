"""Gridded coefficients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow_among

import jax_dbn as dbn

XS = np.linspace(0, 1, 257)
ROUGH = np.exp(0.5 * np.random.default_rng(0).normal(size=(3, XS.size)))


def conductance(a):
    """The flux through a wall whose a is straight between the XS."""
    return 1 / (jnp.diff(XS) * jnp.diff(jnp.log(a)) / jnp.diff(a)).sum()


@pytest.mark.parametrize(
    "field",
    [lambda a: (XS, a), lambda a: lambda x: jnp.interp(2 * x, 2 * XS, a)],
    ids=["table", "function"],
)
def test_a_batch_with_gradients_in_the_rows(field):
    def flux(a):
        return dbn.solve(dbn.DiffusionReaction(field(a), right=1.0)).flux[1]

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(flux)))(ROUGH)
    expected, expected_gradients = jax.vmap(jax.value_and_grad(conductance))(ROUGH)
    np.testing.assert_allclose(values, expected, 1e-6)
    np.testing.assert_allclose(gradients, expected_gradients, 1e-4)


def test_one_segment_integrates_a_table_exactly_with_gradients_in_both_columns():
    """Its mean is the target's. The table has a jump, and is level beyond its last row."""

    def mean(xs, ys):
        return dbn.solve(dbn.LeastSquares((xs, ys)), 1)(0.5)

    def exact(xs, ys):
        return jnp.trapezoid(ys, xs) + xs[0] * ys[0] + (1 - xs[-1]) * ys[-1]

    xs, ys = np.array([0.1, 0.3, 0.30001, 0.8]), np.array([1.0, 5, -2, 3])
    found = jax.value_and_grad(mean, (0, 1))(xs, ys)
    for own, expected in zip(
        *map(jax.tree.leaves, (found, jax.value_and_grad(exact, (0, 1))(xs, ys))), strict=True
    ):
        np.testing.assert_allclose(own, expected, 1e-9)
    xs[2] = xs[1]
    assert mean(xs, ys) == pytest.approx(float(exact(xs, ys)), rel=1e-13)


@pytest.mark.parametrize(
    ("xs", "ys", "cause"),
    [
        ([0, 0.6, 0.5, 1], [1, 1, 1, 1], "sorted by x.* row 2"),
        ([0, 0.5, 0.6, 1], [1, 1, np.nan, 1], "finite.* row 2"),
        ([0, 0.5, np.inf, 1], [1, 1, 1, 1], "finite.* row 2"),
    ],
)
def test_a_bad_row_is_named(xs, ys, cause):
    with pytest.raises(ValueError, match=cause):
        dbn.DiffusionReaction((xs, ys))
    batch = jax.vmap(lambda *table: dbn.solve(dbn.DiffusionReaction(table, right=1.0), 2))(
        np.array([xs, [0, 0.2, 0.4, 1]]), np.array([ys, [3.0] * 4])
    )
    assert "row 2" in batch.message
    assert batch.flux[1, 1] == pytest.approx(3)


def test_equations_name_a_row_too_and_sort_a_traced_table():
    with pytest.raises(ValueError, match="row 1"):
        dbn.Equations("u' = f(x); u(0) = 0", {"f": ([0, 1], [1, np.nan])})

    def area(xs):
        problem = dbn.Equations(
            "u' = f(x); u(0) = 0", {"f": (xs, np.array([0.0, 0, 2]))}, domain=(0, 1)
        )
        return dbn.solve(problem)(1.0)

    value, gradient = jax.value_and_grad(area)(np.array([0.9, 0.1, 0.4]))
    np.testing.assert_allclose([value, *gradient], [0.8, 1, -1, 0], atol=1e-6)


@pytest.mark.parametrize("size", slow_among([{}, {"segments": 4}], {"segments": 4}))
def test_a_jump_in_a_table_has_a_gradient_in_its_place(size):
    def flux(place):
        table = jnp.array([0, place, place, 1]), np.array([1.0, 1, 4, 4])
        return dbn.solve(dbn.DiffusionReaction(table, right=1.0), **size).flux[1]

    assert jax.grad(flux)(0.4) == pytest.approx(-12 / 2.2**2)


def test_one_negative_row_among_many_is_found():
    a = np.where(np.arange(XS.size) == 100, -1e-9, 1.0)
    with pytest.raises(dbn.SolveError, match=r"a\(0.390625\)"):
        dbn.solve(dbn.DiffusionReaction((XS, a)), 2)
