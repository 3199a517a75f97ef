"""Time in formulas.

A time-dependent text has two more kinds of node:

    rate   the derivative in time of its operand
    when   its first operand, at the time that is its second

Time itself is a parameter, so all that works along x takes it as fixed. `multiplied_out` leaves
neither kind: each leaf then says how often it is differentiated, and at what time it is taken.
"""

from typing import NamedTuple

from .calculus import differentials
from .primes import along_x, with_deltas
from .sides import at
from .thresholds import thresholds
from .tree import ONE, ZERO, Node, derivative, node, parts, rewritten, walk

TIME = node("parameter", value="the time")
UNKNOWN_KINDS = "derivative", "constant"


class TimedUnknown(NamedTuple):
    """An unknown function with so many derivatives in time, at a time that is a formula."""

    name: object
    rates: int = 0
    time: Node = TIME


def sampled_in(leaf: Node) -> TimedUnknown:
    return leaf.value[0] if leaf.kind == "derivative" else leaf.value


def leaf_like(leaf: Node, sampled: TimedUnknown) -> Node:
    """Of the same kind, and of the same order in space."""
    if leaf.kind == "derivative":
        return derivative(sampled, leaf.value[1])
    return node("constant", value=sampled)


def rate(subject: Node) -> Node:
    return node("rate", subject)


def when(subject: Node, time: Node) -> Node:
    return node("when", subject, time)


def outside_of_when(root: Node) -> list[Node]:
    """The parts of a tree that are taken at the present time."""
    found = walk([root], lambda part: part.kind != "when")
    times = [part.operands[1] for part in found if part.kind == "when"]
    return found + [part for time in times for part in outside_of_when(time)]


def varies_in_time(root: Node) -> bool:
    """For a tree as it was read."""
    return any(part is TIME or part.kind in UNKNOWN_KINDS for part in outside_of_when(root))


def reads_time(root: Node) -> bool:
    """The same, for one that is multiplied out."""
    times = [sampled_in(leaf).time for leaf in parts([root], *UNKNOWN_KINDS)]
    return TIME in walk([root]) or any(map(reads_time, times))


def at_time(root: Node, time: Node) -> Node:
    """A tree that is multiplied out, at that time."""

    def rule(part: Node) -> Node | None:
        if part.kind in UNKNOWN_KINDS:
            own = sampled_in(part)
            return leaf_like(part, own._replace(time=at_time(own.time, time)))
        return time if part is TIME else None

    return rewritten([root], rule)[0]


def along_t(root: Node) -> Node:
    """The derivative in time of a tree that is multiplied out."""

    def change(part: Node) -> Node | None:
        if part.kind in UNKNOWN_KINDS:
            own = sampled_in(part)
            return leaf_like(part, own._replace(rates=own.rates + 1)) * along_t(own.time)
        if part.kind == "at":
            subject, point = part.operands
            motion = at(along_x(subject), point, part.value) * along_t(point)
            return at(along_t(subject), point, part.value) + motion
        if part.kind == "integral" and not _has_moving_jump(part.operands[0]):
            return node("integral", along_t(part.operands[0]))
        if part.kind in ("integral", "extreme") and reads_time(part):
            raise ValueError(
                "The rate of an extreme, or of an integral whose integrand has a moving jump, "
                "cannot be found."
            )
        return ONE if part is TIME else None

    return differentials([root], change)[0]


def _has_moving_jump(root: Node) -> bool:
    return any(v.is_jump and reads_time(v.argument) for v in thresholds((root,)))


def multiplied_out(root: Node) -> Node:
    """Without a primed bracket, a `rate` or a `when`, and with each unknown `TimedUnknown`."""

    def rule(part: Node) -> Node | None:
        match part.kind:
            case "derivative":
                return leaf_like(part, TimedUnknown(part.value[0]))
            case "constant":
                return leaf_like(part, TimedUnknown(part.value))
            case "prime":
                # A bracket that holds an unknown function is a flux, and does not jump.
                derive = along_x if parts(part.operands, "derivative") else with_deltas
                return derive(part.operands[0])
            case "rate":
                return along_t(part.operands[0])
            case "when":
                return at_time(*part.operands)
            case "at" | "integral" if part.operands[0] is ZERO:
                return ZERO
        return None

    return rewritten([root], rule)[0]
