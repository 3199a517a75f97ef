"""`grad` and its kin outside `jit`, where the solve and its factors stay on NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import counting_compiles

import jax_dbn as dbn

X = np.array([0.2, 0.5, 0.9])
SLOPE_AT_2 = np.tanh(2) + 2 / np.cosh(2) ** 2


def flux(k, **options):
    fin = dbn.Equations("u'' = k^2*u; u'(0) = 0; u(1) = 1", {"k": k})
    return dbn.solve(fin, **{"tol": 1e-8} | options)["u'(1)"]


@pytest.mark.everywhere
def test_a_new_mesh_compiles_nothing():
    assert jax.grad(flux)(2.0) == pytest.approx(SLOPE_AT_2, rel=1e-8)
    with counting_compiles() as compiles:
        slopes = [jax.grad(flux)(k) for k in (30.0, 1e3, 1e5)]
    assert compiles == []
    np.testing.assert_allclose(slopes, 1, 1e-7)


def test_no_solver_is_compiled(monkeypatch):
    monkeypatch.delattr("jax_dbn.matrices.structured_qr.StructuredQR.of")
    assert jax.grad(lambda k: flux(k, degree=6))(50.0) == pytest.approx(1)


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_many_weights_that_a_function_closes_over(transform):
    orders = np.pi * np.arange(1, 13)

    def values(weights):
        problem = dbn.BoundaryValueProblem(
            lambda x, y: [y[1], -weights @ jnp.sin(orders * x)],
            lambda a, b: [a[0], b[0]],
            guess=[0, 0],
        )
        return dbn.solve(problem, tol=1e-8)(X)[:, 0]

    expected = np.sin(orders * X[:, None]) / orders**2
    np.testing.assert_allclose(transform(values)(np.eye(12)[0]), expected, atol=1e-10)


def test_it_has_the_reach_of_an_eager_call():
    """One needs more segments than a compiled solve has room for, and one a second try."""
    assert jax.grad(
        lambda k: dbn.solve(
            dbn.Equations("u'' = -k^2*u; u(0) = 0; u'(0) = k", {"k": k}, domain=(0, 1))
        )(1.0)
    )(600.0) == pytest.approx(np.cos(600), rel=1e-5)
    assert jax.grad(
        lambda k: dbn.solve(dbn.Equations("(x^2*h')' = 6*h; h(0) = 0; h(1) = k", {"k": k}))(0.5)
    )(2.0) == pytest.approx(0.25, rel=1e-5)


def test_a_linearisation_may_be_compiled_later():
    _, pull_back = jax.vjp(flux, 2.0)
    assert jax.jit(pull_back)(1.0)[0] == pytest.approx(SLOPE_AT_2, rel=1e-8)


STEP = np.array([-1.0, 0, 0, 1]), np.array([1.0, 1, 4, 4])


def with_a_place(source, place, **arguments):
    text = f"u'' = {source}; u(0) = 0; u(1) = 0"
    return dbn.solve(dbn.Equations(text, {"p": place, "q": STEP}, **arguments))(0.8)


@pytest.mark.parametrize(
    "source", ["delta(x - p) + delta(x - 0.5)", "(x > p) + (x > 0.5)", "q(x - p)"]
)
def test_a_place_that_no_node_follows_is_refused(source):
    with pytest.raises(ValueError, match="derivative cannot be found"):
        jax.grad(lambda p: with_a_place(source, p))(0.5)


def test_places_that_their_nodes_do_follow():
    assert jax.grad(lambda p: with_a_place("(x > p) + (x > 0.5)", p))(0.4) == pytest.approx(0.08)
    assert jax.grad(lambda p: with_a_place("(x > p) + (2*x > 2*p)", p))(0.4) == pytest.approx(0.16)
    with_interface = jax.grad(lambda p: with_a_place("q(x - p)", p, interfaces=[p]))
    assert with_interface(0.4) == pytest.approx(0.24)


def test_places_that_part_are_nan_under_jit_and_no_others_are():
    def problem(place, size):
        text = "u'' = k*(x > p) + (x > 0.5); u(0) = 0; u(1) = 0"
        return dbn.Equations(text, {"p": place, "k": size})

    start = dbn.solve(problem(0.5, 1.0))

    def value(place, size):
        return dbn.solve(problem(place, size), init=start, adapt=False)(0.8)

    in_place, in_size = jax.jit(lambda *z: [jax.grad(value, k)(*z) for k in (0, 1)])(0.5, 1.0)
    assert np.isnan(in_place)
    assert in_size == pytest.approx(-0.055)


def test_a_failure_has_no_slope():
    def middle(k):
        bratu = dbn.Equations("u'' + k*exp(u) = 0; u(0) = 0; u(1) = 0", {"k": k})
        return dbn.solve(bratu, throw=False, max_steps=3)["u(0.5)"]

    assert jax.grad(middle)(4.0) == 0


def test_float32_is_held_to_what_it_can_hold():
    with jax.enable_x64(False):
        value, slope = jax.value_and_grad(lambda k: flux(k, tol=1e-5))(2.0)
        with pytest.raises(dbn.SolveError, match="64-bit"):
            jax.grad(flux)(2.0)
    assert slope.dtype == np.float32
    np.testing.assert_allclose([value, slope], [2 * np.tanh(2), SLOPE_AT_2], 1e-5)
