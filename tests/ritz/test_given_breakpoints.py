"""`adapt=False` for energies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_dbn as dbn

X = np.linspace(0, 1, 2001)


def fin(k):
    return dbn.DiffusionReaction(r=k * k, left=dbn.Neumann(0), right=1.0)


def test_the_estimate_decides_and_a_coarse_mesh_keeps_its_derivatives():
    start = dbn.solve(fin(3.0), tol=1e-8)

    def flux(k):
        s = dbn.solve(fin(k), tol=1e-8, init=start, adapt=False, throw=False)
        return s.flux[1], s

    k = np.array([3.0, 25.0, np.nan])
    (values, s), slopes = jax.vmap(jax.value_and_grad(flux, has_aux=True))(k)
    assert [dbn.Result(code).name for code in s.result.tolist()] == [
        "successful",
        "mesh_too_coarse",
        "r_not_finite",
    ]
    np.testing.assert_array_equal(s.breakpoints[1], start.breakpoints)
    np.testing.assert_allclose(values[:2], k[:2] * np.tanh(k[:2]), 1e-6)
    np.testing.assert_allclose(slopes[:2], np.tanh(k[:2]) + k[:2] / np.cosh(k[:2]) ** 2, 1e-5)
    error = abs(jax.tree.map(lambda v: v[1], s)(X) - np.cosh(25 * X) / np.cosh(25)).max()
    assert 0.9 * error < s.error_estimate[1] < 3 * error
    with pytest.raises(dbn.SolveError, match="Solve again with adaptation"):
        dbn.solve(fin(25.0), tol=1e-8, init=start, adapt=False)


def test_a_scan_carries_it_while_an_interface_moves():
    def wall(place):
        return dbn.DiffusionReaction(
            lambda x: jnp.where(x < place, 1.0, 4.0), right=1.0, interfaces=[place], resolution=16
        )

    def step(earlier, place):
        s = dbn.solve(wall(place), init=earlier, adapt=False)
        return s, s.flux[1]

    places = np.linspace(0.3, 0.9, 5)
    _, fluxes = jax.lax.scan(step, dbn.solve(wall(0.3), 4), places)
    np.testing.assert_allclose(fluxes, 4 / (1 + 3 * places), 1e-12)


def test_least_squares_on_given_breakpoints():
    start = dbn.solve(dbn.LeastSquares(lambda x: x * x), 4)
    s = dbn.solve(dbn.LeastSquares(lambda x: 3 * x * x), init=start, adapt=False, tol=np.inf)
    np.testing.assert_allclose(s(X), 3 * start(X), atol=1e-12)
    assert isinstance(s.network, dbn.ShallowReLU)
    with pytest.raises(ValueError, match="leave out solver"):
        dbn.solve(fin(1.0), init=start, adapt=False, solver=dbn.DBN())
