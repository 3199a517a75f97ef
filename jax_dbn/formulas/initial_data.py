"""The initial conditions of a text, solved for the functions and their rates."""

from typing import NamedTuple

from .isolation import isolated
from .notation import TIME_NAME
from .primes import along_x
from .rates import UNKNOWN_KINDS, TimedUnknown, at_time, multiplied_out, sampled_in
from .sides import is_free
from .splitting import Statement
from .statements import Text
from .time_counts import names_read_by
from .tree import ZERO, Node, parts, rewritten, walk


class InitialData(NamedTuple):
    """`formulas` has one in x for each function, and for each rate below its highest."""

    time: Node
    formulas: dict[TimedUnknown, Node]

    def of(self, root: Node) -> Node:
        """A tree that is multiplied out, at the start. What has no initial data stays in it."""

        def rule(part: Node) -> Node | None:
            if part.kind not in UNKNOWN_KINDS:
                return None
            formula = self.formulas.get(sampled_in(part))
            for _ in range(part.value[1] if formula and part.kind == "derivative" else 0):
                formula = formula and along_x(formula)
            return formula

        return rewritten([at_time(root, self.time)], rule)[0]


def _written(name: object, rates: int, text: Text) -> str:
    is_in_space = text.language.names[str(name)].kind == "derivative"
    arguments = f"{text.language.given.variable}, 0" if is_in_space else "0"
    return f"{name}{'_' * bool(rates)}{TIME_NAME * rates}({arguments})"


def _start(text: Text) -> Node:
    times = [
        (part.operands[1], statement)
        for root, statement in text.initial
        for part in parts([root], "when")
        if parts([part], *UNKNOWN_KINDS)
    ]
    for time, statement in times:
        if time is not times[0][0]:
            raise statement.error(
                "all initial conditions must be at one time, written in the same way. The first "
                f"is: {times[0][1].text}"
            )
    return times[0][0] if times else ZERO


def _solved(
    root: Node, statement: Statement, data: InitialData
) -> tuple[TimedUnknown, Node] | None:
    """What an initial condition gives. `None` if others must be solved first."""
    root = data.of(root)
    leaves = parts([root], *UNKNOWN_KINDS)
    if len(leaves) > 1:
        return None
    (leaf,) = leaves
    is_whole = leaf in walk([root], is_free) and not (leaf.kind == "derivative" and leaf.value[1])
    if not is_whole or (formula := isolated(root, leaf, ZERO)) is None:
        raise statement.error(
            f"an initial condition must give {sampled_in(leaf).name} itself, at every place."
        )
    return sampled_in(leaf), formula


def initial_data(text: Text, in_time: dict[str, int]) -> InitialData:
    """One that is missing or too many is an error that names its function."""
    data = InitialData(_start(text), {})
    pending = [(root, multiplied_out(root), statement) for root, statement in text.initial]
    while pending:
        for index, (as_read, root, statement) in enumerate(pending):
            if not parts([data.of(root)], *UNKNOWN_KINDS):
                name = names_read_by(as_read)[0]
                raise statement.error(f"this initial condition is one too many for {name}.")
            if found := _solved(root, statement, data):
                _check_wanted(found[0], statement, text, in_time)
                data.formulas[found[0]] = found[1]
                del pending[index]
                break
        else:
            raise pending[0][2].error("an initial condition must give one function by itself.")

    for name, order in in_time.items():
        for rates in range(order):
            if TimedUnknown(name, rates, data.time) not in data.formulas:
                rows = text.equations + text.conditions
                statement = next(own for root, own in rows if name in names_read_by(root))
                raise statement.error(
                    f"an initial condition is missing for {name}, which is of order {order} in "
                    f"time. Add one such as {_written(name, rates, text)} = 0."
                )
    return data


def _check_wanted(
    given: TimedUnknown, statement: Statement, text: Text, orders: dict[str, int]
) -> None:
    order = orders[str(given.name)]
    if not order:
        raise statement.error(
            f"{given.name} has no derivative in time, so it takes no initial condition."
        )
    if given.rates >= order:
        wanted = " and ".join(_written(given.name, rates, text) for rates in range(order))
        raise statement.error(
            f"this initial condition is one too many. {given.name} is of order {order} in time, so "
            f"it takes only {wanted}."
        )
