"""`eigenvalues`: the least ones of a linear problem, or those near a value, with no guess."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from ...formulas.first_order import ReductionRules
from ...formulas.model import model_of
from ...problems.equations import Equations
from ...results.status import Result, SolveError
from ...results.text_solution import TextSolution, shown
from ...runtime.arguments import as_count, as_numbers, as_positive
from ...runtime.arrays import AnyArray, namespace, numpy_rules
from ...runtime.compiling import at_once, back_end
from ...runtime.scalars import Scalars
from ...runtime.threads import one_blas_thread
from ...runtime.trees import is_traced, replaced, without_derivatives
from ...splines.mesh import Mesh
from ..adaptive.options import DEFAULT_DEGREE
from ..adaptive.outcome import Outcome, status_of
from ..forms.text.interfaces import ONLY_JUMPS
from ..forms.text.layout import Layout, layout_of
from ..forms.text.result import lasting_parameters, text_solution
from ..forms.text.system import system_of
from ..one_mesh.scheme import gauss_scheme
from ..one_mesh.system import System
from ..one_mesh.unknowns import Unknowns
from .bound_states import bound_states, truncation_beyond_wells
from .derivatives import MOST_REPEATS, differentiable
from .exponents import matrices_at
from .linearity import check_eigenproblem
from .modes import LEAST_COMPONENT
from .normalisation import Normalised, kept_at_unit_norm, normalised
from .pencil import Pencil
from .search import ModeSearch
from .start import first_mesh, search_for

# More would need a dense eigenproblem of many minutes.
MAX_COUNT = 400


@dataclasses.dataclass(frozen=True)
class Spectrum:
    """Eigenvalues in ascending order, with their multiplicity, and their modes.

    Attributes:
        values: Real, unless some are not.
        modes: A solution for each, of unit L² norm over all unknown functions. Those of a repeated
            value are orthogonal.
        error_estimate: The largest relative error of a value.
    """

    values: Inexact[AnyArray, " mode"]
    modes: list[TextSolution] = dataclasses.field(repr=False)
    error_estimate: float

    def places(self) -> np.ndarray:
        """The x at which to draw or list the modes."""
        return np.union1d(shown(self.modes[0])[0], shown(self.modes[-1])[0])

    def plot(self, formula: str | None = None, *, interactive: bool = True) -> Any:
        """Draw the modes, or a formula of each, and return the Matplotlib figure."""
        from ...results.plotting import modes_figure

        model = self.modes[0].model
        formula = formula or model.functions[0]
        curves = [mode[formula] for mode in self.modes]
        names = model.names.variable, formula, model.names.constants[0]
        return modes_figure(self.places(), curves, np.asarray(self.values), names, interactive)


def eigenvalues(
    problem: Equations, count: int = 6, *, near: complex | None = None, tol: float = 1e-8
) -> Spectrum:
    """The eigenvalues of least real part, or those nearest to `near`, and their modes.

    A simple eigenvalue and its mode can be differentiated in the parameters, outside `jit`. So
    can a sum over all the copies of a repeated value.

    Args:
        problem: Linear, homogeneous `Equations` with one unknown constant, whose guess is ignored.
        count: How many to find, at most 400.
        near: A real or complex value.
        tol: The largest relative error of a value, and of a mode.

    >>> string = Equations("-u'' = E*u; u(0) = 0; u(pi) = 0", unknown={"E": 0})
    >>> eigenvalues(string, 3).values.round(8).tolist()
    [1.0, 4.0, 9.0]
    """
    if not isinstance(problem, Equations):
        raise TypeError(f"eigenvalues needs Equations, but the problem is {problem!r}.")
    count = as_count("count", count, 1, MAX_COUNT)
    tol = float(as_positive("tol", tol))
    near = None if near is None else as_numbers("near", near).item()
    check_eigenproblem(problem.model)
    # Of the ways to reduce the text to first order, this one keeps it polynomial in the eigenvalue.
    model = model_of(problem.model.source, problem.model.names, ReductionRules(algebraic=False))
    unknown = dict.fromkeys(problem.unknown, np.zeros(()))
    problem = replaced(problem, reading=model, unknown=unknown, guess={})
    with numpy_rules():
        known = _in_numpy(problem)
        with at_once(), back_end(), one_blas_thread():
            solved, modes = _confirmed(known, count, near, tol)
        if traced := is_traced((lasting_parameters(problem), problem.domain, problem.interfaces)):
            modes = _every_mode(problem, solved, traced)
        values: AnyArray = solved.pairs.values
        if traced:
            found = namespace(modes[0].unknown).concatenate([mode.unknown for mode in modes])
            values = found if np.iscomplexobj(values) else found.real
    return Spectrum(values, modes, solved.error)


def _in_numpy(problem: Equations) -> Equations:
    """The problem without derivatives, and with its numbers in NumPy."""
    stated = lasting_parameters(problem), problem.domain, problem.interfaces
    parameters, domain, interfaces = stated = without_derivatives(stated)
    if is_traced(stated):
        raise TypeError("eigenvalues works under grad and jvp, but not under jit or vmap.")
    numbers = {
        name: tuple(map(np.asarray, value)) if isinstance(value, tuple) else np.asarray(value)[()]
        for name, value in parameters.items()
        if value is not None and not callable(value)
    }
    return replaced(
        problem,
        parameters=parameters | numbers,
        domain=domain and tuple(map(np.float64, domain)),
        interfaces=np.asarray(interfaces, float),
    )


class _Eigensolution(NamedTuple):
    pairs: Normalised
    error: float
    mesh: Mesh
    search: ModeSearch
    layout: Layout
    tol: float


def _confirmed(
    problem: Equations, count: int, near: complex | None, tol: float
) -> tuple[_Eigensolution, list[TextSolution]]:
    solved = _solve(problem, count, near, tol, may_tilt=True)
    try:
        return solved, _every_mode(problem, solved, traced=False)
    except SolveError:
        if solved.search.tilt is None:
            raise
    # Uneven convection tilts a mode less than it seems to, which then is lost in rounding.
    solved = _solve(problem, count, near, tol, may_tilt=False)
    return solved, _every_mode(problem, solved, traced=False)


def _every_mode(problem: Equations, solved: _Eigensolution, traced: bool) -> list[TextSolution]:
    first = solved.pairs.first
    by_value = np.split(np.arange(first.size), np.flatnonzero(np.diff(first)) + 1)
    return [mode for indices in by_value for mode in _modes(problem, solved, indices, traced)]


def _solve(
    problem: Equations, count: int, near: complex | None, tol: float, may_tilt: bool
) -> _Eigensolution:
    layout = layout_of(problem, np, ONLY_JUMPS)
    pencil = Pencil(problem, layout, gauss_scheme(DEFAULT_DEGREE))
    system = system_of(problem, layout, np.ones(len(pencil.states)), np.ones(1))
    _check_it_has_any(system, pencil)
    if any(layout.sides):
        truncation = truncation_beyond_wells(problem, layout, pencil)
        search = search_for(truncation.applied_to(system), pencil, count, near, layout.sides)
        search, modes, error = bound_states(system, search, truncation, tol)
    else:
        search = search_for(system, pencil, count, near, layout.sides)
        search = search if may_tilt else dataclasses.replace(search, tilt=None)
        modes, error = search.confirmed(system, first_mesh(system, search, tol), tol)
    is_real = system.scalars is Scalars.REAL and not isinstance(near, complex)
    pairs = normalised(search, modes, is_real, tol)
    return _Eigensolution(pairs, error, modes.mesh, search, layout, tol)


def _check_it_has_any(system: System, pencil: Pencil) -> None:
    """From zero at a regular point, the solution stays zero."""
    first, *others = pencil.points_read
    is_fixed = not any(term.power for term in pencil.conditions.terms)
    if len(first) == 1 and all(points == first for points in others) and is_fixed:
        x = system.boundary_points[[*first]]
        at_zero, at_one = (matrices_at(system, x, value) for value in (0.0, 1.0))
        if np.isfinite(at_zero + at_one).all():
            raise SolveError(
                f"There are no eigenvalues: all the conditions are at {x[0]:.8g}, so zero is the "
                "only solution at every value. Give a condition at another point."
            )


def _modes(
    problem: Equations, solved: _Eigensolution, indices: np.ndarray, traced: bool
) -> list[TextSolution]:
    """Those of one value."""
    pairs, error, mesh, search, layout, tol = solved
    scheme = search.pencil.scheme
    scalars = Scalars.of(pairs.coefficients)
    status = status_of(Result.successful.value, 0, error, mesh.nodes)
    stats: dict[str, AnyArray] = {"num_segments": np.asarray(mesh.segments)}

    def outcome(index: int) -> Outcome:
        coefficients = pairs.coefficients[index]
        value = pairs.values[index, None]
        unknowns = Unknowns(scalars.split(coefficients, 0), scalars.split(value))
        sizes = abs(coefficients).max(axis=(1, 2))
        sizes = np.maximum(
            sizes, LEAST_COMPONENT**0.5 * (sizes / search.scales).max() * search.scales
        )
        scales = np.append(scalars.for_each_part(sizes), [search.unit] * scalars.parts)
        mode = unknowns.on(mesh.nodes, scheme)
        return Outcome(mode, mesh, scales, np.asarray(error)[()], status, stats, tol)

    outcomes = [outcome(index) for index in indices]
    if traced:
        is_whole = pairs.repeats[indices[0]] == indices.size <= MOST_REPEATS
        groups = [outcomes] if is_whole else [[each] for each in outcomes]
        outcomes = [
            v for group in groups for v in differentiable(problem, scalars, group, is_whole)
        ]
        outcomes = [
            each._replace(solution=kept_at_unit_norm(problem, layout, scalars, each.solution))
            for each in outcomes
        ]
    modes = [text_solution(problem, layout, scalars, each) for each in outcomes]
    if failed := [mode for mode in modes if not mode.success]:
        raise SolveError(f"A mode was not confirmed. {failed[0].message}")
    return modes
