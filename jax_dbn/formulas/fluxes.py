"""One flux for all that stands under a derivative.

In u'' - (v*u)' = 0, with a v that steps, neither u' nor v u is continuous, but their difference is.
So the equation is rewritten as (u' - v*u)' = 0, and no step is ever differentiated. With
coefficients, c A' + c r B' = c (A + r B)' - c r' B, for any r that is known and continuous.
"""

import collections
from collections.abc import Mapping
from typing import NamedTuple

from .calculus import is_linear, partial
from .primes import along_x, may_jump, orders_in, outer_derivatives, primitive, without_primes
from .thresholds import varies
from .tree import ONE, ZERO, Node, derivative, node, parts, rewritten, walk


class _Factors(NamedTuple):
    """A product, as what does not vary with x, and the power of each factor that does."""

    constant: Node
    powers: collections.Counter[Node]

    @classmethod
    def of(cls, root: Node) -> "_Factors":
        constant = ONE
        powers = collections.Counter[Node]()
        pending = [(root, 1)]
        while pending:
            part, power = pending.pop()
            if not varies(part):
                constant = constant * part if power > 0 else constant / part
            elif part.kind == "negative":
                constant = -constant
                pending.append((part.operands[0], power))
            elif part.kind in ("multiply", "divide"):
                first, second = part.operands
                pending += [(first, power), (second, power if part.kind == "multiply" else -power)]
            else:
                powers[part] += power
        return cls(constant, powers)


def _product(powers: Mapping[Node, int]) -> Node:
    total = ONE
    for factor, power in powers.items():
        for _ in range(abs(power)):
            total = total * factor if power > 0 else total / factor
    return total


def with_fluxes_named(root: Node, brackets: Mapping[Node, int]) -> Node:
    """Each multiple of a bracket that became a function, in terms of that function.

    At x = 0, 2*x*u' can be read from the flux x u', where u' itself would be 0/0.
    """
    fluxes = {
        derivative(index, 0): _Factors.of(without_primes(bracket, brackets))
        for bracket, index in brackets.items()
    }

    def rule(part: Node) -> Node | None:
        own = _Factors.of(part)
        for state, flux in fluxes.items():
            shared = [(power, own.powers[factor]) for factor, power in flux.powers.items() if power]
            if all(power * (held - power) >= 0 for power, held in shared):
                own.powers.subtract(flux.powers)
                return own.constant / flux.constant * _product(own.powers) * state
        return None

    return rewritten([root], rule)[0] if fluxes else root


def with_stand_ins(root: Node, stand_ins: Mapping[Node, Node]) -> Node:
    """Replace those nodes, where no derivative stands over them."""
    new: dict[Node, Node] = {}
    for old in walk([root], lambda part: primitive(part) is None):
        if old in stand_ins or primitive(old) is not None:
            new[old] = stand_ins.get(old, old)
        else:
            new[old] = node(old.kind, *(new[v] for v in old.operands), value=old.value)
    return new[root]


def linear_terms(root: Node, terms: list[Node]) -> dict[Node, Node]:
    """The coefficient of each of these `outer_derivatives` that is multiplied by none of them."""
    stand_ins = {term: node("term", value=index) for index, term in enumerate(terms)}
    plain = with_stand_ins(root, stand_ins)
    found = {}
    for term, stand_in in stand_ins.items():
        coefficient = partial(plain, stand_in)
        if coefficient is not ZERO and is_linear(plain, [stand_in]):
            found[term] = coefficient
    return {term: v for term, v in found.items() if not parts([v], "term")}


def with_weighted_slopes(root: Node, tops: Mapping[str, int], weight: Node) -> Node:
    """The same formula with ((w u')' - w' u') / w for u'', so that the state w u' stays bounded."""
    new = {}
    for term in outer_derivatives(root):
        if term.kind == "derivative" and term.value[1] == tops[term.value[0]] > 1:
            slope = derivative(term.value[0], term.value[1] - 1)
            new[term] = (node("prime", weight * slope) - along_x(weight) * slope) / weight
    return with_stand_ins(root, new)


def _depth_below_top(term: Node, tops: Mapping[str, int]) -> float:
    orders = orders_in([without_primes(term, {})])
    return min((tops[name] - order for name, order in orders.items()), default=float("inf"))


def with_one_flux(root: Node, tops: Mapping[str, int]) -> Node:
    """The same formula, with as many of its derivatives as can be under one prime.

    `tops` has the highest derivative of each function. Lower ones are left where they are.
    """
    terms = [
        term
        for term in outer_derivatives(root)
        if term.kind != "derivative" or term.value[1] >= tops[term.value[0]]
    ]
    factors = {term: _Factors.of(v) for term, v in linear_terms(root, terms).items()}
    unknown = [term for term in factors if parts([term], "derivative")]
    if not unknown:
        return root
    lead = min(unknown, key=lambda term: _depth_below_top(term, tops))

    flux = by_parts = ZERO
    merged = []
    for term, (constant, powers) in factors.items():
        powers = powers.copy()
        powers.subtract(factors[lead].powers)
        ratio = _product(powers)
        if not (may_jump(ratio) or parts([ratio], "derivative", "prime")):
            under_prime = primitive(term)
            assert under_prime is not None
            flux += constant * ratio * under_prime
            by_parts += constant * along_x(ratio) * under_prime
            merged.append(term)

    lower_tops = {name: order - 1 for name, order in tops.items()}
    if len(merged) == 1:
        if lead.kind != "prime":
            return root
        inner = with_one_flux(lead.operands[0], lower_tops)
        return with_stand_ins(root, {lead: node("prime", inner)})
    rest = with_stand_ins(root, dict.fromkeys(merged, ZERO))
    whole = node("prime", with_one_flux(flux, lower_tops)) - by_parts
    return _product(factors[lead].powers) * whole + rest
