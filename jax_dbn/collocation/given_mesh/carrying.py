"""A mesh, stretched so that its fixed points land on those of another problem."""

from __future__ import annotations

from functools import partial

from jaxtyping import Float

from ...runtime.arrays import AnyArray, Flag, compressed, positions
from ...splines.mesh import Mesh, carried, count_segments, nearest
from ..one_mesh.system import System


def carried_to(mesh: Mesh, system: System) -> Mesh:
    """If the problem has as many fixed points as the mesh, they pair off in their order.

    It may not: a traced table makes a fixed point of every row, and a known one of its sharp rows
    alone. Then two points pair off if each is the other's nearest.
    """
    xp = system.xp
    old_ends = mesh.nodes[:: mesh.nodes.size - 1]
    if system.fixed_points.size == 2:
        return mesh.moved(partial(carried, old=old_ends, new=system.ends))

    old = _distinct(mesh.fixed)
    new = _distinct(system.fixed_points)
    rank = xp.arange(new.size)
    as_before = carried(new, system.ends, old_ends)
    closest = nearest(old, as_before)
    are_as_many = count_segments(old) == count_segments(new)
    partners = old.take(xp.where(are_as_many, rank, closest), mode="clip")
    is_paired = are_as_many | (nearest(as_before, partners) == rank)
    is_paired &= new < new[-1]
    old = compressed(partners, is_paired, xp.full_like(new, old[-1]))
    return mesh.moved(partial(carried, old=old, new=compressed(new, is_paired, new)))


def is_node(mesh: Mesh, points: Float[AnyArray, " point"]) -> Flag:
    return mesh.nodes.take(positions(mesh.nodes, points), mode="clip") == points


def _distinct(points: Float[AnyArray, " point"]) -> Float[AnyArray, " point"]:
    return compressed(points[:-1], points[:-1] < points[1:], points)
