"""A progress bar that shows only on a terminal, and only once the work has proved long."""

import sys
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")

_DELAY_SECONDS = 1.0


def progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    if sys.stderr is None or not sys.stderr.isatty():
        return items
    from tqdm import tqdm

    return tqdm(items, description, total, leave=False, delay=_DELAY_SECONDS)
