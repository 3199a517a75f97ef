"""One march on NumPy, with each step's length and mesh chosen to meet a local tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...formulas.tree import parts
from ...results.schedule import Places, Schedule
from ...results.status import Result
from ...splines.mesh import is_fixed
from ...splines.patches import STAGES, Grid, Patches, gauss_points
from .course import SETTLING, Course, has_initial_delta
from .equations import Frame, Instant, StepEquations
from .local_error import StepErrors, kinds_of, leniency, step_errors, weights_of
from .meshes import graded_toward, mesh_for, wanted_widths
from .motion import Motion, at_gauss_points, best_motion, slopes_of
from .newton import solve_step
from .places import Corner, has_moving_jump, trees_of
from .record import Record, Taken
from .scheme import step_tables
from .start import Outset, sizes_of
from .step import NEWTON_OVER_TOL, Stepped, equations_on, scales_from, stepped, transferred, unchanged
from .symbol import Flow, carried_functions, carries_jumps, flow_of, may_move, why_ill_posed
from .visibility import Lookout

# A new mesh aims at this part of the tolerance, and a new step at this.
_SPACE_TARGET = 0.1
_TIME_TARGET = 0.35
# The mesh is kept until its error is this part of the tolerance, or a new one this part of its size.
_KEPT_UP_TO = 0.4
_WORTH_COARSENING = 0.8
# No step and no segment is longer than the whole over this.
_LEAST_PIECES = 3
# Those of a march are so many times shorter than those of the one before. A mesh is made anew if
# it exceeds that by this factor.
_FINER = 1.35
_TOO_WIDE = 1.1
# The first step that is tried, as a part of the span of time.
_FIRST_TRY = 1e-3
# A step is at most so many times as long as the last.
_MOST_GROWTH = 6.0
# An error under this part of the tolerance tells little of the length that would reach it.
_TELLING = 0.01
# One on which Newton's method fails is tried again this much shorter.
_AFTER_FAILURE = 0.25
# A step is tried at most so often.
_MOST_TRIES = 60
_ROUGH_TRIES = 3
# No step is shorter than so many roundings of the time.
_ROUNDINGS = 200.0
# The nodes move only if that slows the change so many times.
_LEAST_GAIN = 2.0
# A mesh that has moved is made anew once a width has changed by this factor.
_DISTORTED = 1.4
# Whether the problem is well posed is checked after every so many steps.
_CHECKED_EVERY = 32
# A march that ends after its largest value has grown by this factor, over so many steps, blows up.
_BLOWING_UP = 1.01
_RECENT_STEPS = 10
# One that carries a jump gives up if, at the pace of so many steps, it would not reach its end.
_STALLED_STEPS = 300


class Effort(NamedTuple):
    """What one march is allowed.

    Attributes:
        floors: The least size that each quantity's error is measured against.
        coarser: That of the march before, than which this one is finer everywhere. Otherwise two
            marches could share an error that no local tolerance sees, as in the tail of a front.
    """

    tol: float
    floors: Float[np.ndarray, " quantity"]
    coarser: Grid | None
    max_steps: int
    max_segments: int


class Failure(NamedTuple):
    result: Result
    x: float


class _Tried(NamedTuple):
    """A step on which Newton's method converged. Its errors are over the tolerance."""

    frame: Frame
    step: Stepped
    errors: StepErrors


class March:
    """Call `advance` until `elapsed` is far enough.

    Attributes:
        nodes, length: The mesh and the length that the next step will try first.
        sizes: The largest magnitude of each quantity so far.
        last_break: The time of the start, or of the last corner of the data.
        rates: u_t of the functions that steer the nodes, at the end of the last step.
    """

    def __init__(self, outset: Outset, effort: Effort):
        self.course = course = outset.course
        self.effort = effort
        self.boundary_points = outset.boundary_points
        self.lookout = outset.lookout
        self.first_fixed = np.asarray(outset.in_space.values)
        self.lasting = self.first_fixed[outset.in_space.corners != Corner.INITIAL]
        self.breaks = np.asarray(outset.in_time.values) - course.origin
        self.break_corners = outset.in_time.corners
        self.record = Record(course)

        self.elapsed = 0.0
        self.nodes = outset.first_mesh(effort.tol, effort.max_segments)
        self.widths_as_made = np.diff(self.nodes)
        if effort.coarser is not None:
            self._remesh(self.widths_as_made)
        self.sizes = np.maximum(outset.sizes, effort.floors)
        self.rates: np.ndarray | None = None
        self.gain = 1.0
        self.length = _FIRST_TRY * course.duration
        self.length_after_kink = np.inf
        self._restart(outset.has_jump)

        model = course.model
        steers = (model.in_time.get(str(v.name), 0) > 0 and not v.order for v in model.fields)
        self.steering = np.flatnonzero(course.system.for_each_part(steers))

    @property
    def fixed(self) -> np.ndarray:
        return self.lasting if self.record.steps else self.first_fixed

    @property
    def is_across_jump(self) -> bool:
        return self.is_fresh and self.after_jump

    def _restart(self, is_jump: bool) -> None:
        """A jump starts with one short step. A tighter march takes a shorter one, to show its error."""
        self.last_break = self.elapsed
        self.after_jump = is_jump
        self.is_fresh = True
        self.right_length = 0.0
        self.is_telling = False
        self.rates = None
        if is_jump:
            share = min(0.1, 3 * self.effort.tol ** (1 / 3))
            self.length = share * SETTLING * self.course.duration

    def take_rough_step(self) -> bool:
        """As long a one as the data allow, whatever its errors. Whether Newton's method converged."""
        self.rates = None
        self.after_jump = False
        self.length = self.course.duration
        start = self._start()
        frame = self._frame(start)
        if not (self.lookout.in_space(self.elapsed, frame.length, frame.nodes) <= 1).all():
            return False
        for _ in range(_ROUGH_TRIES):
            if tried := self.attempt(frame, start):
                self.accept(tried, np.full(self.nodes.size - 1, _SPACE_TARGET), may_grow=True)
                return True
            frame = frame._replace(length=_AFTER_FAILURE**2 * frame.length)
        return False

    def advance(self) -> Failure | None:
        """Take one step, or say why none can be taken."""
        if len(self.record.steps) >= self.effort.max_steps or self.record.is_full:
            return Failure(Result.step_limit, len(self.record.steps))
        if len(self.record.steps) % _CHECKED_EVERY == 0 and (failure := self.ill_posed()):
            return failure
        if failure := self._stalled():
            return failure
        failure = self._try_until_accepted()
        if failure and self._may_have_met_a_jump(failure):
            self._restart(is_jump=True)
            failure = self._try_until_accepted()
        return failure and self._diagnosed(failure)

    def _try_until_accepted(self) -> Failure | None:
        failure = Failure(Result.step_failed, self.course.low)
        rejected: tuple[float, float] | None = None
        tries = 0
        while tries < _MOST_TRIES:
            start = self._start()
            frame = self._frame(start)
            if frame.length < self._shortest() and not self.is_across_jump:
                break
            tries += 1
            unseen = self.lookout.in_space(self.elapsed, frame.length, frame.nodes) / self.effort.tol
            tried = self.attempt(frame, start) if unseen.max() <= 1 else None
            errors = np.maximum(unseen, tried.errors.in_space) if tried else unseen
            in_time = tried.errors.in_time.max() if tried else 0.0
            if tried and max(errors.max(), in_time) <= 1:
                self.accept(tried, errors, may_grow=tries == 1)
                return None

            self.record.rejected += 1
            self.length = frame.length
            self.right_length = min(self.right_length, frame.length)
            if tried is None and unseen.max() <= 1:
                failure = Failure(Result.step_failed, failure.x)
                self.length *= _AFTER_FAILURE
                if self.is_across_jump and not self._remesh(graded_toward(self.nodes, self.fixed)):
                    break
                continue
            if tried and in_time > 1:
                worst = min(tried.errors.in_time.argmax(), self.nodes.size - 2)
                failure = Failure(Result.step_failed, float(self.nodes[worst]))
                self.length *= _shortening(frame.length, in_time, rejected)
                rejected = frame.length, in_time
            # The errors in space of a step that is far too long say little.
            if errors.max() > max(1, in_time**0.5):
                failure = Failure(Result.front_unresolved, float(self.nodes[errors.argmax()]))
                widths = wanted_widths(self.nodes, errors / _SPACE_TARGET, may_coarsen=False)
                if not self._remesh(widths):
                    break
        return failure

    def _shortest(self) -> float:
        now = abs(self.course.origin) + self.elapsed + 1e-6 * self.course.duration
        return _ROUNDINGS * float(np.finfo(float).eps * now)

    def _start(self) -> Instant:
        """On the present mesh."""
        if not self.record.steps:
            return self.course.initial(self.nodes)
        last = self.record.steps[-1]
        fields = transferred(last.nodes[1], last.fields[:, :, -1], self.nodes)
        return Instant(fields, last.constants[:, -1])

    def _frame(self, start: Instant) -> Frame:
        """The next step's, as long as its data and its moving nodes allow."""
        course = self.course
        flow = Flow.free(course.model, self.nodes)
        if carried_functions(course.model):
            soon = self.elapsed + min(self.length, self._next_break() - self.elapsed) / 2
            flow = flow_of(course.queries(course.standing_still(self.nodes, start), soon), self.nodes)
        motion = self._motion(start, flow)
        length = min(self.length, motion.longest_step, self._longest())
        remaining = self._next_break() - self.elapsed
        # The last steps before a break share what is left, so that none is a sliver.
        if remaining < 3 * length:
            length = remaining / math.ceil(remaining / length / 1.02)
        while True:
            nodes = np.stack([self.nodes, self.nodes + length * motion.velocities])
            is_short = length < 1e-2 * SETTLING * course.duration
            if is_short or self.lookout.in_time(self.elapsed, length, nodes) <= self.effort.tol:
                break
            length *= 0.6

        boundary_nodes = np.searchsorted(self.nodes, self.boundary_points)
        leans = course.system.for_each_part(flow.leans)
        return Frame(course.origin + self.elapsed, length, nodes, leans, boundary_nodes)

    def _longest(self) -> float:
        """Where the coarser march passes from one step to the next, the longer of them counts."""
        grid = self.effort.coarser
        if grid is None or self.elapsed >= grid.starts[-1] + grid.lengths[-1]:
            return self.course.duration / _LEAST_PIECES
        step = np.searchsorted(grid.starts, self.elapsed, "right") - 1
        is_late = self.elapsed > grid.starts[step] + grid.lengths[step] / 4
        return float(grid.lengths[step : step + 1 + is_late].max()) / _FINER

    def _widest(self) -> Float[np.ndarray, " segment"]:
        """For each segment of the present mesh."""
        widest = np.full(self.nodes.size - 1, self.course.length / _LEAST_PIECES)
        if (grid := self.effort.coarser) is None:
            return widest
        mesh = grid.mesh_at(np.minimum(self.elapsed, grid.starts[-1] + grid.lengths[-1]))
        mesh = mesh[: np.searchsorted(mesh, mesh[-1]) + 1]
        widths = np.interp(self.nodes[1:] + self.nodes[:-1], mesh[1:] + mesh[:-1], np.diff(mesh))
        return np.minimum(widest, widths / _FINER)

    def _next_break(self) -> float:
        return float(self.breaks[np.searchsorted(self.breaks, self.elapsed, "right")])

    def _motion(self, start: Instant, flow: Flow) -> Motion:
        """The nodes move if that allows a longer step. The length follows a change of mind."""
        motion = Motion(np.zeros_like(self.nodes), 1.0, np.inf)
        if self.rates is not None:
            values = start.fields[self.steering]
            ranges = np.maximum(np.ptp(values, axis=(1, 2)), 1e-3 * self.sizes[self.steering])
            weights = (1 / np.where(ranges > 0, ranges, np.inf))[:, None, None]
            rates = transferred(self.record.steps[-1].nodes[1], self.rates, self.nodes)
            fixed = is_fixed(self.nodes, self.fixed)
            best = best_motion(self.nodes, fixed, values * weights, rates * weights, flow.bounds)
            at_rest = max(self.length, self.right_length) / best.gain if self.gain > 1 else self.length
            if best.gain > _LEAST_GAIN and best.longest_step > at_rest:
                motion = best
            elif self.gain > 1:
                self.length = min(at_rest, _MOST_GROWTH * self.length) if best.gain > 1 else self.length
        if self.gain == 1:
            self.length *= min(motion.gain, _MOST_GROWTH)
        self.gain = motion.gain
        return motion

    def attempt(self, frame: Frame, start: Instant) -> _Tried | None:
        """`None` if Newton's method fails."""
        course = self.course
        tol = self.effort.tol
        equations = equations_on(course, frame, start)
        unknowns, has_converged = solve_step(
            equations,
            unchanged(equations),
            scales_from(course, self.sizes),
            NEWTON_OVER_TOL * tol,
            np.bool_(self.is_fresh),
        )
        if not has_converged:
            return None
        step = stepped(equations, unknowns, np.bool_(self.is_fresh))
        own = step.sizes(course, slice(-1, None) if self.is_across_jump else slice(None))
        since_break = self.elapsed + frame.length - self.last_break
        weights = weights_of(course, np.maximum(self.sizes, own)) / tol
        weights /= leniency(course, since_break, np.bool_(self.after_jump))
        errors = step_errors(
            course.system,
            step,
            self.nodes,
            is_fixed(self.nodes, self.lasting),
            weights,
            np.bool_(self.is_fresh),
            np.bool_(self.is_across_jump),
        )
        is_finite = np.isfinite(errors.in_space.max() + errors.in_time.max())
        return _Tried(frame, step, errors) if is_finite else None

    def accept(self, tried: _Tried, in_space: np.ndarray, may_grow: bool) -> None:
        course = self.course
        frame, step, errors = tried
        next_break = self._next_break()
        was_at_kink = self.elapsed == self.last_break and not self.is_fresh
        meets_break = frame.length >= (next_break - self.elapsed) * (1 - 1e-12)
        end = next_break if meets_break else self.elapsed + frame.length
        since_break = end - self.last_break
        self.record.add(
            Taken(
                self.elapsed, frame.length, frame.nodes, step.fields, step.constants,
                frame.leans, since_break, self.after_jump, self.is_fresh,
            )
        )  # fmt: skip
        self._remember_sizes(step, since_break)
        self.elapsed = end

        most = 1 if self.is_across_jump else _MOST_GROWTH if may_grow else 1.5
        self.length = min(self._predicted(frame.length, errors.in_time.max()), most * frame.length)
        if was_at_kink:
            self.length_after_kink = self.length * (2 if may_grow else 1)
        self.is_fresh = False
        self.nodes = frame.nodes[1]
        if may_move(course.model):
            along_paths = step_tables().rates[-1] @ step.fields[self.steering]
            shifts = at_gauss_points(frame.nodes[1] - frame.nodes[0])
            slopes = slopes_of(self.nodes, step.end.fields[self.steering])
            self.rates = (along_paths - shifts * slopes) / frame.length

        widths = wanted_widths(self.nodes, in_space / _SPACE_TARGET, may_coarsen=True)
        own = np.diff(self.nodes)
        widest = self._widest()
        stretches = own / self.widths_as_made
        is_distorted = max(stretches.max(), 1 / stretches.min()) > _DISTORTED
        if in_space.max() > _KEPT_UP_TO or is_distorted or (own > _TOO_WIDE * widest).any():
            self._remesh(widths)
        elif (own / np.minimum(widths, widest)).sum() < _WORTH_COARSENING * own.size:
            self._remesh(widths, most=int(_WORTH_COARSENING * own.size))

        if meets_break and end < course.duration:
            if self.break_corners[np.searchsorted(self.breaks, end)] == Corner.JUMP:
                self._restart(is_jump=True)
            elif not self.after_jump or since_break > SETTLING * course.duration:
                self.last_break = end
                self.after_jump = False
                self.length = min(self.length, self.length_after_kink)

    def _predicted(self, length: float, error: float) -> float:
        """The next length. If the right one has been falling, it falls on (Gustafsson, 1994)."""
        right = length * (_TIME_TARGET / max(error, 1e-30)) ** (1 / (STAGES + 2))
        trend = np.clip(right / self.right_length, 1 / 2, 1) if self.is_telling else 1
        self.right_length = min(right, _MOST_GROWTH**2 * length)
        self.is_telling = error > _TELLING
        return right * float(trend)

    def _remember_sizes(self, step: Stepped, since_break: float) -> None:
        """What is unbounded at a jump counts only from the time at which the tolerance holds."""
        own = step.sizes(self.course, slice(-1, None) if self.is_across_jump else slice(None))
        if self.after_jump and since_break < SETTLING * self.course.duration:
            is_bounded = kinds_of(self.course.system).orders == 0
            own = own * (is_bounded & (not has_initial_delta(self.course.model)))
        self.sizes = np.maximum(self.sizes, own)

    def _remesh(self, widths: np.ndarray, most: int | None = None) -> bool:
        """Whether there is a new mesh of no more than so many segments."""
        nodes = mesh_for(self.nodes, np.minimum(widths, self._widest()), self.fixed)
        if nodes.size - 1 > (most or self.effort.max_segments) or np.array_equal(nodes, self.nodes):
            return False
        self.nodes = nodes
        self.widths_as_made = np.diff(nodes)
        return True

    def ill_posed(self) -> Failure | None:
        """At the present time. The coefficients are taken on the last mesh."""
        course = self.course
        still = course.standing_still(self.nodes, self._start())
        points = gauss_points(self.nodes)
        x = np.r_[points[0, 0], points[:, points.shape[1] // 2], points[-1, -1]]
        found = why_ill_posed(course, course.queries(still, self.elapsed * (1 - 1e-12)), x)
        return found and Failure(*found)

    def _stalled(self) -> Failure | None:
        """Nothing smooths a jump that is carried, so the steps after it never grow."""
        recent = self.record.steps[-_STALLED_STEPS:]
        if not self.after_jump or len(recent) < _STALLED_STEPS or not carries_jumps(self.course.model):
            return None
        pace = (self.elapsed - recent[0].start) / len(recent)
        if recent[0].start < self.last_break or pace * self.effort.max_steps > self.course.duration:
            return None
        return Failure(Result.front_unresolved, float(self.nodes[np.diff(self.nodes).argmin()]))

    def _is_blowing_up(self) -> bool:
        recent = self.record.steps[-_RECENT_STEPS:]
        if len(recent) < _RECENT_STEPS:
            return False
        kinds = kinds_of(self.course.system)
        first, last = (
            sizes_of(self.course, Instant(v.fields[:, :, -1], v.constants[:, -1]))
            for v in (recent[0], recent[-1])
        )
        grows = (last > _BLOWING_UP * first) & (last > 0.99 * self.sizes)
        is_sudden = self.elapsed - recent[0].start < SETTLING * (self.elapsed - self.last_break)
        is_function = kinds.is_judged & (kinds.orders == 0)
        return bool((grows & is_function).any() and (is_sudden or last.max() > 1e250))

    def _may_have_met_a_jump(self, failure: Failure) -> bool:
        """Steps close in on a jump in time that no formula shows, and cannot pass it."""
        model = self.course.model
        may_jump = has_moving_jump(model) or bool(parts(trees_of(model), "call"))
        has_settled = not self.after_jump or self.elapsed - self.last_break > 1e4 * self._shortest()
        is_candidate = may_jump and has_settled and not self.is_across_jump
        return is_candidate and not self._is_blowing_up() and not self.ill_posed()

    def _diagnosed(self, failure: Failure) -> Failure:
        start = self._start()
        if self._is_blowing_up():
            peaks = abs(start.fields[self.course.system.unknown_fields]).max(axis=0)
            return Failure(Result.blow_up, float(gauss_points(self.nodes).flat[peaks.argmax()]))
        self.length = SETTLING * self.course.duration
        self.rates = None
        frame = self._frame(start)
        frame = frame._replace(length=min(self.length, self._next_break() - self.elapsed))
        equations = equations_on(self.course, frame, start)
        residual = equations.residual(unchanged(equations))
        is_undefined = ~np.isfinite(residual.equations).all(axis=(0, 2))
        if is_undefined.any() or not np.isfinite(residual.conditions).all():
            x = gauss_points(self.nodes).flat[is_undefined.argmax()]
            return Failure(Result.not_finite_in_time, float(x if is_undefined.any() else failure.x))
        return self.ill_posed() or failure


def _shortening(length: float, error: float, earlier: tuple[float, float] | None) -> float:
    """Near a corner of the data the error falls more slowly than its order says, as two tries show."""
    order = STAGES + 1.0
    if earlier is not None and earlier[0] > length:
        order = float(np.clip(math.log(earlier[1] / error) / math.log(earlier[0] / length), 1, order))
    return max((_TIME_TARGET / error) ** (1 / order), 0.02)
