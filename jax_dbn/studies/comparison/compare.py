"""`compare`: every optimiser from every start."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeAlias

import jax
import optax

from ...problems.variational import Problem, traced
from ...ritz.one_mesh.task import Task
from ...ritz.solvers.adaptive import Refiner
from ...ritz.solvers.base import Solver
from ...ritz.solvers.newton import JointNewton
from ...ritz.solvers.optax import Optax
from ...ritz.solvers.request import as_segments, check_rounding, check_samples
from ...runtime.arguments import as_count
from ...runtime.compiling import is_transformed
from ...runtime.floats import in_64_bit_mode
from ...runtime.progress import meter
from .log import Log, Tick, compile_conclusion
from .recording import Optimiser, check_optimiser, run_optimiser
from .reference import Reference, known_solution, reference_of
from .result import Comparison
from .runs import Run, median_of
from .start import Repeat, repeats_of, resolved_task
from .stepping import run_refiner, run_solver

Method: TypeAlias = Solver[Any] | Refiner | optax.GradientTransformation | Optimiser | None


def compare(
    problem: Problem,
    segments: int,
    solvers: Mapping[str, Method] | Sequence[Method],
    *,
    exact: Callable[[Any], Any] | None = None,
    max_steps: int | None = None,
    seeds: int | None = None,
) -> Comparison:
    """Run several optimisers on one problem from the same start, and keep every step.

    One that fails or diverges gets a row that says so, and the others still run.

    Args:
        solvers: A list, or a dictionary that names them. Each is a solver such as `DBN()`, `None`
            for the default one, an optax optimiser, or a function `optimiser(J, record)`. That
            minimises the `Objective` J from `J.start`, and calls `record(parameters)` after each
            step, with a dictionary or one vector. If it also requires a `key`, it gets a JAX key.
        exact: The exact solution, as a JAX function. It defaults to the target of least squares,
            and for an equation to an accurate solve.
        max_steps: The same limit for all. Otherwise each has its own default.
        seeds: Repeat so many times, each with its own key and with jittered breakpoints.
    """
    if is_transformed():
        raise TypeError("compare reads a clock, so it cannot run under jit, vmap or grad.")
    methods = {name: _checked(name, method) for name, method in _named(solvers).items()}
    problem = traced(problem)
    segments = as_segments(problem, segments)
    check_rounding(problem, None)
    check_samples(problem, segments, 1)
    max_steps = None if max_steps is None else as_count("max_steps", max_steps, 0, 2**31 - 1)
    seeds = None if seeds is None else as_count("seeds", seeds, 1)

    repeats: dict[str, list[Run]] = {name: [] for name in methods}
    with meter("Comparing") as show:
        reference, task = _prepared(problem, segments, exact)
        starts = repeats_of(problem, segments, task, seeds)
        # One method at a time, so that its programs are still kept when its next seed comes.
        turns = [(start, name) for name in methods for start in starts]
        for number, (start, name) in enumerate(turns):
            limit = getattr(methods[name], "default_steps", 0) if max_steps is None else max_steps
            note = str(name) if start.seed is None else f"{name}, seed {start.seed}"
            tick = partial(_show_progress, show, number, len(turns), limit, note)
            tick(0)
            repeats[name].append(_run(methods[name], start, reference, max_steps, tick))
    runs = {name: median_of(found) for name, found in repeats.items()}
    curve = reference.curve([run.solution.network for run in runs.values()])
    return Comparison(runs, reference.least_energy, curve, seeds)


def _show_progress(
    show: Callable[[float, str], None], turn: int, turns: int, limit: int, note: str, steps: int
) -> None:
    """`limit` is the most steps of this turn, or 0 if that is not known."""
    part = min(steps / limit, 1) if limit else 0
    show((turn + part) / turns, f"{note}, step {steps}")


def _prepared(problem: Problem, segments: int, exact: Any) -> tuple[Reference, Task]:
    """The accurate solve compiles for seconds, so it runs beside the rest. No clock runs yet."""
    exact = known_solution(problem, exact)
    has_64_bits = in_64_bit_mode()

    def solved() -> Reference:
        # A thread does not inherit this setting from a `with` block.
        with jax.enable_x64(has_64_bits):
            return reference_of(problem, exact)

    with ThreadPoolExecutor(1) as pool:
        reference = pool.submit(solved)
        task = resolved_task(problem, segments)
        compile_conclusion(task, segments)
        return reference.result(), task


def _run(
    method: Any, start: Repeat, reference: Reference, max_steps: int | None, tick: Tick
) -> Run:
    log = Log(start, reference, tick)
    try:
        if isinstance(method, Refiner):
            return run_refiner(method, start, reference, max_steps)
        run = run_solver if isinstance(method, Solver) else run_optimiser
        return run(method, start, log, max_steps)
    except Exception as exception:
        return log.failed(exception)


def _named(solvers: Any) -> Mapping[str, Method]:
    is_collection = isinstance(solvers, Mapping | list | tuple)
    if not is_collection or isinstance(solvers, optax.GradientTransformation) or not solvers:
        raise ValueError(
            f"solvers must be a list or a dictionary of at least one solver, but it is {solvers!r}."
        )
    if isinstance(solvers, Mapping):
        return solvers
    kinds = [_kind(method) for method in solvers]
    names = [
        f"{kind} {kinds[: i + 1].count(kind)}" if kinds.count(kind) > 1 else kind
        for i, kind in enumerate(kinds)
    ]
    return dict(zip(names, solvers, strict=True))


def _kind(method: Method) -> str:
    if method is None:
        return "default"
    if isinstance(method, optax.GradientTransformation):
        return "Optax"
    return getattr(method, "__name__", type(method).__name__)


def _checked(name: str, method: Method) -> Solver[Any] | Refiner | Optimiser:
    if method is None:
        return JointNewton()
    if isinstance(method, Solver | Refiner):
        return method
    if isinstance(method, optax.GradientTransformation):
        return Optax(method)
    if not callable(method) or isinstance(method, type):
        raise TypeError(
            f"The solver {name!r} must be one such as DBN(), an optax optimiser, or a function "
            f"optimiser(J, record), but it is {method!r}."
        )
    check_optimiser(name, method)
    return method
