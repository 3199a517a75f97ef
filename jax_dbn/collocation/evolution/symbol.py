"""What the equations do to short waves: whether they are well posed, and which way they carry.

With the coefficients frozen at a point, a wave exp(s t + i ξ x) solves the linearised equations for
certain s(ξ). The problem is well posed only if Re s stays bounded above as ξ grows (Petrovskii's
condition), and if each end has a condition for every wave that enters there (Kreiss and Lorenz,
Initial-Boundary Value Problems and the Navier-Stokes Equations, 1989, chapters 2 and 7).
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ...formulas.calculus import partial
from ...formulas.given import value_of
from ...formulas.primes import without_deltas
from ...formulas.rates import multiplied_out, sampled_in
from ...formulas.sides import free_parts
from ...formulas.time_counts import names_read_by
from ...formulas.time_model import Role, TimeModel
from ...formulas.tree import ZERO, Node, X, parts
from ...matrices.blocks import inverses
from ...results.status import Result
from ...results.time_queries import TimeQueries
from ...splines.patches import gauss_points
from .course import Course

# Wave numbers, over the length of the domain. Growth must rise from the first to the second, and
# must not have turned into decay by the third, as it does in a pattern that forms.
_WAVE_NUMBERS = np.array([1e5, 1e6, 1e10])
_RISE = 3.0
# Under this part of the largest |s|, the real part of one is rounding.
_ROUNDING = 1e-8
# Growth counts once it would multiply a wave by the exponential of this, over the span of time.
_HARMFUL = 100.0
# A coefficient under this part of its largest along the domain has no sign that can be trusted.
_NO_SIGN = 1e-3
# Under pure transport a node has at most this part of the speed of the flow.
_SHARE_OF_FLOW = 0.9


class _Entry(NamedTuple):
    """A term of the linearised equations: a coefficient times s^rates (i ξ)^order."""

    row: int
    name: str
    rates: int
    order: int


@functools.lru_cache(64)
def _entries(model: TimeModel) -> dict[_Entry, Node]:
    found = {}
    for row, (stated, _) in enumerate(model.text.equations):
        root = without_deltas(multiplied_out(stated))
        for leaf in free_parts(root):
            if leaf is not X and (coefficient := partial(root, leaf)) is not ZERO:
                name, rates, _ = sampled_in(leaf)
                found[_Entry(row, str(name), rates, leaf.value[1])] = coefficient
    return found


@functools.lru_cache(64)
def _own_terms(model: TimeModel) -> dict[str, tuple[_Entry, _Entry]]:
    """The highest terms in time and in space, of each function whose equation shares neither."""
    entries = _entries(model)
    found = {}
    for name, order in model.in_space.items():
        in_time = [v for v in entries if v.name == name and v.rates == model.in_time[name] > 0]
        in_space = [v for v in entries if v.name == name and v.order == order > 0]
        if len(in_time) != 1 or len(in_space) != 1 or in_time[0].row != in_space[0].row:
            continue
        others = [v for v in entries if v.row == in_time[0].row and v.name != name]
        if in_time != in_space and all(v.order < order for v in others):
            found[name] = in_time[0], in_space[0]
    return found


def _coefficient(queries: TimeQueries, entry: _Entry, x: np.ndarray) -> np.ndarray:
    values = queries.along(_entries(queries.model)[entry], x)
    return np.where(np.isfinite(values), values, 0)


@functools.lru_cache(64)
def carried_functions(model: TimeModel) -> list[str]:
    """Those of an odd order in space and the first in time, which have an equation of their own."""
    own = _own_terms(model)
    return [name for name in own if model.in_space[name] % 2 and model.in_time[name] == 1]


@functools.lru_cache(64)
def may_move(model: TimeModel) -> bool:
    """Moving nodes carry every function past them, which is stable only if it can be upwinded."""
    names = (model.fields[v.field].name for v in model.states if v.role is Role.CARRIED)
    return model.can_move and all(
        name in carried_functions(model) or not model.in_time[str(name)] for name in names
    )


def carries_jumps(model: TimeModel) -> bool:
    """Whether some function has no diffusion: it is of an odd order in space, or a wave."""
    return any(model.in_time[v] > 1 - order % 2 for v, order in model.in_space.items() if order)


def speeds_of(queries: TimeQueries, name: str, x: np.ndarray) -> np.ndarray:
    """That of transport. For dispersion it is a number with the sign of the group velocity."""
    in_time, in_space = (_coefficient(queries, v, x) for v in _own_terms(queries.model)[name])
    ratio = np.real(in_space / np.where(in_time == 0, np.inf, in_time))
    return ratio if queries.model.in_space[name] == 1 else -ratio


class Flow(NamedTuple):
    """How the states are carried.

    Attributes:
        leans: 1 for each that goes to the right everywhere, -1 to the left, and else 0.
        bounds: On the velocity of each node, within which all of them keep their direction.
    """

    leans: Float[np.ndarray, " state"]
    bounds: tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]

    @classmethod
    def free(cls, model: TimeModel, nodes: np.ndarray) -> Flow:
        fastest = np.full(nodes.size, np.inf)
        return cls(np.zeros(len(model.states)), (-fastest, fastest))


def flow_of(queries: TimeQueries, nodes: Float[np.ndarray, " node"]) -> Flow:
    model = queries.model
    leans, (least, most) = Flow.free(model, nodes)
    for index, state in enumerate(model.states):
        name = model.fields[state.field].name
        if state.role is not Role.CARRIED or name not in carried_functions(model):
            continue
        speeds = speeds_of(queries, name, gauss_points(nodes))
        leans[index] = 1 if (speeds > 0).all() else -1 if (speeds < 0).all() else 0
        if model.in_space[name] == 1:
            slowest = _SHARE_OF_FLOW * abs(speeds * leans[index]).min(axis=1)
            at_nodes = np.minimum(np.append(slowest, np.inf), np.append(np.inf, slowest))
            most = np.minimum(most, at_nodes) if leans[index] >= 0 else most
            least = np.maximum(least, -at_nodes) if leans[index] <= 0 else least
    return Flow(leans, (least, most))


def sizes_of_terms(
    course: Course, queries: TimeQueries, x: np.ndarray, shares: np.ndarray
) -> Float[np.ndarray, "equation function"]:
    """The mean size of each function's terms, if it varied by 1 over the domain and the span."""
    names = list(course.model.in_space)
    sizes = np.zeros((len(names), len(names)))
    for entry in _entries(course.model):
        mean = abs(_coefficient(queries, entry, x)) @ shares
        sizes[entry.row, names.index(entry.name)] += mean / (
            course.duration**entry.rates * course.length**entry.order
        )
    return sizes


def _growth_rates(
    queries: TimeQueries, x: Float[np.ndarray, " point"], numbers: Float[np.ndarray, " wave"]
) -> Complex[np.ndarray, "wave point root"]:
    """The s, as the eigenvalues of a companion matrix. They are zero where they cannot be found."""
    model = queries.model
    names = list(model.in_space)
    lower = [(name, rates) for name in names for rates in range(model.in_time[name])]
    columns = [(name, model.in_time[name]) for name in names] + lower
    symbol = np.zeros((numbers.size, x.size, len(names), len(columns)), complex)
    for entry in _entries(model):
        term = (1j * numbers[:, None]) ** entry.order * _coefficient(queries, entry, x)
        symbol[..., entry.row, columns.index((entry.name, entry.rates))] += term
    of_highest, of_lower = np.split(symbol, [len(names)], axis=-1)
    is_regular = (np.linalg.slogdet(of_highest)[1] > -np.inf)[..., None, None]
    highest = -inverses(np.where(is_regular, of_highest, np.eye(len(names)))) @ of_lower
    identity = np.broadcast_to(np.eye(len(lower)), (*highest.shape[:2], len(lower), len(lower)))
    every = np.concatenate([highest, identity], axis=-2)
    companion = every[..., [columns.index((name, rates + 1)) for name, rates in lower], :]
    return np.linalg.eigvals(np.where(is_regular & np.isfinite(companion), companion, 0))


@functools.lru_cache(256)
def _points_read(model: TimeModel, names: tuple[str, ...]) -> list[list[Node | None]]:
    """Where each condition reads those functions. `None` stands for an integral."""
    found = []
    for root, _ in model.text.conditions:
        values = [v for v in parts([root], "at", "integral") if {*names} & {*names_read_by(v)}]
        found.append([v.operands[1] if v.kind == "at" else None for v in values])
    return found


def _conditions_at(course: Course, end: int, *names: str) -> int:
    """How many could serve those functions at that end. One that reads no end could serve both."""
    other_end = course.high if end == 0 else course.low
    return sum(
        any(point is None or value_of(point, None, course.given) != other_end for point in points)
        for points in _points_read(course.model, names)
    )


def _end_that_lacks(
    course: Course, queries: TimeQueries, x: np.ndarray, rates: np.ndarray
) -> int | None:
    """0 or -1. `rates` are the s at one wave number."""
    model = course.model
    for end, inward in (0, 1), (-1, -1):
        for name in _own_terms(model):
            needed = model.in_space[name] // 2
            if name in carried_functions(model):
                speeds = speeds_of(queries, name, x)
                needed += inward * speeds[end] > _NO_SIGN * abs(speeds).max()
            if _conditions_at(course, end, name) < needed:
                return end
        if max(model.in_space.values()) == 1 and all(model.in_time[v] for v in model.in_space):
            entering = -inward * rates[end].imag > _NO_SIGN * abs(rates).max()
            if _conditions_at(course, end, *model.in_space) < entering.sum():
                return end
    return None


def why_ill_posed(
    course: Course, queries: TimeQueries, x: Float[np.ndarray, " point"]
) -> tuple[Result, float] | None:
    """The cause and its place. The ascending x should begin and end near the ends."""
    rates = _growth_rates(queries, x, _WAVE_NUMBERS / course.length)
    if not rates.size:
        return None
    slower, growth, shortest = rates.real.max(axis=-1)
    _, rounding, last_rounding = _ROUNDING * abs(rates).max(axis=-1)
    least = np.maximum(rounding, _NO_SIGN * abs(growth).max())
    grows = (growth > np.maximum(least, _HARMFUL / course.duration)) & (growth > _RISE * slower)
    if np.any(grows := grows & (shortest > -last_rounding)):
        return Result.ill_posed, float(x[np.where(grows, growth, 0).argmax()])
    if (end := _end_that_lacks(course, queries, x, rates[1])) is not None:
        return Result.wrong_end, float((course.low, course.high)[end])
    return None
