"""A `Model` as plain JSON, so that a saved solution owes nothing to a later reduction.

Its trees are one table of nodes. Each row is a kind, a value and the rows of the operands.
"""

import dataclasses
from typing import Any

from .first_order import Reduction, ReductionRules
from .language import Names
from .model import Model
from .operations import OPERATIONS
from .statements import read
from .tree import MAX_NODES, Node, node, walk

_FROM_THE_TEXT = "source", "names", "rules", "text"
_OTHER_KINDS = [
    "number",
    "variable",
    "derivative",
    "prime",
    "at",
    "value",
    "integral",
    "parameter",
    "constant",
    "call",
    "root",
    "end",
]


def as_json(model: Model) -> dict[str, Any]:
    indices: dict[Node, int] = {}
    rows: list[Any] = []

    def plain(value: Any) -> Any:
        match value:
            case Node():
                for part in walk([value], lambda part: part not in indices):
                    if part not in indices:
                        row = part.kind, plain(part.value), [indices[v] for v in part.operands]
                        indices[part] = len(rows)
                        rows.append(row)
                return {"node": indices[value]}
            case dict():
                return {"pairs": plain(list(value.items()))}
            case list():
                return {"list": [*map(plain, value)]}
            case tuple():
                return [*map(plain, value)]
            case complex():
                return {"complex": [value.real, value.imag]}
        return value

    names = [field.name for field in dataclasses.fields(Model) if field.name not in _FROM_THE_TEXT]
    fields = {name: plain(getattr(model, name)) for name in names}
    return {"rules": model.rules._asdict(), "fields": fields, "nodes": rows}


def from_json(source: str, names: Names, stored: dict[str, Any]) -> Model:
    """The text is read only for the names that a query may use."""
    nodes: list[Node] = []

    def restored(value: Any) -> Any:
        match value:
            case {"node": index}:
                return nodes[index]
            case {"pairs": pairs}:
                return dict(restored(pairs))
            case {"list": items}:
                return [*map(restored, items)]
            case {"complex": [real, imaginary]}:
                return complex(real, imaginary)
            case list():
                return tuple(map(restored, value))
        return value

    if len(stored["nodes"]) > 4 * MAX_NODES:
        raise ValueError("its formulas are too large")
    for kind, value, operands in stored["nodes"]:
        if kind not in OPERATIONS and kind not in _OTHER_KINDS:
            raise ValueError(f"its formulas hold the unknown operation {kind!r}")
        nodes.append(node(kind, *(nodes[index] for index in operands), value=restored(value)))
    fields = {name: restored(value) for name, value in stored["fields"].items()}
    fields["reduction"] = Reduction(*fields["reduction"])
    rules = ReductionRules(**{name: restored(value) for name, value in stored["rules"].items()})
    return Model(source, names, rules, text=read(source, names, rules.is_format_2), **fields)
