"""The lengths of the steps of one march (Hairer and Wanner, 1996, section IV.8).

A break is the start, or a time at which the data have a corner. A step ends on each. After a jump
the solution is smooth at no scale of time, so no error estimate would ever be met. There a few
short steps are taken unjudged, each of which smooths what the last one left, and the next grow from
them.
"""

from __future__ import annotations

import math

import numpy as np

from ...splines.patches import STAGES, PatchGrid
from .course import SETTLING
from .meshes import FINER, LEAST_PIECES
from .places import Corner
from .start import Outset

# A new step aims at this part of the tolerance.
_TARGET = 0.35
# An error under this part of it tells little of the length that would reach it.
_TELLING = 0.02
# A step is at most so many times as long as the last. If that one had to be tried again, so many.
MOST_GROWTH = 6.0
_GROWTH_AFTER_REJECTION = 1.5
# The first step after a kink has a far larger error than the second, which is so much longer.
_GROWTH_AFTER_KINK = 4.0
# One on which Newton's method fails is tried again this much shorter.
AFTER_FAILURE = 0.25
# The first step that is tried, as a part of the span of time.
_FIRST_TRY = 1e-3
# So many steps follow a jump unjudged. Each is at most this part of the time left to settle.
_UNJUDGED_STEPS = 3
_UNJUDGED_LENGTH = 0.05
# Until that time, no error makes a step shorter than this part of the time since the jump.
_LEAST_WHILE_SETTLING = 0.15
# No step is shorter than so many roundings of the time.
_ROUNDINGS = 200.0


class Pace:
    """Times count from the start.

    Attributes:
        length: That which the next step will try.
        right_length: That which would just have met the target in the last step.
        since_restart: The steps that have been taken since the start or the last jump.
    """

    def __init__(self, outset: Outset, tol: float, coarser: PatchGrid | None):
        self.origin = float(outset.course.origin)
        self.duration = float(outset.course.duration)
        self.breaks = np.asarray(outset.in_time.values) - self.origin
        self.corners = outset.in_time.corners
        self.tol = tol
        self.coarser = coarser
        self.elapsed = 0.0
        self.length = _FIRST_TRY * self.duration
        self._length_after_kink = np.inf
        self.restart(outset.has_jump)

    def restart(self, is_jump: bool) -> None:
        """A tighter march starts a jump with shorter steps, so that their error shows."""
        self.last_break = self.elapsed
        self.after_jump = is_jump
        self.since_restart = 0
        self.right_length = 0.0
        self._is_telling = False
        self._rejected: tuple[float, float] | None = None
        if is_jump:
            self.length = min(_UNJUDGED_LENGTH, self.tol ** (1 / 3)) * SETTLING * self.duration

    @property
    def is_fresh(self) -> bool:
        return self.since_restart == 0

    @property
    def is_unjudged(self) -> bool:
        return self.after_jump and self.since_restart < _UNJUDGED_STEPS

    @property
    def is_settling(self) -> bool:
        return self.after_jump and self.elapsed - self.last_break < SETTLING * self.duration

    @property
    def next_break(self) -> float:
        index = np.searchsorted(self.breaks, self.elapsed, "right")
        return float(self.breaks[min(index, self.breaks.size - 1)])

    @property
    def shortest(self) -> float:
        """What floating point allows."""
        now = abs(self.origin) + self.elapsed + 1e-6 * self.duration
        return _ROUNDINGS * float(np.finfo(float).eps * now)

    def heeds_its_error(self, length: float) -> bool:
        return not self.is_settling or length > 1.1 * self._least()

    def _least(self) -> float:
        return _LEAST_WHILE_SETTLING * (self.elapsed - self.last_break) * self.is_settling

    def proposed(self, longest: float) -> float:
        length = min(self.length, longest, self._finer_than_before())
        remaining = self.next_break - self.elapsed
        # The last steps before a break share what is left, so that none is a sliver.
        return (
            remaining / math.ceil(remaining / length / 1.02) if remaining < 3 * length else length
        )

    def _finer_than_before(self) -> float:
        """Where the coarser march passes from one step to the next, the longer of them counts."""
        grid = self.coarser
        if grid is None or self.elapsed >= grid.starts[-1] + grid.lengths[-1]:
            return self.duration / LEAST_PIECES
        step = np.searchsorted(grid.starts, self.elapsed, "right") - 1
        is_late = self.elapsed > grid.starts[step] + grid.lengths[step] / 4
        return float(grid.lengths[step : step + 1 + is_late].max()) / FINER

    def shorten(self, length: float, error: float | None) -> None:
        """After a step of that length had that error over the tolerance, or failed.

        Near a corner of the data the error falls slower than its order says, as two tries show.
        """
        self.right_length = min(self.right_length, length)
        if error is None:
            self.length = AFTER_FAILURE * length
            return
        order = STAGES + 1.0
        if self._rejected is not None and self._rejected[0] > length:
            ratios = np.log(np.divide(self._rejected, (length, error)))
            order = float(np.clip(ratios[1] / ratios[0], 1, order))
        self._rejected = length, error
        self.length = max(length * max((_TARGET / error) ** (1 / order), 0.02), self._least())

    def end_of(self, length: float) -> float:
        """That of the next step."""
        meets_break = length >= (self.next_break - self.elapsed) * (1 - 1e-12)
        return self.next_break if meets_break else self.elapsed + length

    def pass_on(self, length: float, error: float, was_rejected: bool) -> None:
        """After a step. If the right length has been falling, it falls on (Gustafsson, 1994)."""
        was_at_kink = self.elapsed == self.last_break and not self.is_fresh
        meets_break = self.end_of(length) == self.next_break < self.duration
        most = 1 if self.is_unjudged else _GROWTH_AFTER_REJECTION if was_rejected else MOST_GROWTH
        right = length * (_TARGET / max(error, 1e-30)) ** (1 / (STAGES + 2))
        right *= max(_TELLING / max(error, 1e-30), 1) ** (1 / (STAGES + 2))
        trend = float(np.clip(right / self.right_length, 1 / 2, 1)) if self._is_telling else 1
        self.elapsed = self.end_of(length)
        self.since_restart += 1
        self.right_length = min(right, MOST_GROWTH**2 * length)
        self.length = max(min(right * trend, most * length), self._least())
        self._is_telling = error > _TELLING
        self._rejected = None
        if was_at_kink:
            self._length_after_kink = self.length if was_rejected else 2 * self.length
            self.length = _GROWTH_AFTER_KINK * length

        if meets_break and self.corners[np.searchsorted(self.breaks, self.elapsed)] == Corner.JUMP:
            self.restart(is_jump=True)
        elif meets_break and not self.is_settling:
            self.last_break = self.elapsed
            self.after_jump = False
            self.length = min(self.length, self._length_after_kink)
