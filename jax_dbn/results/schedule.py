"""What a march leaves behind so that it can be replayed with other parameters."""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from ..runtime.arrays import AnyArray
from ..splines.patches import PatchGrid


class Places(NamedTuple):
    """The ends of the domain or of the march, and the places between them that it must meet.

    Attributes:
        values: Ascending.
        owners: The number of the formula or the threshold that gives each.
        ranks: Which of its levels a threshold passes there.
        corners: Whether the data jump there, or only have a kink.
    """

    values: Float[Any, " place"]
    owners: Int[Any, " place"]
    ranks: Int[Any, " place"]
    corners: Int[Any, " place"]


class Schedule(NamedTuple):
    """The steps of one march. A break is its start, or a corner of the data in time.

    Attributes:
        leans: The way in which each state was carried.
        since_break: The time from the last break to the end of each step.
        after_jump: Whether the data jumped at that break.
        is_fresh: Whether the step is the first after the start or a jump.
    """

    grid: PatchGrid
    leans: Float[AnyArray, "step state"]
    since_break: Float[AnyArray, " step"]
    after_jump: Bool[AnyArray, " step"]
    is_fresh: Bool[AnyArray, " step"]


class ReplayPlan(NamedTuple):
    """Of the two marches that agreed.

    Attributes:
        boundary_points: The ends, and between them the points that the conditions read.
        sizes: The largest magnitude of each field, and then of each function of time alone.
        least_sizes: Under these, a quantity is rounding.
        local_tol: That of the finer march.
    """

    fine: Schedule
    coarse: Schedule
    in_space: Places
    in_time: Places
    boundary_points: Float[AnyArray, " boundary_point"]
    sizes: Float[AnyArray, " quantity"]
    least_sizes: Float[AnyArray, " quantity"]
    local_tol: Float[AnyArray, ""]
