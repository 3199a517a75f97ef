"""What a request allows a solve to do, checked against the limits on size."""

from __future__ import annotations

import dataclasses
import enum

import numpy as np

from ...problems.request import Request
from ...runtime.arguments import as_count
from ...runtime.arrays import Scalar, certainly
from ...runtime.floats import in_64_bit_mode
from ...splines.mesh import Mesh
from ..one_mesh.batching import Batching
from ..one_mesh.scheme import Scheme, gauss_scheme

DEGREES = 4, 6, 8, 10
DEFAULT_DEGREE = 8
MAX_COMPONENTS = 200
# The capacity under a transformation, unless `max_segments` gives another.
TRACED_CAPACITY = 256
# Memory goes as segments × (degree × components)². This much, some 400 MB a matrix, is the default.
_USUAL_SIZE = 5e7
# No `max_segments` may ask for more than this.
_GREATEST_SIZE = 5e8
# However small the system, a problem that needs more segments than this has most likely gone wrong.
_USUAL_SEGMENTS = 2**17
# The longest homotopies of the Cash–Mazzia set take a fraction of so many rounds.
_MOST_ROUNDS = 500
# A hopeless problem ends after the work of so many Newton steps on the largest usual mesh.
_STEPS_OF_WORK = 3
# A large system, whose largest mesh is small, still gets so many steps times segments.
_LEAST_WORK = 3000
# A brief try ends after so many meshes, or the work of so many Newton steps on one segment.
_BRIEF_ROUNDS = 25
_BRIEF_WORK = 6000
# With no homotopy to fall back on, Newton's method gets so many steps.
_STEPS_ON_A_MESH = 50


class Effort(enum.Enum):
    """How a solve goes about it. All but the first stop if Newton's method fails."""

    FULL = enum.auto()
    WITHOUT_HOMOTOPY = enum.auto()
    # One of many tries, which gives up early.
    BRIEF = enum.auto()
    # It damps even its first step, and so keeps near the guess.
    CAREFUL = enum.auto()


@dataclasses.dataclass(frozen=True)
class Options:
    """The choices that a program is compiled for.

    Attributes:
        capacity: The most segments that any mesh may have.
        segments: The number that the result must have, or `None`.
        most_rounds: The most meshes to solve on.
        most_work: The most Newton steps, each counted once for every segment.
        checks_tol: Whether a missed tolerance is a failure.
        nan_on_failure: Whether the traced numbers of a failure are NaN.
        adapts: Whether the mesh may change. If not, `most_rounds` counts Newton steps.
    """

    scheme: Scheme
    capacity: int
    segments: int | None
    most_rounds: int
    most_work: int
    checks_tol: bool
    nan_on_failure: bool
    effort: Effort = Effort.FULL
    adapts: bool = True
    batching: Batching = Batching()

    def with_effort(self, effort: Effort) -> Options:
        if effort is Effort.FULL:
            return self
        if effort is Effort.WITHOUT_HOMOTOPY:
            return dataclasses.replace(self, effort=effort)
        rounds, work = min(self.most_rounds, _BRIEF_ROUNDS), min(self.most_work, _BRIEF_WORK)
        return dataclasses.replace(self, effort=effort, most_rounds=rounds, most_work=work)

    @classmethod
    def from_request(
        cls, request: Request, variables: int, fixed_points: int, traced: bool
    ) -> Options:
        """For a system with so many real variables and fixed points."""
        _refuse_a_solver(request)
        degree = DEFAULT_DEGREE if request.degree is None else as_count("degree", request.degree, 1)
        if degree not in DEGREES:
            raise ValueError(f"Collocation needs a degree of 4, 6, 8 or 10, but it is {degree}.")
        as_count("The number of real components and constants", variables, 1, MAX_COMPONENTS)

        usual = max(min(int(_USUAL_SIZE / (degree * variables) ** 2), _USUAL_SEGMENTS), 64)
        greatest = largest_mesh(variables, degree)
        context = f"With {variables} components,"
        segments = request.segments
        if segments is not None:
            segments = as_count(f"{context} segments", segments, fixed_points - 1, greatest // 2)
        default = (min(TRACED_CAPACITY, usual) if traced else usual) + 4 * (fixed_points - 2)
        capacity = request.max_segments or min(default, greatest)
        capacity = as_count(f"{context} max_segments", capacity, 1, greatest)
        # The error of a given number of segments is estimated on twice as many.
        capacity = max(capacity, 2 * (segments or 0))
        work = max(_STEPS_OF_WORK * max(usual, capacity), _LEAST_WORK) + 20 * (segments or 0)
        return cls(
            scheme=gauss_scheme(degree),
            capacity=capacity,
            segments=segments,
            most_rounds=_MOST_ROUNDS if request.max_steps is None else request.max_steps,
            most_work=work,
            checks_tol=segments is None or request.tol is not None,
            nan_on_failure=request.throw,
        )

    @classmethod
    def on_mesh(cls, request: Request, mesh: Mesh, degree: int, components: int) -> Options:
        """For `adapt=False`, from a solution with that mesh and so many real components."""
        _refuse_a_solver(request)
        capacity = mesh.nodes.size - 1
        request.check_size_is(capacity, degree)
        return cls(
            scheme=gauss_scheme(degree),
            capacity=capacity,
            segments=None,
            most_rounds=_STEPS_ON_A_MESH if request.max_steps is None else request.max_steps,
            most_work=0,
            checks_tol=not certainly(tolerance(request, traced=False) == np.inf),
            nan_on_failure=request.throw,
            adapts=False,
            batching=Batching.on(mesh.nodes, components, degree),
        )


def _refuse_a_solver(request: Request) -> None:
    if request.solver is not None:
        raise ValueError("solver is for a DiffusionReaction or a LeastSquares. Leave it out.")


def largest_mesh(variables: int, degree: int) -> int:
    return min(int(_GREATEST_SIZE / (degree * variables) ** 2), 8 * _USUAL_SEGMENTS)


def tolerance(request: Request, traced: bool) -> Scalar:
    """The one that was asked for, or else the default for the precision."""
    if request.tol is not None:
        return request.tol
    return 1e-3 if traced and not in_64_bit_mode() else 1e-6
