"""Three problems U'' = g(x, U, k) with given ends, and the other ways to solve them in a loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate


class Loop(NamedTuple):
    """`query` is the first component's slope at 0. `g` takes the array library first."""

    text: str
    query: str
    g: Callable[..., list[Any]]
    left: list[float]
    right: list[float]
    k: float


def _pellet(xp: Any, x: Any, u: Any, k: Any) -> list[Any]:
    rate = k * u[0] * xp.exp(10 * (1 - 1 / u[1]))
    return [rate, -rate / 10]


LOOPS = {
    "Troesch": Loop(
        "u'' = k*sinh(k*u); u(0) = 0; u(1) = 1",
        "u'(0)",
        lambda xp, x, u, k: [k * xp.sinh(k * u[0])],
        [0.0],
        [1.0],
        3.0,
    ),
    "heated rod": Loop(
        "u'' = k*u^3 - 100*x*exp(-4*x); u(0) = 0; u(1) = 1",
        "u'(0)",
        lambda xp, x, u, k: [k * u[0] ** 3 - 100 * x * xp.exp(-4 * x)],
        [0.0],
        [1.0],
        10.0,
    ),
    "pellet, a system": Loop(
        "r = k*c*exp(10*(1 - 1/T)); c'' = r; T'' = -r/10; c(0) = 1; c(1) = 1; T(0) = 1; T(1) = 1",
        "c'(0)",
        _pellet,
        [1.0, 1.0],
        [1.0, 1.0],
        9.0,
    ),
}


def by_scipy(loop: Loop, k: float, tol: float, earlier: Any = None) -> Any:
    """From a straight line on 11 nodes, or from an earlier result on its own."""
    m = len(loop.left)
    left, right = np.array(loop.left), np.array(loop.right)
    x = np.linspace(0, 1, 11)
    rise = (right - left)[:, None]
    guess = x, np.vstack([left[:, None] + rise * x, rise + 0 * x])
    return integrate.solve_bvp(
        lambda x, y: np.vstack([y[m:], *loop.g(np, x, y[:m], k)]),
        lambda a, b: np.r_[a[:m] - left, b[:m] - right],
        *(guess if earlier is None else (earlier.x, earlier.y)),
        tol=tol,
        max_nodes=100_000,
    )


def by_differences(loop: Loop, start: Any, steps: int, k: Any) -> Any:
    """Second-order differences, by so many Newton steps from a solution nearby on an even grid."""
    m, points = start.shape
    h = 1 / (points - 1)
    x = jnp.linspace(0, 1, points)[1:-1]

    def g(u: Any) -> Any:
        return jnp.stack(loop.g(jnp, x, u, k))

    def step(_: Any, u: Any) -> Any:
        inner = u[:, 1:-1]
        values, times = jax.linearize(g, inner)
        residual = u[:, 2:] - 2 * inner + u[:, :-2] - h * h * values
        columns = [h * h * times(unit[:, None] + 0 * inner) for unit in jnp.eye(m)]
        diagonal = -2 * jnp.eye(m)[..., None] - jnp.stack(columns, axis=1)
        change = (_tridiagonal if m == 1 else _block_tridiagonal)(diagonal, residual)
        return u.at[:, 1:-1].add(-change)

    return jax.lax.fori_loop(0, steps, step, start)


def _tridiagonal(diagonal: Any, residual: Any) -> Any:
    ones = jnp.ones_like(residual[0])
    bands = ones.at[0].set(0), diagonal[0, 0], ones.at[-1].set(0)
    return jax.lax.linalg.tridiagonal_solve(*bands, residual.T).T


def _block_tridiagonal(diagonal: Any, residual: Any) -> Any:
    """Thomas's sweeps on 2 × 2 blocks, whose neighbours are the identity."""

    def times(matrix: Any, vector: Any) -> Any:
        return matrix[:, 0] * vector[0] + matrix[:, 1] * vector[1]

    def forward(last: Any, row: Any) -> Any:
        (a, b), (c, d) = row[0] - last[0]
        inverse = jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
        found = inverse, times(inverse, row[1] - last[1])
        return found, found

    def backward(following: Any, row: Any) -> Any:
        found = row[1] - times(row[0], following)
        return found, found

    rows = diagonal.transpose(2, 0, 1), residual.T
    _, swept = jax.lax.scan(forward, (jnp.zeros((2, 2)), jnp.zeros(2)), rows)
    return jax.lax.scan(backward, jnp.zeros(2), swept, reverse=True)[1].T


def by_shooting(loop: Loop, start: Any, tol: float, k: Any) -> Any:
    """The slopes at 0, from some nearby.

    As their docs advise: `Dopri8` for tight tolerances, and `ForwardMode` under Newton's method.
    """
    import diffrax
    import optimistix

    m = len(loop.left)
    term = diffrax.ODETerm(lambda x, y, k: jnp.append(y[m:], jnp.stack(loop.g(jnp, x, y[:m], k))))

    def miss(slopes: Any, k: Any) -> Any:
        path = diffrax.diffeqsolve(
            term,
            diffrax.Dopri8(),
            0.0,
            1.0,
            None,
            jnp.append(jnp.array(loop.left), slopes),
            k,
            stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
            adjoint=diffrax.ForwardMode(),
        )
        return path.ys[-1, :m] - jnp.array(loop.right)

    return optimistix.root_find(miss, optimistix.Newton(rtol=tol, atol=tol), start, k).value
