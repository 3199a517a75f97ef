"""The ways in which dates and times are written. A cell that fits none of them is no date.

A form's groups name its fields. `first`, `middle` and `last` are fields whose meaning depends on
the order of day, month and year.
"""

import functools
import re

# What is found of so many shapes is remembered. A table seldom has more than a few hundred.
SHAPES_KEPT = 4096

_ENGLISH = """
    jan january | feb february | mar march | apr april | may | jun june | jul july | aug august
    | sep sept september | oct october | nov november | dec december
"""
# German, French, Spanish, Italian, Portuguese and Dutch, where they differ from English.
_OTHER_LANGUAGES = """
    januar jänner jän janv janvier ene enero gen gennaio janeiro januari
    | februar fév févr février febrero febbraio fev fevereiro februari
    | mär mrz märz mars marzo março mrt maart | avr avril abr abril aprile
    | mai mayo mag maggio maio mei | juni juin junio giu giugno junho
    | juli juil juillet julio lug luglio julho | août aout ago agosto augustus
    | septembre septiembre set settembre setembro
    | okt oktober octobre octubre ott ottobre out outubro | novembre noviembre novembro
    | dez dezember déc décembre dic diciembre dicembre dezembro
"""


def _numbered(months: str) -> dict[str, int]:
    return {name: n for n, names in enumerate(months.split("|"), 1) for name in names.split()}


MONTHS = _numbered(_ENGLISH) | _numbered(_OTHER_LANGUAGES)
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
# Beside one short number only English will do, since "set 1" is more often a label.
_ENGLISH_NAME = rf"(?P<name>{'|'.join(_numbered(_ENGLISH))})\.?"
_DAY_NAME = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?"
_WEEKDAY = rf"(?:on )?(?:{_DAY_NAME},? (?:the )?)?"
_WEEKDAY_AFTER = rf"(?:,? {_DAY_NAME}| ?\({_DAY_NAME}\))?"
_ORDINAL = r"(?:st|nd|rd|th|er|\.)?"

OFFSET = r"[+-]\d\d?(?::?\d\d)?"
REGION = (
    r"(?:africa|america|antarctica|arctic|asia|atlantic|australia|europe|indian|pacific"
    r"|us|canada|etc)(?:/[a-z_-]+(?:[+-]\d\d?)?){1,2}"
)
_ABBREVIATION = r"(?!sat)[a-z]{1,3}[tz]|z|utc|msk|wib"
# An offset decides, whatever name follows it.
_NAME_OF_OFFSET = r"(?:(?<=\d)(?: ?[(\[][^)\]]+[)\]]| [a-z]{3,5}))?"
_ZONE = (
    rf"(?:(?:,? )?[(\[]?(?P<zone>(?:(?:z|utc|gmt) ?)?{OFFSET}|{REGION}|{_ABBREVIATION})[)\]]?"
    rf"{_NAME_OF_OFFSET})?"
)
# A day with no time is the same day in any zone.
_AFTER_WHOLE_DAY = r"(?: ?(?:z|utc|gmt|[+-]\d\d:\d\d)| midnight)"
_HOURS_TO_SECONDS = "|".join(
    [
        r"\d\d?:\d\d?(?::\d\d?)?",  # 14:30:05
        r"\d\d?h(?:\d\d| ?\d\d?m(?: ?\d\d?s)?)?",  # 14h30, 14h30m05s
        r"\d\d?\.\d\d\.\d\d",  # 14.30.05
        r"\d\d-\d\d-\d\d",  # 14-30-05
        r"(?<=[t_])(?:\d\d){1,3}|(?<=t)\d",  # T143005, T9
        r"\d\d?(?= ?[ap]\.?m)",  # 2 pm
        r"(?:\d\d){1,2}(?=z)",  # 1430Z
    ]
)
_FRACTION = r"(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?"
_CLOCK = (
    rf"(?P<clock>{_HOURS_TO_SECONDS}){_FRACTION}"
    r"(?: ?(?P<half>[ap])\.?m\.?| uhr| ?(?:h|hrs?|hours)(?![a-z]))?"
)
_TIME_AFTER = rf"(?:(?:[ t_,]+(?:at |- |@ )?|[:-]){_CLOCK}{_ZONE})?"
_TIME_BEFORE = rf"{_CLOCK}{_ZONE},? "

_DAYS = (
    r"(?P<year>\d{4})(?P<mark>[./_-]) ?(?P<month>\d\d?)(?P=mark) ?(?P<day>\d\d?)\.?",
    r"(?P<first>\d\d?)(?P<mark>[./-]) ?(?P<middle>\d\d?)(?P=mark) ?(?P<last>\d{4}|\d\d)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=[ t_]\d)",
    r"(?P<year>\d{4}) ?[年년] ?(?P<month>\d\d?) ?[月월] ?(?P<day>\d\d?) ?[日일]",
    rf"(?P<day>\d\d?){_ORDINAL}(?: of | de |[ /-]?){_NAME}(?: de |[ ,/-]*)(?P<year>\d{{4}})",
    rf"(?P<first>\d\d?){_ORDINAL}[ /-]?{_NAME}[ ,/'-]*(?P<last>\d\d)",
    rf"{_NAME}[ /-]*(?P<day>\d\d?){_ORDINAL}[ ,/'-]+(?P<year>\d{{4}}|\d\d)",
    rf"(?P<year>\d{{4}})[ ,/.-]*{_NAME}[ /-]?(?P<day>\d\d?){_ORDINAL}",
)
_WHOLE_MONTHS = (
    r"(?P<year>\d{4})[-/年](?P<month>\d\d?)月?",
    r"(?P<month>\d\d?)[/-](?P<year>\d{4})",
    rf"{_NAME}[ ,/-]*(?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}})[ /-]{_NAME}",
)
_OTHERS = (
    # As C writes it: Thu Jan 10 14:30:05 EST 2019.
    rf"{_WEEKDAY}{_NAME} (?P<day>\d\d?) {_CLOCK}{_ZONE} (?P<year>\d{{4}})",
    # No file has this form. It is made from a column of years and one of days in the year.
    rf"(?P<year>\d{{4}})-d(?P<day_of_year>\d{{1,3}}){_TIME_AFTER}",
    # Half-years, quarters, months and weeks, as statistical offices write them.
    r"(?P<year>\d{4})[ ./:_-]?(?P<period>[hsqtkmw])[ -]?(?P<n>\d\d?)"
    rf"(?:-(?P<weekday>\d){_TIME_AFTER})?",
    r"(?P<period>[hsqtkmw])(?P<n>\d\d?)[ ./:_'-]+(?P<year>\d{4})",
    r"(?P<period>[hq])(?P<n>\d)[ /'-]+(?P<year>\d\d)",
    r"(?P<n>\d)(?P<period>[hq])[ /'-]?(?P<year>\d{4}|\d\d)",
    # The `lone` number may be the month's day or its year.
    rf"{_ENGLISH_NAME}[ /'-]+(?P<lone>\d\d?)",
    rf"(?P<lone>\d\d?)[ /-]{_ENGLISH_NAME}",
)
# A time of day, or one that has elapsed.
CLOCK = re.compile(
    r"(?P<minus>-)?(?:(?P<days>\d{1,5})(?: days?,? |d |[.-](?=\d\d:\d\d:)))?"
    r"(?P<first>\d{1,6}):(?P<second>\d\d)(?::(?P<third>\d\d))?"
    r"(?:(?:[.,]|(?<=:\d\d:\d\d):(?=\d{3}))(?P<fraction>\d+))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?",
    re.IGNORECASE,
)
HALF_OF_DAY = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
SEASON = re.compile(r"(?:fy ?)?(?P<first>\d{4})[-/](?P<last>\d\d|\d{4})", re.IGNORECASE)


@functools.cache
def _forms() -> list[re.Pattern[str]]:
    after_day = f"{_WEEKDAY_AFTER}(?:{_TIME_AFTER}|{_AFTER_WHOLE_DAY}){_WEEKDAY_AFTER}"
    patterns = [_WEEKDAY + day + after_day for day in _DAYS]
    patterns += [f"{month}(?![:-]){_TIME_AFTER}" for month in _WHOLE_MONTHS]
    patterns += _OTHERS
    patterns += [_TIME_BEFORE + _WEEKDAY + day for day in _DAYS]
    return [re.compile(pattern, re.IGNORECASE) for pattern in patterns]


@functools.lru_cache(maxsize=SHAPES_KEPT)
def match_date(shape: str) -> re.Match[str] | None:
    """The fields of a cell's shape, if it is that of a date."""
    if "0" not in shape:
        return None
    for form in _forms():
        match = form.fullmatch(shape)
        if match and ("name" not in form.groupindex or match["name"].lower() in MONTHS):
            return match
    return None
