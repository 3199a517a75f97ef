"""What one cell holds: a number, a date, nothing, or text.

That depends only on the cell's shape, which is its text with 0 for every digit.
"""

import enum
import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from .date_forms import CLOCK, SEASON, SHAPES_KEPT, match_date
from .units import is_unit

# These are shapes, so 0.#ind is the 1.#IND of programs on Windows.
_MISSING_WORDS = r"""
    na n/a n.a. n.a nan -nan null none nil missing nat <na> nd n.d. n/d k.a. unknown \n
    #n/a #nv #value! #div/0! #num! #ref! #name? #null! inf -inf +inf infinity -infinity
    0.#inf -0.#inf 0.#ind -0.#ind 0.#qnan -0.#qnan nan(ind) -nan(ind)
"""
_ZEROED = str.maketrans("123456789", "0" * 9)
_MISSING = frozenset(_MISSING_WORDS.split())
# A footnote or a flag after a value, such as one for a provisional figure.
_REMARK = r"prov[a-z.]*|prel[a-z.]*|est[a-z.]*|rev[a-z.]*|forecast|proj[a-z.]*|notes? ?\d+|[a-z]"
_FOOTNOTE = re.compile(
    rf"(.*[\d%KMB])( ?(?:[*#†‡§]+|\((?i:{_REMARK})\)|\[(?i:\d+|{_REMARK})\])"
    r"| [bepru]{1,3}| [EPR])"
)
_BOUND = re.compile(r"[<>≤≥]=? ?")
_CURRENCY_FIRST = re.compile(r"([+-]?)([$€£¥]) ?(.+)")
_SIGN_LAST = re.compile(r"(.+?) ?([%$€£¥])")
_MULTIPLE = re.compile(r"(.*\d)([kKMBT]| ?(?:[mb]n|million|billion|thousand))")
_UNIT_LAST = re.compile(r"([+-]?[\d.,' ]*[\d.](?:[eE][+-]?\d+)?) ?(\D.*)")
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "º": "°"} | dict.fromkeys("\u200b\u200e\u200f\ufeff")
)
_LONGEST_VALUE = 400
MISSING_ADVICE = "If it marks a missing value, pass it to --missing"


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"\d{{1,3}}(?:[{group} ']\d{{3}})+"
    lakhs = rf"\d\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    # "1," is the first half of "1, 2", and no number.
    bare_mark = r"|\." if decimal == "." else ""
    return re.compile(
        rf"(?P<sign>[+-]?)(?=[{decimal}]?\d)(?:\d*|(?P<grouped>{thousands}|{lakhs}))"
        rf"(?:[{decimal}](?P<fraction>\d+){bare_mark})?"
        r"(?:[ed](?P<exponent_sign>[+-]?)(?P<exponent>\d{1,9}))?",
        re.IGNORECASE | re.ASCII,
    )


# By decimal mark. The other mark, a space or an apostrophe may group thousands.
NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Unreadable(ValueError):
    """The cell at `index` of a column has the fault that the message states."""

    def __init__(self, index: int, fault: str):
        super().__init__(fault)
        self.index = index


class Kind(enum.Enum):
    missing = enum.auto()
    value = enum.auto()
    # A number with a unit, such as 12 kg. It is a value only in a column of its like.
    quantity = enum.auto()
    text = enum.auto()


class NumberParts(NamedTuple):
    """A `number`, its `unit`, and a `suffix` that multiplies it, such as the K of 156K."""

    number: str
    unit: str
    suffix: str


def _plain(character: str) -> str:
    """Its usual form. Superscripts stay: 10² is not 102."""
    stays = unicodedata.category(character) == "No"
    return character if stays else unicodedata.normalize("NFKC", character)


def tidy(cell: str) -> str:
    """A cell without typography, padding, or the marks by which a spreadsheet keeps it as text."""
    if not cell.isascii():
        cell = "".join(map(_plain, cell.translate(_TYPOGRAPHY)))
    return " ".join(cell.split()).removeprefix("=").strip("'\" ")


def shape_of(cell: str) -> str:
    return cell.translate(_ZEROED)


def split_footnote(cell: str) -> tuple[str, str]:
    """A tidy cell without a comment or a mark such as * or (provisional), and that mark."""
    cell = cell.partition(" #")[0]
    match = _FOOTNOTE.fullmatch(cell) if len(cell) < _LONGEST_VALUE else None
    # In "12:00 (EST)" the brackets hold a zone, and no estimate.
    if match is None or match_date(shape_of(cell)):
        return cell, ""
    return match[1], match[2].strip()


def split_number(cell: str) -> NumberParts:
    """The parts of a tidy cell. Brackets mean minus, and so does a minus at the end."""
    unit = ""
    if cell[:1] == "(" and cell[-1:] == ")":
        cell = "-" + cell[1:-1]
    elif cell[-1:] == "-":
        cell = "-" + cell[:-1]
    if match := _CURRENCY_FIRST.fullmatch(cell):
        cell = match[1] + match[3]
        unit = match[2]
    elif match := _SIGN_LAST.fullmatch(cell):
        cell, unit = match.groups()
    if match := _MULTIPLE.fullmatch(cell):
        return NumberParts(match[1], unit, match[2].strip())
    if not unit and (match := _UNIT_LAST.fullmatch(cell)) and is_unit(match[2]):
        return NumberParts(match[1], match[2], "")
    return NumberParts(cell, unit, "")


def is_bound(cell: str) -> bool:
    """Whether a tidy cell gives only a limit, as <1 does."""
    return bool(_BOUND.match(cell))


def _is_missing(shape: str) -> bool:
    return shape.lower() in _MISSING or not shape.strip("-—*.?_/ ")


def is_date(cell: str) -> bool:
    """Whether a tidy cell is written as a date, be it a valid one or not."""
    return len(cell) < _LONGEST_VALUE and bool(match_date(split_footnote(shape_of(cell))[0]))


def is_date_or_time(cell: str) -> bool:
    return is_date(cell) or bool(CLOCK.fullmatch(cell))


@functools.lru_cache(maxsize=SHAPES_KEPT)
def _kind_of_shape(shape: str) -> Kind:
    if len(shape) >= _LONGEST_VALUE and len(tidy(shape)) >= _LONGEST_VALUE:
        return Kind.text
    bare = split_footnote(shape_of(tidy(shape)))[0]
    if _is_missing(bare):
        return Kind.missing
    number, unit, _ = split_number(_BOUND.sub("", bare, count=1) if is_bound(bare) else bare)
    if any(pattern.fullmatch(number) for pattern in NUMBER.values()):
        return Kind.value if unit in ("", *"%$€£¥") else Kind.quantity
    if CLOCK.fullmatch(bare) or SEASON.fullmatch(bare) or match_date(bare):
        return Kind.value
    return Kind.text


def kind_of(cell: str) -> Kind:
    return _kind_of_shape(shape_of(cell))


def count_values(kinds: list[Kind]) -> int:
    return kinds.count(Kind.value) + kinds.count(Kind.quantity)


def holds_pair(cells: Iterable[str]) -> bool:
    """Whether a row has two values or more, as most rows of data do."""
    return count_values([kind_of(cell) for cell in cells]) >= 2
