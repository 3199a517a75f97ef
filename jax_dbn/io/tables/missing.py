"""Numbers that stand for a missing value."""

import contextlib
import re
from collections.abc import Iterable

import numpy as np

from ...runtime.words import counted
from .cells import Unreadable

# Numbers that loggers are known to write.
_USUAL = (-99, -99.9, -99.99, -999, -999.9, -999.99, -999.25, -9999, -9999.9, -99999, -32768)
_USUAL_HIGH = (999.9, 9999, 99999)
# In scientific notation, a number of one digit that may repeat: 1e+20, or 7.77e+02.
_ROUND = re.compile(r"-?(\d)(\.\1*)?(e.*)?")
# A number that is no usual mark is suspect this many times the others' range beyond them.
_FAR = 3
# This many times their range beyond them, it cannot be a measurement.
_ABSURD = 1e3
# Numbers that some loggers write, but that may well be measurements.
_DOUBTFUL = re.compile(r"-?99+(\.9+)?|-9\.99+|-?[67]999|-888(\.8+)?|-127|-200|32767|65535")
# A number that recurs is worth a note if it lies this part of the others' range beyond them.
_APART = 0.25
# Fewer distinct values are a code or a count, whose range says little.
_FEWEST_OTHERS = 4
_MISSING = r"(?:missing|no[ _-]?data|fill[ _]?value|\bnull\b|invalid|fehlwert)"
# A comma before a blank or a sign parts a list, and is no decimal mark.
_NUMBER = r"-?\d+(?:\.\d*|,\d\d?(?!\d))?(?:e\+?\d+)?(?![\d:/-])"
_DECLARATIONS = tuple(
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        # "Missing values are -77 or -88". In prose, other numbers are likely to be counts.
        rf"{_MISSING}\D{{0,40}}?(?=-|99)({_NUMBER}(?:(?:[,; ]|or|and)+(?=-|99){_NUMBER})*)",
        # "missing_value = 0"
        rf"(?:missing|no[ _-]?data|fill)[ _]?(?:value|code|flag)[\s\":=,;]+({_NUMBER})",
        # "-1 = missing"
        rf"(?<![\w.-])({_NUMBER})\s*(?:=|means|marks|denotes|indicates)\s*(?:an? )?{_MISSING}",
    )
)
# Only so much of each line is searched.
_CHARACTERS = 1000


def spelt(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


def as_numbers(marks: Iterable[str]) -> list[float]:
    """Those of the marks that are numbers, which then count in any spelling."""
    numbers = []
    for mark in marks:
        with contextlib.suppress(ValueError):
            numbers.append(float(mark.replace(",", ".")))
    return numbers


def declared(preamble: dict[int, str]) -> dict[float, int]:
    """The numbers that the lines above a table give as its marks, with their lines."""
    marks: dict[float, int] = {}
    for line, text in preamble.items():
        for form in _DECLARATIONS:
            if match := form.search(text[:_CHARACTERS]):
                written = re.findall(_NUMBER, match[1], re.IGNORECASE)
                marks |= dict.fromkeys(as_numbers(written), line)
    return marks


def _is_known(number: float) -> bool:
    return number in _USUAL or bool(_DOUBTFUL.fullmatch(spelt(number)))


def marks_in(values: np.ndarray, declared: list[float]) -> list[float]:
    """The declared marks that lie apart from a column's other values. Others may be values."""
    suspect = np.isin(values, declared)
    if suspect.all():
        return [mark for mark in declared if _is_known(mark) and mark in values]
    marks, firsts = np.unique(values[suspect], return_index=True)
    pairs = zip(marks.tolist(), _beyond(values, suspect)[firsts], strict=True)
    return [mark for mark, far in pairs if far > (0 if _is_known(mark) else _APART)]


def _beyond(values: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """How far each suspect lies outside the other values, over their range."""
    low = values.min(where=~suspect, initial=np.inf)
    high = values.max(where=~suspect, initial=-np.inf)
    with np.errstate(all="ignore"):
        return np.maximum(low - values[suspect], values[suspect] - high) / (high - low)


def _runs(rows: np.ndarray) -> int:
    """How many unbroken stretches of these rows there are."""
    return int(rows[0] + np.count_nonzero(rows[1:] > rows[:-1]))


def _is_only_negative(values: np.ndarray, rows: np.ndarray, extreme: float) -> bool:
    return extreme < 0 and np.count_nonzero(values < 0) == np.count_nonzero(rows)


def _is_mark(values: np.ndarray, extreme: float) -> bool:
    """Whether it keeps coming back far from the rest, or is round and could be no measurement."""
    rows = values == extreme
    count = np.count_nonzero(rows)
    is_round = (
        _ROUND.fullmatch(np.format_float_scientific(extreme, trim="-")) or abs(extreme) > 1e30
    )
    if extreme == 0 or 2 * count >= rows.size or (count == 1 and not is_round):
        return False
    far = _beyond(values, rows)[0]
    if not _FAR < far < np.inf:
        return False
    is_impossible = far > _ABSURD or _is_only_negative(values, rows, extreme)
    return _runs(rows) > 1 or (is_impossible and bool(is_round))


def check_for_marks(values: np.ndarray, any_size: bool) -> None:
    """Refuse a value such as -999 that lies far outside all the others."""
    low = values.min()
    high = values.max()
    usual = np.isin(values, [v for v in _USUAL + _USUAL_HIGH if low <= v <= high])
    found = []
    if usual.any() and not usual.all():
        found = np.flatnonzero(usual)[_beyond(values, usual) > 1].tolist()
    if any_size:
        found += [np.argmax(values == end) for end in (low, high) if _is_mark(values, end)]
    if found:
        mark = spelt(values[found[0]])
        advice = f"Pass --missing {mark} to skip it, or --missing none to keep it"
        raise Unreadable(found[0], f"looks like a mark for a missing value. {advice}")


def _may_be_mark(values: np.ndarray, extreme: float, others: list[np.ndarray]) -> bool:
    """Whether it stands apart from the rest, and is known as a mark or behaves like one."""
    is_known = _is_known(extreme)
    if extreme == 0 or not (is_known or extreme.is_integer()):
        return False
    rows = values == extreme
    if rows.all():
        return is_known
    recurs = np.count_nonzero(rows) > 1
    if not (is_known or recurs):
        return False
    far = _beyond(values, rows)[0]
    if not far > (_APART if recurs else 1):
        return False
    if is_known:
        return True
    if np.unique(values[~rows][:10_000]).size < _FEWEST_OTHERS:
        return False
    is_in_others = any(np.all(other[rows] == extreme) for other in others)
    return is_in_others or _is_only_negative(values, rows, extreme) or (far > 1 and _runs(rows) > 1)


def doubt(values: np.ndarray, number: float) -> str:
    rows = counted(int(np.count_nonzero(values == number)), "row")
    return (
        f"is {spelt(number)} in {rows}, which may mark a missing value. "
        f"If so, pass --missing {spelt(number)}"
    )


def doubtful(values: np.ndarray, others: list[np.ndarray]) -> list[float]:
    """The values that may be marks, given the `others` among the columns of numbers."""
    extremes = sorted({float(values.min()), float(values.max())})
    return [extreme for extreme in extremes if _may_be_mark(values, extreme, others)]
