"""The method of lines on an even grid, by LSODA, Diffrax and py-pde, each tuned to an error.

They solve u_t = eps u_xx - speed u u_x + growth u (1 - u), with the solution's own values at the
ends, and beyond them where a stencil needs that.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pde
from scipy.integrate import odeint
from time_cases import Case

_TOLERANCES = 1e-5, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 3e-9, 1e-9
_TIGHT = 1e-10
# Diffrax's implicit methods factor dense matrices, so they are tried only up to so many points.
_MOST_DENSE = 400


class Lines(NamedTuple):
    """`solution` is a formula in x and t, of exp, sin and pi."""

    case: Case
    solution: str
    eps: float
    speed: float = 0.0
    growth: float = 0.0

    @property
    def times(self) -> np.ndarray:
        return np.linspace(*self.case.span, 38)

    def exact(self, xp) -> Callable:
        return eval(f"lambda x, t: {self.solution}", {"exp": xp.exp, "sin": xp.sin, "pi": np.pi})

    def error(self, x, values) -> float:
        exact = self.case.exact(x, self.times[:, None])
        return float(np.nan_to_num(abs(values - exact).max() / abs(exact).max(), nan=np.inf))


class Tuned(NamedTuple):
    """`run` gives the places, and the values there at each of the times."""

    run: Callable
    cells: int
    error: float


def _rates(lines: Lines, cells: int, order: int, xp) -> tuple[np.ndarray, Callable]:
    low, high = lines.case.domain
    h, reach, exact = (high - low) / cells, order // 2, lines.exact(xp)
    outside = np.r_[low - h * np.arange(reach)[::-1], high + h * np.arange(reach)]

    def rates(u, t):
        ends = exact(outside, t)
        v = xp.concatenate([ends[:reach], u, ends[reach:]])
        if order == 2:
            found = lines.eps / h**2 * (v[:-2] - 2 * u + v[2:])
        else:
            found = lines.eps / (12 * h**2) * (16 * (v[1:-3] + v[3:-1]) - 30 * u - v[:-4] - v[4:])
        if lines.speed:
            rise = v[2:] - v[:-2] if order == 2 else (8 * (v[3:-1] - v[1:-3]) + v[:-4] - v[4:]) / 6
            found -= lines.speed / (2 * h) * u * rise
        return found + lines.growth * u * (1 - u) if lines.growth else found

    return np.linspace(low, high, cells + 1)[1:-1], rates


def by_lsoda(lines: Lines, order: int) -> Callable:
    def prepare(cells: int) -> Callable:
        x, rates = _rates(lines, cells, order, np)
        band = {"ml": order // 2, "mu": order // 2, "mxstep": 10**6}
        start = lines.case.exact(x, 0.0)
        return lambda tol: (x, odeint(rates, start, lines.times, rtol=tol, atol=tol, **band))

    return prepare


def by_diffrax(lines: Lines, solver) -> Callable:
    def prepare(cells: int) -> Callable:
        x, rates = _rates(lines, cells, 4, jnp)

        @jax.jit
        def march(tol):
            return diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, u, _: rates(u, t)),
                solver,
                *lines.times[[0, -1]],
                None,
                jnp.asarray(lines.case.exact(x, 0.0)),
                saveat=diffrax.SaveAt(ts=lines.times),
                stepsize_controller=diffrax.PIDController(tol, tol, pcoeff=0.3, icoeff=0.4),
                max_steps=None,
            ).ys

        return lambda tol: (x, np.asarray(march(tol)))

    return prepare


def diffrax_solvers(cells: int) -> list:
    return [diffrax.Tsit5(), *[diffrax.Kvaerno5()] * (cells <= _MOST_DENSE)]


def by_py_pde(lines: Lines) -> Callable:
    """Its second-order cells, compiled once, under banded LSODA."""

    def prepare(cells: int) -> Callable:
        grid = pde.CartesianGrid([lines.case.domain], cells)
        x = grid.axes_coords[0]
        terms = [f"{lines.eps}*laplace(u)"]
        terms += [f"-{lines.speed}*u*d_dx(u)"] * bool(lines.speed)
        terms += [f"{lines.growth}*u*(1 - u)"] * bool(lines.growth)
        equation = pde.PDE({"u": " + ".join(terms)}, bc={"value_expression": lines.solution})
        start = pde.ScalarField(grid, lines.case.exact(x, 0.0))
        rates = equation.make_pde_rhs(start, backend="numba")
        band = {"ml": 1, "mu": 1, "mxstep": 10**6}
        return lambda tol: (x, odeint(rates, start.data, lines.times, rtol=tol, atol=tol, **band))

    return prepare


def least_cells(lines: Lines, prepare: Callable, order: int, goal: float) -> int:
    """To within 5%."""
    cells = 8
    while (error := lines.error(*prepare(cells)(_TIGHT))) > goal:
        cells = int(np.ceil(cells * np.clip(0.95 * (error / goal) ** (1 / order), 1.05, 3)))
    return cells


def loosest(lines: Lines, prepare: Callable, cells: int, goal: float) -> Tuned:
    """If the grid cannot reach the goal, the loosest tolerance that adds a tenth to its error."""
    run = prepare(cells)
    best = lines.error(*run(_TIGHT))
    goal = goal if best <= goal else 1.1 * best
    errors = ((tol, lines.error(*run(tol))) for tol in _TOLERANCES)
    tol, error = next((pair for pair in errors if pair[1] <= goal), (_TIGHT, best))
    return Tuned(lambda: run(tol), cells, error)
