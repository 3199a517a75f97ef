"""The saved format, which `docs/formats.md` describes. It holds arrays, and knows no result class.

A file is an uncompressed NumPy `.npz` archive: a JSON header, and one entry for each array.
"""

import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..formulas.language import Names
from ..runtime.trees import is_traced
from ..splines.patches import POINTS, STAGES
from .status import Result
from .writing import Where, write_atomically

FORMAT = "jax-dbn"
VERSION = 3
_HEADER = "header.json"

# Each entry's kind of number, and its shape after any batch axes. A letter is one length.
NETWORK = {"nodes": ("f", "N"), "values": ("f", "N"), "modes": ("f", "pn")}
SOLUTION = {"energy": ("f", ""), "flux": ("f", "2"), "error_estimate": ("f", "")}
SYSTEM = {"error_estimate": ("f", ""), "unknown": ("fc", "u")}
TEXT = {"error_estimate": ("f", ""), "constants": ("fc", "u"), "tails": ("fc", "22m")}
# Equations have these from version 3 on.
PROBLEM = {"span": ("f", ""), "tol": ("f", ""), "domain": ("f", "d"), "interfaces": ("f", "i")}
# A system has these if its header lists them as extras.
MESH = {"mesh_nodes": ("f", "N"), "mesh_segments": ("i", "")}
MESH |= {"mesh_fixed": ("f", "N"), "mesh_coarse": ("f", "N")}
_COMPONENTS = {"values": ("fc", "Nm"), "modes": ("fc", "pnm")}
STATUS = {"status_code": ("i", ""), "status_x": ("f", ""), "status_value": ("f", "")}
FIT = {"ssr": ("f", ""), "fixed_slopes": ("f", "n"), "candidates": ("f", "k2")}
DATA = dict.fromkeys(("x", "y", "weights"), ("f", "m"))
UNCERTAINTY = dict.fromkeys(("covariance", "undetermined"), ("f", "cc"))
UNCERTAINTY |= {"parameters": ("i", ""), "held": ("b", "b")}
# Version 1 lacks these.
CONSTRAINTS = {"low": ("f", "N"), "high": ("f", "N"), "min_length": ("f", "")}
CONSTRAINTS |= {"pins": ("f", "t2"), "ranges": ("f", "n2")}
# A fit has those of these that its header lists as extras.
TERMS = {"jumps": ("f", "b"), "coefficients": ("f", "q"), "correlation": ("f", "")}
TERMS |= {"outliers": ("b", "m"), "allowed_for": ("f", "2"), "doubt": ("f", "")}
MARCH = dict.fromkeys(("start", "end", "until", "error_estimate", "tol"), ("f", ""))
_PATCHES = {"starts": ("f", "s"), "lengths": ("f", "s"), "nodes": ("f", "s2N")}
_PATCHES |= {"fields": ("fc", "Fsnlk"), "constants": ("fc", "usl")}
_PLAN = {"plan_boundary_points": ("f", "B"), "plan_sizes": ("f", "Q"), "plan_local_tol": ("f", "")}
_PLAN |= {"plan_least_sizes": ("f", "Q")}
for _march, _steps, _nodes in ("plan_fine", "s", "N"), ("plan_coarse", "S", "M"):
    _PLAN |= {f"{_march}_{name}": ("f", _steps) for name in ("starts", "lengths", "since_break")}
    _PLAN |= {f"{_march}_{name}": ("b", _steps) for name in ("after_jump", "is_fresh")}
    _PLAN |= {
        f"{_march}_nodes": ("f", f"{_steps}2{_nodes}"),
        f"{_march}_leans": ("f", f"{_steps}m"),
    }
for _axis, _places in ("plan_in_space", "X"), ("plan_in_time", "T"):
    _PLAN |= {f"{_axis}_{name}": ("i", _places) for name in ("owners", "ranks", "corners")}
    _PLAN |= {f"{_axis}_values": ("f", _places)}
_ENTRIES = {
    "evolution": MARCH | _PATCHES | _PLAN | STATUS,
    "solution": NETWORK | SOLUTION | STATUS,
    "system": NETWORK | _COMPONENTS | SYSTEM | STATUS,
    "equations": NETWORK | _COMPONENTS | TEXT | STATUS,
    "fit": NETWORK | FIT | DATA | UNCERTAINTY,
}


def field_of(entry: str) -> str:
    """The attribute that an entry holds."""
    return entry.removeprefix("status_").removeprefix("mesh_")


def entries(owner: Any, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(owner, field_of(name)) for name in names}


def parameter_entries(names: Names, parameters: dict[str, Any]) -> dict[str, Any]:
    """The numbers and the tables. A function is left out."""
    found = {}
    for index, name in enumerate((*names.numbers, *names.callables)):
        if isinstance(value := parameters.get(name), tuple):
            found[f"parameter_{index}"] = np.stack(value, axis=-1)
        elif value is not None and not callable(value):
            found[f"parameter_{index}"] = value
    return found


def to_bytes(header: dict[str, Any], arrays: dict[str, Any]) -> bytes:
    if is_traced(arrays):
        raise TypeError("A result cannot be saved under jit, vmap or grad. Return it first.")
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


def save(contents: bytes, path: Where) -> None:
    if os.fspath(path).lower().endswith((".csv", ".json", ".txt")):
        raise ValueError(f"save writes a NumPy archive and no text, so end {path} in .npz.")
    write_atomically({path: contents})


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
    if dtype.kind not in "fibc" or fortran_order or math.prod(shape) * dtype.itemsize != len(body):
        raise ValueError("an array's type or size is wrong")
    return np.frombuffer(body, dtype).reshape(shape).astype(dtype.newbyteorder("="))


def _expected(header: dict[str, Any]) -> dict[str, tuple[str, str]]:
    if header["kind"] == "equations" and header["version"] > 2:
        return _ENTRIES["equations"] | MESH | PROBLEM
    if MESH.keys() & header.get("extras", ()):
        return _ENTRIES[header["kind"]] | MESH
    if header["kind"] != "fit" or header["version"] == 1:
        return _ENTRIES[header["kind"]]
    optional = TERMS | {"covariates": ("f", "mq")}
    return _ENTRIES["fit"] | CONSTRAINTS | {name: optional[name] for name in header["extras"]}


def _check(arrays: dict[str, np.ndarray], header: dict[str, Any]) -> None:
    *batch, size = arrays["nodes"].shape
    covariates = len(header["model"]["covariates"]) if "covariates" in arrays else 0
    sizes = {"N": size, "n": size - 1, "b": size - 2, "2": 2, "q": covariates}
    if header["kind"] == "evolution":
        batch = batch[:-2]
        sizes |= {"l": STAGES + 1, "k": POINTS}
    else:
        degree = arrays["modes"].shape[len(batch)] + 1
        sizes["c"] = (size - 1) * (degree + 1) + covariates
    for name, (number, letters) in _expected(header).items():
        array = arrays[name]
        # The first entry with a new letter sets its length.
        sizes = dict(zip(letters, array.shape[len(batch) :], strict=False)) | sizes
        expected = *batch, *map(sizes.get, letters)
        if size < 2 or array.shape != expected or array.dtype.kind not in number:
            raise ValueError(f"its entry {name} does not match the others")
    if header["kind"] != "fit" and not np.isin(arrays["status_code"], list(Result)).all():
        raise ValueError("its result code is unknown")


def _arrays(archive: zipfile.ZipFile, header: dict[str, Any], file_size: int) -> dict[str, Any]:
    stats = (f"stats_{name}" for name in header.get("stats", ()))
    names = dict.fromkeys([*_expected(header), *stats, *header.get("extras", ())])
    arrays = {name: _array(_entry(archive, f"{name}.npy", file_size)) for name in names}
    _check(arrays, header)
    return arrays


def read(path: Where, build: Callable[[dict[str, Any], dict[str, Any]], Any]) -> Any:
    """What `build` makes of a file's header and its checked arrays."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(_entry(archive, _HEADER, size))
                if header["format"] != FORMAT or header["version"] < 1:
                    raise ValueError("its header names another format")
                if header["version"] <= VERSION:
                    return build(header, _arrays(archive, header, size))
        # Damage can surface in zipfile, json or NumPy as almost any kind of error.
        except Exception as error:
            message = f"{path} is damaged, or is not a saved jax-dbn result: {error}"
            raise ValueError(message) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this jax-dbn reads up to "
        f"{VERSION}. Upgrade it: the file is newer."
    )
