"""Save and load solutions and fits. `docs/formats.md` describes the format.

A file is an uncompressed NumPy `.npz` archive: a JSON header, and one entry for each array.
"""

import io
import json
import math
import os
import zipfile
from typing import Any

import jax
import numpy as np

from ..network import Spline, as_network
from ..regression.data import Data
from ..regression.dates import Calendar
from ..regression.result import Fit
from ..regression.statistics import Uncertainty
from ..results import Result, Status
from ..solution import Solution
from ..trees import is_traced
from .files import Where, write_atomically

FORMAT, VERSION = "jax-dbn", 1
_HEADER = "header.json"

# Each entry's kind of number, and its shape after any batch axes. Entries that share a letter agree in it.
_NETWORK = {"nodes": ("f", "N"), "values": ("f", "N"), "modes": ("f", "pn")}
_ENTRIES = {
    "solution": _NETWORK
    | dict.fromkeys(("energy", "error_estimate", "status_x", "status_value"), ("f", ""))
    | {"flux": ("f", "2"), "status_code": ("i", "")},
    "fit": _NETWORK
    | dict.fromkeys(("x", "y", "weights"), ("f", "m"))
    | dict.fromkeys(("covariance", "undetermined"), ("f", "cc"))
    | {
        "ssr": ("f", ""),
        "parameters": ("i", ""),
        "held": ("b", "b"),
        "fixed_slopes": ("f", "n"),
        "candidates": ("f", "k2"),
    },
}


def _contents(result: Solution | Fit) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = {name: getattr(result.network, name) for name in _NETWORK}
    if isinstance(result, Solution):
        arrays |= {name: getattr(result, name) for name in ("energy", "flux", "error_estimate")}
        arrays |= {
            f"status_{name}": getattr(result.status, name) for name in ("code", "x", "value")
        }
        return {"kind": "solution", "stats": list(result.stats)}, arrays | {
            f"stats_{name}": value for name, value in result.stats.items()
        }
    arrays |= {name: getattr(result, name) for name in ("ssr", "fixed_slopes", "candidates")}
    arrays |= {name: getattr(result.data, name) for name in ("x", "y", "weights")}
    arrays |= {
        name: getattr(result.uncertainty, name)
        for name in ("covariance", "undetermined", "parameters", "held")
    }
    return {"kind": "fit", "origin": result.calendar and result.calendar.origin}, arrays


def to_bytes(result: Solution | Fit) -> bytes:
    if is_traced(result):
        raise TypeError("A result cannot be saved under jit, vmap or grad. Return it first.")
    header, arrays = _contents(result)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        # A bare ZipInfo has a fixed date, so the same result gives the same bytes.
        archive.writestr(
            zipfile.ZipInfo(_HEADER), json.dumps({"format": FORMAT, "version": VERSION} | header)
        )
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as entry:
                np.lib.format.write_array(
                    entry, np.array(array, order="C"), version=(1, 0), allow_pickle=False
                )
    return buffer.getvalue()


def save(result: Solution | Fit, path: Where) -> None:
    write_atomically({path: to_bytes(result)})


def _entry(archive: zipfile.ZipFile, name: str, file_size: int) -> bytes:
    if name not in archive.namelist():
        raise ValueError(f"it has no entry {name}")
    info = archive.getinfo(name)
    if (
        info.compress_type != zipfile.ZIP_STORED
        or max(info.file_size, info.compress_size) > file_size
    ):
        raise ValueError(f"its entry {name} is compressed, or has a wrong size")
    return archive.read(name)


def _array(data: bytes) -> np.ndarray:
    """An array from `.npy` bytes. Unlike `numpy.load`, it trusts no stated shape with memory."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    if (
        dtype.kind not in "fib"
        or fortran_order
        or math.prod(shape) * dtype.itemsize != len(data) - stream.tell()
    ):
        raise ValueError("an array's type or size is wrong")
    return (
        np.frombuffer(data, dtype, offset=stream.tell())
        .reshape(shape)
        .astype(dtype.newbyteorder("="))
    )


def _check(arrays: dict[str, np.ndarray], kind: str) -> None:
    *batch, size = arrays["nodes"].shape
    degree = arrays["modes"].shape[-2] + 1
    sizes = {"N": size, "n": size - 1, "b": size - 2, "c": (size - 1) * (degree + 1), "2": 2}
    for name, (number, letters) in _ENTRIES[kind].items():
        shape = arrays[name].shape
        expected = (
            *batch,
            *(
                sizes.setdefault(letter, found)
                for letter, found in zip(letters, shape[len(batch) :], strict=False)
            ),
        )
        if (
            size < 2
            or shape != expected
            or len(shape) != len(batch) + len(letters)
            or arrays[name].dtype.kind != number
        ):
            raise ValueError(f"its entry {name} does not match the others")
    if kind == "solution" and not np.isin(arrays["status_code"], list(Result)).all():
        raise ValueError("its result code is unknown")


def _build(header: dict[str, Any], arrays: dict[str, Any]) -> Solution | Fit:
    wide = any(array.dtype == np.float64 for array in arrays.values())
    # Without 64-bit mode JAX would round, so the arrays then stay in NumPy. A single fit always does.
    if (header["kind"] == "solution" or arrays["nodes"].ndim > 1) and (
        not wide or jax.dtypes.canonicalize_dtype(float) == np.float64
    ):
        arrays = jax.device_put(arrays)
    network = as_network(Spline(*(arrays[name] for name in _NETWORK)))
    if header["kind"] == "solution":
        status = Status(arrays["status_code"], arrays["status_x"], arrays["status_value"])
        stats = {name: arrays[f"stats_{name}"] for name in header["stats"]}
        return Solution(
            network, arrays["energy"], arrays["flux"], arrays["error_estimate"], status, stats
        )
    errors = Uncertainty(
        arrays["covariance"], arrays["undetermined"], arrays["parameters"][()], arrays["held"]
    )
    calendar = (
        None if header["origin"] is None else Calendar(str(np.datetime64(header["origin"], "D")))
    )
    data = Data(arrays["x"], arrays["y"], arrays["weights"])
    return Fit(
        network,
        arrays["ssr"][()],
        data,
        errors,
        arrays["fixed_slopes"],
        arrays["candidates"],
        calendar,
    )


def load(path: Where) -> Any:
    """Read the `Solution` or the `Fit` that `save` wrote, exact to the last bit. Nothing in it is run."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(_entry(archive, _HEADER, size))
                if header["format"] != FORMAT or header["version"] < 1:
                    raise ValueError("its header names another format")
                if header["version"] <= VERSION:
                    names = dict.fromkeys(
                        [
                            *_ENTRIES[header["kind"]],
                            *(f"stats_{name}" for name in header.get("stats", ())),
                        ]
                    )
                    arrays = {name: _array(_entry(archive, f"{name}.npy", size)) for name in names}
                    _check(arrays, header["kind"])
                    return _build(header, arrays)
        # Damage can surface in zipfile, json or NumPy as almost any kind of error.
        except Exception as error:
            raise ValueError(
                f"{path} is damaged, or is not a saved jax-dbn result: {error}"
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this jax-dbn reads up to "
        f"{VERSION}. Upgrade it: the file is newer."
    )
