"""Integrals over an infinite domain, and limits at its ends.

The truncation that settles a solution need not settle what is asked of it: u = 1/x² is under 10⁻⁶
from x = 1000 on, where its integral still lacks 10⁻³. So unless the quantity has plainly settled,
the problem is solved on ever longer truncations. What a power of x leaves undone then falls as a
geometric series, which Aitken's extrapolation sums.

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
from ..runtime.arrays import AnyArray, Scalar, table
from ..runtime.trees import is_traced, known, without_derivatives
from .extrapolation import FALLING, vouched_for
from .far_derivatives import is_differentiated_eagerly, with_its_derivatives
from .far_formulas import (
    FAR,
    OUTER,
    beyond_outer_parts,
    last_peak,
    lasting_effect,
    length_of,
    on_the_mesh,
    outer_parts,
    outward,
    spoilt_by_the_end,
)
from .integrands import integral_of
from .truncations import Quantity, longer_truncations, must_stop_short, part_read

if TYPE_CHECKING:
    from .queries import Queries


class Limit(NamedTuple):
    """Of a formula, toward the side -1 or 1."""

    subject: Node
    side: int


def integral(queries: Queries, integrand: Node) -> AnyArray:
    return _found(queries, integrand, partial(_integral, integrand=integrand))


def limit(queries: Queries, wanted: Limit) -> AnyArray:
    """One that grows without bound is infinite."""
    subject, side = wanted
    if side not in queries.sides or subject is X or subject in queries.model.reduction.states:
        return queries.value(subject, queries.xp.asarray(side * np.inf))
    return _found(queries, subject, partial(_limit, subject=subject, side=side))


def _found(queries: Queries, root: Node, quantity_on: Callable[[Queries], Quantity]) -> AnyArray:
    if not is_differentiated_eagerly(queries):
        return quantity_on(queries).vouched_for()
    return with_its_derivatives(queries, root, quantity_on)


def _integral(queries: Queries, integrand: Node) -> Quantity:
    xp = queries.xp
    total = integral_of(queries, integrand)
    sizes, is_noise = on_the_mesh(queries, integrand)
    nodes, widths = without_derivatives((queries.states.nodes, queries.states.widths))
    allowed = queries.tol * (sizes @ widths)
    beyond: Scalar = 0.0
    peak: Scalar = 0.0
    lasting: Scalar = np.inf
    for side in filter(None, queries.sides):
        beyond += beyond_outer_parts(*outer_parts(queries, integrand, side))
        beyond += spoilt_by_the_end(queries, integrand, side, nodes[:-1] + widths / 2) @ widths
        x = outward(queries, side, FAR)
        effects, terms = (
            xp.abs(queries.along(root, x)) * table(xp, FAR) * length_of(queries)
            for root in (integrand, magnitude(integrand))
        )
        peak = xp.maximum(peak, last_peak(effects, terms, allowed))
        lasting = xp.minimum(lasting, lasting_effect(queries, integrand, side, is_integrand=True))
    doubt = xp.where((peak > 0) | (lasting < np.inf), np.inf, xp.where(is_noise, 0, beyond))
    doubt = without_derivatives(doubt)

    def value() -> AnyArray:
        values = partial(_longer_integrals, queries, integrand, peak, allowed)
        found = vouched_for(total, doubt, allowed, lasting, queries.tol, values)
        if not is_traced(found) and np.isinf(found):
            raise ValueError("The integral diverges: its integrand does not die away fast enough.")
        return found

    read = partial(_integral_as_far_as, integrand)
    return Quantity(integrand, True, read, doubt <= allowed, peak, value)


def _integral_as_far_as(integrand: Node, queries: Queries, part: float) -> AnyArray:
    low, high = (
        outward(queries, side, part) if side else queries.states.nodes[end]
        for side, end in zip(queries.sides, (0, -1), strict=True)
    )
    return integral_of(queries, integrand, (low, high) if part < 1 else None)


def _longer_integrals(
    queries: Queries, integrand: Node, least_growth: Scalar, allowed: Scalar
) -> Iterator[AnyArray]:
    longer = longer_truncations(queries, least_growth)
    first_two = list(itertools.islice(longer, 2))
    near_the_ends = [
        sum(known(outer_parts(each, integrand, side)[1]) for side in queries.sides if side)
        for each in first_two
    ]
    stops_short = must_stop_short(near_the_ends, allowed)
    for step, each in enumerate(itertools.chain(first_two, longer)):
        yield _integral_as_far_as(integrand, each, part_read(step) if stops_short else 1.0)


def _limit(queries: Queries, subject: Node, side: int) -> Quantity:
    xp = queries.xp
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

    def read(longer: Queries, part: float) -> AnyArray:
        return longer.value(subject, longer.xp.asarray(outward(longer, side, part)))

    def values() -> Iterator[AnyArray]:
        last_spoilt: Scalar = np.inf
        for step, longer in enumerate(longer_truncations(queries, 4 * peak), 1):
            x = xp.asarray(outward(longer, side, part_read(step)))
            spoilt = known(spoilt_by_the_end(longer, subject, side, x))
            if spoilt > max(allowed, FALLING * last_spoilt):
                return
            last_spoilt = spoilt
            yield longer.value(subject, x)

    value = partial(vouched_for, at_end, doubt, allowed, lasting, queries.tol, values)
    return Quantity(subject, False, read, doubt <= allowed, 4 * peak, value)
