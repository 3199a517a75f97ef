"""The flags of `jax-dbn fit` that constrain the curve, as the arguments of `fit`."""

import argparse
import re
from typing import Any

from ..formulas.expressions import parse_number
from ..io.tables import Series, Unreadable, dates_from_texts

_SLOPE = re.compile(r"\s*(-?\d+)\s*=(.+)")


def _pairs(flag: str, texts: list[str], form: str) -> list[list[str]]:
    """Each pair has a comma. If none has, they are given one after the other."""
    if not any("," in text for text in texts) and len(texts) % 2 == 0:
        return [texts[index : index + 2] for index in range(0, len(texts), 2)]
    for text in texts:
        if text.count(",") != 1:
            raise ValueError(f"{flag}: {text!r} is not a pair {form}.")
    return [text.split(",") for text in texts]


def _slope(text: str) -> tuple[int, Any]:
    if not (match := _SLOPE.fullmatch(text)):
        raise ValueError(f"--slopes: {text!r} is not like 0=1.5, or 1=0:2 for a range.")
    ends = re.split("[:,]", match[2])
    values = tuple(parse_number("--slopes", end) if end.strip() else None for end in ends)
    return int(match[1]), values[0] if len(values) == 1 else values


def constraints(flags: argparse.Namespace, series: Series) -> dict[str, Any]:
    def places(flag: str, texts: list[str]) -> Any:
        if series.columns["x"].dtype.kind != "M":
            return [parse_number(flag, text) for text in texts]
        try:
            return dates_from_texts(texts, flags.date_order, series.units["x"])
        except Unreadable as error:
            raise ValueError(f"{flag}: {texts[error.index]!r} {error}") from None

    bounds = [
        [places("--bounds", [end.strip()])[0] if end.strip() else None for end in pair]
        for pair in _pairs("--bounds", flags.bounds, "LO,HI")
    ]
    return {
        "breakpoints": flags.breakpoints and places("--breakpoints", flags.breakpoints),
        "bounds": bounds or None,
        "through": [
            (places("--through", [x])[0], parse_number("--through", y))
            for x, y in _pairs("--through", flags.through, "X,Y")
        ],
        "slopes": dict(map(_slope, flags.slopes)),
        "min_length": flags.min_length and parse_number("--min-length", flags.min_length),
    }
