"""Any form of guess, or an earlier solution, as the spline that a solve starts from."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Inexact

from ...results.solution import Solution, SystemSolution
from ...results.text_solution import TextSolution
from ...runtime.arrays import AnyArray, capacity_for, certainly, table
from ...runtime.functions import check_arguments
from ...runtime.pointwise import at_each
from ...runtime.scalars import Scalars
from ...runtime.trees import assembled
from ...splines.basis import lobatto
from ...splines.network import Spline
from ..adaptive.initial_mesh import Guess

# A constant vector, a function of x, or samples (x, y).
StatedGuess: TypeAlias = AnyArray | Callable[[AnyArray], object] | tuple[AnyArray, AnyArray]

# A function is sampled here, densely toward the ends but never on them, where it may be singular.
SAMPLE_POINTS = np.clip(lobatto(257), 1e-9, 1 - 1e-9)
# A guess gets two first segments for each of its turns, and at least so many in all.
_LEAST_HINTS = 8
# Samples that turn more often than this are noise.
_MOST_HINTS = 512
# Under JAX the turns cannot be counted in time, and it gets so many.
_TRACED_HINTS = 16


class UnsplitGuess(NamedTuple):
    """A `Guess` in the user's kind of number."""

    spline: Spline
    constants: Inexact[AnyArray, " constant"]
    hints: Float[AnyArray, " hint"]
    is_solution: bool = False

    def with_even_hints(self) -> UnsplitGuess:
        """For samples whose own x say nothing of where nodes belong."""
        nodes = self.spline.nodes
        even = nodes.__array_namespace__().linspace(nodes[0], nodes[-1], self.hints.size + 2)
        return self._replace(hints=even[1:-1])

    def split(self, scalars: Scalars, xp: ModuleType) -> Guess:
        def real(array: AnyArray) -> AnyArray:
            return xp.asarray(scalars.split(array), float)

        spline = assembled(
            Spline,
            nodes=xp.asarray(self.spline.nodes, float),
            values=real(self.spline.values),
            modes=real(self.spline.modes),
        )
        return Guess(spline, real(self.constants), xp.asarray(self.hints, float), self.is_solution)


def polyline_guess(
    x: Float[AnyArray, " sample"], y: Inexact[AnyArray, "sample component"], constants: AnyArray
) -> UnsplitGuess:
    """Straight lines between samples, with enough of them as hints to follow its turns."""
    xp = x.__array_namespace__()
    spline = assembled(Spline, nodes=x, values=y, modes=xp.zeros((0, x.size - 1, y.shape[1])))
    if x.size == 2:
        return UnsplitGuess(spline, constants, x[:0])
    signs = xp.sign(y.real[1:] - y.real[:-1])
    turns = (signs[1:] * signs[:-1] < 0).sum(axis=0).max(initial=0)
    count = capacity_for(xp.maximum(2 * turns, _LEAST_HINTS), _TRACED_HINTS)
    count = min(count, _MOST_HINTS, x.size - 1)
    return UnsplitGuess(spline, constants, x[np.arange(1, count) * (x.size - 1) // count])


def sampled_guess(
    ends: Float[AnyArray, " 2"], x: AnyArray, y: AnyArray, constants: AnyArray
) -> UnsplitGuess:
    """From the values y of a function at the x of `SAMPLE_POINTS`."""
    xp = x.__array_namespace__()
    is_finite = xp.isfinite(y).all(axis=1)
    if certainly(~is_finite.all()):
        raise ValueError(
            f"The guess must be finite, but it is not at x = {x[is_finite.argmin()]:.8g}."
        )
    x = xp.concatenate([ends[:1], x[1:-1], ends[1:]])
    return polyline_guess(x, y, constants).with_even_hints()


def stated_guess(
    guess: StatedGuess, constants: AnyArray, ends: Float[AnyArray, " 2"]
) -> UnsplitGuess:
    """On the back end of the ends."""
    xp = ends.__array_namespace__()
    if callable(guess):
        check_arguments("A guess", guess, "x", 1)
        x = ends[0] + (ends[1] - ends[0]) * table(xp, SAMPLE_POINTS)
        return sampled_guess(ends, x, at_each("the guess", guess, x).reshape(x.size, -1), constants)
    if not isinstance(guess, tuple):
        return polyline_guess(ends, xp.stack([guess, guess]), constants)
    x, y = map(xp.asarray, guess)
    # Where the guess stops short of an end, it goes on level.
    if certainly(x[0] > ends[0]):
        x = xp.concatenate([ends[:1], x])
        y = xp.concatenate([y[:1], y])
    if certainly(x[-1] < ends[1]):
        x = xp.concatenate([x, ends[1:]])
        y = xp.concatenate([y, y[-1:]])
    return polyline_guess(x, y, constants)


def from_init(init: object, own: UnsplitGuess, ends: Float[AnyArray, " 2"]) -> UnsplitGuess:
    """The user's `init`, which must match the problem's own guess, or else that guess."""
    if init is None:
        return own
    xp = ends.__array_namespace__()
    if isinstance(init, Solution | Spline):
        spline, constants = _states_and_constants(init)
        _check_components(spline, own)
        if constants is None or constants.shape != own.constants.shape:
            constants = own.constants
        # A solve that failed under a transformation has left NaN.
        constants = xp.where(xp.isfinite(constants), xp.asarray(constants), 0)
        if isinstance(init, SystemSolution):
            hints = init.mesh.coarse_breakpoints
        else:
            hints = spline.nodes[2:-1:2]
        return UnsplitGuess(jax.tree.map(xp.asarray, spline), constants, hints, is_solution=True)
    if not callable(init):
        raise TypeError(f"init must be an earlier solution or a function of x, but it is {init!r}.")
    guess = stated_guess(init, own.constants, ends)
    _check_components(guess.spline, own)
    return guess


def _states_and_constants(earlier: Solution | Spline) -> tuple[Spline, AnyArray | None]:
    if isinstance(earlier, TextSolution):
        return earlier.states, earlier.constants
    if isinstance(earlier, Solution):
        return earlier.network, earlier.unknown
    return earlier, None


def _check_components(spline: Spline, own: UnsplitGuess) -> None:
    components = own.spline.values.shape[1]
    if spline.nodes.ndim != 1 or spline.values.shape[1:] != (components,):
        raise ValueError(
            f"init must be one solution with {components} components, but its values have the "
            f"shape {spline.values.shape}. For a batch, use jax.vmap."
        )
