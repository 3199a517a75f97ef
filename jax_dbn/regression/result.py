"""What `fit` returns."""

import dataclasses
from os import PathLike
from typing import Any

from ..results import archive
from .estimates import Estimates
from .summary import summarise


class Fit(Estimates):
    """A piecewise regression. Call it on any array: the end pieces extend.

    Standard errors come from the model linearised at the fit. They assume that the count of
    segments and `noise` are right, with variance proportional to 1 / weight. What the data do not
    determine has an infinite standard error. Under `log`, all but the curve and its bands is in
    log y.

    With dates as x, breakpoints are dates. Lengths are then in days and slopes per day, and
    `network` and `intercepts` count days from `origin`.

    Attributes:
        network: A `ShallowReLU` at degree 1, and otherwise a `Spline`. It is the continuous
            part, without any jumps or covariates.
        ssr: The weighted sum of squared residuals, without any outliers.
        data: The rows that were used, in the order given.
        fixed_slopes: Each segment's slope if the user fixed it, and otherwise NaN.
        candidates: If the count was chosen, one row (segments, BIC) for each count tried.
    """

    def summary(self, level: float = 0.95) -> str:
        """A regression table, with notes on what the data do not determine."""
        return summarise(self, level)

    def plot(self, level: float = 0.95) -> Any:
        """Draw data, fit, breakpoints and residuals, and return the Matplotlib figure."""
        from .figure import fit_figure

        return fit_figure(self, level, interactive=True)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit and its data to a file that `jax_dbn.load` reads back exactly."""
        archive.save(to_bytes(self), path)


def to_bytes(fit: Fit) -> bytes:
    """The contents of the saved file."""
    arrays = archive.entries(fit.network, archive.NETWORK) | archive.entries(fit, archive.FIT)
    arrays |= archive.entries(fit.data, archive.DATA)
    arrays |= archive.entries(fit.uncertainty, archive.UNCERTAINTY)
    arrays |= archive.entries(fit.constraints, archive.CONSTRAINTS)
    optional = vars(fit.terms) | {"covariates": fit.data.covariates}
    optional = {name: array for name, array in optional.items() if array is not None}
    header: dict[str, Any] = {"kind": "fit", "origin": fit.calendar and fit.calendar.origin}
    header |= {"model": dataclasses.asdict(fit.model), "extras": list(optional)}
    return archive.to_bytes(header, arrays | optional)
