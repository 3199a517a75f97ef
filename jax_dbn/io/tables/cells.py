"""What one cell holds: a number, a date, nothing, or text."""

import enum
import re
import unicodedata
from collections.abc import Iterable

_MISSING_WORDS = r"""
    na n/a n.a. n.a nan null none nil missing nat <na> nd n.d. n/d k.a. unknown \n
    #n/a #nv #value! #div/0! #num! #ref! #name? #null! inf -inf +inf infinity -infinity
"""
_MISSING = frozenset(_MISSING_WORDS.split())
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = (
    r"(?:[ t_,]+(?:at )?\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:[+-]\d\d(?::?\d\d)?)?)?"
)
# Three numbers, of which the first is a day or a month.
SHORT_DATE = re.compile(rf"(\d{{1,2}})([./-]) ?(\d{{1,2}})\2 ?(\d{{4}}|\d\d){_TIME}", re.IGNORECASE)
_DATE = re.compile(
    rf"(?:\d{{4}}([./-])\d{{1,2}}\1\d{{1,2}}|\d{{4}}[-/]\d{{1,2}}|\d{{1,2}}/\d{{4}}"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d{{1,2}}(?:st|nd|rd|th|\.)?[ /-]?{_MONTH}[ ,/-]*(?:\d{{4}}|\d\d)"
    rf"|{_MONTH}[ /-]*(?:\d{{1,2}}(?:st|nd|rd|th)?[ ,/-]+)?\d{{4}})"
    rf"|\d{{4}}[ -]{_MONTH}(?:[ -]\d{{1,2}})?){_TIME}",
    re.IGNORECASE,
)
CLOCK = re.compile(r"(\d{1,4}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    whole = rf"(?:\d+|{thousands}|{lakhs})"
    # "1," is the first half of "1, 2", and no number.
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    mantissa = rf"{whole}(?:{fraction})?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{mantissa})(?:[ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)


# By decimal mark. The other mark, a space or an apostrophe may group thousands.
NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_UNIT = re.compile(r"([+-]?)([$€£¥]) ?(.+)|(.+?) ?([%$€£¥])")
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\u200b": None, "\u200e": None, "\u200f": None, "\ufeff": None}
)
_LONGEST_VALUE = 400


class Kind(enum.Enum):
    missing = enum.auto()
    value = enum.auto()
    text = enum.auto()


def _plain(character: str) -> str:
    """Its usual form. Superscripts stay: 10² is not 102."""
    stays = unicodedata.category(character) == "No"
    return character if stays else unicodedata.normalize("NFKC", character)


def tidy(cell: str) -> str:
    """A cell without typography, padding, or the marks by which a spreadsheet keeps it as text."""
    if not cell.isascii():
        cell = "".join(map(_plain, cell)).translate(_TYPOGRAPHY)
    return " ".join(cell.split()).removeprefix("=").strip("'\"")


def split_unit(cell: str) -> tuple[str, str]:
    """A tidy cell without its currency or per cent sign, and that sign. Brackets mean minus."""
    if cell[:1] == "(" and cell[-1:] == ")":
        cell = "-" + cell[1:-1]
    if match := _UNIT.fullmatch(cell):
        return (match[1] + match[3], match[2]) if match[2] else (match[4], match[5])
    return cell, ""


def is_missing(cell: str) -> bool:
    """Whether a tidy cell is empty, or a mark for a missing value."""
    return cell.lower() in _MISSING or not cell.strip("-—*.?_/ ")


def is_date(cell: str) -> bool:
    return len(cell) < _LONGEST_VALUE and bool(SHORT_DATE.fullmatch(cell) or _DATE.fullmatch(cell))


def is_value(cell: str) -> bool:
    if len(cell) >= _LONGEST_VALUE:
        return False
    bare = split_unit(cell)[0]
    number = NUMBER["."].fullmatch(bare) or NUMBER[","].fullmatch(bare)
    return bool(number or is_date(cell) or CLOCK.fullmatch(cell))


def kind_of(cell: str) -> Kind:
    cell = tidy(cell)
    return Kind.missing if is_missing(cell) else Kind.value if is_value(cell) else Kind.text


def holds_pair(cells: Iterable[str]) -> bool:
    """Whether a row has two values or more, as a row of data must."""
    return sum(kind_of(cell) is Kind.value for cell in cells) >= 2
