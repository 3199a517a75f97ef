"""The orders of a time-dependent text, and whether its conditions suffice for them."""

import numpy as np

from ..runtime.words import counted
from .notation import TIME_NAME
from .rates import UNKNOWN_KINDS, multiplied_out, sampled_in
from .sides import free_parts, is_free
from .statements import Text
from .tree import Node, X, parts, walk

MAX_ORDER_IN_SPACE = 4
MAX_ORDER_IN_TIME = 2


def names_read_by(root: Node) -> list[str]:
    """The unknown functions in a tree as it was read."""
    leaves = parts([root], *UNKNOWN_KINDS)
    return [*dict.fromkeys(v.value[0] if v.kind == "derivative" else v.value for v in leaves)]


def orders_of(text: Text) -> tuple[dict[str, int], dict[str, int]]:
    """That in space of each function of x and t, and that in time of every function."""
    in_space = {v: 0 for v in text.functions if text.language.names[v].kind == "derivative"}
    in_time = dict.fromkeys(text.functions, 0)
    for row in text.equations + text.conditions:
        root = multiplied_out(row[0])
        free = free_parts(root) if row in text.equations else []
        for leaf in parts([root], *UNKNOWN_KINDS):
            name, rates, _ = sampled_in(leaf)
            assert isinstance(name, str)
            order = leaf.value[1] if leaf in free else 0
            if order > MAX_ORDER_IN_SPACE or rates > MAX_ORDER_IN_TIME:
                raise row[1].error(
                    f"{name} is of order {order} in space and {rates} in time here, and the limits "
                    f"are {MAX_ORDER_IN_SPACE} and {MAX_ORDER_IN_TIME}."
                )
            in_time[name] = max(in_time[name], rates)
            if order:
                in_space[name] = max(in_space[name], order)
    return in_space, in_time


def check_equations(text: Text, in_space: dict[str, int], in_time: dict[str, int]) -> None:
    statement = text.equations[-1][1] if text.equations else text.statements[0]
    if len(text.equations) != len(in_space) or not in_space:
        raise statement.error(
            f"the text has {counted(len(text.equations), 'equation')} for "
            f"{counted(len(in_space), 'unknown function')} of space and time "
            f"({', '.join(in_space)}). Each function needs one."
        )
    if not any(in_time.values()):
        raise statement.error(
            "no function has a derivative in time. For a steady problem, write u(0) in place of "
            f"u(0, {TIME_NAME}), and use solve."
        )
    for root, statement in text.conditions:
        if not names_read_by(root):
            raise statement.error("it holds nothing unknown.")
        values = [part for part in walk([multiplied_out(root)], is_free) if part.kind == "at"]
        for leaf in (v for value in values for v in free_parts(value.operands[0]) if v is not X):
            name = str(sampled_in(leaf).name)
            if leaf.value[1] > in_space[name]:
                raise statement.error(
                    f"it takes too high a derivative for a condition: the equations are of order "
                    f"{in_space[name]} in space in {name}."
                )


def check_conditions(text: Text, in_space: dict[str, int], jumps: int) -> None:
    """There must be one for each order in space, each jump and each function of time alone."""
    variable = text.language.given.variable
    for root, statement in text.conditions:
        names = names_read_by(root)
        if all(in_space.get(name) == 0 for name in names) and not parts([root], "integral"):
            raise statement.error(
                f"{names[0]} has no derivative in {variable}, so it takes no boundary condition."
            )
    needs = [name for name in text.functions for _ in range(in_space.get(name, 1))]
    if len(text.conditions) == len(needs) + jumps:
        return

    # Give each condition to a function that it holds, and see what is left over.
    from scipy.optimize import linear_sum_assignment

    held = [names_read_by(root) for root, _ in text.conditions]
    fits = [[(name in names) * (1 + 1 / len(names)) for name in needs] for names in held]
    weights = np.array(fits).reshape(len(held), len(needs))
    pairs = [pair for pair in zip(*linear_sum_assignment(-weights), strict=True) if weights[pair]]
    is_short = len(text.conditions) < len(needs) + jumps
    unmet = [name for slot, name in enumerate(needs) if slot not in {v for _, v in pairs}]
    spare = [index for index in range(len(held)) if index not in {v for v, _ in pairs}]
    if is_short and not unmet:
        raise text.conditions[-1][1].error(
            "a condition is missing: each quantity that is named on both sides of a point takes "
            "one more."
        )
    name = unmet[0] if is_short else held[spare[-1]][0]
    own = [text.conditions[index][1].text for index, slot in pairs if needs[slot] == name]
    if name in in_space:
        order = in_space[name]
        need = (
            f"{name} is of order {order} in {variable}, so it takes {counted(order, 'condition')}"
        )
    else:
        need = f"{name} depends on time alone, so it takes 1 equation"
    has = f"It has: {'; '.join(dict.fromkeys(own))}" if own else "It has none."
    if not is_short:
        raise text.conditions[spare[-1]][1].error(f"this condition is one too many. {need}. {has}")
    noun = "a boundary condition" if name in in_space else "an equation"
    statement = next(
        own
        for root, own in text.equations + text.conditions + text.initial
        if name in names_read_by(root)
    )
    raise statement.error(f"{noun} is missing for {name}. {need}. {has}")
