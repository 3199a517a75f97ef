"""Save and load solutions and fits. `docs/formats.md` describes the format.

A file is an uncompressed NumPy `.npz` archive: a JSON header, and one entry for each array.
"""

import io
import json
import math
import os
import zipfile
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ..regression.data import Data
from ..regression.dates import Calendar
from ..regression.result import Fit
from ..regression.statistics import Uncertainty
from ..results.solution import Solution
from ..results.status import Result, Status
from ..runtime.floats import in_64_bit_mode
from ..runtime.trees import is_traced
from ..splines.network import Spline, as_network
from .files import Where, write_atomically

FORMAT, VERSION = "jax-dbn", 1
_HEADER = "header.json"

# Each entry's kind of number, and its shape after any batch axes. A letter is one length.
_NETWORK = {"nodes": ("f", "N"), "values": ("f", "N"), "modes": ("f", "pn")}
_SOLUTION = {"energy": ("f", ""), "flux": ("f", "2"), "error_estimate": ("f", "")}
_STATUS = {"status_code": ("i", ""), "status_x": ("f", ""), "status_value": ("f", "")}
_FIT = {"ssr": ("f", ""), "fixed_slopes": ("f", "n"), "candidates": ("f", "k2")}
_DATA = dict.fromkeys(("x", "y", "weights"), ("f", "m"))
_UNCERTAINTY = dict.fromkeys(("covariance", "undetermined"), ("f", "cc"))
_UNCERTAINTY |= {"parameters": ("i", ""), "held": ("b", "b")}
_ENTRIES = {
    "solution": _NETWORK | _SOLUTION | _STATUS,
    "fit": _NETWORK | _FIT | _DATA | _UNCERTAINTY,
}


def _fields(owner: Any, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(owner, name.removeprefix("status_")) for name in names}


def _contents(result: Solution | Fit) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header's own entries, and the arrays."""
    arrays = _fields(result.network, _NETWORK)
    if isinstance(result, Solution):
        arrays |= _fields(result, _SOLUTION) | _fields(result.status, _STATUS)
        arrays |= {f"stats_{name}": value for name, value in result.stats.items()}
        return {"kind": "solution", "stats": list(result.stats)}, arrays
    arrays |= _fields(result, _FIT) | _fields(result.data, _DATA)
    arrays |= _fields(result.uncertainty, _UNCERTAINTY)
    return {"kind": "fit", "origin": result.calendar and result.calendar.origin}, arrays


def to_bytes(result: Solution | Fit) -> bytes:
    if is_traced(result):
        raise TypeError("A result cannot be saved under jit, vmap or grad. Return it first.")
    header, arrays = _contents(result)
    header = {"format": FORMAT, "version": VERSION} | header
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        # A bare ZipInfo has a fixed date, so the same result gives the same bytes.
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as entry:
                plain = np.array(array, order="C")
                np.lib.format.write_array(entry, plain, version=(1, 0), allow_pickle=False)
    return buffer.getvalue()


def save(result: Solution | Fit, path: Where) -> None:
    if os.fspath(path).lower().endswith((".csv", ".json", ".txt")):
        raise ValueError(f"save writes a NumPy archive and no text, so end {path} in .npz.")
    write_atomically({path: to_bytes(result)})


def _entry(archive: zipfile.ZipFile, name: str, file_size: int) -> bytes:
    if name not in archive.namelist():
        raise ValueError(f"it has no entry {name}")
    info = archive.getinfo(name)
    stored = info.compress_type == zipfile.ZIP_STORED
    if not stored or max(info.file_size, info.compress_size) > file_size:
        raise ValueError(f"its entry {name} is compressed, or has a wrong size")
    return archive.read(name)


def _array(data: bytes) -> np.ndarray:
    """An array from `.npy` bytes. Unlike `numpy.load`, it trusts no stated shape with memory."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    body = stream.read()
    if dtype.kind not in "fib" or fortran_order or math.prod(shape) * dtype.itemsize != len(body):
        raise ValueError("an array's type or size is wrong")
    return np.frombuffer(body, dtype).reshape(shape).astype(dtype.newbyteorder("="))


def _check(arrays: dict[str, np.ndarray], kind: str) -> None:
    *batch, size = arrays["nodes"].shape
    degree = arrays["modes"].shape[-2] + 1
    sizes = {"N": size, "n": size - 1, "b": size - 2, "c": (size - 1) * (degree + 1), "2": 2}
    for name, (number, letters) in _ENTRIES[kind].items():
        array = arrays[name]
        # The first entry with a new letter sets its length.
        sizes = dict(zip(letters, array.shape[len(batch) :], strict=False)) | sizes
        expected = *batch, *map(sizes.get, letters)
        if size < 2 or array.shape != expected or array.dtype.kind != number:
            raise ValueError(f"its entry {name} does not match the others")
    if kind == "solution" and not np.isin(arrays["status_code"], list(Result)).all():
        raise ValueError("its result code is unknown")


def _unboxed(array: Any) -> Any:
    """A NumPy array of no axes as a scalar, which is what a fit computes."""
    return array[()] if isinstance(array, np.ndarray) else array


def _build(header: dict[str, Any], arrays: dict[str, Any]) -> Solution | Fit:
    # Without 64-bit mode JAX would round, so the arrays then stay in NumPy, as a single fit's do.
    exact = in_64_bit_mode() or all(array.dtype != np.float64 for array in arrays.values())
    if exact and (header["kind"] == "solution" or arrays["nodes"].ndim > 1):
        arrays = jax.device_put(arrays)

    def fields(names: Iterable[str]) -> dict[str, Any]:
        return {name.removeprefix("status_"): _unboxed(arrays[name]) for name in names}

    network = as_network(Spline(**fields(_NETWORK)))
    if header["kind"] == "solution":
        stats = {name: arrays[f"stats_{name}"] for name in header["stats"]}
        return Solution(network, status=Status(**fields(_STATUS)), stats=stats, **fields(_SOLUTION))
    data, errors = Data(**fields(_DATA)), Uncertainty(**fields(_UNCERTAINTY))
    origin = header["origin"]
    calendar = None if origin is None else Calendar(str(np.datetime64(origin, "D")))
    return Fit(network, data=data, uncertainty=errors, calendar=calendar, **fields(_FIT))


def _read(archive: zipfile.ZipFile, header: dict[str, Any], file_size: int) -> Solution | Fit:
    stats = (f"stats_{name}" for name in header.get("stats", ()))
    names = dict.fromkeys([*_ENTRIES[header["kind"]], *stats])
    arrays = {name: _array(_entry(archive, f"{name}.npy", file_size)) for name in names}
    _check(arrays, header["kind"])
    return _build(header, arrays)


def load(path: Where) -> Any:
    """Read the `Solution` or `Fit` that `save` wrote, to the last bit. Nothing in it is run."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(_entry(archive, _HEADER, size))
                if header["format"] != FORMAT or header["version"] < 1:
                    raise ValueError("its header names another format")
                if header["version"] <= VERSION:
                    return _read(archive, header, size)
        # Damage can surface in zipfile, json or NumPy as almost any kind of error.
        except Exception as error:
            message = f"{path} is damaged, or is not a saved jax-dbn result: {error}"
            raise ValueError(message) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this jax-dbn reads up to "
        f"{VERSION}. Upgrade it: the file is newer."
    )
