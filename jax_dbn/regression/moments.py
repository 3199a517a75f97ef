"""The sums over the rows that make up the normal equations."""

import numpy as np

from ..runtime.arrays import AnyArray, Scalar, sum_by
from ..runtime.trees import without_derivatives
from ..splines.basis import shapes
from .data import Data
from .model import RegressionModel

# So many numbers of a design matrix are held at once.
_BLOCK = 2**18


def block_diagonal(blocks: AnyArray) -> AnyArray:
    xp = blocks.__array_namespace__()
    count, width, _ = blocks.shape
    matrix = blocks[:, :, None] * xp.eye(count, dtype=blocks.dtype)[:, None, :, None]
    return matrix.reshape(count * width, -1)


def segment_of(nodes: AnyArray, x: AnyArray, jumps: bool) -> AnyArray:
    """A row on a jump starts the new segment. One on a kink counts to the segment on its left."""
    nodes, x = without_derivatives((nodes, x))
    if nodes.ndim > 1:
        return (np.less_equal if jumps else np.less)(nodes[..., 1:-1, None], x).sum(axis=-2)
    return nodes[1:-1].searchsorted(x, side="right" if jumps else "left").astype(int)


def pieces_at(
    nodes: AnyArray, degree: int, segment: AnyArray, x: AnyArray, order: int = 0
) -> AnyArray:
    """The maps from all the pieces' coefficients to a derivative of the given ones at x."""
    xp = nodes.__array_namespace__()
    count = nodes.shape[-1] - 1
    if segment.ndim > 1:
        left, right = (xp.take_along_axis(nodes, segment + side, -1) for side in (0, 1))
    else:
        left, right = nodes[..., segment], nodes[..., segment + 1]
    local = shapes(degree, (x - left) / (right - left), order)
    local = xp.moveaxis(local / (right - left) ** order if order else local, 0, -1)
    owns = segment[..., None, None] == xp.arange(count)[:, None]
    return xp.where(owns, local[..., None, :], 0).reshape(*left.shape, count * (degree + 1))


def standardised(data: Data) -> tuple[AnyArray | None, np.ndarray, np.ndarray]:
    """The covariates less their means and over their spreads, those spreads, and what 0 becomes."""
    if data.covariates is None:
        return None, np.zeros(0), np.zeros(0)
    covariates = np.asarray(data.covariates)
    means = covariates.mean(axis=0)
    scales = np.ptp(covariates, axis=0)
    scales = np.where(scales > 0, scales, 1)
    return (covariates - means) / scales, scales, -means / scales


def whitened(columns: np.ndarray, correlation: Scalar | None) -> np.ndarray:
    """Columns, in which AR(1) noise down the rows has become independent, of the same variance."""
    if correlation is None:
        return columns
    later = (columns[..., 1:, :] - correlation * columns[..., :-1, :]) / np.sqrt(1 - correlation**2)
    return np.concatenate([columns[..., :1, :], later], axis=-2)


def noise_squares(data: Data, residuals: AnyArray) -> float:
    """What a fit minimises: the weighted sum of squares, with any correlation taken out."""
    return np.sum(whitened((np.sqrt(data.weights) * residuals)[:, None], data.correlation) ** 2)


def _by_segments(data: Data, nodes: AnyArray, model: RegressionModel) -> tuple[AnyArray, AnyArray]:
    """The matrix and the load where each row touches one segment alone, in O(1) a row."""
    xp = data.xp
    count = nodes.size - 1
    degree = model.piece_degree
    segment = segment_of(nodes, data.x, model.jumps)
    basis = shapes(degree, (data.x - nodes[segment]) / xp.diff(nodes)[segment])
    columns = [*basis, data.y]
    sums = {}
    for i in range(degree + 1):
        weighted = data.weights * basis[i]
        for j in range(i, degree + 2):
            sums[i, j] = sums[j, i] = sum_by(segment, weighted * columns[j], count)
    entries = [sums[i, j] for i in range(degree + 1) for j in range(degree + 2)]
    blocks = xp.stack(entries, axis=1).reshape(count, degree + 1, degree + 2)
    return block_diagonal(blocks[:, :, :-1]), blocks[:, :, -1].ravel()


def _by_rows(data: Data, nodes: AnyArray, model: RegressionModel) -> tuple[np.ndarray, np.ndarray]:
    """The same from the design matrix, with covariates, correlation or a batch of nodes."""
    others = data.y[:, None] if data.covariates is None else np.c_[data.covariates, data.y]
    step = max(_BLOCK // (nodes.size * (model.piece_degree + 1)), 32)
    sums = np.zeros(())
    for start in range(0, data.x.size, step):
        # Whitening needs the row before.
        overlap = min(start, 1)
        part = slice(start - overlap, start + step)
        x = data.x[part]
        design = pieces_at(nodes, model.piece_degree, segment_of(nodes, x, model.jumps), x)
        rest = np.broadcast_to(others[part], (*design.shape[:-1], others.shape[1]))
        design = np.concatenate([design, rest], axis=-1) * np.sqrt(data.weights[part, None])
        design = whitened(design, data.correlation)[..., overlap:, :]
        sums = sums + design.mT @ design
    return sums[..., :-1, :-1], sums[..., :-1, -1]


def matrix_and_load(
    data: Data, nodes: AnyArray, model: RegressionModel
) -> tuple[AnyArray, AnyArray]:
    """Those of the normal equations, by the quicker way where the model allows it."""
    has_covariates = data.covariates is not None and data.covariates.size > 0
    coupled = nodes.ndim > 1 or has_covariates or data.correlation is not None
    return (_by_rows if coupled else _by_segments)(data, nodes, model)
