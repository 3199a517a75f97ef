"""What a traced function computes, apart from its numbers.

Two programs are equal if they have the same primitives, wiring and types. The constants and
literals of a jaxpr are no part of its program: they travel beside it, as arguments.
"""

import contextlib
import uuid
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, DebugInfo, Jaxpr, Literal, Var

from .control import per_device, switch

# Numbers inside these primitives are taken out too. Inside loops and rules they count by value.
_OPENED = {"jit": "jaxpr", "cond": "branches"}
_RULES = {"custom_jvp_call", "custom_vjp_call"}
# A rule may call functions that have rules of their own, but not without end.
_DEEPEST_RULE = 6
_UNNAMED = DebugInfo("jax_dbn", "a function of the user's", None, None)
_PLAIN = {int, str, bool, type(None)}


class _Instruction(NamedTuple):
    """One primitive. A slot counts the variables, or as ~slot the numbers.

    Attributes:
        parts: The programs inside an opened primitive, each with the index of its first number.
    """

    equation: Any
    slots: tuple[int, ...]
    parts: tuple[tuple["Program", int], ...]


class Program:
    """A jaxpr with its numbers taken out. It compares by what it computes."""

    def __init__(
        self, inputs: int, steps: list[_Instruction], outputs: tuple[int, ...], key: Hashable
    ):
        self._inputs = inputs
        self._steps = steps
        self.outputs = outputs
        self._key = key
        self._hash = hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._hash == other._hash and self._key == other._key

    def __repr__(self) -> str:
        return f"Program{self._key!r}"

    def reads(self, argument: int) -> bool:
        """Whether the argument of that number is used at all."""
        return argument in self.outputs or any(argument in step.slots for step in self._steps)

    def wiring(self) -> Iterator[tuple[Any, tuple[int, ...], range]]:
        """Each equation, with the slots that it reads and those that it fills."""
        filled = range(self._inputs)
        for step in self._steps:
            filled = range(filled.stop, filled.stop + len(step.equation.outvars))
            yield step.equation, step.slots, filled

    def searched(self) -> list[int]:
        """The length of each array that `jnp.searchsorted` looks through, as `jnp.interp` does."""
        lengths = []
        for step in self._steps:
            if _is_search(step.equation):
                lengths.append(step.equation.invars[0].aval.size)
            elif step.equation.primitive.name == "jit":
                lengths += step.parts[0][0].searched()
        return lengths

    def run(
        self, numbers: Sequence[Any], arguments: Sequence[Any], searches: list[Any] | None = None
    ) -> list[Any]:
        """To `searches` it adds each array that is `searched`, with what is sought in it."""
        values = list(arguments)

        def at(slots: tuple[int, ...]) -> list[Any]:
            return [values[slot] if slot >= 0 else numbers[~slot] for slot in slots]

        for step in self._steps:
            operands = per_device(at(step.slots))
            if searches is not None and _is_search(step.equation):
                searches.append(operands)
            values += _run(step, numbers, operands, searches)
        return at(self.outputs)


def _is_search(equation: Any) -> bool:
    """For one number."""
    if equation.primitive.name != "jit" or equation.params["name"] != "searchsorted":
        return False
    return [operand.aval.ndim for operand in equation.invars] == [1, 0]


def _run(
    step: _Instruction, numbers: Sequence[Any], operands: list[Any], searches: list[Any] | None
) -> list[Any]:
    def part(program: Program, first: int, operands: list[Any]) -> Callable[[], list[Any]]:
        return lambda: program.run(numbers[first:], operands)

    match step.equation.primitive.name:
        case "jit":
            program, first = step.parts[0]
            return program.run(numbers[first:], operands, searches)
        case "cond":
            return switch(operands[0], *(part(*branch, operands[1:]) for branch in step.parts))
        case "pvary":
            # Every operand already differs between devices.
            return operands
    return _alone(step.equation)(*operands)


def _alone(equation: Any) -> Callable[..., list[Any]]:
    """One equation of a jaxpr, as a function of all its operands."""
    inputs = [Var(operand.aval) for operand in equation.invars]
    outputs = [Var(result.aval) for result in equation.outvars]
    only = equation.replace(invars=inputs, outvars=outputs)
    jaxpr = Jaxpr([], inputs, outputs, [only], equation.effects, _UNNAMED)
    return lambda *operands: jax.core.eval_jaxpr(jaxpr, [], *operands)


def _by_value(value: Any, rules: tuple[Hashable, ...]) -> Hashable:
    """A key for a primitive's parameter. Floats go by their bytes, as NaN differs from itself."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, tuple | list):
        return tuple([_by_value(item, rules) for item in value])
    if isinstance(value, ClosedJaxpr | Jaxpr):
        program, numbers = _read(value, rules)
        return program, _by_value(numbers, rules)
    if isinstance(value, float | complex) or hasattr(value, "__array__"):
        with contextlib.suppress(TypeError):
            array = np.asarray(value)
            return array.dtype.str, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        # What cannot be compared is never taken for something seen before.
        return uuid.uuid4()
    return value


def _rule_key(equation: Any, rules: tuple[Hashable, ...]) -> Hashable:
    """A function with a derivative rule of its own. Only running the rule tells what it reads.

    `rules` are the functions whose rules led here. A rule usually calls its own function.
    """
    function = _by_value(equation.params["call_jaxpr"], rules)
    if function in rules:
        return function
    call = _alone(equation)
    fixed = equation.params["num_consts"]

    def derivative(*operands: Any) -> Any:
        def varied(*free: Any) -> Any:
            return call(*operands[:fixed], *free)

        if equation.primitive.name == "custom_vjp_call":
            value, backward = jax.vjp(varied, *operands[fixed:])
            return value, backward(_directions(value))
        return jax.jvp(varied, operands[fixed:], tuple(_directions(operands[fixed:])))

    if len(rules) < _DEEPEST_RULE:
        # A rule that cannot be run is no fault until a derivative needs it.
        with contextlib.suppress(Exception):
            traced = jax.make_jaxpr(derivative)(*(operand.aval for operand in equation.invars))
            return function, _by_value(traced, (*rules, function))
    return uuid.uuid4()


def _directions(values: Sequence[Any]) -> list[Any]:
    """Tangents for those values. Any will do, and whole numbers have none."""
    real = (jax.dtypes.issubdtype(value.dtype, np.inexact) for value in values)
    pairs = zip(values, real, strict=True)
    return [value if has else np.zeros(value.shape, jax.dtypes.float0) for value, has in pairs]


# JAX reuses the jaxprs of its own jitted functions, and a jaxpr never changes.
_nested: weakref.WeakKeyDictionary[Any, tuple[Program, list[Any]]] = weakref.WeakKeyDictionary()


def _read_nested(jaxpr: Any, rules: tuple[Hashable, ...]) -> tuple[Program, list[Any]]:
    if rules:
        return _read(jaxpr, rules)
    if jaxpr not in _nested:
        _nested[jaxpr] = _read(jaxpr, rules)
    return _nested[jaxpr]


def _read(closed: Any, rules: tuple[Hashable, ...]) -> tuple[Program, list[Any]]:
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers = list(getattr(closed, "consts", ()))
    slots = {variable: ~index for index, variable in enumerate(jaxpr.constvars)}
    slots |= {variable: index for index, variable in enumerate(jaxpr.invars)}
    count = len(jaxpr.invars)
    steps = []
    key: list[Hashable] = [_type(variable) for variable in slots]

    def slot(operand: Any) -> int:
        if not isinstance(operand, Literal):
            return slots[operand]
        kind: Any = operand.aval
        numbers.append(np.asarray(operand.val, kind.dtype))
        key.append(_type(operand))
        return -len(numbers)

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        parameters = equation.params
        parts = []
        inputs = tuple(map(slot, equation.invars))
        if name in _OPENED:
            inner = parameters[_OPENED[name]]
            for part in inner if isinstance(inner, tuple) else (inner,):
                program, own = _read_nested(part, rules)
                parts.append((program, len(numbers)))
                numbers += own
            details: Hashable = tuple(parts)
        elif name in _RULES:
            details = _rule_key(equation, rules)
        else:
            details = tuple([_by_value(value, rules) for value in parameters.values()])
        key.append((name, inputs, details))
        steps.append(_Instruction(equation, inputs, tuple(parts)))
        for result in equation.outvars:
            slots[result] = count
            count = count + 1
    outputs = tuple(map(slot, jaxpr.outvars))
    return Program(len(jaxpr.invars), steps, outputs, (*key, outputs)), numbers


def _type(variable: Any) -> Hashable:
    kind = variable.aval
    return kind.shape, kind.dtype


def separate(jaxpr: Any) -> tuple[Program, list[Any]]:
    """A closed jaxpr's program, and the numbers that it is run with."""
    return _read(jaxpr, ())


def fingerprint(jaxpr: Any) -> Hashable:
    """A key for what a closed jaxpr computes, with its numbers."""
    return _by_value(jaxpr, ())
