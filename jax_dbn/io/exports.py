"""A spline as a table: CSV, JSON, or a C function."""

import csv
import io
import json
import math
import re
import string
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..runtime.words import distinct, one_line
from ..splines.network import Spline
from .c_names import is_taken

_C_FUNCTION = string.Template("""\
/* $comment
   The end pieces extend beyond the table. */
$qualifiers$type $name($type x)
{
    static const $type nodes[$count] = {
$nodes
    };
    static const $type values[$count] = {
$values
    };
    long low = 0, high = $count - 1;
    while (high - low > 1) {
        long middle = low + (high - low) / 2;
        if (x < nodes[middle]) high = middle; else low = middle;
    }
    $type t = (x - nodes[low]) / (nodes[high] - nodes[low]);
    return values[low] + (values[high] - values[low]) * t;
}
""")


def as_text(name: str) -> str:
    """A column name that no spreadsheet will take for a formula."""
    return f"'{name}" if name.lstrip()[:1] in tuple("=+-@") or name[:1] in tuple("\t\r") else name


class _CsvText(io.StringIO):
    """Takes rows that end in CR LF, and keeps them with LF alone."""

    def write(self, row: str) -> int:
        return super().write(row.removesuffix("\r\n") + "\n")


def to_csv(names: Sequence[str], columns: Iterable[Iterable[Any]]) -> str:
    """Under a header in which no two names are the same."""
    text = _CsvText()
    # Not every Python quotes a carriage return that is no part of the rows' ending.
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(distinct(map(as_text, names)))
    writer.writerows(zip(*(np.asarray(column).tolist() for column in columns), strict=True))
    return text.getvalue()


def describe(spline: Spline) -> dict[str, Any]:
    """The keys that the JSON of every command shares."""
    table = {"nodes": spline.nodes, "values": spline.values, "breakpoints": spline.breakpoints}
    table |= {"segments": spline.segments, "degree": spline.degree}
    return table | ({"modes": spline.modes} if spline.degree > 1 else {})


def to_json(record: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null, and a complex one a pair."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, complex):
            return plain([value.real, value.imag])
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(record)) + "\n"


def c_name(stem: str) -> str:
    """A C identifier from a file's name, clear of the language's own and of its libraries."""
    name = re.sub(r"\W", "_", stem, flags=re.ASCII)
    if not name[:1].isalpha():
        return f"table_{name}"
    return f"{name}_table" if is_taken(name) else name


def in_floats(spline: Spline) -> Spline:
    """Straight pieces on numbers that C's float holds. The rounded nodes stay on the lines."""
    with np.errstate(over="ignore"):
        nodes = np.asarray(spline.nodes, np.float32).astype(float)
        values = np.asarray(spline(nodes), np.float32).astype(float)
    if not (np.all(np.diff(nodes) > 0) and np.isfinite(values).all()):
        raise ValueError(
            "This table does not fit the type float: nodes coincide or values overflow."
        )
    return Spline(nodes, values, spline.modes)


def float_rounding(spline: Spline) -> float:
    """A bound on what the C function's arithmetic adds to the error, in float."""
    values = np.asarray(spline.values)
    unit = np.finfo(np.float32).eps.item() / 2
    # The rise is rounded five times on its way, and the sum once.
    return unit * float(5 * np.max(np.abs(np.diff(values))) + np.max(np.abs(values)))


def to_c(spline: Spline, name: str, note: str, ctype: str, *, inline: bool) -> str:
    """A self-contained C function for straight pieces. An `inline` one suits a header."""
    if spline.degree > 1:
        raise ValueError(
            "A C table holds straight pieces. Leave out --degree, or write CSV or JSON."
        )
    dtype, suffix = (np.float32, "f") if ctype == "float" else (np.float64, "")
    nodes = np.asarray(spline.nodes, dtype)
    values = np.asarray(spline.values, dtype)

    def listed(numbers: np.ndarray) -> str:
        literals = [np.format_float_scientific(number, trim="0") + suffix for number in numbers]
        rows = (", ".join(literals[start : start + 3]) for start in range(0, len(literals), 3))
        return "\n".join(f"        {row}," for row in rows)

    function = _C_FUNCTION.substitute(
        comment=one_line(" ".join(note.split())).replace("*/", "* /").replace("/*", "/ *"),
        qualifiers="static inline " if inline else "",
        type=ctype,
        name=name,
        count=nodes.size,
        nodes=listed(nodes),
        values=listed(values),
    )
    guard = f"{name.upper()}_TABLE_INCLUDED"
    return f"#ifndef {guard}\n#define {guard}\n\n{function}\n#endif\n" if inline else function
