"""The numbers, functions and tables that a text is given, on either back end."""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

from ..runtime.arrays import AnyArray, Count, is_jax
from ..runtime.elementwise import elementwise
from ..splines.tables import look_up
from .evaluation import Evaluator
from .operations import OPERATIONS
from .sides import OVER_THE_DOMAIN, SPAN
from .tree import Node, X


class Missing(ValueError):
    """A function that a saved solution does not hold."""


class Given:
    """The values of `parameter` and `call` nodes."""

    def __init__(self, parameters: Mapping[str, Any], xp: ModuleType):
        self.parameters = parameters
        self.xp = xp
        self._functions: dict[Any, Callable[..., AnyArray]] = {}

    def with_numbers(self, numbers: Mapping[str, Any]) -> "Given":
        """With some more parameters. The functions need not be made ready again."""
        other = Given({**self.parameters, **numbers}, self.xp)
        other._functions = self._functions
        return other

    def __call__(self, part: Node, *operands: AnyArray) -> AnyArray:
        if part.kind == "parameter":
            return self.parameters[part.value]
        name, orders = part.value
        if (given := self.parameters.get(name)) is None:
            raise Missing(f"This needs the function {name}, which a saved solution does not hold.")
        if isinstance(given, tuple):
            if len(operands) != 1:
                raise ValueError(f"The table {name} takes one argument, not {len(operands)}.")
            if min(orders, default=0) < 0:
                # A table reads only the real part of its argument.
                return 0 * self.xp.real(operands[0])
            return look_up(self.xp, given[0], given[1], len(orders), operands[0])
        if part.value not in self._functions:
            self._functions[part.value] = elementwise(name, given, orders, self.xp)
        return self._functions[part.value](*operands)


def value_of(
    root: Node,
    x: AnyArray | None,
    given: Given,
    unknown: Callable[[Node, Any, Any], Any] | None = None,
    over_the_domain: Callable[[Node], AnyArray] | None = None,
    side: Count = 0,
) -> AnyArray:
    """A tree without primed brackets, at x, or in the limit from one side of it.

    `unknown` gives a derivative or a constant at any x and side. `over_the_domain` gives an
    integral or an extreme.
    """
    xp = given.xp

    def lookup(part: Node, *operands: AnyArray) -> AnyArray | None:
        if part.kind == "at":
            subject, point = part.operands
            place = xp.asarray(value_of(point, x, given, unknown, over_the_domain)).real
            return value_of(subject, place, given, unknown, over_the_domain, part.value)
        if part.kind in OVER_THE_DOMAIN and over_the_domain:
            return over_the_domain(part)
        if part.kind in ("derivative", "constant") and unknown:
            return unknown(part, x, side)
        if part is X:
            return (
                OPERATIONS["beside"].apply(xp, x, side, given(SPAN)) if is_jax(side) or side else x
            )
        return given(part, *operands)

    return _evaluator(root)(xp, lookup)[0]


@functools.lru_cache(1024)
def _evaluator(root: Node) -> Evaluator:
    return Evaluator([root], closed=("at", *OVER_THE_DOMAIN))
