"""A `TimeModel` in real numbers, with all that a step evaluates put in order once.

A complex problem has twice as many of everything: the real parts first, and then the imaginary
ones. In these trees each leaf has a number as its value:

    unknown    a function
    constant   a function of time alone
    value      a state at a point, as (that point, the state)
    slope      the state that its operand is, or `None` for the slope of the polynomial alone
    rate       the field that its operand is, or in a condition the constant
    datum      a part that holds nothing unknown, and so is evaluated only once a step
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ...formulas.calculus import differentials
from ...formulas.evaluation import Evaluator
from ...formulas.rates import TIME
from ...formulas.thresholds import Levels, thresholds
from ...formulas.time_model import UNKNOWN_IN_A_STEP, Role, TimeModel
from ...formulas.tree import ONE, ZERO, Node, X, combined, node, number, substituted, walk
from ...runtime.scalars import Scalars

_LEAVES = "unknown", "constant", "value", "slope", "rate"


class WithPartials:
    """Some trees, their partial derivatives, and those of what stands under a slope or a rate."""

    def __init__(self, roots: list[Node], by_parts: bool):
        self.roots = roots
        inner = [part.operands[0] for part in walk(roots) if part.kind in ("slope", "rate")]
        self.partials = {tree: _partials(tree, by_parts) for tree in [*inner, *roots]}
        entries = [entry for own in self.partials.values() for entry in own.values()]
        self.evaluate = Evaluator(dict.fromkeys([*roots, *entries]))


def _partials(tree: Node, by_parts: bool) -> dict[Node, Node]:
    outer = walk([tree], lambda part: part.kind not in _LEAVES)
    leaves = [part for part in outer if part.kind in _LEAVES]

    def in_leaf(leaf: Node) -> Node:
        seeds = dict.fromkeys(leaves, ZERO) | {leaf: ONE}
        return differentials([tree], seeds.get, by_parts)[0]

    return {leaf: entry for leaf in leaves if (entry := in_leaf(leaf)) is not ZERO}


class Tie(NamedTuple):
    """An equation between a state's polynomial and its nodes. `end` is `None` for one of both."""

    state: int
    end: int | None


@dataclasses.dataclass(frozen=True, eq=False)
class StepSystem:
    """Make one with `system_for`.

    Attributes:
        ties: As many as there are states.
        ends: Each state at each end of a segment: first those that the segment's own equations
            give, and then those that they take.
        data: Evaluates those along the domain, and those of the conditions.
    """

    model: TimeModel
    scalars: Scalars
    roles: list[Role]
    states: list[Node]
    fields: list[Node]
    factors: list[Node]
    equations: list[Node]
    conditions: list[Node]
    ties: list[Tie]
    ends: list[tuple[int, int]]
    data: tuple[Evaluator, ...]

    @property
    def functions(self) -> int:
        return len(self.equations)

    @property
    def constants(self) -> int:
        return len(self.model.constants) * self.scalars.parts

    @functools.cached_property
    def _unknown_fields(self) -> list[int]:
        return [self.fields.index(node("unknown", value=k)) for k in range(self.functions)]

    @property
    def unknown_fields(self) -> np.ndarray:
        """Which field each function is. It is a new array, for the reason that `table` gives."""
        return np.array(self._unknown_fields)

    @functools.cached_property
    def may_switch(self) -> bool:
        """Whether some of the data may jump in time."""
        in_time = (substituted(root, {TIME: X}) for data in self.data for root in data.roots)
        return any(v.is_jump or v.levels is Levels.ROWS for v in thresholds(tuple(in_time)))

    @functools.cached_property
    def rates(self) -> list[Node]:
        """Those in the equations."""
        return [part for part in walk(self.equations) if part.kind == "rate"]

    @functools.cached_property
    def along_segments(self) -> Evaluator:
        return Evaluator(self.equations + self.states)

    @functools.cached_property
    def of_states(self) -> Evaluator:
        return Evaluator(self.states)

    @functools.cached_property
    def of_fields(self) -> Evaluator:
        return Evaluator(self.fields + self.states + self.factors)

    @functools.cached_property
    def of_conditions(self) -> Evaluator:
        return Evaluator(self.conditions)

    @functools.cached_property
    def linearised_segments(self) -> WithPartials:
        return WithPartials(self.equations + self.states, self.scalars is Scalars.COMPLEX)

    @functools.cached_property
    def linearised_conditions(self) -> WithPartials:
        return WithPartials(self.conditions, self.scalars is Scalars.COMPLEX)

    def for_each_part(self, values: Iterable[Any]) -> np.ndarray:
        """One entry for each of the model's own, as one for each of its parts."""
        return np.array([*values] * self.scalars.parts)


class _Splitter:
    """Writes a model's trees in real leaves."""

    def __init__(self, model: TimeModel, scalars: Scalars):
        self.model = model
        self.scalars = scalars
        self.known_parts: dict[Node, list[Node]] = {}
        self.data: tuple[dict[Node, Node], ...] = {}, {}

    def each(self, roots: Iterable[Node], in_conditions: bool = False) -> list[Node]:
        """The first part of every root, and then any second."""
        split = [self._parts(self._rewritten(root, in_conditions)) for root in roots]
        return [own[part] for part in range(self.scalars.parts) for own in split]

    def _parts(self, tree: Node) -> list[Node]:
        if self.scalars is Scalars.REAL:
            return [tree]
        return self.known_parts.get(tree) or [combined("real", tree), combined("imag", tree)]

    def _joined(self, parts: list[Node]) -> Node:
        whole = parts[0] if len(parts) == 1 else parts[0] + number(1j) * parts[1]
        self.known_parts[whole] = parts
        return whole

    def _rewritten(self, root: Node, in_conditions: bool) -> Node:
        data = self.data[in_conditions]
        is_known: dict[Node, bool] = {}
        for old in walk([root]):
            is_known[old] = old.kind not in UNKNOWN_IN_A_STEP and all(
                is_known[v] for v in old.operands
            )

        new: dict[Node, Node] = {}
        for old in walk([root], lambda part: part.kind != "value" and not is_known[part]):
            if is_known[old]:
                datum = node("datum", value=len(data))
                new[old] = old if old.kind == "number" else data.setdefault(old, datum)
                continue
            operands = [] if old.kind == "value" else [new[v] for v in old.operands]
            leaves = self._leaves(old, operands, in_conditions)
            new[old] = (
                self._joined(leaves) if leaves else node(old.kind, *operands, value=old.value)
            )
        return new[root]

    def _leaves(self, old: Node, operands: list[Node], in_conditions: bool) -> list[Node]:
        model = self.model
        constants = [constant.tree for constant in model.constants]

        def numbers(item: Any, among: list[Any]) -> list[int]:
            return [among.index(item) + part * len(among) for part in range(self.scalars.parts)]

        match old.kind:
            case "derivative":
                return [node("unknown", value=k) for k in numbers(old, model.unknowns)]
            case "constant":
                return [node("constant", value=k) for k in numbers(old, constants)]
            case "value":
                states = numbers(old.value, [state.leaf for state in model.states])
                return [node("value", value=(old.operands[0], k)) for k in states]
            case "slope":
                own: list[Any] = [None] * self.scalars.parts
                if old.value is not None and model.states[old.value].role is not Role.CONTINUOUS:
                    own = numbers(old.value, [*range(len(model.states))])
            case "rate":
                held = constants if in_conditions else [field.tree for field in model.fields]
                own = numbers(old.operands[0], held)
            case _:
                return []
        pairs = zip(self._parts(operands[0]), own, strict=True)
        return [node(old.kind, part, value=index) for part, index in pairs]


@functools.lru_cache(64)
def system_for(model: TimeModel, scalars: Scalars) -> StepSystem:
    splitter = _Splitter(model, scalars)
    roles = [state.role for state in model.states] * scalars.parts
    ties = []
    given = []
    taken = []
    for state, role in enumerate(roles):
        both = [(state, 0), (state, 1)]
        if role is Role.CONTINUOUS:
            ties += [Tie(*end) for end in both]
            taken += both
        elif role is Role.FLUX:
            given += both
        else:
            ties.append(Tie(state, None))
            taken += both[:1]
            given += both[1:]
    factors = [combined("abs", state.factor) for state in model.states]
    return StepSystem(
        model=model,
        scalars=scalars,
        roles=roles,
        states=splitter.each(state.tree for state in model.states),
        fields=splitter.each(field.tree for field in model.fields),
        factors=splitter.each(factors)[: len(factors)] * scalars.parts,
        equations=splitter.each(model.equations),
        conditions=splitter.each(model.conditions, in_conditions=True),
        ties=ties,
        ends=given + taken,
        data=tuple(map(Evaluator, splitter.data)),
    )
