"""Narrow features of the data, which a step could pass over without a trace.

No error estimate sees a source that no point of a step has sampled. So before a step is solved, the
data are sampled far more finely, and compared with their interpolant through the step's own points.
The data are the parts of the equations, and of the initial conditions, that hold nothing unknown.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from jaxtyping import Bool, Float

from ...formulas.evaluation import Evaluator
from ...formulas.rates import TIME
from ...formulas.time_model import UNKNOWN_IN_A_STEP, VELOCITY, TimeModel
from ...formulas.tree import Node, X, parts, walk
from ...runtime.arrays import AnyArray, Flag, Scalar, even_samples
from ...runtime.floats import divisor
from ...splines.patches import (
    PatchGrid,
    along_mesh,
    gauss_points,
    lagrange,
    segment_of,
    time_levels,
)
from .course import Course
from .places import trees_of
from .scheme import step_tables

# The domain is sampled so often. So is the span of time, for data of t alone and for those of both.
_IN_SPACE = 4096
_IN_TIME = 8192, 1024
# Each step is sampled at least so often.
_LEAST_SAMPLES = 12
# The data may differ from their interpolant by so many times the tolerance: in the mean over x, and
# at any time. A solution is smoother than its data.
_OVER_TOL = 30.0
# A segment of so few samples is left to the solution's own errors.
_FEW_SAMPLES = 8
# Data of both x and t are sampled on a square grid with so many points a side.
_ROUGH_LOOK = 320
# In a replay, the data may range so many times more widely than the steps have seen.
_RANGE_MISSED = 1.5
# What is made of these alone has long tails, and so hides nothing.
_ARITHMETIC = "add", "subtract", "multiply", "divide", "negative", "pow", "variable", "parameter"


@functools.lru_cache(64)
def _data(model: TimeModel) -> dict[tuple[bool, bool], list[Node]]:
    """By whether they vary with x, and with t. A product's factors of one variable count too."""
    reads: dict[Node, set[object]] = {}
    found: dict[tuple[bool, bool], dict[Node, None]] = {}
    trees = trees_of(model)
    for part in walk(trees):
        own: set[object] = {variable for variable in (X, TIME) if part is variable}
        if part.kind in UNKNOWN_IN_A_STEP or part is VELOCITY:
            own = {"unknown"}
        reads[part] = own.union(*(reads[operand] for operand in part.operands))
        for operand in part.operands:
            inner = reads[operand]
            is_datum = inner and "unknown" not in inner and inner != reads[part]
            if is_datum and any(reads[v] and v.kind not in _ARITHMETIC for v in walk([operand])):
                found.setdefault((X in inner, TIME in inner), {})[operand] = None
    return {kind: [*roots] for kind, roots in found.items()}


def _values(course: Course, roots: list[Node], x: AnyArray, elapsed: Scalar) -> list[AnyArray]:
    given = course.given.with_numbers({TIME.value: course.origin + elapsed})
    return _evaluator(tuple(roots))(course.xp, lambda part, *v: x if part is X else given(part, *v))


_evaluator = functools.lru_cache(256)(Evaluator)


class _WatchedData:
    """Some formulas, and the largest magnitude that each has shown."""

    def __init__(self, course: Course, roots: list[Node]):
        self.course = course
        self.roots = roots
        self.sizes = np.zeros(len(roots))

    def at(self, x: np.ndarray, elapsed: np.ndarray | float) -> np.ndarray:
        rows = _values(self.course, self.roots, x, elapsed)
        values = np.array([row + np.zeros(np.broadcast(x, elapsed).shape) for row in rows])
        values[~np.isfinite(values)] = 0
        return values

    def scaled(self, errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The worst of each datum's errors, which lie along the first axis, over its size."""
        self.sizes = np.maximum(self.sizes, sizes)
        return (errors.T / divisor(self.sizes)).max(axis=-1) / _OVER_TOL


def misses_data(course: Course, grid: PatchGrid, end: Scalar) -> Flag:
    """A rougher check, on either back end, of steps that were chosen for other parameters.

    It is whether the data range far more widely on an even grid than at the points of those steps.
    """
    xp = course.xp
    before, after = grid.nodes[:, :1], grid.nodes[:, 1:]
    nodes = before + time_levels()[1:, None] * (after - before)
    x = gauss_points(nodes)
    x = xp.where((nodes[..., 1:] > nodes[..., :-1])[..., None], x, x[:, :, :1])
    times = xp.minimum(grid.starts[:, None] + grid.lengths[:, None] * time_levels()[1:], end)[
        ..., None, None
    ]
    is_missed = xp.zeros((), bool)
    for (in_x, in_t), roots in _data(course.model).items():
        counts = (_ROUGH_LOOK, _ROUGH_LOOK) if in_x and in_t else (_IN_SPACE, _IN_TIME[0])
        even = (
            course.low + course.length * even_samples(counts[0]),
            end * even_samples(counts[1])[:, None],
        )
        pairs = zip(_values(course, roots, x, times), _values(course, roots, *even), strict=True)
        for own, others in pairs:
            seen, there = (xp.ptp(xp.where(xp.isfinite(v), xp.real(v), 0)) for v in (own, others))
            is_missed |= there > _RANGE_MISSED * seen + 1e-6 * xp.abs(own).max()
    return is_missed


class Lookout:
    """Its results are errors, to be compared with the tolerance."""

    def __init__(self, course: Course):
        self.course = course
        self.data = {
            kind: _WatchedData(course, roots) for kind, roots in _data(course.model).items()
        }
        self.samples = course.low + course.length * even_samples(_IN_SPACE)
        self.times = course.duration * even_samples(_ROUGH_LOOK)
        self.masses = np.zeros((0, _ROUGH_LOOK))
        for (in_x, in_t), data in self.data.items():
            x = course.low + course.length * even_samples(_ROUGH_LOOK if in_x else 1)
            count = 1 if not in_t else _ROUGH_LOOK if in_x else _IN_TIME[0]
            masses = abs(data.at(x, course.duration * even_samples(count)[:, None])).mean(axis=2)
            data.sizes = masses.max(axis=1)
            self.masses = masses if in_x and in_t else self.masses

    def _most_unusual(self, elapsed: float, length: float) -> float:
        """The part of a step at which the data of both x and t are furthest from their usual."""
        first, last = np.searchsorted(self.times, [elapsed, elapsed + length])
        if last - first < 3 or not self.masses.size:
            return 0.5
        masses = self.masses[:, first:last] / divisor(self.masses.max(axis=1, keepdims=True))
        offsets = abs(masses - np.median(masses, axis=1, keepdims=True)).max(axis=0)
        return float(self.times[first + offsets.argmax()] - elapsed) / length

    def in_time(self, elapsed: float, length: float, nodes: Float[np.ndarray, "2 node"]) -> float:
        """Along the paths of the Gauss points."""
        worst = 0.0
        moves = bool((nodes[0] != nodes[1]).any())
        for (in_x, in_t), data in self.data.items():
            if not (in_t or moves):
                continue
            count = math.ceil(_IN_TIME[in_x] * length / self.course.duration)
            probes = even_samples(max(count, _LEAST_SAMPLES))
            # Both ends of a step may lie on a switch.
            own = time_levels().clip(1e-7, 1 - 1e-7)
            tau = np.r_[own, probes][:, None]
            x = np.zeros(1)
            shares = np.ones(1)
            if in_x:
                before, after = gauss_points(nodes).reshape(2, -1)
                x = before + tau * (after - before) if moves else before
                shares = (np.diff(nodes[0])[:, None] * step_tables().weights).ravel()
                shares /= self.course.length
            values = data.at(x, elapsed + length * tau)
            errors = abs(lagrange(own, probes) @ values[:, : own.size] - values[:, own.size :])
            sizes = (abs(values) @ shares).max(axis=1)
            worst = max(worst, float(data.scaled((errors @ shares).max(axis=1), sizes)))
        return worst

    def in_space(
        self, elapsed: float, length: float, nodes: Float[np.ndarray, "2 node"]
    ) -> Float[np.ndarray, " segment"]:
        """Within a step, and at its end."""
        worst = np.zeros(nodes.shape[1] - 1)
        moves = bool((nodes[0] != nodes[1]).any())
        for (in_x, in_t), data in self.data.items():
            if not in_x:
                continue
            taus = (self._most_unusual(elapsed, length), 0.999) if in_t or moves else (0.0,)
            for tau in taus:
                mesh = nodes[0] + tau * (nodes[1] - nodes[0])
                time = elapsed + tau * length
                values = data.at(self.samples, time)
                errors = self._unseen(mesh, data.at(gauss_points(mesh), time), values)
                worst = np.maximum(worst, data.scaled(errors, abs(values).mean(axis=1)))
        return worst

    def _unseen(self, mesh: np.ndarray, own: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each segment's part of the mean difference between some values and their interpolant."""
        errors = abs(along_mesh(mesh, own, self.samples) - values) / _IN_SPACE
        segments = segment_of(mesh, self.samples)
        sums = [np.bincount(segments, row, mesh.size - 1) for row in errors]
        return np.array(sums)

    def are_narrow(self, mesh: Float[np.ndarray, " node"]) -> Bool[np.ndarray, " segment"]:
        """Those segments whose own points sample the data as finely as anything here does."""
        return np.diff(mesh) < _FEW_SAMPLES * self.course.length / _IN_SPACE

    def in_initial_data(self, mesh: Float[np.ndarray, " node"]) -> Float[np.ndarray, " segment"]:
        """The tolerance holds for these at every point, and not only in the mean."""
        if self.initial is None:
            return np.zeros(mesh.size - 1)
        data, values = self.initial
        errors = self._unseen(mesh, data.at(gauss_points(mesh), 0.0), values)
        errors *= ~self.are_narrow(mesh)
        return data.scaled(errors * self.course.length / np.diff(mesh), abs(values).max(axis=1))

    @functools.cached_property
    def initial(self) -> tuple[_WatchedData, np.ndarray] | None:
        """The initial data that vary, and their samples."""
        roots = [field.initial for field in self.course.model.fields if not field.order]
        known = [root for root in roots if root and not parts([root], "at", "integral")]
        if X not in walk(known):
            return None
        data = _WatchedData(self.course, known)
        return data, data.at(self.samples, 0.0)
