"""What was read from a table, with an account of every row."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from . import missing, units, zones
from .cells import Unreadable
from .spellings import CellColumn


@dataclasses.dataclass
class Series:
    """The `columns`, their `names` and `units` by role, their `lines`, and those `skipped`.

    The roles are x, y, weights, and "covariate 1" and so on. A unit is that of the values as they
    are now, or "" if none is known. That of dates is their time zone.
    """

    columns: dict[str, np.ndarray]
    names: dict[str, str]
    units: dict[str, str]
    lines: np.ndarray
    skipped: dict[str, list[int]]
    notes: list[str]
    first_line: int

    def label(self, role: str) -> str:
        """A column's name with its unit, as in "load (N)"."""
        name = self.names[role]
        unit = self.units[role]
        stated = zones.zone_in(name)
        if stated and (stated.upper() == unit.upper() or (stated, unit) == ("GMT", "UTC")):
            return name
        return units.label(zones.without_zone(name) if unit == "UTC" else name, unit)

    def keep(self, rows: np.ndarray) -> None:
        self.lines = self.lines[rows]
        for role, column in self.columns.items():
            self.columns[role] = column[rows]

    def note(self, role: str, *remarks: str) -> None:
        self.notes += [f"'{self.names[role]}' {remark}" for remark in remarks]

    def numbers(self) -> dict[str, np.ndarray]:
        return {role: column for role, column in self.columns.items() if column.dtype.kind == "f"}

    @contextlib.contextmanager
    def naming_faults(self, role: str, cells: CellColumn | None = None) -> Iterator[None]:
        """Give a fault its line, its column, and its cell from `cells` or else from the values."""
        try:
            yield
        except Unreadable as error:
            row = error.index
            cell = cells.text(row) if cells else missing.spelt(self.columns[role][row])
            place = f"Line {self.lines[row]}, '{self.names[role]}'"
            raise ValueError(f"{place}: {cell[:60]!r} {error}") from None
