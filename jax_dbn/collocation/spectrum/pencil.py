"""The collocation equations as a polynomial in the eigenvalue, with sparse matrices."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...formulas.calculus import partial
from ...formulas.evaluation import Evaluator
from ...formulas.given import Given
from ...formulas.statements import derivative
from ...formulas.tree import ZERO, Node, X, node, number, substituted
from ...problems.equations import Equations
from ..curve import scheme
from ..text.layout import Layout
from ..text.posing import formulas_of

DEGREE, _HIGHEST_POWER = 8, 4


class _Coefficients(NamedTuple):
    """Linear rows: the entries that are not zero, each with its power, its row and its leaf."""

    entries: Evaluator
    places: list[tuple[int, int, Node]]

    @classmethod
    def of(cls, rows: list[Node], leaves: list[Node], eigenvalue: Node) -> "_Coefficients":
        found = {}
        for index, row in enumerate(rows):
            for leaf in leaves:
                entry, power = partial(row, leaf), 0
                while entry is not ZERO:
                    if power > _HIGHEST_POWER:
                        raise ValueError(
                            f"{eigenvalue.value} must enter as a polynomial of degree at most "
                            f"{_HIGHEST_POWER}. If it divides, take its inverse as the unknown. "
                            "Otherwise use solve, with one more condition."
                        )
                    if (term := substituted(entry, {eigenvalue: ZERO})) is not ZERO:
                        found[power, index, leaf] = term / number(math.factorial(power))
                    entry, power = partial(entry, eigenvalue), power + 1
        return cls(Evaluator(found.values()), list(found))

    def at(self, x: Any, given: Given) -> list[Any]:
        return self.entries(np, lambda part, *operands: x if part is X else given(part, *operands))


class Pencil:
    """The equations are kept implicit, since the eigenvalue may multiply a highest derivative."""

    def __init__(self, problem: Equations, layout: Layout):
        model, conditions = problem.model, formulas_of(problem, layout, False, np)[1]
        self.states, self.given, self.columns = model.states, conditions.given, conditions.columns
        self.slopes = [node("slope", value=index) for index in range(len(model.states))]
        rows, tops = [], {}
        for state, slope, stated in zip(model.states, self.slopes, model.slopes, strict=True):
            if (higher := derivative(state.value[0], state.value[1] + 1)) in model.reduction.tops:
                tops[higher] = slope
            else:
                rows.append(slope - stated)
        rows += [substituted(row, tops) for row in model.reduction.rows]
        (eigenvalue,), ends = model.constants, [v for v in self.columns if v.kind == "value"]
        self.inner = _Coefficients.of(rows, self.states + self.slopes, eigenvalue)
        self.outer = _Coefficients.of(list(conditions.roots), ends, eigenvalue)
        self.power = max(power for power, _, _ in self.inner.places + self.outer.places)
        if not self.power:
            raise ValueError(f"The eigenvalue {eigenvalue.value} is in no term of the problem.")

    def entries(self, coefficients: _Coefficients, x: Any) -> list[Any]:
        values = coefficients.at(x, self.given)
        for value in values:
            if not np.all(finite := np.isfinite(value)):
                place = np.broadcast_to(x, np.shape(value + x)).ravel()[np.argmin(finite)]
                raise ValueError(f"A coefficient is not finite at x = {place:.8g}.")
        return values

    def matrices(
        self, nodes: np.ndarray, places: np.ndarray, scales: np.ndarray, unit: float
    ) -> list[Any]:
        """One for each power of the eigenvalue over `unit`.

        The columns are each segment's numbers in a `Curve`, over `scales`, then the last values.
        """
        m, n, tables = len(self.states), nodes.size - 1, scheme(DEGREE, np)
        widths, size = np.diff(nodes)[:, None, None], m * (n * DEGREE + 1)
        # The shapes of the left value, the modes, and the right value.
        values = np.vstack([1 - tables.t, tables.values[1:], tables.t]).T
        slopes = np.vstack([-tables.slopes[0], tables.slopes[1:], tables.slopes[0]]).T / widths
        index = np.arange(n * m * DEGREE).reshape(n, m, DEGREE)
        at_nodes = np.vstack([index[..., 0], size - m + np.arange(m)])
        columns = np.dstack([index, at_nodes[1:]])
        parts: list[list] = [[] for _ in range(self.power + 1)]
        x = nodes[:-1, None, None] + widths * tables.t[:, None]
        for (power, row, leaf), entry in zip(
            self.inner.places, self.entries(self.inner, x), strict=True
        ):
            j, shapes = (
                (leaf.value, slopes) if leaf.kind == "slope" else (self.states.index(leaf), values)
            )
            block = entry * shapes * scales[j] * unit**power
            parts[power].append(
                np.broadcast_arrays(block, index[:, row, :, None], columns[:, None, j])
            )
        found, held = self.entries(self.outer, nodes[-1] - nodes[0]), nodes.searchsorted(places)
        for (power, row, leaf), entry in zip(self.outer.places, found, strict=True):
            slot, j = divmod(self.columns[leaf][0], m)
            parts[power].append(
                (entry * scales[j] * unit**power, size - m + row, at_nodes[held[slot], j])
            )

        def assembled(blocks: list[Any]) -> Any:
            data, i, j = (
                np.concatenate([np.ravel(v) for v in column])
                for column in zip(*blocks, (0.0, 0, 0), strict=True)
            )
            return sparse.csr_array((data, (i, j)), shape=(size, size))

        matrices = list(map(assembled, parts))
        largest = sum(map(abs, matrices[1:]), abs(matrices[0])).max(axis=1).toarray().ravel()
        weights = sparse.diags_array(1 / np.where(largest > 0, largest, 1))
        return [(weights @ matrix).tocsc() for matrix in matrices]

    def as_numbers(self, vectors: np.ndarray) -> np.ndarray:
        """Columns of a solution, as modes × components × nodes × degree, still over the scales."""
        m, count = len(self.states), vectors.shape[1]
        numbers = np.zeros((count, m, len(vectors) // (m * DEGREE) + 1, DEGREE), vectors.dtype)
        numbers[:, :, :-1] = vectors[:-m].reshape(-1, m, DEGREE, count).transpose(3, 1, 0, 2)
        numbers[:, :, -1, 0] = vectors[-m:].T
        return numbers
