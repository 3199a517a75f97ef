"""What `compare` returns."""

import dataclasses
import os
from typing import Any, Literal

from ...results.writing import Where, write_atomically
from . import tables
from .reference import Curve
from .runs import Run


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The `runs` by name. Print it for a table.

    Attributes:
        least_energy: J*, the least J of any function. `None` if the accurate solve failed.
        seeds: The number of repeats, or `None` for one run from uniform breakpoints.
    """

    runs: dict[str, Run]
    least_energy: float | None
    _curve: Curve | None
    seeds: int | None

    def table(self, format: Literal["markdown", "latex", "csv"] = "markdown") -> str:
        """Each optimiser's final figures. Over several seeds they are medians."""
        if format not in tables.FORMATS:
            raise ValueError(f'format must be "markdown", "latex" or "csv", but it is {format!r}.')
        return tables.FORMATS[format](tables.summary(self.runs, self.least_energy))

    def __repr__(self) -> str:
        return self.table()

    def _repr_markdown_(self) -> str:
        return self.table()

    def save(self, path: Where) -> None:
        """Write a CSV file with a row for every step of every repeat."""
        if not os.fspath(path).lower().endswith(".csv"):
            raise ValueError(
                f"save writes every step as CSV, so end {path} in .csv. For a table use "
                'table("latex"), and for a figure plot().savefig(path).'
            )
        write_atomically({path: tables.every_step(self.runs, self.seeds).encode()})

    def plot(self, part: Literal["all", "convergence", "networks"] = "all") -> Any:
        """J - J* and the error against steps and time, and each optimiser's final network.

        Over several seeds a line is the median, and its band holds the middle half. Returns the
        Matplotlib figure, which is as wide as a page's text.
        """
        from .figures import comparison_figure

        if part not in ("all", "convergence", "networks"):
            raise ValueError(
                f'part must be "all", "convergence" or "networks", but it is {part!r}.'
            )
        return comparison_figure(self.runs, self.least_energy, self._curve, part)
