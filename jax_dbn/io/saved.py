"""`load`: a saved file's arrays, as the result that they were."""

import dataclasses
import json
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ..collocation.forms.text.longer import lengthened
from ..formulas.first_order import ReductionRules
from ..formulas.language import Names
from ..formulas.model import Model, model_of
from ..formulas.stored import from_json
from ..formulas.time_model import time_model_of
from ..formulas.tree import parts
from ..regression.constraints import Constraints
from ..regression.data import Data
from ..regression.dates import Calendar
from ..regression.model import RegressionModel
from ..regression.result import Fit, Terms
from ..regression.statistics import Uncertainty
from ..results.archive import (
    CONSTRAINTS,
    DATA,
    FIT,
    MARCH,
    MESH,
    NETWORK,
    PROBLEM,
    SOLUTION,
    STATUS,
    SYSTEM,
    TERMS,
    TEXT,
    UNCERTAINTY,
    field_of,
    read,
)
from ..results.evolution import Evolution
from ..results.solution import Solution, SystemSolution
from ..results.status import Status
from ..results.text_solution import TextSolution
from ..results.time_archive import patches_and_plan, quantities_of
from ..results.writing import Where
from ..runtime.floats import in_64_bit_mode
from ..runtime.trees import assembled, replaced
from ..splines.mesh import Mesh, every_other
from ..splines.network import Spline, as_network


def _unboxed(array: Any) -> Any:
    """A NumPy array of no axes as a scalar, which is what a fit computes."""
    return array[()] if isinstance(array, np.ndarray) else array


def _mesh(arrays: dict[str, Any]) -> Mesh:
    """A file without one gets the mesh of its nodes, with only the ends fixed."""
    if MESH.keys() <= arrays.keys():
        return Mesh(**{field_of(name): arrays[name] for name in MESH})
    nodes = arrays["nodes"]
    xp = nodes.__array_namespace__()
    size = nodes.shape[-1]
    ends = nodes.take(xp.where(xp.arange(size) == 0, 0, size - 1), axis=-1)
    return Mesh(nodes, xp.asarray((nodes < nodes[..., -1:]).sum(axis=-1)), ends, every_other(nodes))


def _model_of_version_2(header: dict[str, Any], names: Names) -> Model:
    """Such a file holds its text alone, which is reduced as it was then."""
    model = model_of(header["text"], names, ReductionRules(header["algebraic"], False, True))
    if json.loads(json.dumps([state.value for state in model.states])) != header["states"]:
        raise ValueError("its states are not those of its text")
    return model


def _problem_of_version_2(model: Model, sides: list[int], arrays: dict[str, Any]) -> dict[str, Any]:
    """What such a file lacks, from its mesh. It is taken to have had the default tolerance."""
    mesh = _mesh(arrays)
    xp = mesh.nodes.__array_namespace__()
    ends = mesh.nodes[..., np.array([0, -1])]
    low, high = ends[..., :1], ends[..., 1:]
    finite = xp.where((mesh.fixed == low) & bool(sides[0]), np.nan, mesh.fixed)
    finite = xp.where((finite == high) & bool(sides[1]), np.nan, finite)
    span = xp.nan_to_num(xp.fmax.reduce(finite, axis=-1) - xp.fmin.reduce(finite, axis=-1))
    domain = xp.where(np.array(sides) != 0, np.array([-np.inf, np.inf]), ends)
    return {
        "span": span,
        "tol": 1e-6 + 0 * span,
        "domain": domain[..., :0] if parts(model.points, "constant") else domain,
        "interfaces": ends[..., :0],
    }


def _names(header: dict[str, Any]) -> Names:
    variable, *groups = header["names"]
    return Names(variable, *map(tuple, groups))


def _parameters(names: Names, arrays: dict[str, Any]) -> dict[str, Any]:
    parameters: dict[str, Any] = {}
    for index, name in enumerate((*names.numbers, *names.callables)):
        value: Any = arrays.get(f"parameter_{index}")
        is_table = value is not None and name in names.callables
        parameters[name] = (value[..., 0].real, value[..., 1]) if is_table else value
    return parameters


def _evolution(header: dict[str, Any], arrays: dict[str, Any]) -> Evolution | Solution:
    names = _names(header)
    model = time_model_of(header["text"], names)
    patches, plan = patches_and_plan(arrays)
    counts = patches.fields.shape[-5], patches.constants.shape[-3]
    if header["quantities"] != quantities_of(model) or counts[0] != len(model.fields):
        raise ValueError("its fields are not those of its text")
    if counts[1] != len(model.constants) or len(header["slots"]) != len(
        model.points + model.places
    ):
        raise ValueError("its functions of time or its points are not those of its text")
    evolution = assembled(
        Evolution,
        **{name: _unboxed(arrays[name]) for name in MARCH},
        status=Status(**{field_of(name): arrays[name] for name in STATUS}),
        stats={name: _unboxed(arrays[f"stats_{name}"]) for name in header["stats"]},
        patches=patches,
        plan=plan,
        given=_parameters(names, arrays),
        model=model,
        slots=tuple(map(int, header["slots"])),
    )
    return evolution.at(arrays["snapshot_time"]) if "snapshot_time" in arrays else evolution


def _with_text(
    header: dict[str, Any], arrays: dict[str, Any], states: Spline, status: Status
) -> TextSolution:
    names = _names(header)
    if header["version"] == 2:
        model = _model_of_version_2(header, names)
        arrays = arrays | _problem_of_version_2(model, header["sides"], arrays)
    else:
        model = from_json(header["text"], names, header["reduced"])
    solution = assembled(
        TextSolution,
        **{name: arrays[name] for name in TEXT | PROBLEM},
        **dict.fromkeys(("network", "energy", "flux")),
        status=status,
        stats={name: arrays[f"stats_{name}"] for name in header["stats"]},
        unknown=arrays["constants"][..., : len(names.constants)],
        states=states,
        mesh=_mesh(arrays),
        lengthened=lengthened,
        given=_parameters(names, arrays),
        model=model,
        sides=tuple(header["sides"]),
    )
    network = Spline(states.nodes, arrays["function_values"], arrays["function_modes"])
    return replaced(solution, network=network)


def _frozen(value: Any) -> Any:
    """A value from JSON, with tuples for its lists."""
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _constraints(header: dict[str, Any], arrays: dict[str, Any], network: Spline) -> Constraints:
    slopes = arrays["fixed_slopes"]
    if header["version"] > 1:
        model = {name: _frozen(value) for name, value in header["model"].items()}
        stated = {name: _unboxed(arrays[name]) for name in CONSTRAINTS}
        return Constraints(**stated, slopes=slopes, model=RegressionModel(**model))
    nodes = np.asarray(network.nodes)
    none = Constraints.none(nodes, RegressionModel(network.degree))
    held = np.pad(arrays["held"], [(0, 0)] * (nodes.ndim - 1) + [(1, 1)])
    low, high = (np.where(held, nodes, side) for side in (none.low, none.high))
    return dataclasses.replace(none, low=low, high=high, slopes=slopes)


def _build(header: dict[str, Any], arrays: dict[str, Any]) -> Solution | Evolution | Fit:
    if header["kind"] == "evolution":
        return _evolution(header, arrays)
    # Without 64-bit mode JAX would round, so the arrays then stay in NumPy, as a single fit's do.
    exact = in_64_bit_mode() or all(
        array.dtype not in (float, complex) for array in arrays.values()
    )
    if exact and (header["kind"] == "solution" or arrays["nodes"].ndim > 1):
        arrays = jax.device_put(arrays)

    def fields(names: Iterable[str]) -> dict[str, Any]:
        return {field_of(name): _unboxed(arrays[name]) for name in names}

    network = as_network(Spline(**fields(NETWORK)))
    if header["kind"] == "equations":
        return _with_text(header, arrays, network, Status(**fields(STATUS)))
    if header["kind"] != "fit":
        stats = {name: arrays[f"stats_{name}"] for name in header["stats"]}
        shared = {"network": network, "status": Status(**fields(STATUS)), "stats": stats}
        if header["kind"] == "solution":
            return assembled(Solution, **shared, **fields(SOLUTION), unknown=None)
        own = fields(SYSTEM) | {"energy": None, "flux": None, "mesh": _mesh(arrays)}
        return assembled(SystemSolution, **shared, **own)
    origin = header["origin"]
    return Fit(
        network,
        data=Data(**fields(DATA), covariates=arrays.get("covariates")),
        uncertainty=Uncertainty(**fields(UNCERTAINTY)),
        calendar=None if origin is None else Calendar(str(np.datetime64(origin, "D"))),
        constraints=_constraints(header, arrays, network),
        terms=Terms(**fields(TERMS.keys() & arrays.keys())),
        **fields(FIT),
    )


def load(path: Where) -> Any:
    """Read the result that `save` wrote, to the last bit. Nothing in it is run."""
    return read(path, _build)
