"""The formulas of a time-dependent text, whose functions take a place and then a time."""

from collections.abc import Collection, Mapping

from .language import Language, Names
from .notation import TIME_NAME, Notation
from .rates import TIME, UNKNOWN_KINDS, rate, varies_in_time, when
from .sides import at, free_parts
from .spelling import PRIME_INDEX, TIME_INDEX
from .splitting import Statement
from .tree import Node, X, node, parts


class TimeLanguage(Language):
    """A function of time alone is a `constant` node, since it does not vary along x.

    Attributes:
        in_space, of_time: The unknown functions of both variables, and those of time alone.
        is_at_one_time: Whether a function may be called on a place alone, as on a snapshot.
    """

    def __init__(
        self,
        given: Names,
        functions: list[str],
        abbreviations: Mapping[str, Statement],
        of_time: Collection[str],
    ):
        super().__init__(given, functions, abbreviations)
        self.in_space = [name for name in functions if name not in of_time]
        self.of_time = [name for name in functions if name in of_time]
        self.names |= {name: node("constant", value=name) for name in self.of_time}
        self.names[TIME_NAME] = TIME
        self.is_at_one_time = False

    @property
    def notation(self) -> Notation:
        own = super().notation
        varying = (name for name, value in self.names.items() if parts([value], *UNKNOWN_KINDS))
        return own._replace(has_time=True, subjects=own.subjects.union(varying))

    def call(self, name: str, arguments: list[Node], order: int = 0) -> Node:
        found = super().call(name, arguments, order)
        if found.kind == "integral" and name == "integral":
            (integrand,) = found.operands
            if varies_in_time(integrand) and not free_parts(integrand):
                raise ValueError(
                    f"integral runs over {self.given.variable}, but this varies with time alone. "
                    "For its integral over time, add a function m(t), with m_t equal to it."
                )
        return found

    def _differentiated(self, subject: Node, marks: list[int], label: str) -> Node:
        # On a function of time alone, a prime can only be a derivative in time.
        in_time = (TIME_INDEX,) if free_parts(subject) else (TIME_INDEX, PRIME_INDEX)
        in_space = [mark for mark in marks if mark not in in_time]
        rates = len(marks) - len(in_space)
        if rates and not varies_in_time(subject):
            raise ValueError(f"{label} does not vary with time, so it has no derivative in time.")
        while in_space and subject.kind == "rate":
            (subject,) = subject.operands
            rates += 1
        subject = super()._differentiated(subject, in_space, label)
        for _ in range(rates):
            subject = rate(subject)
        return subject

    def _at(self, subject: Node, arguments: list[Node], label: str, side: int = 0) -> Node:
        label = label.rstrip("'")
        in_space = bool(free_parts(subject))
        in_time = varies_in_time(subject)
        if subject in (X, TIME) or not (in_space or in_time):
            raise ValueError(f"{label} is no function. To multiply, write {label}*(...).")
        match arguments:
            case [place, time] if subject.kind != "constant":
                pass
            case [time] if not in_space:
                place = X
            case [place] if not in_time or self.is_at_one_time:
                time = TIME
            case _:
                variables = f"{self.given.variable}, {TIME_NAME}" if in_space else TIME_NAME
                taken = "a place and then a time" if in_space else "a time alone"
                raise ValueError(f"{label} takes {taken}, as in {label}({variables}).")
        self._check(place, time, label)
        subject = subject if time is TIME else when(subject, time)
        return subject if place is X or not in_space else at(subject, place, side)

    def _check(self, place: Node, time: Node, label: str) -> None:
        variable = self.given.variable
        if free_parts(time) or (place is not X and free_parts(place)):
            raise ValueError(
                f"{label} can be taken only at {variable} or at one point, and then at "
                f"{TIME_NAME} or at one time. To multiply, write {label}*(...)."
            )
        if self.is_read:
            return
        if varies_in_time(place):
            raise ValueError(
                "this point changes with time, and a moving end or point cannot be solved for. "
                f"Change the variable so that it stands still, as {variable}/s(t) does for an end "
                "at s(t)."
            )
        if time is not TIME and varies_in_time(time):
            raise ValueError(f"{label} is taken at another time, and a delay cannot be solved for.")
