"""Covariates: further linear terms, of numbers or of words.

A column of words becomes one indicator column for each word but the first in sorted order, which
is the baseline (treatment coding). Until the rows to use are known, a word is held as its index.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..runtime.arrays import AnyArray, namespace
from ..runtime.trees import is_traced
from ..runtime.words import first_few
from .data import Data, as_column, as_floats
from .dates import is_gap
from .model import MAX_COEFFICIENTS, RegressionModel

# A covariate is collinear if the others leave less than this part of it unexplained.
_COLLINEAR = 1e-6
_WORDS_SHOWN = 10


@dataclasses.dataclass(frozen=True)
class Covariate:
    """A column's `values`. If it has `words`, the values are their indices, and NaN at a gap."""

    values: AnyArray
    words: tuple[str, ...] = ()


def _indicator_name(name: str, word: str) -> str:
    return f"{name}={word}"


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _as_words(name: str, values: Any) -> Covariate | None:
    """The column as words, or `None` if it holds something else."""
    if is_traced(values) or (array := np.asarray(values)).dtype.kind not in "OUT":
        return None
    entries = [None if is_gap(entry) or entry == "" else entry for entry in array.ravel().tolist()]
    known = {entry for entry in entries if entry is not None}
    if array.ndim > 1 or not known or not all(isinstance(entry, str) for entry in known):
        return None
    words = sorted(known)
    others = [word for word in words if not _is_number(word)]
    if not others and array.dtype.kind == "O":
        return None
    if others and 2 * len(others) < len(words) - _WORDS_SHOWN:
        raise TypeError(
            f"The covariate '{name}' holds numbers as text, and also {others[0]!r}. Convert it to "
            "numbers, with NaN where one is missing."
        )
    index_of = {word: index for index, word in enumerate(words)}
    return Covariate(np.array([index_of.get(entry, np.nan) for entry in entries]), tuple(words))


def _by_name(covariates: Any) -> dict[str, Any]:
    """The columns of an array, a data frame or a mapping, as they are."""
    if isinstance(covariates, Mapping) or hasattr(covariates, "columns"):
        return {str(name): covariates[name] for name in getattr(covariates, "columns", covariates)}
    has_words = not is_traced(covariates) and np.asarray(covariates).dtype.kind in "OUT"
    array = np.asarray(covariates) if has_words else as_floats("covariates", covariates)
    if array.ndim > 2:
        raise ValueError(
            f"covariates must have one row for each x, but its shape is {array.shape}."
        )
    if array.ndim < 2:
        return {str(getattr(covariates, "name", None) or "covariate 1"): array.reshape(-1)}
    return {f"covariate {index + 1}": column for index, column in enumerate(array.T)}


def read_covariates(covariates: Any) -> dict[str, Covariate]:
    columns = {} if covariates is None else _by_name(covariates)
    return {
        name: _as_words(name, column) or Covariate(as_column(f"The covariate '{name}'", column))
        for name, column in columns.items()
    }


def with_indicators(
    data: Data, model: RegressionModel, given: dict[str, Covariate]
) -> tuple[Data, RegressionModel]:
    """The data and the model, with indicators in place of each column of words' indices."""
    if data.covariates is None or not any(covariate.words for covariate in given.values()):
        return data, model
    names = []
    columns = []
    categories = []
    for (name, covariate), column in zip(given.items(), data.covariates.T, strict=True):
        if not covariate.words:
            names.append(name)
            columns.append(column)
            continue
        used = np.unique(column).astype(int)
        words = tuple(covariate.words[index] for index in used)
        _check_words(name, words, data.x.size)
        names += [_indicator_name(name, word) for word in words[1:]]
        columns += [column == index for index in used[1:]]
        categories.append((name, words))
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"Two covariates would be named '{name}'. Rename one of the columns.")
    return (
        dataclasses.replace(data, covariates=np.stack(columns, axis=1, dtype=float)),
        dataclasses.replace(model, covariates=tuple(names), categories=tuple(categories)),
    )


def _check_words(name: str, words: tuple[str, ...], rows: int) -> None:
    if len(words) == 1:
        raise ValueError(f"'{name}' is '{words[0]}' in every row, so it has no effect to find.")
    if len(words) > min(rows - 2, MAX_COEFFICIENTS):
        raise ValueError(
            f"'{name}' has {len(words):,} different words in {rows:,} rows, which is too many to "
            "give each a coefficient. Leave it out of the covariates."
        )


def _indicators(name: str, covariate: Covariate, words: tuple[str, ...]) -> dict[str, AnyArray]:
    """New rows' indicator columns, for a fit that knows these words."""
    for word in (word for word in covariate.words if word not in words):
        raise ValueError(
            f"The fit has no '{word}' in '{name}'. Its words are {first_few(words, _WORDS_SHOWN)}."
        )
    index_of = {word: index for index, word in enumerate(covariate.words)}
    indices = covariate.values
    return {
        _indicator_name(name, word): np.where(np.isnan(indices), np.nan, indices == index)
        for word, index in ((word, index_of.get(word, -1)) for word in words[1:])
    }


def _names_given(model: RegressionModel) -> list[str]:
    """The names of the columns that were passed to `fit`."""
    sources = {
        _indicator_name(name, word): name for name, words in model.categories for word in words[1:]
    }
    return list(dict.fromkeys(sources.get(name, name) for name in model.covariates))


def _is_labelled(covariates: Any) -> bool:
    return hasattr(covariates, "keys") or hasattr(covariates, "columns")


def _matched(covariates: Any, names: list[str]) -> dict[str, Any]:
    """The columns for these names: by name where both have the same ones, or else in order."""
    columns = _by_name(covariates)
    if names and set(names) <= set(columns):
        return {name: columns[name] for name in names}
    labelled = _is_labelled(covariates)
    unnamed = not labelled or np.ndim(covariates) == 1 or names[:1] == ["covariate 1"]
    if not (unnamed and len(columns) == len(names)):
        raise ValueError(f"The fit's covariates are {names}, but these are {list(columns)}.")
    return dict(zip(names, columns.values(), strict=True))


def covariate_rows(covariates: Any, model: RegressionModel) -> AnyArray | None:
    """New rows of a fit's covariates. An array of numbers has a column for each coefficient."""
    if covariates is None:
        return None
    labelled = _is_labelled(covariates)
    numeric = not labelled and (
        is_traced(covariates) or np.asarray(covariates).dtype.kind in "biuf"
    )
    names = list(model.covariates) if numeric else _names_given(model)
    if len(names) > 1 and not labelled and np.shape(covariates) == (len(names),):
        covariates = dict(zip(names, covariates, strict=True))
    categories = {} if numeric else dict(model.categories)
    columns: dict[str, AnyArray] = {}
    for name, column in _matched(covariates, names).items():
        if name in categories:
            words = _as_words(name, np.atleast_1d(column))
            if words is None:
                known = first_few(categories[name], _WORDS_SHOWN)
                raise TypeError(f"The covariate '{name}' must hold words, such as {known}.")
            columns |= _indicators(name, words, categories[name])
        else:
            numbers = as_floats(f"The covariate '{name}'", column)
            columns[name] = as_column(
                f"The covariate '{name}'", numbers if numbers.ndim else numbers[None]
            )
    xp = namespace(columns)
    stacked = xp.stack(xp.broadcast_arrays(*columns.values()), axis=-1)
    return stacked[0] if len(stacked) == 1 else stacked


def check_covariates(data: Data, model: RegressionModel) -> None:
    """Refuse a covariate that the curve, or the covariates before it, can imitate."""
    if data.covariates is None:
        return
    for index in np.flatnonzero(np.ptp(data.covariates, axis=0) == 0):
        name = model.covariates[index]
        raise ValueError(f"'{name}' is constant, so it is collinear with the fit's own level.")
    columns = data.covariates - data.covariates.mean(axis=0)
    columns /= np.abs(columns).max(axis=0)
    columns /= np.linalg.norm(columns, axis=0)
    powers = min(model.degree + 1, np.unique(data.x).size)
    curve = np.linalg.qr(np.vander((data.x - data.x.mean()) / np.ptp(data.x), powers))[0]
    rests = columns - curve @ (curve.T @ columns)
    # Each entry of this diagonal is what the columns before it leave of a column.
    left_by_all = np.abs(np.diag(np.linalg.qr(rests, mode="r")))
    for index in np.flatnonzero(left_by_all < _COLLINEAR):
        by_x_alone = np.linalg.norm(rests[:, index]) < _COLLINEAR
        what = "x" if by_x_alone else "x and the covariates before it"
        raise ValueError(
            f"'{model.covariates[index]}' is collinear with {what}, so their effects cannot be "
            "told apart. Leave it out of the covariates."
        )
