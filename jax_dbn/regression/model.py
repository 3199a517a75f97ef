"""The kind of curve and of noise that a fit was asked for."""

import dataclasses
from typing import Any

import numpy as np

from ..runtime.arguments import as_count
from ..runtime.words import suggest

MAX_DEGREE = 5
NOISES = ("correlated", "outliers")
# Each shape's derivative, and the sign that it must have.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
# With fixed breakpoints there is no search, but the final solve is dense.
MAX_COEFFICIENTS = 2000


@dataclasses.dataclass(frozen=True)
class RegressionModel:
    """The arguments of `fit` of the same names.

    Attributes:
        covariates: The name of each coefficient.
        categories: The name of each covariate of words, with its words. The first is the baseline.
    """

    degree: int = 1
    noise: str | None = None
    log: bool = False
    jumps: bool = False
    shape: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    categories: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @property
    def piece_degree(self) -> int:
        """A flat piece is held as a straight one, whose slope is fixed at 0."""
        return max(self.degree, 1)

    @property
    def extras(self) -> list[str]:
        """The arguments in use that need known data."""
        return [name for name in ("noise", "jumps", "shape", "covariates") if getattr(self, name)]


def _read_shape(shape: Any, degree: int, jumps: bool) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(shape)) if isinstance(shape, list | tuple) else (shape,)
    for name in names:
        if not isinstance(name, str) or name not in SHAPES:
            raise ValueError(f"There is no shape {name!r}. {suggest(str(name), SHAPES)}")
        if jumps and SHAPES[name][0] == 2:
            raise ValueError(f"shape='{name}' does not combine with jumps: no jump is {name}.")
    if len({SHAPES[name][0] for name in names}) < len(names):
        raise ValueError(f"The shapes {' and '.join(names)} contradict each other.")
    if names and degree > 2:
        raise ValueError(f"shape needs a degree of at most 2, but degree is {degree}.")
    return names


def read_model(
    degree: Any, noise: Any, log: Any, jumps: Any, shape: Any, covariates: tuple[str, ...]
) -> RegressionModel:
    for name, value in (("log", log), ("jumps", jumps)):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, but it is {value!r}.")
    if not jumps and isinstance(degree, int) and degree == 0:
        raise ValueError(
            "degree must be at least 1, or 0 with jumps=True: flat pieces cannot meet."
        )
    degree = as_count("degree", degree, 0, MAX_DEGREE)
    if noise is not None and noise not in NOISES:
        raise ValueError(f'noise must be "correlated", "outliers" or None, but it is {noise!r}.')
    shape = () if shape is None else _read_shape(shape, degree, jumps)
    return RegressionModel(degree, noise, bool(log), bool(jumps), shape, covariates)
