"""An `Evolution` as the arrays of a saved file, and back. `docs/formats.md` lists them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..formulas.time_model import TimeModel
from ..splines.patches import Patches, PatchGrid
from . import archive
from .schedule import Places, ReplayPlan, Schedule

if TYPE_CHECKING:
    from .evolution import Evolution


def quantities_of(model: TimeModel) -> list[list[Any]]:
    """What the rows of the fields and of the constants are: a function's name and a derivative."""
    return [[own.name, own.order] for own in model.fields + model.constants]


def _flat(prefix: str, record: Any) -> dict[str, Any]:
    """The arrays of nested named tuples. A grid's own name is left out."""
    found: dict[str, Any] = {}
    for name, value in record._asdict().items():
        if isinstance(value, tuple):
            found |= _flat(prefix if name == "grid" else f"{prefix}{name}_", value)
        else:
            found[prefix + name] = value
    return found


def contents(s: Evolution) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays, beyond the status and the statistics."""
    extras = archive.parameter_entries(s.model.names, s.parameters)
    header = {
        "kind": "evolution",
        "text": s.model.source,
        "names": s.model.names,
        "quantities": quantities_of(s.model),
        "slots": s.slots,
        "extras": list(extras),
    }
    arrays = archive.entries(s, archive.MARCH) | _flat("", s.patches) | _flat("plan_", s.plan)
    return header, arrays | extras


def patches_and_plan(arrays: dict[str, Any]) -> tuple[Patches, ReplayPlan]:
    def taken(prefix: str, names: tuple[str, ...]) -> list[Any]:
        return [arrays[prefix + name] for name in names]

    def schedule(prefix: str) -> Schedule:
        return Schedule(
            PatchGrid(*taken(prefix, PatchGrid._fields)), *taken(prefix, Schedule._fields[1:])
        )

    plan = ReplayPlan(
        schedule("plan_fine_"),
        schedule("plan_coarse_"),
        Places(*taken("plan_in_space_", Places._fields)),
        Places(*taken("plan_in_time_", Places._fields)),
        *taken("plan_", ReplayPlan._fields[4:]),
    )
    return Patches(
        PatchGrid(*taken("", PatchGrid._fields)), arrays["fields"], arrays["constants"]
    ), plan
