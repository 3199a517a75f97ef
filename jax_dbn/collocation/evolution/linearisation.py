"""The Jacobian of a step's equations, factored in O(n).

At one stage of one segment, everything depends on these columns:

    the functions at the Gauss points | the states that it gives | those that it takes | constants.

Only the rates couple the stages. The segment's equations and ties are as many as the first two
groups, and are solved for those: this is static condensation. What it says of the states that it
gives is one block row of an almost block diagonal system, for the states and the constants at the
nodes. A segment takes a value at both its ends and gives the flux there, so that its own problem is
well posed however short the step is.

Inside, every unknown is in units of its scale.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...formulas.time_model import Role
from ...formulas.tree import Node
from ...matrices import almost_block_diagonal
from ...matrices.almost_block_diagonal import AlmostBlockDiagonal
from ...matrices.blocks import Factored
from ...runtime.arrays import AnyArray, Scalar, is_jax, table
from ...runtime.floats import divisor
from ...splines.patches import POINTS, STAGES, contracted
from .equations import StepEquations, StepResidual, StepUnknowns, stacked
from .system import StepSystem


class Scales(NamedTuple):
    """What the unknowns are measured against, unless they are larger. Zero stands for unknown."""

    functions: Float[AnyArray, " function"]
    constants: Float[AnyArray, " constant"]

    def at_least(self, unknowns: StepUnknowns, equations: StepEquations) -> Scales:
        """The parts of a complex number share one."""
        xp = equations.xp
        parts = equations.system.scalars.parts

        def shared(own: AnyArray, sizes: AnyArray) -> AnyArray:
            largest = xp.maximum(own, sizes).reshape(parts, own.size // parts).max(axis=0)
            return xp.concatenate([largest] * parts)

        return Scales(
            shared(self.functions, abs(unknowns.functions).max(axis=(1, 2, 3))),
            shared(self.constants, abs(unknowns.constants).max(axis=1)),
        )


class _Selections(NamedTuple):
    """Matrices of zeros and ones. A pair is the variables at a left node, and then at a right one.

    Attributes:
        columns: The identity of the columns at one stage.
        given, taken: From a pair to the states that a segment gives, and to its other columns.
        level: From a pair to the rise in every variable across the segment, states first.
    """

    columns: Float[np.ndarray, "column column"]
    given: Float[np.ndarray, "stage*state pair"]
    taken: Float[np.ndarray, "stage*variable pair"]
    level: Float[np.ndarray, "stage*variable pair"]


@functools.lru_cache(64)
def _selections(system: StepSystem) -> _Selections:
    m = len(system.states)
    variables = m + system.constants
    pair = np.eye(2 * STAGES * variables).reshape(2, STAGES, variables, 2 * STAGES * variables)
    columns = system.ends + [(variable, 0) for variable in range(m, variables)]
    chosen = pair[[end for _, end in columns], :, [variable for variable, _ in columns]]
    rises = pair[1] - pair[0]

    def flat(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(rows.shape[0] * rows.shape[1], pair.shape[-1])

    return _Selections(
        columns=np.eye(system.functions * POINTS + len(columns)),
        given=flat(chosen[:m].swapaxes(0, 1)),
        taken=flat(chosen[m:].swapaxes(0, 1)),
        level=np.concatenate([flat(rises[:, :m]), flat(rises[:, m:])]),
    )


class _StageGradients:
    """Those of trees in the columns of their own stage, by the chain rule through every slope."""

    def __init__(self, equations: StepEquations, values: dict[Node, Any], scales: Scales):
        self.equations = equations
        self.system = equations.system
        self.values = values
        self.scales = scales
        self.columns = table(equations.xp, _selections(self.system).columns)
        self.local = self.system.functions * POINTS
        self._found: dict[Node, Any] = {}
        self._of_states: dict[int, Any] = {}

    def partials(self, tree: Node, of_rates: bool = False) -> dict[Node, Any]:
        """Where sqrt(max(u, 0)) and its like are switched off, the chain rule gives 0 · inf."""
        xp = self.equations.xp
        entries = self.system.linearised_segments.partials[tree].items()
        found = {leaf: self.values[v] for leaf, v in entries if (leaf.kind == "rate") == of_rates}
        return {leaf: xp.where(xp.isfinite(v), v, 0)[..., None] for leaf, v in found.items()}

    def of_state(self, state: int, end: int) -> Float[AnyArray, " column"]:
        return (
            self.scale_of(state) * self.columns[self.local + self.system.ends.index((state, end))]
        )

    def scale_of(self, state: int) -> Scalar:
        """What it would be, were the functions to vary by their scale across the widest segment."""
        if state not in self._of_states:
            xp = self.equations.xp
            gradient = self.of(self.system.states[state])
            # One stage of each segment will do.
            gradient = gradient[..., -1, :, :] if gradient.ndim > 2 else gradient
            sizes = (
                xp.abs(gradient).reshape(-1, gradient.shape[-2] * gradient.shape[-1]).max(axis=1)
            )
            size = xp.where(sizes > 0, sizes, sizes.max()).min()
            is_integral = self.system.roles[state] is Role.INTEGRAL
            self._of_states[state] = divisor(
                size * self.equations.widths.max() if is_integral else size
            )
        return self._of_states[state]

    def of(self, tree: Node) -> Float[AnyArray, "*any point column"]:
        if tree not in self._found:
            terms = [factor * self._of_leaf(leaf) for leaf, factor in self.partials(tree).items()]
            self._found[tree] = sum(terms[1:], terms[0]) if terms else 0 * self.columns[:POINTS]
        return self._found[tree]

    def _of_leaf(self, leaf: Node) -> Float[AnyArray, "*any point column"]:
        tables = self.equations.tables
        if leaf.kind == "unknown":
            return self.scales.functions[leaf.value] * self.columns[leaf.value * POINTS :][:POINTS]
        if leaf.kind == "constant":
            column = self.columns[np.full(POINTS, leaf.value - self.system.constants)]
            return self.scales.constants[leaf.value] * column
        inner = self.of(leaf.operands[0])
        if leaf.value is None:
            return (
                self.equations.xp.matmul(tables.strong.T, inner) / self.equations.widths[..., None]
            )
        lifts = sum(tables.lifts[end][:, None] * self.of_state(leaf.value, end) for end in (0, 1))
        weak = self.equations.xp.matmul(tables.weak.T, inner) + lifts
        return weak / self.equations.widths[..., None]


class _AtNodes(NamedTuple):
    """The factors of the system for the variables at the nodes, and the scales of its rows."""

    factors: AlmostBlockDiagonal
    of_segments: Float[AnyArray, "segment stage*variable"]
    of_conditions: Float[AnyArray, " condition*stage"]


class StepLinearisation(NamedTuple):
    """The factors of the Jacobian F' at one point, where F is the `StepResidual`.

    Attributes:
        followed: How a segment's own unknowns follow those that it takes, with the sign changed.
        at_nodes: `None` if there is neither a state nor a constant.
    """

    of_functions: Float[AnyArray, " function"]
    of_variables: Float[AnyArray, " variable"]
    blocks: Factored
    followed: Float[AnyArray, "segment stage*variable stage*row"]
    at_nodes: _AtNodes | None

    def solve(self, equations: StepEquations, residual: StepResidual) -> StepUnknowns:
        """-F'⁻¹ residual."""
        xp = equations.xp
        count, segments = residual.equations.shape[:2]
        local = count * POINTS
        m = len(residual.ties)
        rows = residual.equations.transpose(1, 2, 0, 3).reshape(segments, STAGES, local)
        rows = xp.concatenate([rows, residual.ties.transpose(1, 2, 0)], axis=2)
        own = self.blocks.solve(-rows.reshape(segments, 1, -1)).reshape(rows.shape)
        if equations.is_padded:
            scales = xp.concatenate([xp.repeat(self.of_functions, POINTS), self.of_variables[:m]])
            own = xp.where(equations.in_use[:, None, None], own, -rows / scales)

        variables = self.of_variables.size
        z = xp.zeros((segments + 1, 0))
        if self.at_nodes is not None:
            factors, of_segments, of_conditions = self.at_nodes
            rises = xp.zeros((segments, STAGES * (variables - m)))
            r = xp.concatenate([own[..., local:].reshape(segments, STAGES * m), rises], axis=1)
            beta = -of_conditions * residual.conditions.ravel()
            z = factors.solve((r * of_segments)[None], beta[None])[0]
            pairs = xp.concatenate([z[:-1], z[1:]], axis=1)
            taken = contracted(pairs, table(xp, _selections(equations.system).taken).T)
            own = own - xp.matmul(taken[:, None], self.followed).reshape(rows.shape)

        functions = own[..., :local].reshape(segments, STAGES, count, POINTS).transpose(2, 0, 1, 3)
        z = (z.reshape(segments + 1, STAGES, variables) * self.of_variables).transpose(2, 0, 1)
        return StepUnknowns(functions * self.of_functions[:, None, None, None], z[:m], z[m:, 0])


def _segment_blocks(
    gradients: _StageGradients,
) -> tuple[
    Float[AnyArray, "segment stage*row stage*row"],
    Float[AnyArray, "segment stage*variable stage*row"],
]:
    """The equations and the ties: in the segment's own columns, and transposed in the others."""
    equations = gradients.equations
    system = equations.system
    xp = equations.xp
    segments = equations.shape[0]

    def whole(rows: AnyArray) -> Float[AnyArray, "segment stage row column"]:
        shape = segments, STAGES, *rows.shape[-2:]
        return rows if rows.shape == shape else rows + xp.zeros(shape)

    parts = [whole(gradients.of(row)) for row in system.equations]
    for tie, (weights, of_left, of_right) in zip(system.ties, equations.ties, strict=True):
        row = xp.matmul(weights[None], gradients.of(system.states[tie.state]))
        if system.roles[tie.state] is Role.INTEGRAL:
            row = row * equations.widths[..., None]
        row = row + of_left * gradients.of_state(tie.state, 0)
        parts.append(whole(row + of_right * gradients.of_state(tie.state, 1)))
    found = _on_the_diagonal(xp.concatenate(parts, axis=2))

    rates = equations.tables.rates[:, None, 1:, None] / equations.frame.length
    for index, equation in enumerate(system.equations):
        for leaf, factor in gradients.partials(equation, of_rates=True).items():
            stored = gradients.of(leaf.operands[0])
            by_stage = (
                stored[:, None] if stored.ndim == 2 else whole(stored).swapaxes(1, 2)[:, None]
            )
            found = _added(found, index * POINTS, factor[..., None] * rates * by_stage)
    rows = found.shape[2]
    square, others = found[..., :rows], found[..., rows:].transpose(0, 3, 4, 1, 2)
    size = STAGES * rows
    return square.reshape(segments, size, size), others.reshape(
        segments, STAGES * others.shape[2], size
    )


def _added(block: AnyArray, first: int, rows: AnyArray) -> AnyArray:
    """To the rows of each stage from `first` on. On NumPy that changes the block itself."""
    if not is_jax(block):
        block[:, :, first : first + POINTS] += rows
        return block
    rows = rows.reshape(*[1] * (block.ndim - rows.ndim), *rows.shape)
    spare = first, block.shape[2] - first - POINTS
    return block + block.__array_namespace__().pad(rows, [(0, 0), (0, 0), spare, (0, 0), (0, 0)])


def _on_the_diagonal(
    own: Float[AnyArray, "segment stage row column"],
) -> Float[AnyArray, "segment stage row stage column"]:
    """Each stage's rows in its own columns."""
    if is_jax(own):
        return own[:, :, :, None] * np.eye(STAGES)[:, None, :, None]
    segments, _, rows, columns = own.shape
    found = np.zeros((segments, STAGES, rows, STAGES, columns))
    for stage in range(STAGES):
        found[:, stage, :, stage] = own[:, stage]
    return found


def _condition_blocks(
    equations: StepEquations, values: dict[Node, Any]
) -> Float[AnyArray, "boundary_point condition*stage stage*variable"]:
    system = equations.system
    xp = equations.xp
    m = len(system.states)
    points = equations.frame.boundary_nodes.size
    variables = m + system.constants
    unit = np.eye(points * variables).reshape(points, variables, points, 1, 1, variables)
    rates = equations.tables.rates[:, 1:] / equations.frame.length
    rows = []
    for condition in system.conditions:
        entries = system.linearised_conditions.partials[condition]
        # A constant counts at a point that its condition reads anyway, to keep that separated.
        read = [equations.points[leaf.value[0]] for leaf in entries if leaf.kind == "value"]
        row = xp.zeros((points, STAGES, STAGES, variables))
        for leaf, entry in entries.items():
            point = (
                equations.points[leaf.value[0]] if leaf.kind == "value" else max(read, default=0)
            )
            variable = leaf.value[1] if leaf.kind == "value" else m + leaf.value
            factor = xp.where(xp.isfinite(values[entry]), values[entry], 0)[..., None]
            coupling = factor * (rates if leaf.kind == "rate" else np.eye(STAGES))
            row = row + coupling[..., None] * unit[point, variable]
        rows.append(row)
    return xp.stack(rows, axis=1).reshape(points, len(rows) * STAGES, STAGES * variables)


def linearise_step(
    equations: StepEquations, unknowns: StepUnknowns, scales: Scales
) -> tuple[StepLinearisation, StepResidual]:
    """The factors of F' at the unknowns, and F there."""
    system = equations.system
    xp = equations.xp
    along = system.linearised_segments
    at_points = system.linearised_conditions
    values = dict(
        zip(along.evaluate.roots, equations.evaluated(along.evaluate, unknowns), strict=True)
    )
    found = equations.evaluated_at_points(at_points.evaluate, unknowns)
    of_conditions = dict(zip(at_points.evaluate.roots, found, strict=True))
    residual = equations.residual_of(
        unknowns, [values[v] for v in along.roots], [of_conditions[v] for v in at_points.roots]
    )

    scales = Scales(*map(divisor, scales.at_least(unknowns, equations)))
    gradients = _StageGradients(equations, values, scales)
    square, others = _segment_blocks(gradients)
    blocks = Factored.of(square)
    followed = blocks.solve(others)
    of_states = stacked(xp, [*map(gradients.scale_of, range(len(system.states)))], ())
    of_variables = xp.concatenate([of_states, scales.constants])
    at_nodes = None
    if of_variables.size:
        conditions = _condition_blocks(equations, of_conditions) * xp.concatenate(
            [of_variables] * STAGES
        )
        at_nodes = _condensed(equations, followed, conditions)
    if equations.is_padded:
        followed = xp.where(equations.in_use[:, None, None], followed, 0)
    return StepLinearisation(scales.functions, of_variables, blocks, followed, at_nodes), residual


def _condensed(equations: StepEquations, followed: AnyArray, conditions: AnyArray) -> _AtNodes:
    """Each segment links its two nodes: by the states that it gives, and by the constants."""
    xp = equations.xp
    select = table(xp, _selections(equations.system))
    m = len(equations.system.states)
    segments, size, _ = followed.shape
    by_stage = followed.reshape(segments, size, STAGES, -1)
    of_states = by_stage[..., by_stage.shape[-1] - m :].reshape(segments, size, STAGES * m)
    links = select.given + contracted(of_states.mT, select.taken)
    if equations.system.constants:
        level = xp.broadcast_to(select.level[STAGES * m :], (segments, size - STAGES * m, 2 * size))
        links = xp.concatenate([links, level], axis=1)
    if equations.is_padded:
        links = xp.where(equations.in_use[:, None, None], links, select.level)
    of_segments = 1 / contracted(abs(links), xp.ones(2 * size))
    links = links * of_segments[..., None]
    of_conditions = 1 / divisor(xp.abs(conditions).max(axis=(0, 2)))
    factors = almost_block_diagonal.factor(
        -links[..., :size],
        conditions * of_conditions[:, None],
        # The padding changes no variable, so the last node stands for the right end.
        xp.append(equations.frame.boundary_nodes[:-1], segments),
        segments,
        following=links[..., size:],
    )
    return _AtNodes(factors, of_segments, of_conditions)
