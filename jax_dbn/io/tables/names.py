"""Find the columns that the user asks for, by name or by number."""

import dataclasses
import itertools
import re
from collections.abc import Callable

from ...runtime.words import first_few
from .cells import is_date, tidy
from .layout import TableLayout
from .options import TableOptions
from .units import split_name
from .zones import without_zone

_COLUMNS_SHOWN = 60


def listing(layout: TableLayout, columns: list[int]) -> str:
    entries = [f"{c + 1} '{layout.name(c)}'" if layout.name(c) else c + 1 for c in columns]
    return first_few(entries, _COLUMNS_SHOWN)


def _places(rows: list[list[str]], wanted: str) -> list[int]:
    """Where this name stands: exactly, else in any letter case, else without unit or zone."""
    wanted = tidy(wanted)
    folded = wanted.casefold()
    tests: list[Callable[[str], bool]] = [
        lambda name: name == wanted,
        lambda name: name.casefold().rstrip(",") == folded,
        lambda name: re.sub(r"\s*[(\[].*", "", name).casefold() == folded,
        lambda name: without_zone(split_name(name)[0]).casefold() == folded,
        # The first name may stand behind the sign of a comment.
        lambda name: f"#{name}" == wanted,
    ]
    for row, test in itertools.product(rows, tests):
        if matches := [column for column, name in enumerate(row) if name and test(name)]:
            return matches
    return []


def named(layout: TableLayout, wanted: str) -> list[int]:
    """The columns of this name."""
    if places := _places(layout.header.rows, wanted):
        return places
    folded = tidy(wanted).casefold()
    # In spaced text, one cell holds both a date and its time, under two words.
    partly = [c for c in layout.numeric if folded in layout.name(c).casefold().split()]
    return [column for column in partly if layout.mostly(column, is_date)]


def find_column(layout: TableLayout, flag: str, wanted: str) -> int:
    every = list(range(max(layout.width, len(layout.header.names))))
    if wanted.strip().isdecimal() and len(wanted) < 9 and int(wanted) - 1 in every:
        return int(wanted) - 1
    matches = named(layout, wanted)
    if layout.header.doubt and not matches:
        raise ValueError(f"{layout.header.doubt}. Give --{flag} a column's number, from 1.")
    if len(matches) > 1:
        raise ValueError(
            f"Several columns are named '{wanted}': {listing(layout, matches)}. "
            f"Give --{flag} a number."
        )
    if not matches:
        raise ValueError(
            f"There is no column '{wanted}' for --{flag}. The columns are {listing(layout, every)}."
            " If the names are on another line, give it to --header."
        )
    return matches[0]


def find_columns(layout: TableLayout, flag: str, wanted: str) -> list[int]:
    """Commas separate several columns, unless they are part of one's name."""
    parts = [wanted] if named(layout, wanted) else wanted.split(",")
    return list(dict.fromkeys(find_column(layout, flag, part) for part in parts))


def with_leading_names(layout: TableLayout, options: TableOptions) -> TableLayout:
    """Name the first columns, if a heading that fits no columns starts with words asked for.

    Its words may be parts of longer names. But those that are asked for are whole names, so an
    unbroken run of them from the start stands over the first columns.
    """
    header = layout.header
    if not header.unplaced:
        return layout
    texts = filter(None, [options.x, options.y, options.weights, *options.covariates])
    wanted = [part for text in texts for part in text.split(",")]
    asked = {place for part in wanted for place in _places([header.unplaced], part)}
    count = next(place for place in itertools.count() if place not in asked)
    if count > layout.width:
        return layout
    header = dataclasses.replace(header, names=header.unplaced[:count])
    return dataclasses.replace(layout, header=header)
