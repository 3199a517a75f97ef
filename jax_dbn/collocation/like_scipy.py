"""`solve_bvp`: SciPy's arguments and result, round the collocation engine."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import PPoly
from scipy.optimize import OptimizeResult

from ..problems.request import Request
from ..results.status import Result, explain
from ..runtime.arguments import as_count, as_positive
from ..runtime.arrays import as_complex, as_parts, numpy_rules
from ..runtime.compiling import back_end
from ..runtime.pointwise import Differenced
from ..runtime.progress import meter
from ..splines.basis import shapes
from ..splines.mesh import count_segments
from .curve import Curve, scheme
from .guesses import first_guess
from .plan import largest_mesh, make_plan
from .search import Found, search, watching
from .start import Guess
from .state import State
from .system import System

_LEAST_TOL = 100 * np.finfo(float).eps
# `x` has at least so many points a segment, and in all.
_EACH, _IN_ALL = 4, 96
# The inner points and weights of the five-point Lobatto rule, as in SciPy's residual.
_PLACES = 0.5 + np.array([-1, 0, 1]) * (3 / 7) ** 0.5 / 2
_WEIGHTS = np.array([49 / 180, 16 / 45, 49 / 180])
_MOST_REFINEMENTS = 12
_STATUS = {Result.successful: 0, Result.size_limit: 1, Result.tolerance_not_met: 1}
_STATUS[Result.precision_exhausted] = 1


def _shaped(name: str, values: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = np.asarray(values, dtype)
    if array.shape != shape:
        raise ValueError(f"`{name}` must have the shape {shape}, but it has {array.shape}.")
    return array


@dataclasses.dataclass
class _Adapted:
    """One of SciPy's functions, with its Jacobian if there is one, as the engine takes it."""

    function: Callable[..., np.ndarray]
    jacobian: Callable[..., np.ndarray] | None
    paired: bool
    places: int

    def _arguments(self, x: np.ndarray, y: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, ...]:
        if not self.paired:
            return x.copy(), y.copy(), p.copy()
        real, imaginary = y.reshape(self.places, 2, -1, x.size).swapaxes(0, 1)
        return x.copy(), (real + 1j * imaginary).reshape(-1, x.size), as_complex(p)

    def values(self, x: np.ndarray, y: np.ndarray, constants: np.ndarray) -> np.ndarray:
        found = self.function(*self._arguments(x, y, constants))
        return as_parts(found, 0) if self.paired else found

    def linearised(self, x: Any, y: Any, constants: Any, scales: Any, precise: Any = False) -> Any:
        if self.jacobian is None:
            return Differenced(self.values).linearised(x, y, constants, scales, precise)
        blocks: Any = self.jacobian(*self._arguments(x, y, constants))
        if self.paired:
            # The functions are analytic, as SciPy demands.
            blocks = [as_parts(part, 0) for block in blocks for part in (block, 1j * block)]
        return self.values(x, y, constants), np.concatenate(blocks, axis=1)


def _system(
    functions: dict[str, Any], S: Any, ends: np.ndarray, n: int, k: int, dtype: Any
) -> System:
    fun, bc, fun_jac, bc_jac = functions.values()

    def slope(x: np.ndarray, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        f = _shaped("fun return", fun(x, y, *[p][: k > 0]), y.shape, dtype)
        return f if S is None else f + S @ y / (x - ends[0])

    def slope_jacobian(x: np.ndarray, y: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
        found = fun_jac(x, y, p) if k else [fun_jac(x, y)]
        blocks = [
            _shaped("fun_jac return", *pair, dtype)
            for pair in zip(found, [(n, n, x.size), (n, k, x.size)], strict=False)
        ]
        return blocks if S is None else [blocks[0] + S[..., None] / (x - ends[0]), *blocks[1:]]

    def conditions(_: np.ndarray, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        extra = [p][: k > 0]
        found = [bc(left, right, *extra) for left, right in zip(y[:n].T, y[n:].T, strict=True)]
        _shaped("bc return", found[0], (n + k,), dtype)
        return np.array(found, dtype).T

    def conditions_jacobian(_: np.ndarray, y: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
        found = zip(bc_jac(y[:n, 0], y[n:, 0], *[p][: k > 0]), (n, n, k), strict=False)
        return [
            _shaped("bc_jac return", block, (n + k, size), dtype)[..., None]
            for block, size in found
        ]

    paired = dtype is complex
    return System(
        _Adapted(slope, fun_jac and slope_jacobian, paired, 1),  # type: ignore[arg-type]
        _Adapted(conditions, bc_jac and conditions_jacobian, paired, 2),  # type: ignore[arg-type]
        ends,
        np.zeros(0),
        paired,
    )


def _residuals(system: System, curve: Curve, each: int) -> np.ndarray:
    """SciPy's root mean square of (y' - f) / (1 + |f|), on `each` even parts of every segment."""
    t = ((np.arange(each)[:, None] + _PLACES) / each).ravel()
    tables = curve.scheme
    widths = curve.widths[:, None]
    values, slopes = (
        shapes(len(tables.t), t, order)[1:] / tables.heights[:, None] for order in (0, 1)
    )
    y = curve.numbers[:, :-1, :1] + curve.coefficients @ values
    f = system.slopes(curve.nodes[:-1, None] + widths * t, y, curve.constants)
    misses = curve.coefficients @ slopes / widths - f
    if system.paired:
        misses, f = as_complex(misses.T).T, as_complex(f.T).T
    squares = ((abs(misses) / (1 + abs(f))) ** 2).sum(axis=0)
    return np.sqrt(squares.reshape(-1, each, 3) @ _WEIGHTS)


def _piecewise(curve: Curve, paired: bool) -> PPoly:
    degree = len(curve.scheme.t)
    rising = np.concatenate(
        [curve.numbers[:, :-1, :1], curve.coefficients @ _powers(degree)], axis=2
    )
    rising = rising / curve.widths[:, None] ** np.arange(degree + 1)
    falling = rising.transpose(2, 1, 0)[::-1]
    return PPoly.construct_fast(
        np.ascontiguousarray(as_complex(falling) if paired else falling), curve.nodes, True, 1
    )


@cache
def _powers(degree: int) -> np.ndarray:
    """The shapes, one a row, in powers of t from the first."""
    table, bubble = np.zeros((degree, degree + 1)), Polynomial([0, 1, -1])
    table[0, 1] = 1
    for row, column in zip(table[1:], scheme(degree, np).powers.T, strict=True):
        coefficients = (bubble * Polynomial(column)(Polynomial([-1, 2]))).coef
        row[: coefficients.size] = coefficients
    return table[:, 1:]


def _reporting(show: Callable[[float, str], None], verbose: int) -> Callable[[State], None]:
    bar = watching(show)
    if verbose < 2:
        return bar
    print(f"{'Iteration':^12}{'Max residual':^16}{'Strength':^12}{'Total nodes':^14}")

    def watch(state: State) -> None:
        nodes, strength = count_segments(state.curve.nodes) + 1, float(state.path.strength)
        print(f"{state.rounds:^12}{state.worst:^16.2e}{strength:^12.2g}{nodes:^14}")

    return watch


def _solved(system: System, guess: Guess, request: Request, watch: Any) -> tuple[Found, Any, int]:
    """Solve, then cut the segments that fail SciPy's test, for as long as that helps."""
    plan, tol = make_plan(request, guess.spline.values.shape[1] + guess.constants.size, 2, False)
    found, meshes, last = search(system, guess, tol, plan, watch), 0, np.inf
    for _ in range(_MOST_REFINEMENTS):
        curve, meshes = found.curve, meshes + int(found.stats["num_meshes"])
        residuals = _residuals(system, curve, max(_EACH, -(-_IN_ALL // curve.widths.size)))
        failing = residuals.max(axis=1) >= tol
        # The residual's integral falls beside a jump too, though its largest value does not.
        total = curve.widths[failing] @ residuals[failing].max(axis=1)
        if not (found.status.code == 0 and failing.any() and total < last / 1.5):
            break
        kept = (np.arange(failing.size) % 2 == 0) | failing | np.roll(failing, 1)
        guess = Guess(curve.spline(), curve.constants, curve.nodes[:-1][kept])
        finer, last = search(system, guess, tol, plan, watch), total
        if finer.status.code:
            # Unless the mesh ran out, it is rounding that stands in the way.
            found = (
                found._replace(status=finer.status)
                if finer.status.code == Result.size_limit
                else found
            )
            break
        found = finer
    else:
        residuals = _residuals(system, found.curve, _EACH)
    return found, residuals, meshes


def solve_bvp(
    fun: Callable[..., Any],
    bc: Callable[..., Any],
    x: Any,
    y: Any,
    p: Any = None,
    S: Any = None,
    fun_jac: Callable[..., Any] | None = None,
    bc_jac: Callable[..., Any] | None = None,
    tol: float = 1e-3,
    max_nodes: int = 1000,
    verbose: int = 0,
    bc_tol: float | None = None,
) -> OptimizeResult:
    """`scipy.integrate.solve_bvp`, with its arguments and its result.

    Status 0 means that each component's true error is under `tol` times its largest value, and that
    SciPy's residual test holds wherever rounding lets it. `max_nodes` limits the segments, and the
    result's `x` holds several points in each, enough to draw the curve.

    >>> x = np.linspace(0, 1, 5)
    >>> found = solve_bvp(
    ...     lambda x, y: [y[1], -np.exp(y[0])], lambda a, b: [a[0], b[0]], x, np.zeros((2, 5))
    ... )
    >>> found.status, round(float(found.sol(0.5)[0]), 6)
    (0, 0.140539)
    """
    x, y = np.asarray(x, float), np.asarray(y)
    if x.ndim != 1 or x.size < 2 or not np.all(np.diff(x) > 0):
        raise ValueError("`x` must be 1 dimensional and strictly increasing.")
    if y.ndim != 2 or y.shape[1] != x.size:
        raise ValueError(
            f"`y` must be 2 dimensional, with {x.size} columns, but it has the shape {y.shape}."
        )
    dtype: Any = complex if np.iscomplexobj(y) else float
    p = np.asarray([] if p is None else p, dtype)
    if p.ndim != 1:
        raise ValueError("`p` must be 1 dimensional.")
    if verbose not in (0, 1, 2):
        raise ValueError("`verbose` must be in [0, 1, 2].")
    if tol < _LEAST_TOL:
        warnings.warn(f"`tol` is too low, setting to {_LEAST_TOL:.2e}", stacklevel=2)
    tol, n = float(as_positive("tol", max(tol, _LEAST_TOL))), len(y)
    S = None if S is None else _shaped("S", S, (n, n), dtype)
    functions = {"fun": fun, "bc": bc, "fun_jac": fun_jac, "bc_jac": bc_jac}
    system = _system(functions, S, x[[0, -1]], n, p.size, dtype)
    most = largest_mesh((n + p.size) * (1 + system.paired), 8)
    request = Request(tol=tol, max_segments=as_count("max_nodes", int(min(max_nodes, most)), 1))
    with back_end(), numpy_rules(), meter("Solving") as show:
        guess, _ = first_guess((x, y.T.astype(dtype)), p, x[[0, -1]], None, np, system.paired)
        found, residuals, meshes = _solved(system, guess, request, _reporting(show, verbose))
        curve, misses = found.curve, system.misses(found.curve)
        sol = _piecewise(curve, system.paired)
    miss = np.max(abs(as_complex(misses) if system.paired else misses))
    result = Result(int(found.status.code))
    status = _STATUS.get(result, 2)
    message = explain(result, float(found.status.x), float(found.status.value))
    if status == 0 and not miss < (tol if bc_tol is None else bc_tol):
        status, message = 3, f"The boundary conditions miss by {miss:.2e}, which is over bc_tol."
    parts = np.arange(residuals.shape[1]) / residuals.shape[1]
    x = np.append(curve.nodes[:-1, None] + curve.widths[:, None] * parts, x[-1])
    message = message.replace("max_segments", "max_nodes").replace(
        ", or the solution of an easier problem as init", ""
    )
    if verbose:
        print(
            f"Solved in {meshes} iterations, number of nodes {curve.nodes.size}."
            if status == 0
            else message
        )
        print(
            f"Maximum relative residual: {residuals.max():.2e}\n"
            f"Maximum boundary residual: {miss:.2e}"
        )
    constants = as_complex(curve.constants) if system.paired else curve.constants
    return OptimizeResult(
        sol=sol,
        p=constants if p.size else None,
        x=x,
        y=sol(x),
        yp=sol(x, 1),
        rms_residuals=residuals.ravel(),
        niter=meshes,
        status=status,
        message=message,
        success=status == 0,
    )
