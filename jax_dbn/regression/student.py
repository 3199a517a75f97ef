"""Student's t: its degrees of freedom, its intervals and its tests."""

import numpy as np
from jaxtyping import ArrayLike


def student_freedom(freedom: ArrayLike, correlation: ArrayLike | None) -> np.ndarray:
    """The degrees of freedom of t. An estimated correlation leaves fewer (Satterthwaite).

    The variance of a mean goes as 1 / (1 - ρ)², and that of the estimate of ρ is (1 - ρ²) / n.
    """
    freedom = np.asarray(freedom)
    if correlation is None:
        return freedom
    rho = np.asarray(correlation)
    return np.maximum(freedom / (1 + 2 * (1 + rho) / (1 - rho)), np.minimum(freedom, 2))


def student_quantile(freedom: ArrayLike, level: float) -> np.ndarray:
    from scipy.special import stdtrit

    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but it is {level}.")
    return stdtrit(freedom, (1 + level) / 2)


def student_chances(freedom: ArrayLike, ratios: ArrayLike) -> np.ndarray:
    from scipy.special import stdtr

    return 2 * stdtr(freedom, -np.abs(ratios))


def about(centres: ArrayLike, half_widths: ArrayLike) -> np.ndarray:
    middles = np.asarray(centres)
    return np.stack([middles - half_widths, middles + half_widths], axis=-1)
