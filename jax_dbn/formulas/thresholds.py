"""Where a formula switches from one smooth piece to another, for equations and queries alike.

Every such switch is of one form: an argument passes a level. `x < a` switches where x - a passes
0, `floor(k*x)` where k x passes a whole number, and a table where its argument passes a row.
`stated_places` solves for the place where algebra can, and `crossings` finds it where it cannot.
"""

import enum
import functools
from typing import NamedTuple

from .calculus import partial
from .sides import free_parts, is_free
from .tree import ONE, ZERO, Node, X, number, parts, substituted, walk

_COMPARISONS = "less", "less_equal", "greater", "greater_equal"
_UNKNOWN_FUNCTIONS = "derivative", "prime", "at", "integral", "extreme", "root"
# Each abs in an argument doubles the cases that are solved for.
_MOST_FOLDS = 3


class Levels(enum.Enum):
    """The values of its argument at which an operation switches."""

    ZERO = enum.auto()
    WHOLE_NUMBERS = enum.auto()
    # Those of the table that is called. A function that is called shows none.
    ROWS = enum.auto()


class Threshold(NamedTuple):
    """The operation `switch` jumps, or only has a kink, where `argument` passes a level."""

    switch: Node
    argument: Node
    levels: Levels
    is_jump: bool

    @property
    def follows_solution(self) -> bool:
        """Whether its place depends on an unknown function."""
        return bool(parts([self.argument], *_UNKNOWN_FUNCTIONS))


def _of_operation(part: Node) -> list[Threshold]:
    match part.kind, part.operands:
        case kind, (a, b) if kind in _COMPARISONS:
            return [Threshold(part, a - b, Levels.ZERO, True)]
        case "sign" | "heaviside", (a,):
            return [Threshold(part, a, Levels.ZERO, True)]
        case "floor" | "ceil", (a,):
            return [Threshold(part, a, Levels.WHOLE_NUMBERS, True)]
        case "mod", (a, b):
            return [Threshold(part, a / b, Levels.WHOLE_NUMBERS, True)]
        case "abs" | "relu", (a,):
            return [Threshold(part, a, Levels.ZERO, False)]
        case "min" | "minimum" | "max" | "maximum" | "clip", (a, *bounds):
            return [Threshold(part, a - bound, Levels.ZERO, False) for bound in bounds]
        case "call", (a,):
            _, orders = part.value
            return [Threshold(part, a, Levels.ROWS, bool(orders))]
    return []


def varies(root: Node) -> bool:
    """Whether a tree changes along the domain."""
    return bool(free_parts(root))


@functools.lru_cache(256)
def thresholds(roots: tuple[Node, ...]) -> list[Threshold]:
    """All that the trees may pass along the domain, outside their point values and integrals."""
    found = (threshold for part in walk(roots, is_free) for threshold in _of_operation(part))
    return [threshold for threshold in found if varies(threshold.argument)]


def slope_of_line(argument: Node) -> Node | None:
    """The slope of a tree that is a straight line in x, and `None` for any other."""
    if parts([argument], *_UNKNOWN_FUNCTIONS) or thresholds((argument,)):
        return None
    slope = partial(argument, X)
    return None if slope is ZERO or varies(slope) else slope


def zero_of_line(argument: Node, slope: Node) -> Node:
    """Where it vanishes. For x - a and a - x that is the very tree a."""
    at_zero = substituted(argument, {X: ZERO})
    if slope is number(-1.0):
        return at_zero
    opposite = at_zero.operands[0] if at_zero.kind == "negative" else -at_zero
    return opposite if slope is ONE else opposite / slope


def _zeros(argument: Node) -> list[Node] | None:
    """Those of a straight line, for either sign of each abs in it."""
    folds = [part for part in parts([argument], "abs") if varies(part)]
    if not folds:
        slope = slope_of_line(argument)
        return None if slope is None else [zero_of_line(argument, slope)]
    if len(folds) > _MOST_FOLDS:
        return None
    (inner,) = folds[0].operands
    plus, minus = (_zeros(substituted(argument, {folds[0]: case})) for case in (inner, -inner))
    return None if plus is None or minus is None else plus + minus


@functools.lru_cache(1024)
def stated_places(threshold: Threshold) -> list[Node] | None:
    """Formulas in the given and unknown numbers that include all its places, if there are such."""
    if threshold.levels is not Levels.ZERO:
        return None
    places = _zeros(threshold.argument)
    return None if places is None else list(dict.fromkeys(places))
