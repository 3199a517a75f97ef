"""Where a march starts: its first mesh, and whether its data jump there."""

import numpy as np
from jaxtyping import Float

from ...formulas.calculus import partial
from ...formulas.given import value_of
from ...formulas.primes import along_x, without_deltas
from ...formulas.rates import UNKNOWN_KINDS, multiplied_out, sampled_in
from ...formulas.sides import at, at_leaves
from ...formulas.tree import Node, X, parts, substituted
from ...results.schedule import Places
from ...runtime.floats import divisor
from ...splines.mesh import is_fixed
from ...splines.patches import contracted
from .course import Course, has_initial_delta
from .equations import Instant
from .local_error import errors_in_space, shared_by_parts
from .meshes import mesh_for, wanted_widths
from .places import Corner
from .scheme import step_tables
from .visibility import Lookout

# The first mesh is refined at most so often. A jump that no formula shows never gets resolved.
_MOST_ROUNDS = 12
# It aims at this part of the tolerance.
_TARGET = 0.1


def sizes_of(course: Course, instant: Instant) -> Float[np.ndarray, " quantity"]:
    sizes = np.r_[abs(instant.fields).max(axis=(1, 2)), abs(instant.constants)]
    return shared_by_parts(course.system, sizes)


def first_mesh(
    course: Course, lookout: Lookout, fixed: np.ndarray, widest: float, tol: float, most: int
) -> Float[np.ndarray, " node"]:
    """One that resolves the initial data, if `most` segments can."""
    nodes = mesh_for(fixed, np.full(fixed.size - 1, widest), fixed)
    is_function = course.system.for_each_part(not field.order for field in course.model.fields)
    for _ in range(_MOST_ROUNDS):
        instant = course.initial(nodes, with_deltas=False)
        sizes = sizes_of(course, instant)[: is_function.size]
        fields = np.nan_to_num(instant.fields) * (is_function / divisor(sizes))[:, None, None]
        errors = errors_in_space(course.system, fields[:, :, None])[..., 0].max(axis=0)
        # A front that lies on a node shows only as a difference between its two sides.
        ends = contracted(fields, step_tables().at_ends)
        gaps = abs(ends[:, 1:, 0] - ends[:, :-1, 1]).max(axis=0) * ~is_fixed(nodes[1:-1], fixed)
        errors = np.maximum.reduce([errors, np.r_[gaps, 0] / 8, np.r_[0, gaps] / 8])
        errors = np.maximum(errors, lookout.in_initial_data(nodes))
        if not errors.max() > tol:
            break
        widths = wanted_widths(nodes, errors / (_TARGET * tol), may_coarsen=True)
        if (finer := mesh_for(nodes, np.minimum(widths, widest), fixed)).size > most:
            break
        nodes = finer
    return nodes


def starts_with_jump(course: Course, places: Places, sizes: np.ndarray, tol: float) -> bool:
    """Whether the initial data have a jump or a kink, or disagree with a condition or a material."""
    model = course.model
    is_named = (places.owners >= 0) & (places.owners < len(model.points))
    is_material = (places.corners == Corner.JUMP) & ~is_named
    if has_initial_delta(model) or model.places or is_material[1:-1].any():
        return True
    scales = {(own.name, own.order): size for own, size in zip(model.fields, sizes, strict=False)}
    of_constants = sizes[len(course.system.fields) :]
    scales |= {(v.name, 0): size for v, size in zip(model.constants, of_constants, strict=False)}

    def scale(leaf: Node) -> float:
        name = sampled_in(leaf).name
        order = leaf.value[1] if leaf.kind == "derivative" else 0
        return max(scales.get((name, order), 0), scales[name, 0] / course.length**order)  # type: ignore[index]

    def value(root: Node, x: np.ndarray | None = None, side: int = 0) -> np.ndarray:
        return value_of(without_deltas(root), x, course.given, side=side)

    inner = places.values[1:-1]
    for own, formula in model.data.formulas.items() if inner.size else ():
        if own.name in model.in_space and not parts([formula], "integral"):
            size = max(scales[own.name, 0], float(abs(value(formula, inner, 1) + 0 * inner).max()))  # type: ignore[index]
            for root, unit in (formula, 1), (along_x(formula), course.length):
                gaps = abs(value(root, inner, 1) - value(root, inner, -1)) * unit
                if not np.all(gaps <= tol * size):
                    return True

    for stated, _ in model.text.conditions:
        root = at_leaves(multiplied_out(stated))
        leaves = {v: v.value for v in parts([root], "value")}
        leaves |= {v: v for v in parts([root], "constant")}
        known = {
            v: model.data.of(at(leaf, v.operands[0]) if v.operands else leaf)
            for v, leaf in leaves.items()
        }

        def initially(tree: Node, known: dict[Node, Node] = known) -> Node:
            return model.data.of(substituted(tree, known))

        if parts([initially(root)], *UNKNOWN_KINDS, "integral"):
            continue
        unknown = {v: leaf for v, leaf in leaves.items() if leaf is not X}
        size = sum(abs(value(initially(partial(root, v)))) * scale(own) for v, own in unknown.items())
        if not abs(value(initially(root))) <= tol * size:
            return True
    return False
