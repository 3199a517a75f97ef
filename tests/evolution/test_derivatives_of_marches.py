"""Gradients of `evolve` against closed forms, and its replay under `jit` and `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow
from scipy import special

import jax_dbn as dbn

INSULATED = "u_x(0, t) = 0; u_x(1, t) = 0; "


def rod(D, L=np.pi):
    text = "u_t = D*u_xx; u(x, 0) = sin(pi*x/L); u(0, t) = 0; u(L, t) = 0"
    return dbn.Equations(text, {"D": D, "L": L})


def test_the_time_of_a_stop_has_gradients_in_a_coefficient_and_an_end():
    def half_life(D, L):
        return dbn.evolve(rod(D, L), 10, tol=1e-6, stop="u(L/2, t) = 0.5").end

    with jax.enable_x64(True):
        found = jax.grad(half_life, (0, 1))(0.5, 2.0)
    expected = np.log(2) * 4 / (0.5 * np.pi**2)
    assert np.allclose(found, [-expected / 0.5, expected], rtol=1e-5)


@pytest.mark.parametrize(
    "text, parameters, formula, expected",
    [
        # At these parameters the solution is flat, and its derivatives are not.
        slow(
            "u_t = u_xx; u(x, 0) = B; u(0, t) = A; u_x(9, t) = 0",
            {"A": 20.0, "B": 20.0},
            "u(0.1, 0.01)",
            [special.erfc(0.5), special.erf(0.5)],
        ),
        slow(
            INSULATED + "u_t = u_xx + A*exp(-((x - 0.377)/0.002)^2); u(x, 0) = 20",
            {"A": 0.0},
            "integral(u(x, 1))",
            [0.002 * np.pi**0.5],
        ),
        slow(
            INSULATED + "u_t = u_xx + 2*(x < a)*(t < b); u(x, 0) = x > c",
            {"a": 0.3, "b": 0.6, "c": 0.5},
            "integral(u(x, 1))",
            [1.2, 0.6, -1],
        ),
        slow(
            "1j*u_t = -k*u_xx; u(x, 0) = sin(x); u(0, t) = 0; u(pi, t) = 0",
            {"k": 0.7},
            "real(u(pi/2, 1))",
            [-np.sin(0.7)],
        ),
        slow(
            "u_t + a*u_x = 0; u(x, 0) = exp(-200*(x - 0.5)^2); u(0, t) = u(1, t)",
            {"a": 0.2},
            "u(0.75, 1)",
            [20 * np.exp(-0.5)],
        ),
        slow(
            "f = c - c*tanh(c*(x - c*t - 0.25)/0.002); u_t + u*u_x = 0.001*u_xx;"
            "u(x, 0) = f; u(0, t) = f; u(1, t) = f",
            {"c": 0.5},
            "integral(u(x, 1))",
            [2.5],
        ),
    ],
)
def test_gradients_agree_with_closed_forms(text, parameters, formula, expected):
    def answer(parameters):
        return dbn.evolve(dbn.Equations(text, parameters), 1, tol=1e-6)[formula]

    with jax.enable_x64(True):
        found = jax.grad(answer)(parameters)
    assert np.allclose(list(found.values()), expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("x64, tol", [(False, 1e-3), slow(True, 1e-6)])
def test_a_replay_under_jit_and_vmap_is_right_or_fails(x64, tol):
    first = dbn.evolve(rod(1.0), 1, tol=tol)

    def replay(D):
        s = dbn.evolve(rod(D), 1, tol=tol, init=first, adapt=False, throw=False)
        return s["u(pi/2, 1)"], s.result

    with jax.enable_x64(x64):
        batch = jax.jit(jax.vmap(lambda D: jax.jvp(replay, (D,), (1.0,), has_aux=True)))
        values, slopes, results = map(np.asarray, batch(jnp.array([0.9, 1.1, 300.0])))
    expected = np.exp([-0.9, -1.1])
    assert np.allclose([values[:2], slopes[:2]], [expected, -expected], rtol=0, atol=tol)
    assert list(results) == [0, 0, dbn.Result.steps_too_coarse]


def test_an_eager_replay_keeps_its_steps_and_checks_them():
    first = dbn.evolve(rod(1.0), 1, tol=1e-6)
    s = dbn.evolve(rod(1.1, 3.0), 1, tol=1e-6, init=first, adapt=False)
    assert np.allclose(s.times, first.times)
    assert s["u(1.5, 1)"] == pytest.approx(np.exp(-1.1 * np.pi**2 / 9), abs=1e-6)
    with pytest.raises(dbn.SolveError, match="no longer meet tol"):
        dbn.evolve(rod(300.0), 1, tol=1e-6, init=first, adapt=False)


def test_a_replay_far_from_its_init_is_never_a_wrong_success():
    """A decay that is over within one step looks much the same to both marches."""
    first = dbn.evolve(rod(1.0), 1, tol=1e-3)
    t = np.geomspace(1e-7, 1, 300)
    for D in 3.0, 10.0, 30.0, 100.0, 300.0, 3e3, 1e5:
        s = dbn.evolve(rod(D), 1, tol=1e-3, init=first, adapt=False, throw=False)
        assert s.success == (D <= 10)
        assert not s.success or abs(s(np.pi / 2, t) - np.exp(-D * t)).max() < 1e-3


def test_jit_without_init_says_what_it_needs():
    with pytest.raises(TypeError, match="init=earlier with adapt=False"):
        jax.jit(lambda D: dbn.evolve(rod(D), 1).end)(1.0)
