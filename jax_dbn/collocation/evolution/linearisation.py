"""The Jacobian of a step's equations, factored in O(n).

At one stage of one segment, everything depends on these columns:

    the functions at the Gauss points | the states that it gives | those that it takes | constants.

Only the rates couple the stages. The segment's equations and ties are as many as the first two
groups, and are solved for those: this is static condensation. What it says of the states that it
gives is one block row of an almost block diagonal system, for the states and the constants at the
nodes. A segment takes a value at both its ends and gives the flux there, so that its own problem is
well posed however short the step is.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...formulas.tree import Node
from ...matrices import almost_block_diagonal
from ...matrices.almost_block_diagonal import AlmostBlockDiagonal
from ...matrices.blocks import inverses
from ...runtime.arrays import AnyArray, table
from ...runtime.floats import divisor
from ...splines.patches import POINTS, STAGES, contracted
from .equations import StepEquations, StepResidual, StepUnknowns, stacked
from .system import StepSystem


class _Selections(NamedTuple):
    """Matrices of zeros and ones. A pair is the variables at a left node, and then at a right one.

    Attributes:
        columns: The identity of the columns at one stage.
        given, taken: From a pair to the states that a segment gives, and to the rest of its columns.
        level: From a pair to the rise in every variable across the segment, states first.
    """

    columns: Float[np.ndarray, "column column"]
    given: Float[np.ndarray, "stage*state pair"]
    taken: Float[np.ndarray, "stage*variable pair"]
    level: Float[np.ndarray, "stage*variable pair"]
    stages: Float[np.ndarray, "stage 1 stage 1"]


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
        stages=np.eye(STAGES)[:, None, :, None],
    )


class _Gradients:
    """Those of trees in the columns of their own stage, by the chain rule through every slope."""

    def __init__(self, equations: StepEquations, values: dict[Node, Any]):
        self.equations = equations
        self.system = equations.system
        self.values = values
        self.columns = table(equations.xp, _selections(self.system).columns)
        self.local = self.system.functions * POINTS
        self._found: dict[Node, Any] = {}

    def partials(self, tree: Node, of_rates: bool = False) -> dict[Node, Any]:
        """Where sqrt(max(u, 0)) and its like are switched off, the chain rule gives 0 · inf."""
        xp = self.equations.xp
        entries = self.system.linearised_segments.partials[tree].items()
        found = {leaf: self.values[v] for leaf, v in entries if (leaf.kind == "rate") == of_rates}
        return {leaf: xp.where(xp.isfinite(v), v, 0)[..., None] for leaf, v in found.items()}

    def of_state(self, state: int, end: int) -> Float[AnyArray, " column"]:
        return self.columns[self.local + self.system.ends.index((state, end))]

    def of(self, tree: Node) -> Float[AnyArray, "*any point column"]:
        if tree not in self._found:
            terms = [factor * self._of_leaf(leaf) for leaf, factor in self.partials(tree).items()]
            self._found[tree] = sum(terms[1:], terms[0]) if terms else 0 * self.columns[:POINTS]
        return self._found[tree]

    def _of_leaf(self, leaf: Node) -> Float[AnyArray, "*any point column"]:
        tables = self.equations.tables
        if leaf.kind == "unknown":
            return self.columns[leaf.value * POINTS :][:POINTS]
        if leaf.kind == "constant":
            return self.columns[np.full(POINTS, leaf.value - self.system.constants)]
        inner = self.of(leaf.operands[0])
        if leaf.value is None:
            return self.equations.xp.matmul(tables.strong.T, inner) / self.equations.widths[..., None]
        lifts = sum(tables.lifts[end][:, None] * self.of_state(leaf.value, end) for end in (0, 1))
        weak = self.equations.xp.matmul(tables.weak.T, inner) + lifts
        return weak / self.equations.widths[..., None]


class StepLinearisation(NamedTuple):
    """The factors of the Jacobian F' at one point, where F is the `StepResidual`.

    Attributes:
        inverse: That of each segment's own block, with its rows scaled.
        followed: How a segment's own unknowns follow those that it takes, with the sign changed.
        condensed: The factors of the system for the variables at the nodes, in units of `scales`.
    """

    row_scaling: Float[AnyArray, "segment stage row"]
    inverse: Float[AnyArray, "segment stage*row stage*row"]
    followed: Float[AnyArray, "segment stage*row stage*variable"]
    condensed: AlmostBlockDiagonal | None
    scales: Float[AnyArray, " stage*variable"]
    node_scaling: Float[AnyArray, "segment stage*variable"]
    condition_scaling: Float[AnyArray, " condition*stage"]

    def solve(self, equations: StepEquations, residual: StepResidual) -> StepUnknowns:
        """-F'⁻¹ residual."""
        xp = equations.xp
        count, segments = residual.equations.shape[:2]
        local = count * POINTS
        m = len(residual.ties)
        rows = residual.equations.transpose(1, 2, 0, 3).reshape(segments, STAGES, local)
        rows = xp.concatenate([rows, residual.ties.transpose(1, 2, 0)], axis=2)
        scaled = (rows * self.row_scaling).reshape(segments, -1, 1)
        own = -xp.matmul(self.inverse, scaled).reshape(rows.shape)
        if equations.is_padded:
            own = xp.where(equations.in_use[:, None, None], own, -rows)

        variables = self.scales.size // STAGES
        at_nodes = xp.zeros((segments + 1, 0))
        if self.condensed is not None:
            rises = xp.zeros((segments, STAGES * (variables - m)))
            r = xp.concatenate([own[..., local:].reshape(segments, STAGES * m), rises], axis=1)
            beta = -self.condition_scaling * residual.conditions.ravel()
            at_nodes = self.condensed.solve((r * self.node_scaling)[None], beta[None])[0] * self.scales
            pairs = xp.concatenate([at_nodes[:-1], at_nodes[1:]], axis=1)
            taken = contracted(pairs, table(xp, _selections(equations.system).taken).T)
            own = own - xp.matmul(self.followed, taken[..., None]).reshape(rows.shape)

        functions = own[..., :local].reshape(segments, STAGES, count, POINTS).transpose(2, 0, 1, 3)
        by_variable = at_nodes.reshape(segments + 1, STAGES, variables).transpose(2, 0, 1)
        return StepUnknowns(functions, by_variable[:m], by_variable[m:, 0])


def _segment_blocks(
    gradients: _Gradients, scales: Float[AnyArray, " local"]
) -> tuple[Float[AnyArray, "segment stage row stage column"], Float[AnyArray, "segment stage row"]]:
    """The rows of the equations and then of the ties, each scaled to about 1. Also that scaling."""
    equations = gradients.equations
    system = equations.system
    xp = equations.xp
    shape = *equations.shape, len(gradients.columns)
    in_own_stage = table(xp, _selections(system).stages)
    rates = equations.tables.rates[:, None, 1:, None] / equations.frame.length

    def size(gradient: AnyArray) -> AnyArray:
        return contracted(abs(gradient), scales)[..., None]

    blocks = []
    scalings = []
    for row in system.equations:
        own = xp.broadcast_to(gradients.of(row), shape)
        stored = [
            (factor, xp.broadcast_to(gradients.of(leaf.operands[0]), shape))
            for leaf, factor in gradients.partials(row, of_rates=True).items()
        ]
        sizes = size(own) + sum(abs(factor) * size(v) for factor, v in stored) * abs(rates).max()
        scaling = 1 / divisor(sizes)
        block = (own * scaling)[:, :, :, None] * in_own_stage
        for factor, gradient in stored:
            block += ((factor * scaling)[..., None] * rates) * gradient.swapaxes(1, 2)[:, None]
        blocks.append(block)
        scalings.append(scaling[..., 0])

    for tie in system.ties:
        weights, of_left, of_right = equations.tie_weights(tie)
        own = (weights[..., None] * gradients.of(system.states[tie.state])).sum(-2, keepdims=True)
        scaling = xp.broadcast_to(1 / divisor(size(own)), (*shape[:2], 1, 1))
        own = own + of_left * gradients.of_state(tie.state, 0)
        own = own + of_right * gradients.of_state(tie.state, 1)
        blocks.append((own * scaling)[:, :, :, None] * in_own_stage)
        scalings.append(scaling[..., 0])
    return xp.concatenate(blocks, axis=2), xp.concatenate(scalings, axis=2)


def _state_scales(gradients: _Gradients, scales: AnyArray) -> Float[AnyArray, " state"]:
    """What each state would be, were the functions to vary by their size on the widest segment."""
    equations = gradients.equations
    found = []
    for tree in equations.system.states:
        sizes = equations.full(contracted(abs(gradients.of(tree)), scales)).max(axis=(1, 2))
        least = equations.xp.where(sizes > 0, sizes, sizes.max()).min()
        found.append(divisor(least))
    return stacked(equations.xp, found, ())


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
            point = equations.points[leaf.value[0]] if leaf.kind == "value" else max(read, default=0)
            variable = leaf.value[1] if leaf.kind == "value" else m + leaf.value
            factor = xp.where(xp.isfinite(values[entry]), values[entry], 0)[..., None]
            coupling = factor * (rates if leaf.kind == "rate" else np.eye(STAGES))
            row = row + coupling[..., None] * unit[point, variable]
        rows.append(row)
    return xp.stack(rows, axis=1).reshape(points, len(rows) * STAGES, STAGES * variables)


def linearise_step(
    equations: StepEquations,
    unknowns: StepUnknowns,
    of_functions: Float[AnyArray, " function"],
    of_constants: Float[AnyArray, " constant"],
) -> tuple[StepLinearisation, StepResidual]:
    """The factors of F' at the unknowns, and F there. The last two arguments are their scales."""
    system = equations.system
    xp = equations.xp
    along = system.linearised_segments
    at_points = system.linearised_conditions
    values = dict(zip(along.evaluate.roots, equations.evaluated(along.evaluate, unknowns), strict=True))
    found = equations.evaluated_at_points(at_points.evaluate, unknowns)
    of_conditions = dict(zip(at_points.evaluate.roots, found, strict=True))
    residual = equations.residual_of(
        unknowns, [values[v] for v in along.roots], [of_conditions[v] for v in at_points.roots]
    )

    m = len(system.states)
    gradients = _Gradients(equations, values)
    scales = xp.concatenate([xp.repeat(of_functions, POINTS), xp.zeros(2 * m), of_constants])
    blocks, row_scaling = _segment_blocks(gradients, scales)
    segments, _, rows = row_scaling.shape
    inverse = inverses(blocks[..., :rows].reshape(segments, STAGES * rows, -1))
    variables = m + system.constants
    followed = xp.matmul(
        inverse, blocks[..., rows:].reshape(segments, STAGES * rows, STAGES * variables)
    )
    scales = xp.tile(xp.concatenate([_state_scales(gradients, scales), of_constants]), STAGES)
    if not variables:
        return StepLinearisation(row_scaling, inverse, followed, None, scales, scales, scales), residual

    select = table(xp, _selections(system))
    of_states = followed.reshape(segments, STAGES, rows, -1)[:, :, rows - m :]
    links = select.given + contracted(of_states.reshape(segments, STAGES * m, scales.size), select.taken)
    level = xp.broadcast_to(select.level, (segments, *select.level.shape))
    links = xp.concatenate([links, level[:, STAGES * m :]], axis=1)
    if equations.is_padded:
        links = xp.where(equations.in_use[:, None, None], links, level)
        followed = xp.where(equations.in_use[:, None, None], followed, 0)
    links = links * xp.tile(scales, 2)
    node_scaling = 1 / abs(links).max(axis=2)
    before, after = xp.split(links * node_scaling[..., None], 2, axis=2)

    conditions = _condition_blocks(equations, of_conditions) * scales
    condition_scaling = 1 / divisor(abs(conditions).max(axis=(0, 2)))
    condensed = almost_block_diagonal.factor(
        -before,
        conditions * condition_scaling[:, None],
        equations.frame.boundary_nodes,
        segments,
        after,
    )
    linearisation = StepLinearisation(
        row_scaling, inverse, followed, condensed, scales, node_scaling, condition_scaling
    )
    return linearisation, residual
