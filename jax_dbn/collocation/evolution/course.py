"""A time-dependent problem with its numbers: its domain, its span of time and its initial data."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...formulas.evaluation import Evaluator
from ...formulas.given import Given, value_of
from ...formulas.jumps import point_loads
from ...formulas.model import HIGH, LOW
from ...formulas.rates import TIME
from ...formulas.sides import domain_numbers
from ...formulas.time_model import VELOCITY, TimeModel
from ...formulas.tree import Node, parts
from ...results.time_queries import TimeQueries
from ...runtime.arrays import AnyArray, Scalar
from ...runtime.floats import precision
from ...runtime.scalars import Scalars
from ...runtime.trees import without_derivatives
from ...splines.patches import STAGES, Patches, PatchGrid, gauss_points
from .equations import Instant, stacked
from .places import trees_of
from .scheme import step_tables
from .system import StepSystem

# After a jump in the data, the tolerance holds from this part of the span of time on.
SETTLING = 1e-4
# A delta of the initial data is on a node if it is within so many roundings of it.
_ROUNDINGS = 128.0


class Course(NamedTuple):
    """On one back end.

    Attributes:
        given: The parameters, with the `domain_numbers`.
        origin: The time of the initial conditions.
        duration: From then to the time that was asked for.
        slots: For each of the model's points and places, which of the boundary points it is.
        guesses: Formulas for some of the functions that have no initial condition.
    """

    system: StepSystem
    given: Given
    low: Float[Any, ""]
    high: Float[Any, ""]
    origin: Float[Any, ""]
    duration: Float[Any, ""]
    slots: tuple[int, ...]
    guesses: Mapping[str | None, Node] = {}

    @property
    def xp(self) -> ModuleType:
        return self.given.xp

    @property
    def model(self) -> TimeModel:
        return self.system.model

    @property
    def length(self) -> Float[Any, ""]:
        return self.high - self.low

    @property
    def points(self) -> dict[Node, int]:
        """The same slots, by their nodes."""
        named = dict(zip(self.model.points + self.model.places, self.slots, strict=True))
        return named | {LOW: 0, HIGH: -1}

    def as_constant(self) -> Course:
        """With no derivatives in any of its numbers."""
        names = "low", "high", "origin", "duration"
        numbers = without_derivatives({name: getattr(self, name) for name in names})
        return self._replace(
            given=Given(without_derivatives(self.given.parameters), self.xp), **numbers
        )

    def queries(self, patches: Patches, elapsed: Scalar, tol: Scalar = 1e-8) -> TimeQueries:
        """On patches in real numbers."""
        joined = in_users_numbers(patches, self.system.scalars)
        return TimeQueries(self.model, joined, self.given, self.origin, tol, self.origin + elapsed)

    def initial(self, nodes: Float[AnyArray, " node"], with_deltas: bool = True) -> Instant:
        """On that mesh. What the initial conditions do not give is guessed, or zero."""
        xp = self.xp
        x = gauss_points(nodes)
        widths = (nodes[1:] - nodes[:-1])[:, None]
        x = xp.where(widths > 0, x, x[:1])

        def integral(part: Node) -> AnyArray:
            return (value(part.operands[0]) * widths * step_tables(xp).weights).sum()

        def value(formula: Node | None, at: AnyArray = x) -> Any:
            return 0.0 if formula is None else value_of(formula, at, self.given, None, integral)

        fields = []
        for field in self.model.fields:
            guess = None if field.order else self.guesses.get(field.name)
            fields.append(value(field.initial or guess))
            if with_deltas and has_initial_delta(self.model) and field.initial and not field.order:
                for place, load in point_loads(field.initial).items():
                    where = xp.real(value(place))
                    fields[-1] = fields[-1] + value(load, where) * self._delta(nodes, where)
        constants = [
            value(own.initial or self.guesses.get(own.name)) for own in self.model.constants
        ]
        split = self.system.scalars.split
        return Instant(split(stacked(xp, fields, x.shape), 0), split(stacked(xp, constants, ()), 0))

    def _delta(self, nodes: AnyArray, place: Scalar) -> Float[AnyArray, "segment point"]:
        """The polynomials that have the moments of a delta on a node, shared by its segments."""
        xp = self.xp
        widths = nodes[1:] - nodes[:-1]
        rounding = _ROUNDINGS * precision(nodes) * (abs(self.low) + abs(self.high))
        is_on = abs(nodes - place) <= rounding
        touches = xp.stack([is_on[:-1], is_on[1:]], axis=1) & (widths > 0)[:, None]
        shares = touches / (xp.maximum(touches.sum(), 1) * xp.where(widths > 0, widths, 1)[:, None])
        return (shares[..., None] * step_tables(xp).lifts * np.array([[-1], [1]])).sum(axis=1)

    def standing_still(self, nodes: AnyArray, instant: Instant) -> Patches:
        """One instant, as patches that can be asked formulas."""
        grid = PatchGrid(np.zeros(1), np.full(1, self.duration), np.stack([nodes, nodes])[None])
        fields = instant.fields[:, None, :, None].repeat(STAGES + 1, axis=3)
        return Patches(grid, fields, instant.constants[:, None, None].repeat(STAGES + 1, axis=2))


def in_users_numbers(patches: Patches, scalars: Scalars) -> Patches:
    fields = scalars.join(patches.fields, 0)
    return patches._replace(fields=fields, constants=scalars.join(patches.constants, 0))


def given_between(
    parameters: Mapping[str, Any], low: Scalar, high: Scalar, xp: ModuleType
) -> Given:
    return Given({**parameters, **domain_numbers(low, high - low)}, xp)


def scalars_of(model: TimeModel, given: Given, x: Scalar, t: Scalar) -> Scalars:
    """Complex, if the data are or if the equations make real values so."""
    initial = [own.initial for own in model.fields + model.constants if own.initial]
    point = given.xp.asarray([x], float)
    at_once = given.with_numbers({TIME.value: point * 0 + t, VELOCITY.value: point})

    def lookup(part: Node, *operands: AnyArray) -> AnyArray:
        if part.kind in ("parameter", "call"):
            return at_once(part, *operands)
        return operands[0] if operands and part.kind != "value" else point

    return Scalars.of(*Evaluator(trees_of(model) + initial)(given.xp, lookup))


@functools.lru_cache(64)
def has_initial_delta(model: TimeModel) -> bool:
    return bool(parts([field.initial for field in model.fields if field.initial], "delta"))
