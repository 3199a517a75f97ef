"""Integrals over an infinite domain, and limits at its ends.

The truncation that settles a solution need not settle what is asked of it: u = 1/x² is under 10⁻⁶
from x = 1000 on, where its integral still lacks 10⁻³. So unless the quantity has plainly settled,
the problem is solved on ever longer truncations. What a power of x leaves undone then falls as a
geometric series, which Aitken's extrapolation sums.

Under `jit` nothing more can be solved, and such a quantity is NaN.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..formulas.magnitudes import magnitude
from ..formulas.tree import Node, X
from ..runtime.arrays import AnyArray, Scalar
from ..runtime.floats import divisor
from ..runtime.trees import known, without_derivatives
from .extrapolation import FALLING, vouched_for
from .far_formulas import (
    FAR,
    OUTER,
    last_peak,
    lasting_effect,
    length_of,
    on_the_mesh,
    outer_parts,
    outward,
    spoilt_by_the_end,
)
from .integrands import integral_of

if TYPE_CHECKING:
    from .queries import Queries

# Each further truncation is so many times as long.
_GROWTH = 4.0
# A limit is read ever further out, and yet ever further from the end, whose condition spoils it.
_GROWTH_OF_READING = 2.0
# So many further truncations are measured at most.
_MOST_STEPS = 14
# What lies beyond is at most so many times the last part, times its ratio to the one before.
_TAIL_OVER_LAST = 20.0


class Limit(NamedTuple):
    """Of a formula, toward the side -1 or 1."""

    subject: Node
    side: int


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
        sum(known(outer_parts(each, integrand, side)[1]) for side in queries.sides if side)
        for each in first_two
    ]
    stops_short = len(first_two) == 2 and near_the_ends[1] > max(
        FALLING * near_the_ends[0], allowed
    )
    for step, each in enumerate(itertools.chain(first_two, longer)):
        part = (_GROWTH_OF_READING / _GROWTH) ** step if stops_short else 1.0
        low, high = (
            outward(each, side, part) if side else each.states.nodes[end]
            for side, end in zip(queries.sides, (0, -1), strict=True)
        )
        yield integral_of(each, integrand, (low, high) if stops_short else None)


def integral(queries: Queries, integrand: Node) -> AnyArray:
    xp = queries.xp
    total = integral_of(queries, integrand)
    sizes, is_noise = on_the_mesh(queries, integrand)
    nodes, widths = without_derivatives((queries.states.nodes, queries.states.widths))
    allowed = queries.tol * (sizes @ widths)
    beyond: Scalar = 0.0
    peak: Scalar = 0.0
    lasting: Scalar = np.inf
    for side in filter(None, queries.sides):
        before, last = outer_parts(queries, integrand, side)
        beyond += last * xp.minimum(_TAIL_OVER_LAST * last / divisor(before), _TAIL_OVER_LAST)
        beyond += spoilt_by_the_end(queries, integrand, side, nodes[:-1] + widths / 2) @ widths
        x = outward(queries, side, FAR)
        effects, terms = (
            xp.abs(queries.along(root, x)) * FAR * length_of(queries)
            for root in (integrand, magnitude(integrand))
        )
        peak = xp.maximum(peak, last_peak(effects, terms, allowed))
        lasting = xp.minimum(lasting, lasting_effect(queries, integrand, side, is_integrand=True))
    doubt = xp.where((peak > 0) | (lasting < np.inf), np.inf, xp.where(is_noise, 0, beyond))
    doubt = without_derivatives(doubt)

    def diverging(_: AnyArray) -> AnyArray:
        raise ValueError("The integral diverges: its integrand does not die away fast enough.")

    values = partial(_longer_integrals, queries, integrand, peak, allowed)
    return vouched_for(total, doubt, allowed, lasting, queries.tol, values, diverging)


def limit(queries: Queries, wanted: Limit) -> AnyArray:
    """One that grows without bound is infinite."""
    xp = queries.xp
    subject, side = wanted
    model = queries.model
    if side not in queries.sides or subject is X or subject in model.reduction.states:
        return queries.value(subject, xp.asarray(side * np.inf))
    sizes, is_noise = on_the_mesh(queries, subject)
    _, inner, at_end = queries.along(subject, outward(queries, side, OUTER))
    allowed = queries.tol * sizes.max()
    far = outward(queries, side, FAR)
    # Both are per unit of log x, or a change of the samples' spacing would pass for a peak.
    spacings = np.diff(np.log(FAR))
    rates = abs(xp.diff(queries.along(subject, far))) / spacings
    terms = queries.along(magnitude(subject), far)[1:].real / spacings
    peak = last_peak(rates, terms, allowed)
    doubt = xp.where(is_noise, 0, abs(at_end - inner))
    lasting = lasting_effect(queries, subject, side, is_integrand=False)
    doubt = without_derivatives(xp.where((peak > 0) | (lasting < np.inf), np.inf, doubt))

    def values() -> Iterator[AnyArray]:
        last_spoilt: Scalar = np.inf
        for step, longer in enumerate(_longer(queries, 4 * peak), 1):
            x = xp.asarray(outward(longer, side, (_GROWTH_OF_READING / _GROWTH) ** step))
            spoilt = known(spoilt_by_the_end(longer, subject, side, x))
            if spoilt > max(allowed, FALLING * last_spoilt):
                return
            last_spoilt = spoilt
            yield longer.value(subject, x)

    return vouched_for(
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
        length = _GROWTH * length_of(queries)
        longer = lengthened(queries.solution, length)
        if not longer.success:
            raise ValueError(
                "The formula does not settle toward infinity, as far as the problem can be solved. "
                f"The solve failed on a truncation of length {known(length):.3g}: {longer.message}"
            )
        queries = queries.on(longer)
        times *= _GROWTH
