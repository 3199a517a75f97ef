"""Which words are units, and which only say how a column is written."""

import re

_PREFIX = "(?:[pnμumcdhkKMG])?"
_SYMBOL = (
    rf"{_PREFIX}(?:s|m|g|N|Pa|V|A|W|Wh|Ah|VA|J|K|Hz|L|l|mol|M|S|F|C|T|H|Ω|[oO]hms?|eV|bar|rad|cal"
    r"|Nm|Sv|Gy|Bq|B|Sa|[tT]orr|ε)"
)
_WORD = (
    r"(?i:secs?|seconds?|[mμun]sec|mins?|minutes?|hrs?|hours?|days?|yrs?|years?|months?|weeks?"
    r"|volts?|amps?|amperes?|watts?|newtons?|kelvin|celsius|fahrenheit|met(?:er|re)s?|inch(?:es)?"
    r"|feet|ft|in|mi|miles?|nmi|mph|kph|kmh|kts?|knots?|lbs?|lbf|kgf|oz|psi[ag]?|ksi|atm|mmhg|inhg"
    r"|rpm|bpm|pp[mbt]v?|cfs|gpm|ntu|psu|lux|lx|db[amv]?|pct|percent|counts?|cps|rh|a\.u\.?|v[ad]c"
    r"|deg(?:rees?)?[ _.]?[cfkt]?|usd|eur|gbp|jpy|chf)|[hd]|[°o] ?[CFK]|[°%‰$€£¥]|% ?\w{1,3}"
)
_FACTOR = rf"(?:{_WORD}|{_SYMBOL})(?:\^?-?[\d²³¹⁻]{{1,2}})?"
_UNIT = re.compile(rf"(?:1?/)?{_FACTOR}(?: ?[/·*. ] ?\(?{_FACTOR}\)?){{0,4}}")
_LONGEST_UNIT = 24
_BRACKETED = re.compile(r"[(\[](.*)[)\]]")
# What stands in a row of units without being one: a date's pattern, or a logger's placeholder.
_FORMAT = re.compile(
    r"(?:[ymdhsj]{1,4}|min|sec|tt)(?:[-/.:_ t]+(?:[ymdhsjfz]{1,6}|min|sec|tt|0+))+z?"
    r"|yyyy(?:mm(?:dd)?)?(?:hh(?:mm(?:ss)?)?)?|hhmm(?:ss)?"
    r"|iso ?8601|ts|rn|sequence|units?:?|mo|dy|mn|[-—]+",
    re.IGNORECASE,
)
# Units that are just as often the name of a column.
_ALSO_A_NAME = re.compile(
    r"[^\W\ds]|(?i:seconds|min|minutes?|hours?|days?|years?|months?|weeks?|counts?|rh|rpm|in|mm|ts)"
    r"|(?i:percent|volts|amps|units?|sequence|usd|eur|gbp|jpy|chf)|[dpn][A-Za-z]"
)
_LOOKS_LIKE_A_UNIT = re.compile(r"[(\[].*[)\]]|[%°].{0,2}|deg.*|\w+s since .+")
# As in "load (N)", "Time/min", "t in s", and a logger's "Temp, °F (serial 1)".
_IN_A_NAME = tuple(
    re.compile(pattern)
    for pattern in (
        r"(?P<name>.+?) ?[(\[](?P<unit>.+)[)\]]",
        r"(?P<name>.+?), ?(?P<unit>[^(]+?)(?: ?\(.*)?",
        r"(?P<name>.+?)(?: / | in )(?P<unit>.+)",
        # After other names, a slash is as likely to mean "per".
        r"(?P<name>(?i:t|time|zeit|temp\.?|temperature))/(?P<unit>.+)",
    )
)


def is_unit(text: str) -> bool:
    """Whether it is a unit that we know."""
    return len(text) <= _LONGEST_UNIT and bool(_UNIT.fullmatch(text))


def is_surely_unit(text: str) -> bool:
    """Whether it is a unit, and is not also common as a name or a flag."""
    return is_unit(text) and not _ALSO_A_NAME.fullmatch(text)


def is_format(text: str) -> bool:
    return not is_unit(text) and bool(_FORMAT.fullmatch(text))


def without_brackets(text: str) -> str:
    match = _BRACKETED.fullmatch(text)
    return match[1].strip() if match else text


def may_be_in_units_row(cell: str) -> bool:
    first_factor = re.split("[/·*^]", cell)[0]
    return is_unit(first_factor) or is_unit(cell) or is_surely_in_units_row(cell) or is_format(cell)


def is_surely_in_units_row(cell: str) -> bool:
    if _ALSO_A_NAME.fullmatch(cell):
        return False
    return is_unit(cell) or is_format(cell) or bool(_LOOKS_LIKE_A_UNIT.fullmatch(cell))


def split_name(name: str) -> tuple[str, str]:
    """A column's name without the unit or the format that ends it, and that unit or format."""
    for form in _IN_A_NAME:
        match = form.fullmatch(name)
        if match and (is_unit(match["unit"]) or is_format(match["unit"])):
            return match["name"], match["unit"]
    return name, ""


def label(name: str, unit: str) -> str:
    """A name with the unit that its values now have, in place of any that it states."""
    bare, stated = split_name(name)
    if unit == stated or (unit and re.search(rf"(?<!\w){re.escape(unit)}\W*$", name[1:])):
        return name
    if is_unit(stated) and not is_unit(unit):
        # Dates in "month, year" are in no unit, so that is part of their name.
        bare = name
    return f"{bare} ({unit})" if unit else bare
