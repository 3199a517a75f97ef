"""A problem as it is written on paper."""

import itertools
from collections.abc import Collection, Mapping
from os import PathLike
from typing import Any

import equinox as eqx
import numpy as np

from ..formulas.first_order import ReductionRules
from ..formulas.language import Names
from ..formulas.model import Model, model_of
from ..formulas.spelling import normal
from ..formulas.statements import read
from ..formulas.time_model import TimeModel, time_model_of
from ..formulas.typeset import typeset
from ..runtime.arguments import as_number, as_numbers
from ..runtime.words import suggest
from .places import as_interfaces
from .tables import in_any_order, is_table


def _named(label: str, given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{label} must be a dictionary of names and values, but it is {given!r}.")
    for name in given or ():
        if not (isinstance(name, str) and normal(name).isidentifier()):
            raise ValueError(f"{name!r} cannot be a name in {label}: it is not one word.")
    return {normal(name): value for name, value in (given or {}).items()}


def _scalar(name: str, value: Any, expected: str) -> Any:
    number = as_numbers(name, value)
    if number.shape != ():
        raise TypeError(f"{name} must be {expected}, but it has the shape {number.shape}.")
    return number


def as_parameter(name: str, value: Any) -> Any:
    if callable(value):
        return value
    if is_table(value):
        return in_any_order(name, value)
    return _scalar(name, value, "a number, a function or a table (xs, ys)")


def _check_distinct(**groups: Collection[str]) -> None:
    for (first, names), (second, others) in itertools.combinations(groups.items(), 2):
        if twice := [name for name in others if name in names]:
            raise ValueError(f"The name '{twice[0]}' is given twice: in {first}, and in {second}.")


class Equations(eqx.Module):
    """Differential equations and their conditions, as text. It is parsed, and never run as code.

    Statements are parted by new lines or `;`. A name with a derivative, as in u', u_x or du/dx, is
    an unknown function, and a new name on the left of `=` is an abbreviation. A text that writes
    u(x, t) depends on time, and is for `evolve`. `docs/equations.md` has the whole language.

    Args:
        text: The equations, the conditions and any abbreviations.
        parameters: Numbers, functions, and tables (xs, ys), by name.
        unknown: Unknown constants, with their guesses.
        guess: A formula, a number or a function for some of the unknown functions. The rest get a
            guess that is built from the conditions.
        domain: The interval, if it reaches beyond the points that the conditions name.
        variable: The name of the independent variable, if the text does not name it. Else it is x.
        interfaces: Points where the data jump or have a kink. A breakpoint stays on each.

    >>> from jax_dbn import solve
    >>> flow = Equations("f''' + f*f''/2 = 0; f(0) = 0; f'(0) = 0; f'(inf) = 1")
    >>> round(float(solve(flow, tol=1e-10)["f''(0)"]), 10)
    0.3320573362
    """

    parameters: dict[str, Any]
    unknown: dict[str, Any]
    guess: dict[str, Any]
    domain: Any
    interfaces: Any
    reading: Model | TimeModel = eqx.field(static=True)

    def __init__(
        self,
        text: str,
        parameters: Mapping[str, Any] | None = None,
        *,
        unknown: Mapping[str, Any] | None = None,
        guess: Mapping[str, Any] | None = None,
        domain: Any = None,
        variable: str | None = None,
        interfaces: Any = (),
    ):
        if not isinstance(text, str):
            raise TypeError(f"text must be a string of statements, but it is {text!r}.")
        self.parameters = {
            k: as_parameter(k, v) for k, v in _named("parameters", parameters).items()
        }
        self.unknown = {k: _scalar(k, v, "a number") for k, v in _named("unknown", unknown).items()}
        variables = [] if variable is None else [*_named("variable", {variable: None})]
        numbers = [name for name, value in self.parameters.items() if hasattr(value, "dtype")]
        callables = [name for name, value in self.parameters.items() if not hasattr(value, "dtype")]
        names = Names("".join(variables), tuple(numbers), tuple(callables), tuple(self.unknown))
        _check_distinct(parameters=self.parameters, unknown=self.unknown, variable=variables)
        self.guess = _named("guess", guess)
        if read(text, names, False).has_time:
            self.reading = time_model_of(text, names)
        else:
            self.reading = model_of(text, names, ReductionRules())
        for name in self.guess.keys() - set(self.reading.functions):
            advice = suggest(name, self.reading.functions)
            raise ValueError(f"guess names '{name}', which is no unknown function. {advice}")
        if domain is not None and not (hasattr(domain, "__len__") and len(domain) == 2):
            raise ValueError(f"domain must be a pair (low, high), but it is {domain!r}.")
        self.domain = (
            domain
            if domain is None
            else tuple(as_number("Each end of the domain", end) for end in domain)
        )
        self.interfaces = as_interfaces(interfaces, (-np.inf, np.inf))  # type: ignore[arg-type]

    @property
    def model(self) -> Model:
        """The `reading` of a steady problem."""
        if isinstance(self.reading, TimeModel):
            raise ValueError(
                "These equations depend on time, since a function in them takes a place and a "
                "time. March them with evolve(problem, until), or with jax-dbn evolve."
            )
        return self.reading

    @classmethod
    def from_file(cls, path: str | PathLike[str], /, **parameters: Any) -> "Equations":
        """Those of a problem file, as `jax-dbn solve` reads it.

        The keywords set parameters, which may be traced. Those that are formulas in them follow.
        The file's `tol` and reports are for the command, and are left out.
        """
        from ..io.equations_file import read_equations

        return read_equations(path, parameters)

    def _repr_latex_(self) -> str:
        return typeset(self.reading.text.statements, self.reading.names.variable)
