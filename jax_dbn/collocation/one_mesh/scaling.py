"""The scale against which each variable is measured, so that nothing depends on its units.

A component's scale is its largest magnitude. That fails for one that is zero, or only rounding. It
takes its natural size instead: that at which it would change another variable y_i by y_i's own
size,

    min over i of  max |y_i| / ((b - a) max |∂f_i/∂y_j|),

or, if it acts on none, the size that the others would drive it to.

That is a bound, and far too large where the driver is large in a small part of the domain alone.
So whether a component is only rounding is judged by the integral of |∂f_i/∂y_j| |y_j| instead.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...runtime.arrays import AnyArray, Count, Flag, certainly, is_jax, largest
from ...runtime.control import cond, while_loop
from ...runtime.floats import divisor, precision
from ...runtime.scalars import Scalars
from .equations import CollocationEquations
from .system import System
from .unknowns import Unknowns

# A component counts as rounding only under so many roundings of its natural size,
_ROUNDINGS = 1e3
# and only under this part of what the others would drive it to: a small true one stays.
_UNDRIVEN = 1e-3
# A constant may pass through zero, so its scale is at least this part of its natural size.
_LEAST_CONSTANT = 1e-3


class Coupling(NamedTuple):
    """How strongly each variable acts on the others.

    Attributes:
        rhs: (b - a) max |∂f/∂(y, p)|, with a zero diagonal.
        conditions: The largest |∂g/∂(y, p)| over the boundary points.
    """

    rhs: Float[AnyArray, "component variable"]
    conditions: Float[AnyArray, "condition variable"]

    @classmethod
    def of(
        cls,
        system: System,
        jacobian_sizes: Float[AnyArray, "component variable"],
        conditions: Float[AnyArray, "boundary_point condition variable"],
    ) -> Coupling:
        counted = (jacobian_sizes < np.inf) & _off_diagonal(*jacobian_sizes.shape)
        rhs = system.xp.where(counted, system.length * jacobian_sizes, 0)
        return cls(rhs, system.xp.abs(conditions).max(axis=0))


@cache
def _off_diagonal(rows: int, columns: int) -> np.ndarray:
    return np.eye(rows, columns) == 0


@cache
def _clear_of_underflow(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).tiny) ** 0.8


def _is_usable(sizes: Float[AnyArray, " variable"]) -> Bool[AnyArray, " variable"]:
    return (sizes > _clear_of_underflow(sizes.dtype)) & (sizes < np.inf)


def _with_natural_sizes(
    sizes: Float[AnyArray, " variable"],
    coupling: Coupling,
    drives: Float[AnyArray, "component variable"],
) -> Float[AnyArray, " variable"]:
    """One pass. What it gives to one variable may give a size to another on the next."""
    xp = sizes.__array_namespace__()
    m = len(coupling.rhs)
    is_component = xp.arange(sizes.size) < m
    # The conditions tell only of the constants: a component's own would hold it to itself.
    levels = xp.concatenate([sizes[:m], coupling.conditions[:, :m] @ sizes[:m]])[:, None]
    actions = xp.concatenate([coupling.rhs, xp.where(is_component, 0, coupling.conditions)])
    acting = xp.where((actions > 0) & (levels > 0), levels / divisor(actions), xp.inf).min(axis=0)
    most, driven = (
        xp.concatenate([(matrix * sizes).max(axis=1), 0 * sizes[m:]])
        for matrix in (coupling.rhs, xp.fmin(drives, coupling.rhs))
    )
    natural = xp.where(acting < xp.inf, acting, xp.where(driven > 0, driven, most))

    is_rounding = sizes <= _ROUNDINGS * precision(sizes) * natural
    is_rounding &= (sizes <= _UNDRIVEN * driven) | (driven == 0)
    own = xp.where(is_component, sizes, xp.maximum(sizes, _LEAST_CONSTANT * natural))
    return xp.where(is_rounding, natural, own)


def _are_plainly_scales(sizes: Float[AnyArray, " variable"], coupling: Coupling) -> bool:
    """A quick test on NumPy that `_with_natural_sizes` would change nothing, as is usual."""
    if is_jax(sizes) or len(coupling.rhs) < sizes.size:
        return False
    actions = coupling.rhs * sizes
    matters = (actions > (_ROUNDINGS * precision(sizes) * sizes)[:, None]).any(axis=0)
    if np.count_nonzero(matters) < sizes.size:
        driven = actions.max(axis=1)
        matters |= (driven > 0) & (sizes > _UNDRIVEN * driven)
    return bool(np.count_nonzero(matters & _is_usable(sizes)) == sizes.size)


def shared(sizes: AnyArray, components: int, scalars: Scalars) -> AnyArray:
    """The real and the imaginary part of a number have one scale."""
    if scalars is Scalars.REAL:
        return sizes
    vectors = sizes[:components], sizes[components:]
    larger = [vector.reshape(scalars.parts, -1).max(axis=0) for vector in vectors]
    return sizes.__array_namespace__().concatenate([*map(scalars.for_each_part, larger)])


class _ScalingPasses(NamedTuple):
    done: Count
    before: Float[AnyArray, " variable"]
    sizes: Float[AnyArray, " variable"]


def scales_for(
    system: System,
    sizes: Float[AnyArray, " variable"],
    coupling: Coupling,
    otherwise: Float[AnyArray, " variable"],
    find_drives: Callable[[], Float[AnyArray, "component variable"]] | None = None,
) -> Float[AnyArray, " variable"]:
    """The scales of variables of these sizes. Those that nothing determines take `otherwise`.

    `find_drives` gives ∫ |∂f_i/∂y_j| |y_j| dx / max |y_j|. Without it, each y_j is taken as flat.
    """
    m = len(coupling.rhs)
    sizes = shared(sizes, m, system.scalars)
    if _are_plainly_scales(sizes, coupling):
        return sizes
    drives = coupling.rhs if find_drives is None else find_drives()

    def is_changing(passes: _ScalingPasses) -> Flag:
        if certainly(passes.done > 0) and _are_plainly_scales(passes.sizes, coupling):
            return np.False_
        return (passes.done < sizes.size) & (passes.before != passes.sizes).any()

    def one_more(passes: _ScalingPasses) -> _ScalingPasses:
        natural = _with_natural_sizes(passes.sizes, coupling, drives)
        return _ScalingPasses(passes.done + 1, passes.sizes, natural)

    found = while_loop(is_changing, one_more, _ScalingPasses(0, -sizes - 1, sizes)).sizes
    return shared(system.xp.where(_is_usable(found), found, otherwise), m, system.scalars)


def first_scales(
    equations: CollocationEquations,
    guess: Unknowns,
    x: Float[AnyArray, " probe"],
    y: Float[AnyArray, "component probe"],
) -> Float[AnyArray, " variable"]:
    """The scales before any solve: the guess's, or what the conditions or the source suggest.

    x and y are a few points of the guess.
    """
    system = equations.system
    xp = system.xp
    sizes = guess.sizes
    f, jacobian = system.rhs_and_jacobian(x, y, guess.constants, 0 * sizes)
    g, conditions = equations.boundary_residual_and_jacobian(guess, 0 * sizes)
    coupling = Coupling.of(system, largest(jacobian), conditions)
    ones = xp.ones(sizes.size)

    # A condition tells of its components if their present sizes are nothing beside its residual.
    tells = (coupling.conditions @ sizes < _UNDRIVEN * xp.abs(g)) & xp.isfinite(g)
    is_told = (coupling.conditions > 0) & tells[:, None]
    needed = xp.where(is_told, xp.abs(g)[:, None] / divisor(coupling.conditions), 0).max(axis=0)
    sizes = xp.maximum(sizes, needed)

    def from_source() -> AnyArray:
        source = xp.where(xp.isfinite(f), abs(f), 0).mean(axis=1)
        source = xp.concatenate([system.length * source, 0 * guess.constants])
        # A homogeneous problem has no size of its own, so any will do for one component.
        return sizes + xp.where(source.any(), source, xp.where(xp.arange(sizes.size) == 0, ones, 0))

    known = cond(sizes[: len(f)].any(), lambda: sizes, from_source)
    return scales_for(system, known, coupling, ones)


def scales_of(equations: CollocationEquations, unknowns: Unknowns) -> Float[AnyArray, " variable"]:
    """`first_scales`, for an earlier solution."""
    x, y, _ = equations.at_collocation_points(unknowns)
    point = equations.scheme.degree // 2
    return first_scales(equations, unknowns, x[:, point], y[..., point])
