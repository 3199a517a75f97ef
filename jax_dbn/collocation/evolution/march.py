"""One march on NumPy, with each step's length and mesh chosen to meet a local tolerance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...formulas.tree import parts
from ...results.status import Result
from ...splines.mesh import is_fixed
from ...splines.patches import PatchGrid
from . import diagnosis
from .course import SETTLING, has_initial_delta
from .diagnosis import Failure
from .equations import Instant, StepFrame
from .local_error import StepErrors, Stepped, kinds_of, leniency, step_errors, weights_of
from .meshes import graded_toward, mesh_for, wanted_widths, widest_allowed
from .motion import Steering
from .newton import solve_step
from .pace import AFTER_FAILURE, Pace
from .places import Corner, has_moving_jump, trees_of
from .record import Record, Taken
from .start import Outset
from .step import NEWTON_OVER_TOL, equations_on, scales_from, stepped, transferred, unchanged
from .symbol import Flow, carried_functions, flow_of

# A new mesh aims at this part of the tolerance.
_TARGET = 0.1
# It is kept until its error is this part of the tolerance, or a new one this part of its size, or
# until a width has changed by this factor, or exceeds what is allowed by this one.
_KEPT_UP_TO = 0.4
_WORTH_COARSENING = 0.8
_DISTORTED = 1.4
_TOO_WIDE = 1.1
# A step is tried at most so often. A rough one is tried so often.
_MOST_TRIES = 60
_ROUGH_TRIES = 8
# If Newton's method fails across a jump, the mesh is graded toward it at most so often.
_MOST_GRADINGS = 4
# Each mesh leaves flaws of the size of the tolerance, and finer ones only look closer at those. So
# after so many tries, the first whose error was under so many times the tolerance is taken.
_PATIENT_TRIES = 5
_TOLERATED = 10.0
# A step is shortened by this factor until it samples its data well, or is this part of the span.
_TO_SEE_MORE = 0.6
_SHORTEST_TO_SEE = 1e-6
# Whether the problem is well posed is checked after so many steps, or this part of the span.
_CHECKED_EVERY = 32, 0.25


class MarchEffort(NamedTuple):
    """What one march is allowed.

    Attributes:
        floors: The least size that each quantity's error is measured against.
        coarser: That of the march before, than which this one is finer everywhere. Otherwise two
            marches could share an error that no local tolerance sees, as in the tail of a front.
    """

    tol: float
    floors: Float[np.ndarray, " quantity"]
    coarser: PatchGrid | None
    max_steps: int
    max_segments: int


class _Tried(NamedTuple):
    """A step on which Newton's method converged. Its errors are over the tolerance."""

    frame: StepFrame
    step: Stepped
    errors: StepErrors

    @property
    def error(self) -> float:
        return float(max(self.errors.in_space.max(), self.errors.in_time.max()))


class TimeMarch:
    """Call `advance` until the `pace` has got far enough.

    Attributes:
        nodes: The mesh that the next step will try first.
        sizes: The largest magnitude of each quantity so far.
        checked: How many steps are known to be well posed.
    """

    def __init__(self, outset: Outset, effort: MarchEffort):
        self.course = outset.course
        self.outset = outset
        self.effort = effort
        self.record = Record(self.course)
        self.pace = Pace(outset, effort.tol, effort.coarser)
        self.steering = Steering(self.course)
        self.sizes = np.maximum(outset.sizes, effort.floors)
        self.checked = 0
        self.fixed = np.asarray(outset.in_space.values)
        self.nodes = outset.first_mesh(effort.tol, effort.max_segments)
        self.widths_as_made = np.diff(self.nodes)
        if effort.coarser is not None:
            self._remesh(self.widths_as_made)

    def advance(self) -> Failure | None:
        """Take one step, or say why none can be taken."""
        course = self.course
        steps = self.record.steps
        if len(steps) >= self.effort.max_steps or self.record.is_full:
            return Failure(Result.step_limit, len(steps))
        if failure := diagnosis.stalled(course, steps, self.pace, self.effort.max_steps):
            return failure
        if self._is_check_due() and (failure := self.check_posedness()):
            return failure
        if (failure := self._try_until_accepted()) is None:
            return None
        if (
            cause := diagnosis.blow_up(course, steps, self.sizes, self.pace)
            or self.check_posedness()
        ):
            return cause
        if self._may_have_met_a_jump():
            self.pace.restart(is_jump=True)
            if (failure := self._try_until_accepted()) is None:
                return None
        self.pace.length = SETTLING * course.duration
        self.steering.forget()
        start = self._start()
        equations = equations_on(course, self._frame(start), start)
        return diagnosis.not_finite(equations, failure.x) or failure

    def _is_check_due(self) -> bool:
        unchecked = self.record.steps[self.checked :]
        if not self.record.steps or len(unchecked) >= _CHECKED_EVERY[0]:
            return True
        lapse = self.pace.elapsed - unchecked[0].start if unchecked else 0.0
        return bool(lapse >= _CHECKED_EVERY[1] * self.course.duration)

    def check_posedness(self) -> Failure | None:
        """Any part that was marched while the problem was ill-posed is taken back."""
        steps = self.record.steps
        if not steps:
            return diagnosis.ill_posed(self.course, self.nodes, self._start(), 0.0)
        found = diagnosis.first_ill_posed(self.course, steps, self.checked)
        self.checked = len(steps)
        if found is None:
            return None
        index, self.pace.elapsed, failure = found
        del steps[index + 1 :]
        return failure

    def _may_have_met_a_jump(self) -> bool:
        """Steps close in on a jump in time that no formula shows, and cannot pass it."""
        model = self.course.model
        may_jump = has_moving_jump(model) or bool(parts(trees_of(model), "call"))
        return may_jump and not self.pace.is_settling

    def _try_until_accepted(self) -> Failure | None:
        pace = self.pace
        failure = Failure(Result.step_failed, float(self.course.low))
        tolerable = None
        failures = refinements = 0
        for tries in range(_MOST_TRIES):
            start = self._start()
            frame = self._frame(start)
            if frame.length < pace.shortest and pace.end_of(frame.length) != pace.next_break:
                break
            unseen = self._unseen(frame)
            tried = self._attempt(frame, start, unseen) if unseen.max() <= 1 else None
            if tried and tried.error <= 1:
                self._accept(tried, was_rejected=tries > 0)
                return None
            self.record.rejected += 1
            tolerable = tolerable or (tried if tried and tried.error <= _TOLERATED else None)
            if tolerable and tries >= _PATIENT_TRIES:
                break

            pace.length = frame.length
            in_space, in_time = tried.errors if tried else (unseen, np.zeros(1))
            if tried is None and unseen.max() <= 1:
                pace.shorten(frame.length, None)
                # Across a jump, a shorter step is the same problem on a finer scale.
                failures += 1
                if pace.is_unjudged and (
                    failures > _MOST_GRADINGS
                    or not self._remesh(graded_toward(self.nodes, self.fixed))
                ):
                    break
            if in_time.max() > 1:
                failure = Failure(Result.step_failed, float(self.nodes[in_time.argmax()]))
                pace.shorten(frame.length, float(in_time.max()))
            # The errors in space of a step that is far too long say little.
            if in_space.max() > max(1, in_time.max() ** 0.5):
                failure = Failure(Result.front_unresolved, float(self.nodes[in_space.argmax()]))
                # If one refinement was not enough, the error falls more slowly than its order says.
                refinements += 1
                excess = in_space / _TARGET * np.maximum(in_space, 1) ** min(refinements - 1, 2)
                if not self._remesh(
                    wanted_widths(self.nodes, np.asarray(excess), may_coarsen=False)
                ):
                    break
        if tolerable is None:
            return failure
        self._accept(tolerable, was_rejected=True)
        return None

    def take_rough_step(self) -> bool:
        """As long a one as the data allow, whatever its errors. Whether that could be done."""
        self.pace.after_jump = False
        self.pace.length = self.pace.duration
        for _ in range(_ROUGH_TRIES):
            self.steering.forget()
            start = self._start()
            frame = self._frame(start)
            if (unseen := self._unseen(frame)).max() > 1:
                self._remesh(wanted_widths(self.nodes, unseen / _TARGET, may_coarsen=False))
            elif tried := self._attempt(frame, start, unseen):
                errors = StepErrors(np.full(unseen.size, _TARGET), tried.errors.in_time)
                self._accept(tried._replace(errors=errors), was_rejected=False)
                return True
            else:
                self.pace.length = AFTER_FAILURE**2 * frame.length
        return False

    def _start(self) -> Instant:
        """On the present mesh."""
        if not self.record.steps:
            return self.course.initial(self.nodes)
        last = self.record.steps[-1]
        return last.end._replace(fields=transferred(last.nodes[1], last.end.fields, self.nodes))

    def _frame(self, start: Instant) -> StepFrame:
        """The next step's, as long as its data and its moving nodes allow."""
        course = self.course
        pace = self.pace
        flow = Flow.free(course.model, self.nodes)
        if carried_functions(course.model):
            soon = pace.elapsed + pace.proposed(np.inf) / 2
            flow = flow_of(
                course.queries(course.standing_still(self.nodes, start), soon), self.nodes
            )
        fixed = is_fixed(self.nodes, self.fixed)
        motion = self.steering.motion(self.nodes, fixed, start, self.sizes, flow.bounds, pace)
        length = pace.proposed(motion.longest_step)
        while True:
            nodes = np.array([self.nodes, self.nodes + length * motion.velocities])
            is_short = length < _SHORTEST_TO_SEE * course.duration
            if (
                is_short
                or self.outset.lookout.in_time(pace.elapsed, length, nodes) <= self.effort.tol
            ):
                break
            length *= _TO_SEE_MORE
        leans = course.system.for_each_part(flow.leans)
        boundary_nodes = np.searchsorted(self.nodes, self.outset.boundary_points)
        return StepFrame(course.origin + pace.elapsed, length, nodes, leans, boundary_nodes)

    def _unseen(self, frame: StepFrame) -> Float[np.ndarray, " segment"]:
        """What each segment misses of the data, over the tolerance."""
        lookout = self.outset.lookout
        errors = lookout.in_space(self.pace.elapsed, frame.length, frame.nodes) / self.effort.tol
        return np.where(lookout.are_narrow(frame.nodes[0]), np.minimum(errors, _TARGET), errors)

    def _attempt(self, frame: StepFrame, start: Instant, unseen: np.ndarray) -> _Tried | None:
        """`None` if Newton's method fails."""
        course = self.course
        pace = self.pace
        tol = self.effort.tol
        is_fresh, is_unjudged = np.bool_(pace.is_fresh), np.bool_(pace.is_unjudged)
        equations = equations_on(course, frame, start)
        scales = scales_from(course, self.sizes)
        unknowns, has_converged = solve_step(
            equations, unchanged(equations), scales, NEWTON_OVER_TOL * tol, is_fresh | is_unjudged
        )
        if not has_converged:
            return None
        step = stepped(equations, unknowns, is_fresh)
        weights = weights_of(course, np.maximum(self.sizes, step.sizes(course, pace.is_unjudged)))
        allowed = tol * leniency(
            course, pace.end_of(frame.length) - pace.last_break, pace.after_jump
        )
        # After one step, a delta has still left a corner on its node.
        fixed = is_fixed(self.nodes, self.fixed) & ~(is_fresh & has_initial_delta(course.model))
        in_space, in_time = step_errors(
            course.system, step, self.nodes, fixed, weights / allowed, is_fresh, is_unjudged
        )
        errors = StepErrors(
            np.maximum(in_space, unseen), in_time * pace.heeds_its_error(frame.length)
        )
        return _Tried(frame, step, errors) if np.isfinite(in_space.max() + in_time.max()) else None

    def _accept(self, tried: _Tried, was_rejected: bool) -> None:
        pace = self.pace
        frame, step, errors = tried
        since_break = pace.end_of(frame.length) - pace.last_break
        fields, constants, leans = map(np.asarray, (step.fields, step.constants, frame.leans))
        of_schedule = leans, since_break, pace.after_jump, pace.is_fresh
        taken = Taken(pace.elapsed, frame.length, frame.nodes, fields, constants, *of_schedule)
        self.record.add(taken)
        sizes = step.sizes(self.course, pace.is_unjudged)
        if pace.after_jump and since_break < SETTLING * pace.duration:
            # What is unbounded at a jump counts only from the time at which the tolerance holds.
            is_bounded = kinds_of(self.course.system).orders == 0
            sizes = sizes * (is_bounded & (not has_initial_delta(self.course.model)))
        self.sizes = np.maximum(self.sizes, sizes)

        self.steering.remember(self.record.steps[-1])
        pace.pass_on(frame.length, float(errors.in_time.max()), was_rejected)
        if pace.is_fresh or pace.is_unjudged:
            self.steering.forget()
        if not pace.is_unjudged:
            places = self.outset.in_space
            self.fixed = np.asarray(places.values)[places.corners != Corner.INITIAL]
        if frame.nodes.shape[1] != self.nodes.size:
            self.widths_as_made = np.diff(frame.nodes[0])
        self.nodes = frame.nodes[1]
        self._prepare_mesh(np.asarray(errors.in_space))

    def _prepare_mesh(self, errors: Float[np.ndarray, " segment"]) -> None:
        """For the next step. A change of mesh costs accuracy, so one that will do is kept."""
        wanted = wanted_widths(self.nodes, errors / _TARGET, may_coarsen=not self.pace.is_unjudged)
        widths = np.diff(self.nodes)
        widest = widest_allowed(self.nodes, self.effort.coarser, self.pace.elapsed)
        widest = (widest[1:] + widest[:-1]) / 2
        stretches = widths / self.widths_as_made
        is_distorted = max(stretches.max(), 1 / stretches.min()) > _DISTORTED
        if errors.max() > _KEPT_UP_TO or is_distorted or (widths > _TOO_WIDE * widest).any():
            self._remesh(wanted)
        elif (widths / np.minimum(wanted, widest)).sum() < _WORTH_COARSENING * widths.size:
            self._remesh(wanted, most=int(_WORTH_COARSENING * widths.size))

    def _remesh(self, widths: Float[np.ndarray, " segment"], most: int | None = None) -> bool:
        """Whether there is a new mesh of no more than so many segments."""
        widest = widest_allowed(self.nodes, self.effort.coarser, self.pace.elapsed)
        nodes = mesh_for(self.nodes, widths, self.fixed, widest)
        if nodes.size - 1 > (most or self.effort.max_segments) or np.array_equal(nodes, self.nodes):
            return False
        self.nodes = nodes
        self.widths_as_made = np.diff(nodes)
        return True
