"""The value of any formula on the patches of a march."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..formulas.given import Given, value_of
from ..formulas.operations import OPERATIONS
from ..formulas.rates import TIME, UNKNOWN_KINDS, reads_time, sampled_in
from ..formulas.sides import SPAN
from ..formulas.time_model import TimeModel
from ..formulas.tree import Node, parts
from ..runtime.arrays import AnyArray, Count, Scalar, is_jax
from ..runtime.control import each
from ..splines.patches import Patches
from ..splines.tails import Sides
from .extremes import extreme_of
from .integrands import integral_of


@functools.lru_cache(64)
def _numbers_of_fields(model: TimeModel) -> dict[tuple[object, int], int]:
    return {(field.name, field.order): index for index, field in enumerate(model.fields)}


class TimeQueries:
    """Evaluates trees that are multiplied out, at some times and on one back end.

    Args:
        given: The parameters, with the `domain_numbers`.
        origin: The time at which the march started.
    """

    sides: Sides = (0, 0)

    def __init__(
        self,
        model: TimeModel,
        patches: Patches,
        given: Given,
        origin: Scalar,
        tol: Scalar,
        t: Scalar,
    ):
        self.model = model
        self.patches = patches
        self.xp = given.xp
        self.origin = origin
        self.tol = self.xp.asarray(tol)
        self.t = self.xp.asarray(t)
        self.given = given.with_numbers({TIME.value: self.t})
        self.span = given(SPAN)
        self.nodes = patches.grid.nodes[0, 0]
        self._numbers: dict[Node, AnyArray] = {}

    def at(self, t: Scalar) -> TimeQueries:
        return TimeQueries(self.model, self.patches, self.given, self.origin, self.tol, t)

    def value(self, root: Node, x: AnyArray, side: Count = 0) -> AnyArray:
        return value_of(root, x, self.given, self._unknown, self._over_the_domain, side)

    def along(self, root: Node, x: AnyArray) -> AnyArray:
        """With the shape of x and the times together, even for a constant."""
        return self.value(root, x) + self.xp.zeros_like(x + self.t)

    def in_states(self, root: Node) -> Node:
        """The fields hold their own steps."""
        return root

    def _elapsed(self, leaf: Node) -> AnyArray:
        time = sampled_in(leaf).time
        t = self.t if time is TIME else self.xp.real(self.value(time, self.nodes[0]))
        return self.xp.asarray(t - self.origin)

    def _unknown(self, leaf: Node, x: AnyArray, side: Count) -> AnyArray:
        name, rates, _ = sampled_in(leaf)
        if leaf.kind == "constant":
            index = [constant.name for constant in self.model.constants].index(str(name))
            return self.patches.constant(index, self._elapsed(leaf), rates)
        if is_jax(side) or side:
            x = OPERATIONS["beside"].apply(self.xp, x, side, self.span)
        order = leaf.value[1]
        held = min(order, max(self.model.in_space[str(name)] - 1, 0))
        index = _numbers_of_fields(self.model)[name, held]
        return self.patches.field(index, x, self._elapsed(leaf), order - held, rates)

    def _over_the_domain(self, part: Node) -> AnyArray:
        if part not in self._numbers:
            self._numbers[part] = self._at_each_time(part) if self.t.ndim else self._at_one(part)
        return self._numbers[part]

    def _at_each_time(self, part: Node) -> AnyArray:
        if not reads_time(part) or not self.t.size:
            return self.at(self.origin)._at_one(part)
        times = self.t.ravel()
        order: Any = slice(None)
        if self.xp is np:
            times, order = np.unique(times, return_inverse=True)
        return each(lambda t: self.at(t)._at_one(part), times)[order].reshape(self.t.shape)

    def _at_one(self, part: Node) -> AnyArray:
        """On the meshes of all the times at which it takes the solution."""
        (subject,) = part.operands
        leaves = {sampled_in(leaf).time: leaf for leaf in parts([subject], *UNKNOWN_KINDS)}
        meshes = [self.patches.grid.mesh_at(self._elapsed(leaf)) for leaf in leaves.values()]
        own = self.at(self.t)
        own.nodes = self.xp.sort(self.xp.concatenate(meshes or [self.nodes]))
        if part.kind == "integral":
            return integral_of(own, subject)
        extreme = extreme_of(own, subject, part.value.endswith("max"))
        return extreme.place if part.value.startswith("arg") else extreme.value
