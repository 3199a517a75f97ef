"""Integrals over an infinite domain, and limits at its ends.

The truncation that settles a solution need not settle what is asked of it: u = 1/x² is under 10⁻⁶
from x = 1000 on, where its integral still lacks 10⁻³. So unless the quantity has plainly settled,
the problem is solved on ever longer truncations. What a power of x leaves undone then falls as a
geometric series, which Aitken's extrapolation sums.

A term that never dies away, such as the 10⁻⁹ of u + 10⁻⁹, decides the result however small it is.
The series must then settle to well under what that term adds.

Under `jit` nothing more can be solved, and such a quantity is NaN.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..formulas.magnitudes import magnitude
from ..formulas.tree import Node, X
from ..runtime.arrays import AnyArray, Flag, Scalar, nan_unless
from ..runtime.floats import divisor, precision
from ..runtime.trees import is_traced, known, without_derivatives
from ..splines.basis import gauss
from ..splines.tails import extended
from .integrands import integral_of

if TYPE_CHECKING:
    from .queries import Queries

# Each further truncation is so many times as long.
_GROWTH = 4.0
# A limit is read ever further out, and yet ever further from the end, whose condition spoils it.
_GROWTH_OF_READING = 2.0
# So many further truncations are measured at most.
_MOST_STEPS = 14
# A series whose terms fall by less than this is not seen to converge.
_SLOWEST_RATIO = 0.98
# After so many such terms in a row, at a steady ratio, it diverges.
_DIVERGING_TERMS = 5
# One whose terms fall by this has plainly begun to converge.
_FALLING = 0.9
# The outer parts of a truncation begin at these parts of its length.
_OUTER = np.array([1 / 1.5**2, 1 / 1.5, 1.0])
# What lies beyond is at most so many times the last part, times its ratio to the one before.
_TAIL_OVER_LAST = 20.0
# Where nothing more can be solved, an estimate of so many times the tolerance is still accepted.
_SLACK_UNDER_JIT = 10.0
# Beyond the truncation, features of a formula are sought at these multiples of its length.
_FAR = np.concatenate([np.geomspace(1, 1e4, 2000), np.geomspace(1.2e4, 1e15, 100)])
# A formula under so many times the tolerance of its own terms is zero, for all that is known.
_NOISE_OVER_TOL = 30.0
# A term that lasts is sought between each of these multiples of the length and twice that.
_LASTING_AT = np.array([1.0, 1e7, 1e14])
# The series must settle to this part of what it adds.
_SHARE_OF_LASTING = 0.1
# So many roundings add up in a formula.
_ROUNDINGS = 100.0


class Limit(NamedTuple):
    """Of a formula, toward the side -1 or 1."""

    subject: Node
    side: int


def _length(queries: Queries) -> Scalar:
    """That of the truncation, beyond the outermost finite point."""
    nodes = queries.states.nodes
    length = nodes[-1] - nodes[0] - queries.solution.span
    return without_derivatives(length / (queries.sides[1] - queries.sides[0]))


def _outward(queries: Queries, side: int, parts: AnyArray | float) -> AnyArray:
    """The x at those parts of the truncation's length."""
    return queries.states.nodes[-1 if side > 0 else 0] + side * _length(queries) * (parts - 1)


def _on_the_mesh(queries: Queries, root: Node) -> tuple[AnyArray, Flag]:
    """Its size in the middle of each segment, and whether that is only the solution's error."""
    xp = queries.xp
    nodes = queries.states.nodes
    middles = (nodes[1:] + nodes[:-1]) / 2
    sizes, terms = (xp.abs(queries.along(formula, middles)) for formula in (root, magnitude(root)))
    sizes, terms = (xp.where(each < np.inf, each, 0) for each in (sizes, terms))
    return without_derivatives((sizes, sizes.max() <= _NOISE_OVER_TOL * queries.tol * terms.max()))


def _last_peak(effects: AnyArray, rounding: AnyArray, allowed: Scalar) -> Scalar:
    """The farthest multiple of the length at which an effect that matters peaks, or 0."""
    xp = effects.__array_namespace__()
    inner = effects[1:-1]
    is_peak = (inner > 1.0001 * effects[:-2]) & (inner >= effects[2:]) & (inner < np.inf)
    is_peak &= inner > allowed + _ROUNDINGS * precision(effects) * rounding[1:-1]
    return xp.where(is_peak, _FAR[1 : 1 + inner.size], 0).max()


def _lasting(queries: Queries, root: Node, side: int, is_integrand: bool) -> Scalar:
    """What a term that never dies away adds over one doubling of the length. Infinite if none does.

    It is what remains of the formula far out, once the states that have died out are set to zero,
    if errors of the tolerance in the others cannot explain it.
    """
    xp = queries.xp
    x = _outward(queries, side, np.outer([1, 2], _LASTING_AT))
    noise = _NOISE_OVER_TOL * queries.tol
    states = extended(queries.states, queries.tails, queries.sides, x)
    states = xp.where(abs(states[0, 0]) > noise * abs(queries.states.values).max(axis=0), states, 0)
    widths = _LASTING_AT * _length(queries) if is_integrand else 1.0

    def effects(factors: AnyArray | float) -> AnyArray:
        near, far = queries.with_states(states * factors, x).along(root, x)
        return widths * (far if is_integrand else far - near)

    found = effects(1.0)
    count = states.shape[-1]
    explained = xp.abs(effects(1 + noise * np.sqrt(2 + np.arange(count))) - found)
    terms = xp.abs(queries.with_states(states, x).along(magnitude(root), x)[1])
    explained += _ROUNDINGS * precision(explained) * widths * terms
    first, middle, last = xp.abs(found)
    lasts = (middle > explained[1]) & (last > _FALLING * middle)
    return without_derivatives(xp.where(lasts, xp.where(first > 0, first, middle), np.inf))


def _outer_parts(queries: Queries, integrand: Node, side: int) -> AnyArray:
    """The integrals of its size over the two outer parts of the truncation."""
    t, weights = gauss(16)
    widths = np.diff(_OUTER)[:, None]
    x = _outward(queries, side, _OUTER[:-1, None] + widths * t)
    return _length(queries) * (abs(queries.along(integrand, x)) * widths) @ weights


def _longer_integrals(
    queries: Queries, integrand: Node, least: Scalar, allowed: Scalar
) -> Iterator[AnyArray]:
    """On ever longer truncations.

    The condition at the end spoils u = 1/x by a part of itself that no length lessens. That adds a
    constant to the integral of u - 1/(1 + x). So if what lies near the end does not fall, each
    integral stops ever further short of it.
    """
    longer = _longer(queries, least)
    first_two = list(itertools.islice(longer, 2))
    near_the_ends = [
        sum(known(_outer_parts(each, integrand, side)[1]) for side in queries.sides if side)
        for each in first_two
    ]
    stops_short = len(first_two) == 2 and near_the_ends[1] > max(
        _FALLING * near_the_ends[0], allowed
    )
    for step, each in enumerate(itertools.chain(first_two, longer)):
        part = (_GROWTH_OF_READING / _GROWTH) ** step if stops_short else 1.0
        low, high = (
            _outward(each, side, part) if side else each.states.nodes[end]
            for side, end in zip(queries.sides, (0, -1), strict=True)
        )
        yield integral_of(each, integrand, (low, high) if stops_short else None)


def integral(queries: Queries, integrand: Node) -> AnyArray:
    xp = queries.xp
    total = integral_of(queries, integrand)
    sizes, is_noise = _on_the_mesh(queries, integrand)
    allowed = queries.tol * (sizes @ without_derivatives(queries.states.widths))
    beyond = peak = 0.0
    lasting = np.inf
    for side in filter(None, queries.sides):
        before, last = _outer_parts(queries, integrand, side)
        beyond += last * xp.minimum(_TAIL_OVER_LAST * last / divisor(before), _TAIL_OVER_LAST)
        x = _outward(queries, side, _FAR)
        effects, terms = (
            xp.abs(queries.along(root, x)) * _FAR * _length(queries)
            for root in (integrand, magnitude(integrand))
        )
        peak = xp.maximum(peak, _last_peak(effects, terms, allowed))
        lasting = xp.minimum(lasting, _lasting(queries, integrand, side, is_integrand=True))
    doubt = xp.where((peak > 0) | (lasting < np.inf), np.inf, xp.where(is_noise, 0, beyond))
    doubt = without_derivatives(doubt)

    def diverging(_: AnyArray) -> AnyArray:
        raise ValueError("The integral diverges: its integrand does not die away fast enough.")

    values = partial(_longer_integrals, queries, integrand, peak, allowed)
    return _vouched_for(total, doubt, allowed, lasting, queries.tol, values, diverging)


def limit(queries: Queries, wanted: Limit) -> AnyArray:
    """One that grows without bound is infinite."""
    xp = queries.xp
    subject, side = wanted
    model = queries.model
    if side not in queries.sides or subject is X or subject in model.reduction.states:
        return queries.value(subject, xp.asarray(side * np.inf))
    sizes, is_noise = _on_the_mesh(queries, subject)
    _, inner, at_end = queries.along(subject, _outward(queries, side, _OUTER))
    allowed = queries.tol * sizes.max()
    far = _outward(queries, side, _FAR)
    changes = abs(xp.diff(queries.along(subject, far)))
    terms = queries.along(magnitude(subject), far)[1:].real
    peak = _last_peak(changes, terms, allowed * np.log(_FAR[1]))
    doubt = xp.where(is_noise, 0, abs(at_end - inner))
    lasting = _lasting(queries, subject, side, is_integrand=False)
    doubt = without_derivatives(xp.where((peak > 0) | (lasting < np.inf), np.inf, doubt))

    def values() -> Iterator[AnyArray]:
        for step, longer in enumerate(_longer(queries, 4 * peak), 1):
            part = (_GROWTH_OF_READING / _GROWTH) ** step
            yield longer.value(subject, xp.asarray(_outward(longer, side, part)))

    return _vouched_for(
        at_end, doubt, allowed, lasting, queries.tol, values, lambda last: xp.sign(last) * np.inf
    )


def _longer(queries: Queries, least: Scalar) -> Iterator[Queries]:
    """On ever longer truncations, from beyond that multiple of the present length."""
    times = 1.0
    measured = 0
    while measured < _MOST_STEPS:
        if times > least:
            measured += 1
            yield queries
        if (lengthened := queries.solution.lengthened) is None:
            return
        longer = lengthened(queries.solution, _GROWTH * _length(queries))
        if not longer.success:
            return
        queries = queries.on(longer)
        times *= _GROWTH


def _vouched_for(
    value: AnyArray,
    doubt: AnyArray,
    allowed: AnyArray,
    lasting: Scalar,
    tol: Scalar,
    values: Callable[[], Iterator[AnyArray]],
    diverging: Callable[[AnyArray], AnyArray],
) -> AnyArray:
    """The value if the doubt is small, and otherwise the limit of those on longer truncations."""
    if is_traced(doubt <= allowed):
        return nan_unless(doubt <= _SLACK_UNDER_JIT * allowed, value)
    if doubt <= allowed:
        return value
    series = []
    for each in values():
        series.append(each)
        plain = np.array([known(value) for value in series])
        allowed = np.minimum(max(allowed, tol * abs(plain[-1])), _SHARE_OF_LASTING * lasting)
        terms = np.diff(plain)
        ratios = terms[1:] / terms[:-1]
        is_growing = (abs(ratios) > 1) & (abs(terms[1:]) > allowed)
        # Terms that fall and then grow again are the solutions' own errors.
        if not np.isfinite(plain).all() or (is_growing[1:] & (abs(ratios[:-1]) < _FALLING)).any():
            break
        if (found := _extrapolated(series, allowed)) is not None:
            return found
        last = ratios[-_DIVERGING_TERMS:].real
        if last.size == _DIVERGING_TERMS and last.min() > max(_SLOWEST_RATIO, last.max() / 2):
            return diverging(each)
    raise ValueError(
        "The formula does not settle toward infinity, as far as the problem can be solved. It may "
        "have no limit or no integral there, or near one too slowly for tol."
    )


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
