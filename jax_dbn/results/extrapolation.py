"""The limit of what is found on ever longer truncations, by Aitken's extrapolation."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..runtime.arrays import AnyArray, Scalar, nan_unless
from ..runtime.floats import divisor
from ..runtime.trees import is_traced, known

# A series whose terms fall by less than this is not seen to converge.
_SLOWEST_RATIO = 0.98
# After so many such terms in a row, at a steady ratio, it diverges.
_DIVERGING_TERMS = 5
# One whose terms fall by this has plainly begun to converge.
FALLING = 0.9
# Where nothing more can be solved, an estimate of so many times the tolerance is still accepted.
_SLACK_UNDER_JIT = 10.0
# A series must settle to this part of what a term that never dies away adds.
_SHARE_OF_LASTING = 0.1


def vouched_for(
    value: AnyArray,
    doubt: AnyArray,
    allowed: AnyArray,
    lasting: Scalar,
    tol: Scalar,
    values: Callable[[], Iterator[AnyArray]],
) -> AnyArray:
    """The value if the doubt is small, and otherwise the limit of those on longer truncations.

    Args:
        allowed: The error that the tolerance allows in it.
        lasting: As from `lasting_effect`.
    """
    if is_traced(doubt <= allowed):
        return nan_unless(doubt <= _SLACK_UNDER_JIT * allowed, value)
    if doubt <= allowed:
        return value

    limit = limit_of(values(), allowed, lasting, tol)
    if limit is None:
        raise ValueError(
            "The formula does not settle toward infinity, as far as the problem can be solved. It "
            "may have no limit or no integral there, or near one too slowly for tol."
        )
    return limit


def limit_of(
    values: Iterator[AnyArray], allowed: Scalar, lasting: Scalar, tol: Scalar
) -> AnyArray | None:
    """Infinite if the series diverges, and `None` if it is not seen to converge either."""

    def allowed_for(limit: AnyArray) -> Scalar:
        return np.minimum(max(allowed, tol * np.abs(known(limit))), _SHARE_OF_LASTING * lasting)

    series = []
    for each in values:
        series.append(each)
        plain = np.array([known(value) for value in series])
        terms = np.diff(plain)
        ratios = terms[1:] / terms[:-1]
        is_growing = (abs(ratios) > 1) & (abs(terms[1:]) > allowed_for(each))
        # Terms that fall and then grow again are the solutions' own errors.
        if not np.isfinite(plain).all() or (is_growing[1:] & (abs(ratios[:-1]) < FALLING)).any():
            break
        # The last value may be far larger than the limit, which is what the tolerance is of.
        rough = _extrapolated(series, allowed_for(each))
        if rough is not None and (found := _extrapolated(series, allowed_for(rough))) is not None:
            return found
        last = ratios[-_DIVERGING_TERMS:].real
        if last.size == _DIVERGING_TERMS and last.min() > max(_SLOWEST_RATIO, last.max() / 2):
            return np.sign(plain[-1]) * np.inf
    return None


def _extrapolated(series: list[AnyArray], allowed: Scalar) -> AnyArray | None:
    """The limit, if the series or a repeated Aitken's extrapolation of it has reached that."""
    while len(series) >= 3:
        terms = [b - a for a, b in zip(series, series[1:], strict=False)]
        before, last = np.abs(known(terms[-2:]))
        if before <= allowed and last <= allowed / 4:
            return series[-1]
        if not last < _SLOWEST_RATIO * before:
            return None
        triples = zip(series[2:], terms, terms[1:], strict=False)
        series = [value - b**2 / divisor(b - a) for value, a, b in triples]
    return None
