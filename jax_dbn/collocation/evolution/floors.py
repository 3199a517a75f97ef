"""The least sizes that errors are measured against.

The tolerance is relative to each function's largest value over all time, which a march does not
know when it sets out. It uses the largest so far. That would be far too strict for a function that
grows from zero, and could never be met by one that is nothing but rounding.
"""

import numpy as np
from jaxtyping import Float

from ...runtime.floats import divisor
from ...splines.patches import gauss_points
from .local_error import kinds_of
from .march import MarchEffort, TimeMarch
from .scheme import step_tables
from .start import Outset
from .symbol import sizes_of_terms

# What starts from zero is measured against at least this part of the largest that it will be.
_PART_OF_LARGEST = 0.1
# A first look at those sizes takes at most so many steps, to this tolerance for its data.
_ROUGH_STEPS = 100
_ROUGH_TOL = 1e-2
# A function's error need not be under this part of what the others in its equation would make it.
_ROUNDING = 1e-12


def floors_from(
    outset: Outset, sizes: Float[np.ndarray, " quantity"]
) -> Float[np.ndarray, " quantity"]:
    """From the largest magnitudes that an earlier march has reached."""
    return _PART_OF_LARGEST * sizes * (outset.sizes == 0)


def look_ahead(outset: Outset, effort: MarchEffort) -> Float[np.ndarray, " quantity"]:
    """The sizes that a few long steps reach, if some function starts from zero."""
    if not ((outset.sizes == 0) & kinds_of(outset.course.system).is_function).any():
        return outset.sizes
    march = TimeMarch(outset, effort._replace(tol=_ROUGH_TOL))
    for _ in range(_ROUGH_STEPS):
        if march.pace.elapsed >= outset.course.duration or not march.take_rough_step():
            break
    return march.sizes


def rounding_floors(
    outset: Outset, tol: float, sizes: np.ndarray
) -> Float[np.ndarray, " quantity"]:
    """For each function that starts at 0, the size whose `tol` is the rounding of its source."""
    course = outset.course
    names = [field.name if not field.order else None for field in course.model.fields]
    floors = np.zeros(len(names))
    if len(course.model.in_space) > 1:
        still = course.standing_still(outset.nodes, course.initial(outset.nodes))
        shares = np.diff(outset.nodes)[:, None] * step_tables().weights / course.length
        queries = course.queries(still, course.duration / 2)
        terms = sizes_of_terms(course, queries, gauss_points(outset.nodes).ravel(), shares.ravel())
        own = np.array([names.index(name) for name in course.model.in_space])
        others = (terms * sizes[own]).sum(axis=1, keepdims=True) - terms * sizes[own]
        # Its own equation is the one that determines it most closely.
        drives = np.where(terms > 0, others / divisor(terms), np.inf).min(axis=0)
        floors[own] = _ROUNDING / tol * np.nan_to_num(drives, posinf=0)
    every = np.concatenate([course.system.for_each_part(floors), np.zeros(course.system.constants)])
    return every * (outset.sizes == 0)
