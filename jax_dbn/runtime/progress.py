"""A progress bar that shows only on a terminal or in a notebook, once the work has proved long."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_DELAY_SECONDS = 1.0


def _is_watched() -> bool:
    stream = sys.stderr
    return stream is not None and (
        type(stream).__module__.startswith("ipykernel") or stream.isatty()
    )


def progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    if not _is_watched():
        return items
    from tqdm import tqdm

    return tqdm(items, description, total, leave=False, delay=_DELAY_SECONDS)


@contextlib.contextmanager
def meter(description: str) -> Iterator[Callable[[float, str], None]]:
    """For work of no known length. Yields a function of the part done, and a note."""
    if not _is_watched():
        yield lambda part, note: None
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {elapsed}{postfix}"
    with tqdm(
        None, description, 1, leave=False, delay=_DELAY_SECONDS, miniters=0, bar_format=layout
    ) as bar:

        def show(part: float, note: str) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(min(max(part, 0), 1) - bar.n)

        yield show
