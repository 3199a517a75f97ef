"""A progress bar that shows only on a terminal or in a notebook, once the work has proved long."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from .words import one_line

Item = TypeVar("Item")

_DELAY_SECONDS = 1.0


def _stream() -> Any:
    """A bar redraws itself with control characters, which a command's standard error spells out."""
    return getattr(sys.stderr, "unfiltered", sys.stderr)


def _is_watched() -> bool:
    stream = _stream()
    return stream is not None and (
        type(stream).__module__.startswith("ipykernel") or stream.isatty()
    )


def progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    if not _is_watched():
        return items
    from tqdm import tqdm

    return tqdm(
        items, one_line(description), total, leave=False, file=_stream(), delay=_DELAY_SECONDS
    )


@contextlib.contextmanager
def meter(description: str) -> Iterator[Callable[[float, str], None]]:
    """For work of no known length. Yields a function of the part done, and a note."""
    if not _is_watched():
        yield lambda part, note: None
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {elapsed}{postfix}"
    with tqdm(
        None,
        one_line(description),
        1,
        leave=False,
        file=_stream(),
        delay=_DELAY_SECONDS,
        miniters=0,
        bar_format=layout,
    ) as bar:

        def show(part: float, note: str) -> None:
            bar.set_postfix_str(one_line(note), refresh=False)
            bar.update(min(max(part, 0), 1) - bar.n)

        yield show
