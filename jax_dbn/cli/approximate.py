"""`jax-dbn approximate`."""

import argparse
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ..formulas.expressions import Expression, parse, parse_function, parse_number
from ..io.exports import c_name, describe, float_rounding, in_floats, to_c, to_csv
from ..problems.variational import LeastSquares
from ..ritz.solvers.request import as_segments
from ..runtime.arguments import as_count, as_positive
from ..runtime.words import counted
from ..solve import solve
from ..splines.network import Spline, in_words, on_host, outline
from ..studies.corridor import MAX_PIECES, Anchors, fewest_pieces
from ..studies.minimax import MinimaxTable, minimax_table
from ..studies.norms import Deviation, deviation, evaluate
from .report import Report, aligned

_DEFAULT_SEGMENTS = 16
# The corridor is laid around a smooth stand-in for the target, which uses up this part of tol.
_STAND_IN_SHARE = 0.005
# A minimax table whose error is more than this multiple of its lower bound says so.
_NEAR_THE_BOUND = 1.03


class _LookUpTable(NamedTuple):
    """The pieces, and with --minimax what the search found."""

    network: Spline
    minimax: MinimaxTable | None = None


def _fewest(problem: LeastSquares, tol: float, anchors: Anchors) -> Spline:
    free = LeastSquares(problem.target, domain=problem.domain, interfaces=problem.interfaces)
    smooth = solve(free, tol=max(_STAND_IN_SHARE * tol, 1e-13), degree=8, throw=False)
    if not smooth.success:
        # The failure that the user's own tolerance gives is the one to report.
        solve(free, tol=tol, degree=8)
    curve = on_host(smooth.network)
    if not smooth.error_estimate < tol / 2:
        raise ValueError(smooth.message)
    size = float(np.max(np.abs(curve(outline(curve, 64)))))
    distance = (tol - 2 * float(smooth.error_estimate)) * size
    ends = ("left", anchors.left, curve.values[0]), ("right", anchors.right, curve.values[-1])
    for name, pin, value in ends:
        if pin is not None and abs(pin - value) > distance:
            raise ValueError(
                f"--{name} {pin:g} is further than the tolerance from the target there, {value:g}."
            )
    return fewest_pieces(curve, distance, anchors)


def _number(flags: argparse.Namespace, name: str) -> float | None:
    text = getattr(flags, name)
    return None if text is None else parse_number(name, text)


def _minimax(
    flags: argparse.Namespace, problem: LeastSquares, tol: float | None, pins: Anchors
) -> MinimaxTable:
    """With --tol alone, the size is the least that meets it."""
    if flags.weight is not None:
        raise ValueError(
            "--minimax bounds the error everywhere alike, and --weight weighs the squared error. "
            "Leave out one of them."
        )
    if flags.degree not in (None, 1):
        raise ValueError(
            "--minimax finds straight pieces only. Leave out --degree, or leave out --minimax "
            "for least squares."
        )
    anchors = pins._replace(nodes=problem.interfaces.tolist())
    if flags.segments is not None:
        segments = as_count("With --minimax, segments", flags.segments, 1, MAX_PIECES)
    elif tol is not None:
        segments = _fewest(problem, tol, anchors).segments
    else:
        segments = _DEFAULT_SEGMENTS
    assert callable(problem.target)
    function = functools.partial(evaluate, problem.target)
    low, high = map(float, problem.domain)
    return minimax_table(function, (low, high), as_segments(problem, segments), anchors)


def _table(flags: argparse.Namespace, target: Expression, tol: float | None) -> _LookUpTable:
    pins = Anchors(_number(flags, "left"), _number(flags, "right"))
    problem = LeastSquares(
        target,
        domain=[parse_number("domain", end) for end in flags.domain or ("0", "1")],
        weight=parse("weight", flags.weight or "1"),
        left=pins.left,
        right=pins.right,
        interfaces=[parse_number("interfaces", point) for point in flags.interfaces or ()],
    )
    if tol is not None:
        as_positive("tol", tol)
    if flags.minimax:
        minimax = _minimax(flags, problem, tol, pins)
        return _LookUpTable(minimax.spline, minimax)
    if tol is None or flags.segments is not None or flags.degree not in (None, 1):
        segments = _DEFAULT_SEGMENTS if flags.segments is None and tol is None else flags.segments
        return _LookUpTable(on_host(solve(problem, segments, tol=tol, degree=flags.degree).network))
    if flags.weight is not None:
        raise ValueError("--tol bounds the error everywhere alike, so --weight needs --segments.")
    return _LookUpTable(_fewest(problem, tol, pins))


def _tol_before_rounding(network: Spline, tol: float) -> float:
    """What is left of the tolerance once C's float has had its part."""
    # Rounded values cost no more than the arithmetic, and a rounded node cuts its corner.
    shifts = np.finfo(np.float32).eps * np.abs(network.breakpoints) / 2
    corners = np.max(shifts * np.abs(np.diff(network.slopes)), initial=0)
    reserve = (2 * float_rounding(network) + corners) / (np.max(np.abs(network.values)) or 1)
    if reserve >= tol:
        raise ValueError(
            f"--c-type float cannot meet this tolerance: its rounding takes {reserve:.2g}. "
            "Loosen --tol, or use double."
        )
    return tol - reserve


def _minimax_rows(table: MinimaxTable, found: Deviation) -> dict[str, str]:
    """What is not as a user expects of a minimax table."""
    rows = {}
    if table.forced_at is not None:
        rows["limited by"] = (
            f"a jump in the formula's values or a pinned end, at x = {table.forced_at:.6g}"
        )
    if spare := table.spline.segments - table.needed:
        needed = counted(table.needed, "segment")
        rows["spare segments"] = f"{spare:,}, since this error needs only {needed}"
    if found.largest > _NEAR_THE_BOUND * table.bound > 0:
        rows["without rounding"] = f"the max error could be as low as {table.bound:.3g}"
    return rows


def run(flags: argparse.Namespace) -> Report:
    target = parse_function("EXPR", flags.target, ("x",))
    tol = _number(flags, "tol")
    table = _table(flags, target, tol)
    if flags.c_type == "float" and table.network.degree == 1:
        if tol is not None and flags.segments is None:
            table = _table(flags, target, _tol_before_rounding(table.network, tol))
        network = in_floats(table.network)
        found = deviation(network, target)
        found = dataclasses.replace(found, largest=found.largest + float_rounding(network))
    else:
        network = table.network
        found = deviation(network, target)
    if tol is not None and found.largest > tol * found.size and flags.weight is None:
        raise ValueError(
            f"The tolerance was not met: the error is {found.largest / found.size:.3g} "
            f"near x = {found.x:.8g}."
        )
    relative = f" ({found.largest / found.size:.3g} of the largest value)" if found.size else ""
    rows = {
        "max error": f"{found.largest:.4g} at x = {found.x:.6g}{relative}",
        "rms error": f"{found.rms:.4g}",
    }
    if table.minimax is not None:
        rows |= _minimax_rows(table.minimax, found)
    if flags.output and flags.output.suffix.lower() in (".c", ".h"):
        rows["C function"] = c_name(flags.output.stem)
    x = outline(network)
    formula = " ".join(flags.target.split())
    heading = f"{formula} on [{x[0]:g}, {x[-1]:g}]: {in_words(network)}"
    if flags.minimax:
        heading += ", minimax"

    def figure() -> Any:
        from ..results.plotting import approximation_figure

        return approximation_figure(network, lambda x: evaluate(target, x), flags.target)

    def source(inline: bool) -> str:
        note = f"{heading}, max error {found.largest:.4g}."
        return to_c(network, c_name(flags.output.stem), note, flags.c_type, inline=inline)

    return Report(
        summary=aligned(heading, rows),
        record=describe(network) | {"max_error": found.largest, "rms_error": found.rms},
        figure=figure,
        files={
            ".csv": lambda: to_csv(("x", "y"), (x, network(x))),
            ".c": lambda: source(inline=False),
            ".h": lambda: source(inline=True),
        },
    )
