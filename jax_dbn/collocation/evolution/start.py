"""Where every march of a problem starts: its places, its first mesh, and whether its data jump."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...formulas.calculus import partial
from ...formulas.given import value_of
from ...formulas.primes import along_x, without_deltas
from ...formulas.rates import UNKNOWN_KINDS, multiplied_out, sampled_in
from ...formulas.sides import at, at_leaves
from ...formulas.time_model import TimeModel
from ...formulas.tree import Node, X, parts, substituted
from ...results.schedule import Places
from ...runtime.floats import divisor
from ...splines.mesh import is_fixed
from ...splines.patches import contracted
from .course import Course, has_initial_delta
from .equations import Instant
from .local_error import errors_in_space, shared_by_parts
from .meshes import LEAST_PIECES, mesh_for, wanted_widths
from .places import Corner
from .scheme import step_tables
from .visibility import Lookout

# The first mesh is refined at most so often. A jump that no formula shows never gets resolved.
_MOST_ROUNDS = 12
# It aims at this part of the tolerance.
_TARGET = 0.03
# The data agree if they do so to this part of the tolerance.
_AGREEMENT = 0.01


def sizes_of(course: Course, instant: Instant) -> Float[np.ndarray, " quantity"]:
    sizes = np.concatenate([abs(instant.fields).max(axis=(1, 2)), abs(instant.constants)])
    return np.asarray(shared_by_parts(course.system, sizes))


class Outset(NamedTuple):
    """What all the marches of a problem share.

    Attributes:
        boundary_points: The ends, and between them the points that the conditions read.
        nodes: A mesh that resolves the initial data to the tolerance of the first march.
        sizes: Those of the initial data.
    """

    course: Course
    in_space: Places
    in_time: Places
    boundary_points: Float[np.ndarray, " boundary_point"]
    lookout: Lookout
    nodes: Float[np.ndarray, " node"]
    sizes: Float[np.ndarray, " quantity"]
    has_jump: bool

    @classmethod
    def of(
        cls, course: Course, places: tuple[Places, Places, np.ndarray], tol: float, most: int
    ) -> Outset:
        """`places` are its next three fields. The mesh gets no more than `most` segments."""
        fixed = np.asarray(places[0].values)
        lookout = Lookout(course)
        nodes = mesh_for(fixed, np.full(fixed.size - 1, course.length / LEAST_PIECES), fixed)
        nodes = _resolving(course, lookout, nodes, fixed, tol, most)
        sizes = np.nan_to_num(sizes_of(course, course.initial(nodes, with_deltas=False)))
        has_jump = _starts_with_jump(course, places[0], sizes, _AGREEMENT * tol)
        return cls(course, *places, lookout, nodes, sizes, has_jump)

    def first_mesh(self, tol: float, most: int) -> Float[np.ndarray, " node"]:
        fixed = np.asarray(self.in_space.values)
        return _resolving(self.course, self.lookout, self.nodes, fixed, tol, most)


def _resolving(
    course: Course, lookout: Lookout, nodes: np.ndarray, fixed: np.ndarray, tol: float, most: int
) -> Float[np.ndarray, " node"]:
    """That mesh, refined until it resolves the initial data."""
    is_function = course.system.for_each_part(not field.order for field in course.model.fields)
    widest = np.diff(nodes).max()
    for _ in range(_MOST_ROUNDS):
        instant = course.initial(nodes, with_deltas=False)
        sizes = sizes_of(course, instant)[: is_function.size]
        fields = np.nan_to_num(instant.fields * (is_function / divisor(sizes))[:, None, None])
        errors = errors_in_space(course.system, fields[:, :, None])[:, 0].max(axis=0)
        # A front that lies on a node shows only as a difference between its two sides.
        ends = contracted(fields, step_tables().at_ends)
        gaps = abs(ends[:, 1:, 0] - ends[:, :-1, 1]).max(axis=0) * ~is_fixed(nodes[1:-1], fixed)
        errors = np.maximum(errors, np.maximum(np.append(gaps, 0), np.append(0, gaps)) / 8)
        if (
            not errors.max() > tol / 3
            and not (errors := lookout.in_initial_data(nodes)).max() > tol
        ):
            break
        widths = wanted_widths(nodes, errors / (_TARGET * tol), may_coarsen=errors.max() > tol)
        if (finer := mesh_for(nodes, widths, fixed, widest)).size - 1 > most:
            break
        nodes = finer
    return nodes


class _AtTheStart(NamedTuple):
    """A condition in the initial data, and how it changes with each function or derivative."""

    residual: Node
    slopes: list[tuple[object, int, Node]]


@functools.lru_cache(64)
def _conditions_at_the_start(model: TimeModel) -> list[_AtTheStart]:
    """Those for which the initial data suffice."""
    found = []
    for stated, _ in model.text.conditions:
        root = at_leaves(without_deltas(multiplied_out(stated)))
        values = {v: at(v.value, v.operands[0]) for v in parts([root], "value")}
        leaves = {v: v.value for v in values if v.value is not X}
        leaves |= {v: v for v in parts([root], "constant")}
        residual, *slopes = (
            model.data.of(substituted(tree, values))
            for tree in (root, *(partial(root, v) for v in leaves))
        )
        if not parts([residual], *UNKNOWN_KINDS, "integral"):
            names = [sampled_in(leaf).name for leaf in leaves.values()]
            orders = [leaf.value[1] if leaf.kind == "derivative" else 0 for leaf in leaves.values()]
            found.append(_AtTheStart(residual, [*zip(names, orders, slopes, strict=True)]))
    return found


@functools.lru_cache(64)
def _profiles_and_slopes(model: TimeModel) -> list[tuple[object, Node, Node]]:
    formulas = [(own.name, without_deltas(v)) for own, v in model.data.formulas.items()]
    return [(name, v, along_x(v)) for name, v in formulas if not parts([v], "integral")]


def _starts_with_jump(course: Course, places: Places, sizes: np.ndarray, tol: float) -> bool:
    """Whether the initial data jump, have a kink, or disagree with a condition or a material."""
    model = course.model
    is_named = (places.owners >= 0) & (places.owners < len(model.points))
    is_material = (places.corners == Corner.JUMP) & ~is_named
    if has_initial_delta(model) or model.places or is_material[1:-1].any():
        return True
    scales: dict[tuple[object, int], float] = {}
    for own, of_own in (model.fields, sizes), (model.constants, sizes[len(course.system.fields) :]):
        scales |= {(v.name, v.order): size for v, size in zip(own, of_own, strict=False)}

    def scale(name: object, order: int) -> float:
        return max(scales.get((name, order), 0), scales[name, 0] / course.length**order)

    def value(root: Node, x: np.ndarray | None = None, side: int = 0) -> np.ndarray:
        return np.asarray(value_of(root, x, course.given, side=side))

    inner = places.values[1:-1]
    for name, *formulas in _profiles_and_slopes(model) if inner.size else ():
        for order, root in enumerate(formulas):
            if not np.all(
                abs(value(root, inner, 1) - value(root, inner, -1)) <= tol * scale(name, order)
            ):
                return True
    for residual, slopes in _conditions_at_the_start(model):
        size = sum(abs(value(slope)) * scale(name, order) for name, order, slope in slopes)
        if not abs(value(residual)) <= tol * size:
            return True
    # A corner that only a search has found may be of any kind.
    return bool((places.owners < 0).any())
