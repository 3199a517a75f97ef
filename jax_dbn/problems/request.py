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
    adapt: bool = True

    def check_size_is(self, segments: int, degree: int) -> None:
        """With `adapt=False`, those of `init` are the only ones that may be asked for."""
        for name, own in ("segments", segments), ("degree", degree):
            if (asked := getattr(self, name)) not in (None, own):
                raise ValueError(
                    f"With adapt=False, {name} is that of init, which is {own}, and not {asked}. "
                    "Leave it out."
                )
