"""The equations of one step.

The user's equations hold at the Gauss points of every segment, at each of the Radau stages. The
conditions hold at each stage too. A rate is the derivative of the polynomial through the start of
the step and its stages, along the path of a point that moves with the nodes.

Arrays along the domain are laid out as (segment, stage, point).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...formulas.evaluation import Evaluator
from ...formulas.given import Given
from ...formulas.rates import TIME
from ...formulas.time_model import VELOCITY, Role
from ...formulas.tree import Node, X
from ...runtime.arrays import AnyArray, Count, Scalar, certainly
from ...runtime.floats import precision
from ...splines.patches import POINTS, STAGES, contracted
from .scheme import step_tables
from .system import StepSystem, Tie

# The last stage stands so many roundings before the end of its step, where the data may switch.
_ROUNDINGS = 8


class StepUnknowns(NamedTuple):
    """Or a change in them."""

    functions: Float[Any, "function segment stage point"]
    states: Float[Any, "state node stage"]
    constants: Float[Any, "constant stage"]

    def plus(self, change: StepUnknowns, factor: Scalar = 1.0) -> StepUnknowns:
        return StepUnknowns(*(own + factor * more for own, more in zip(self, change, strict=True)))


class StepResidual(NamedTuple):
    equations: Float[AnyArray, "function segment stage point"]
    ties: Float[AnyArray, "state segment stage"]
    conditions: Float[AnyArray, "condition stage"]


class Instant(NamedTuple):
    """All that a step needs of the past, on its own mesh."""

    fields: Float[Any, "field segment point"]
    constants: Float[Any, " constant"]


class StepFrame(NamedTuple):
    """Where and when a step is taken.

    Attributes:
        time: That of its start.
        nodes: At its start and at its end.
        leans: For each state, 1 if it is carried to the right, -1 if to the left, and else 0.
        boundary_nodes: The index of each of the `boundary_points`.
    """

    time: Float[Any, ""]
    length: Float[Any, ""]
    nodes: Float[Any, "2 node"]
    leans: Float[AnyArray, " state"]
    boundary_nodes: AnyArray


class StepEquations:
    """A system on one frame. Padding repeats the first segment, and its results are not used.

    Args:
        points: For each point that a condition reads, its place among the frame's boundary nodes.
    """

    def __init__(
        self,
        system: StepSystem,
        given: Given,
        points: Mapping[Node, int],
        frame: StepFrame,
        start: Instant,
    ):
        self.system = system
        self.given = given
        self.points = points
        self.frame = frame
        self.xp = xp = given.xp
        self.tables = tables = step_tables(xp)
        before, after = frame.nodes
        self.in_use = before[1:] > before[:-1]
        self.is_padded = not certainly(self.in_use.all())
        self.start = start._replace(fields=self._used(start.fields, axis=1))

        shifts = after - before
        nodes = before[:, None] + shifts[:, None] * tables.stages
        left = self._used(nodes[:-1])[..., None]
        self.widths = self._used(nodes[1:] - nodes[:-1])[..., None]
        self.x = left + self.widths * tables.points
        paths = shifts[:-1, None] + (shifts[1:] - shifts[:-1])[:, None] * tables.points
        margin = (
            _ROUNDINGS * precision(nodes) * (abs(frame.time) + frame.length) * system.may_switch
        )
        self.times = frame.time + xp.minimum(
            frame.length * tables.stages, frame.length - xp.minimum(margin, frame.length / 8)
        )
        velocity = self._used(paths)[:, None] / frame.length
        along = given.with_numbers({TIME.value: self.times[:, None], VELOCITY.value: velocity})
        self.data = system.data[0](xp, lambda part, *v: self.x if part is X else along(part, *v))
        self.data_at_points = system.data[1](xp, given.with_numbers({TIME.value: self.times}))
        self.shape = self.x.shape
        self.ties = [self._weights_of(tie) for tie in system.ties]

    def _used(self, array: AnyArray, axis: int = 0) -> AnyArray:
        """With the first segment's entries in place of the padding's."""
        if not self.is_padded:
            return array
        in_use = self.in_use.reshape(-1, *[1] * (array.ndim - 1 - axis))
        return self.xp.where(in_use, array, array[:, :1] if axis else array[:1])

    def _at_both_nodes(self, states: AnyArray) -> tuple[AnyArray, AnyArray]:
        return self._used(states[:, :-1], axis=1), self._used(states[:, 1:], axis=1)

    def full(self, values: Any) -> Float[AnyArray, "segment stage point"]:
        return values if np.shape(values) == self.shape else values + self.xp.zeros(self.shape)

    def evaluated(
        self, trees: Evaluator, unknowns: StepUnknowns, is_weak: bool = True
    ) -> list[Any]:
        """Along the domain. Unless `is_weak`, no slope reads the nodes."""
        tables = self.tables
        functions = self._used(unknowns.functions, axis=1)
        left, right = self._at_both_nodes(unknowns.states)

        def lookup(part: Node, *operands: AnyArray) -> AnyArray:
            match part.kind:
                case "unknown":
                    return functions[part.value]
                case "constant":
                    return unknowns.constants[part.value][:, None]
                case "rate":
                    changes = self.full(operands[0]) - self.start.fields[part.value][:, None]
                    return self.xp.matmul(tables.rates[:, 1:], changes) / self.frame.length
                case "slope" if part.value is None or not is_weak:
                    values = self.full(operands[0])
                    return contracted(values - values[..., :1], tables.strong) / self.widths
                case "slope":
                    first = left[part.value][..., None]
                    rise = right[part.value][..., None] - first
                    inner = contracted(self.full(operands[0]) - first, tables.weak)
                    return (inner + rise * tables.lifts[1]) / self.widths
                case "datum":
                    return self.data[part.value]
            return self.given(part, *operands)

        return trees(self.xp, lookup)

    def evaluated_at_points(self, trees: Evaluator, unknowns: StepUnknowns) -> list[Any]:
        def lookup(part: Node, *operands: AnyArray) -> AnyArray:
            match part.kind:
                case "value":
                    point, state = part.value
                    return unknowns.states[state, self.frame.boundary_nodes[self.points[point]]]
                case "constant":
                    return unknowns.constants[part.value]
                case "rate":
                    changes = operands[0] - self.start.constants[part.value]
                    return (self.tables.rates[:, 1:] * changes).sum(axis=1) / self.frame.length
                case "datum":
                    return self.data_at_points[part.value]
            return self.given(part, *operands)

        return trees(self.xp, lookup)

    def _weights_of(self, tie: Tie) -> tuple[AnyArray, Any, Any]:
        """Those of the state's values on a segment, and of its left and its right node.

        For a running integral the first are to be multiplied by the width.
        """
        at_ends = self.tables.at_ends
        if self.system.roles[tie.state] is Role.INTEGRAL:
            return self.tables.weights, 1.0, -1.0
        if tie.end is not None:
            return at_ends[:, tie.end], tie.end - 1.0, -1.0 * tie.end
        lean = self.frame.leans[tie.state]
        return (1 - lean) * at_ends[:, 0] - (1 + lean) * at_ends[:, 1], lean - 1, 1 + lean

    def residual_of(
        self, unknowns: StepUnknowns, along: list[Any], at_points: list[Any]
    ) -> StepResidual:
        """From the values of the equations and the states, and those of the conditions."""
        xp = self.xp
        count = self.system.functions
        equations = stacked(xp, along[:count], self.shape)
        left, right = self._at_both_nodes(unknowns.states)
        rows = []
        for tie, (weights, of_left, of_right) in zip(self.system.ties, self.ties, strict=True):
            inner = contracted(self.full(along[count + tie.state]), weights)
            if self.system.roles[tie.state] is Role.INTEGRAL:
                inner = inner * self.widths[..., 0]
            rows.append(inner + of_left * left[tie.state] + of_right * right[tie.state])
        ties = stacked(xp, rows, self.shape[:2])
        if self.is_padded:
            equations = xp.where(self.in_use[:, None, None], equations, unknowns.functions)
            ties = xp.where(self.in_use[:, None], ties, xp.diff(unknowns.states, axis=1))
        conditions = stacked(xp, at_points[: len(self.system.conditions)], (STAGES,))
        return StepResidual(equations, ties, conditions)

    def residual(self, unknowns: StepUnknowns) -> StepResidual:
        along = self.evaluated(self.system.along_segments, unknowns)
        at_points = self.evaluated_at_points(self.system.of_conditions, unknowns)
        return self.residual_of(unknowns, along, at_points)

    def completed(self, functions: AnyArray, constants: AnyArray) -> StepUnknowns:
        """A guess at these, with the states at the nodes that go with it."""
        xp = self.xp
        segments = self.shape[0]
        blank = xp.zeros((len(self.system.states), segments + 1, STAGES))
        if self.is_padded:
            functions = xp.where(self.in_use[:, None, None], functions, 0)
        unknowns = StepUnknowns(functions, blank, constants)
        last: Count = self.in_use.sum() - 1
        rows = []
        values = self.evaluated(self.system.of_states, unknowns, is_weak=False)
        for role, own in zip(self.system.roles, map(self.full, values), strict=True):
            if role is Role.INTEGRAL:
                parts = (own * self.widths * self.tables.weights).sum(axis=-1)
                parts = xp.where(self.in_use[:, None], parts, 0)
                rows.append(xp.concatenate([0 * parts[:1], xp.cumsum(parts, axis=0)]))
            else:
                ends = contracted(own, self.tables.at_ends)
                lefts = xp.where(self.in_use[:, None], ends[..., 0], ends[last, :, 1])
                rows.append(xp.concatenate([lefts, ends[last, :, 1][None]]))
        states = stacked(xp, rows, blank.shape[1:])
        return unknowns._replace(states=xp.where(xp.isfinite(states), states, 0))

    def fields_and_mismatches(
        self, unknowns: StepUnknowns
    ) -> tuple[Float[AnyArray, "field segment stage point"], Float[AnyArray, "state segment 2"]]:
        """Also each state's jumps at the end of the step, in the units of its leading field."""
        xp = self.xp
        count = len(self.system.fields)
        values = stacked(xp, self.evaluated(self.system.of_fields, unknowns), self.shape)
        states, factors = values[count:, :, -1].reshape(
            2, len(unknowns.states), self.shape[0], POINTS
        )
        at_nodes = xp.stack(self._at_both_nodes(unknowns.states[..., -1]), axis=-1)
        jumps = abs(contracted(states, self.tables.at_ends) - at_nodes)
        factors = factors.max(axis=-1, keepdims=True)
        return values[:count], jumps / xp.where(factors > 0, factors, np.inf)


def stacked(xp: Any, rows: list[Any], shape: tuple[int, ...]) -> AnyArray:
    """Rows that broadcast to a shape. There may be none."""
    if not rows:
        return xp.zeros((0, *shape))
    return xp.asarray([row if np.shape(row) == shape else row + xp.zeros(shape) for row in rows])
