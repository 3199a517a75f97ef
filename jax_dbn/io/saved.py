"""`load`: a saved file's arrays, as the result that they were."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ..regression.data import Data
from ..regression.dates import Calendar
from ..regression.result import Fit
from ..regression.statistics import Uncertainty
from ..results.archive import DATA, FIT, NETWORK, SOLUTION, STATUS, SYSTEM, UNCERTAINTY, read
from ..results.solution import Solution
from ..results.status import Status
from ..results.writing import Where
from ..runtime.floats import in_64_bit_mode
from ..splines.network import Spline, as_network


def _unboxed(array: Any) -> Any:
    """A NumPy array of no axes as a scalar, which is what a fit computes."""
    return array[()] if isinstance(array, np.ndarray) else array


def _build(header: dict[str, Any], arrays: dict[str, Any]) -> Solution | Fit:
    # Without 64-bit mode JAX would round, so the arrays then stay in NumPy, as a single fit's do.
    exact = in_64_bit_mode() or all(
        array.dtype not in (float, complex) for array in arrays.values()
    )
    if exact and (header["kind"] == "solution" or arrays["nodes"].ndim > 1):
        arrays = jax.device_put(arrays)

    def fields(names: Iterable[str]) -> dict[str, Any]:
        return {name.removeprefix("status_"): _unboxed(arrays[name]) for name in names}

    network = as_network(Spline(**fields(NETWORK)))
    if header["kind"] != "fit":
        stats = {name: arrays[f"stats_{name}"] for name in header["stats"]}
        own = fields(SOLUTION if header["kind"] == "solution" else SYSTEM)
        own = {"energy": None, "flux": None} | own
        return Solution(network, status=Status(**fields(STATUS)), stats=stats, **own)
    data, errors = Data(**fields(DATA)), Uncertainty(**fields(UNCERTAINTY))
    origin = header["origin"]
    calendar = None if origin is None else Calendar(str(np.datetime64(origin, "D")))
    return Fit(network, data=data, uncertainty=errors, calendar=calendar, **fields(FIT))


def load(path: Where) -> Any:
    """Read the `Solution` or `Fit` that `save` wrote, to the last bit. Nothing in it is run."""
    return read(path, _build)
