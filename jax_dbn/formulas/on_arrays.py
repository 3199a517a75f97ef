"""Trees as one vector function of (x, y, constants), with an exact Jacobian."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import AnyArray, Flag
from ..runtime.pointwise import Pointwise, Traced
from ..runtime.scalars import Scalars
from .calculus import differentials
from .evaluation import Evaluator
from .given import Given
from .tree import ZERO, Node, X, number

_CLOSED = ("value",)


@functools.lru_cache(256)
def _evaluator(roots: tuple[Node, ...]) -> Evaluator:
    return Evaluator(roots, _CLOSED)


@functools.lru_cache(256)
def _with_derivatives(
    roots: tuple[Node, ...], seeds: tuple[tuple[Node, complex], ...]
) -> tuple[Evaluator, list[tuple[int, int]]]:
    """The roots and then their derivatives that are not zero, with the row and the seed of each."""
    is_complex = any(seed.imag for _, seed in seeds)
    entries = {
        (row, column): entry
        for column, (leaf, seed) in enumerate(seeds)
        for row, entry in enumerate(differentials(roots, {leaf: number(seed)}.get, is_complex))
        if entry is not ZERO
    }
    return Evaluator([*roots, *entries.values()], _CLOSED), list(entries)


@dataclasses.dataclass(frozen=True)
class Formulas:
    """`columns` has the index in (y, constants) of each part of each leaf."""

    roots: tuple[Node, ...]
    columns: Mapping[Node, tuple[int, ...]]
    given: Given
    scalars: Scalars

    @property
    def ignores_x(self) -> bool:
        return all(part is not X for part, _, _ in _evaluator(self.roots).steps)

    def _run(
        self, evaluator: Evaluator, x: AnyArray, y: AnyArray, constants: AnyArray
    ) -> list[Any]:
        z = [*y, *constants]

        def lookup(part: Node, *operands: AnyArray) -> AnyArray:
            if (columns := self.columns.get(part)) is None:
                return x if part is X else self.given(part, *operands)
            return self.scalars.number([z[column] for column in columns])

        return evaluator(self.given.xp, lookup)

    def at_point(self, x: AnyArray, y: AnyArray, constants: AnyArray) -> list[Any]:
        return self.scalars.split_rows(self._run(_evaluator(self.roots), x, y, constants))

    def values(self, x: AnyArray, y: AnyArray, constants: AnyArray) -> AnyArray:
        return _stacked(self.at_point(x, y, constants), x.size)

    def linearised(
        self,
        x: AnyArray,
        y: AnyArray,
        constants: AnyArray,
        scales: AnyArray | None = None,
        accurate: Flag = np.False_,
    ) -> tuple[AnyArray, AnyArray]:
        seeds = tuple((leaf, unit) for leaf in self.columns for unit in self.scalars.units)
        columns = [column for own in self.columns.values() for column in own]
        count = len(self.roots)
        evaluator, nonzero = _with_derivatives(self.roots, seeds)
        found = self._run(evaluator, x, y, constants)
        jacobian = np.zeros((self.scalars.parts, count, len(y) + len(constants), x.size))
        for (row, seed), entry in zip(nonzero, found[count:], strict=True):
            for rows, part in zip(jacobian, self.scalars.split_rows([entry]), strict=True):
                rows[row, columns[seed]] += part
        # Where sqrt(max(u, 0)) and its like are switched off, the chain rule gives 0 · inf.
        jacobian[~np.isfinite(jacobian)] = 0
        values = _stacked(self.scalars.split_rows(found[:count]), x.size)
        return values, jacobian.reshape(-1, *jacobian.shape[2:])

    def like(self, name: str, x: AnyArray, y: AnyArray, constants: AnyArray) -> Pointwise:
        """For its back end, and points like this. JAX differentiates by itself."""
        if self.given.xp is np:
            return self
        used = [part for part, _, _ in _evaluator(self.roots).steps]
        names = [part.value for part in used if part.kind == "parameter"]
        names += [part.value[0] for part in used if part.kind == "call"]
        numbers = {name: self.given.parameters[name] for name in names}
        if any(map(callable, numbers.values())):
            return Traced.of(name, self.at_point, x, y, constants)
        jitted = _jitted(self.roots, tuple(self.columns.items()), self.scalars)
        reads_x = not self.ignores_x
        return Traced.of(
            name, lambda x, *z: jitted(numbers, x if reads_x else None, *z), x, y, constants
        )


@functools.lru_cache(256)
def _jitted(
    roots: tuple[Node, ...], columns: tuple[tuple[Node, tuple[int, ...]], ...], scalars: Scalars
) -> Callable[..., AnyArray]:
    """Formulas that call no function cannot change, so they need be traced only once."""

    @functools.partial(jax.jit, inline=True)
    def at_point(numbers: dict[str, Any], *point: AnyArray) -> AnyArray:
        formulas = Formulas(roots, dict(columns), Given(numbers, jnp), scalars)
        return jnp.asarray(formulas.at_point(*point), float)

    return at_point


def _stacked(rows: list[Any], points: int) -> np.ndarray:
    stack = np.empty((len(rows), points))
    for index, row in enumerate(rows):
        stack[index] = row
    return stack
