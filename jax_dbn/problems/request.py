"""What is asked of a solve, beside the problem."""

from typing import Any, NamedTuple


class Request(NamedTuple):
    """The other arguments of `solve`, with their numbers checked."""

    segments: int | None = None
    tol: Any = None
    degree: int | None = None
    solver: Any = None
    init: Any = None
    max_steps: int | None = None
    max_segments: int | None = None
    throw: bool = True
    freeze_breakpoints: bool = False
