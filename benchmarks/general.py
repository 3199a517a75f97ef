"""General boundary-value problems beside SciPy: reach, speed, growth, and transformations."""

import contextlib
import multiprocessing
import resource
import sys
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cash_mazzia import NUMBERS, POWERS, Case, case, true_error
from measuring import duration, geometric_mean, once, report, table, times, warm, within
from scipy import integrate

import jax_dbn as dbn

GOAL, REACH_TOL = 1e-8, 1e-6
TIMED = (1, 2), (1, 8), (4, 4), (6, 4), (14, 6), (21, 4), (30, 2), (33, 3)
EASY = (1, 1), (11, 1), (19, 1), (34, 1), (32, 1)
FACTORS = 1.0, 0.7, 0.4, 0.1, 3.0
COUNTS = 100, 1_000, 10_000
TOLERANCES = 10.0 ** -np.arange(1, 11.1, 0.5)
FIRST_NODES, MAX_NODES, MOST_MEMORY = 11, 100_000, 4 * 2**30


def problem(c: Case) -> dbn.BoundaryValueProblem:
    return dbn.BoundaryValueProblem(c.slope, c.conditions, guess=c.first_guess(), domain=c.domain)


def through(solve_bvp: Callable[..., Any], c: Case, **options: Any) -> Any:
    x = np.linspace(*c.domain, FIRST_NODES)
    y = np.outer(c.first_guess(), np.ones_like(x))
    return solve_bvp(
        lambda x, y: np.array(c.slope(x, y)),
        lambda a, b: np.array(c.conditions(a, b)),
        x,
        y,
        **options,
    )


def reference(c: Case) -> tuple[Any, np.ndarray] | None:
    """The first component, from its closed form or else our tightest solve, and nodes for it."""
    solves = (dbn.solve(problem(c), tol=tol, throw=False) for tol in (1e-11, 1e-9, 1e-7))
    tight = next((s for s in solves if s.success), None)
    if tight is None:
        return None if c.exact is None else (c.exact, np.array(c.domain))
    return c.exact or (lambda x: tight(x)[:, 0]), tight.network.nodes


def outcome(success: bool, u: Any, nodes: np.ndarray, known: Any) -> str:
    if not success:
        return "·"
    if known is None:
        return "?"
    return "●" if true_error(u, known[0], np.union1d(nodes, known[1])) <= REACH_TOL else "✗"


def by_scipy(number: int, power: int) -> Any:
    """For a process of its own: on a hopeless case its sparse LU takes and keeps all memory."""
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_MEMORY, MOST_MEMORY))
    with contextlib.suppress(MemoryError, SystemError):
        c = case(number, power)
        found = through(integrate.solve_bvp, c, tol=REACH_TOL, max_nodes=MAX_NODES)
        return (found.sol, found.x) if found.success else None
    return None


def reach_of(number: int) -> tuple[str, str, str]:
    """One problem's row."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    ours = theirs = ""
    for power in POWERS:
        c = case(number, power)
        s = dbn.solve(problem(c), tol=REACH_TOL, throw=False)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            found = pool.apply(by_scipy, (number, power))
        known = reference(c) if s.success or found else None
        ours += outcome(s.success, lambda x, s=s: s(x)[:, 0], s.network.nodes, known)
        theirs += outcome(True, lambda x, r=found: r[0](x)[0], found[1], known) if found else "·"
    print(f"T{number}", ours, theirs, file=sys.stderr)
    return f"T{number}", ours, theirs


def reach() -> None:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = list(pool.map(reach_of, reversed(NUMBERS)))[::-1]
    counts = [["".join(row[k] for row in rows).count(mark) for k in (1, 2)] for mark in "●✗?"]
    names = "solved", "wrong, with success", "success that nothing here can check"
    totals = [
        (f"**{name}**", *(f"**{n}**" for n in pair))
        for name, pair in zip(names, counts, strict=True)
    ]
    report(
        "## The Cash–Mazzia test set",
        f"Each problem at ε = 1e-1 to 1e-8, from a constant guess, with tol = {REACH_TOL:g}. "
        "● is a true error under that in the first component, ✗ is success with a larger one, and "
        "· is a reported failure. Without a closed form, the truth is our solve at the tightest of "
        f"1e-11, 1e-9 and 1e-7 that succeeds. "
        f"SciPy starts from {FIRST_NODES} nodes and may use {MAX_NODES:,}, and 4 GB a case.",
        table(("problem", "`solve`", "SciPy's `solve_bvp`"), [*rows, *totals]),
    )


def on_given_meshes(number: int) -> list[tuple[float, bool, float]]:
    """For each case and change of ε: that change, success, and the true error."""
    warnings.simplefilter("ignore")
    found = []
    for power in POWERS:
        start = dbn.solve(problem(case(number, power)), tol=REACH_TOL, throw=False)
        for factor in FACTORS if start.success else ():
            c = case(number, power - np.log10(factor))
            s = dbn.solve(problem(c), tol=REACH_TOL, init=start, adapt=False, throw=False)
            if c.exact is not None:
                exact = c.exact
            elif (
                s.success
                and (tight := dbn.solve(problem(c), tol=1e-9, init=s, throw=False)).success
            ):
                exact = lambda x, tight=tight: tight(x)[:, 0]  # noqa: E731
            else:
                found.append((factor, s.success, np.nan))
                continue
            error = true_error(lambda x, s=s: s(x)[:, 0], exact, s.network.nodes)
            found.append((factor, s.success, error))
    return found


def given_meshes() -> None:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        factors, success, errors = np.concatenate(
            [v for v in pool.map(on_given_meshes, NUMBERS) if v]
        ).T
    rows = []
    for factor in FACTORS:
        own = errors[(factors == factor) & (success == 1)]
        counts = (own <= REACH_TOL).sum(), (own > REACH_TOL).sum(), np.isnan(own).sum()
        rows.append((f"{factor:g}", *counts, ((factors == factor) & (success == 0)).sum()))
    report(
        "Each case that was solved is then solved with `adapt=False` on its mesh, for another ε:",
        table(("ε times", "right", "wrong", "unchecked", "reported failure"), rows),
    )


def jitted(
    number: int, power: int, tol: float = GOAL, capacity: int | None = None
) -> Callable[[], Any]:
    """The guess is an argument, so that nothing can be solved while compiling."""
    c = case(number, power, jnp)

    @jax.jit
    def solve(guess: Any) -> Any:
        stated = dbn.BoundaryValueProblem(c.slope, c.conditions, guess=guess, domain=c.domain)
        return dbn.solve(stated, tol=tol, max_segments=capacity).network

    return partial(solve, jnp.array(c.first_guess()))


def speed() -> None:
    rows, ratios = [], []
    for number, power in TIMED:
        c = case(number, power)
        (exact, nodes), calls = reference(c), []
        for tol in TOLERANCES:
            calls = [partial(through, integrate.solve_bvp, c, tol=tol, max_nodes=MAX_NODES)]
            if true_error(lambda x, r=calls[0]().sol: r(x)[0], exact, nodes) <= GOAL:  # noqa: B008
                break
        calls += partial(dbn.solve, problem(c), tol=GOAL), jitted(number, power)
        # The least power of two that holds the eager call's mesh.
        capacity = 1 << (calls[1]().network.segments - 1).bit_length()
        calls.append(jitted(number, power, capacity=capacity))
        first = once(calls[2])
        found = [call() for call in calls[1:]]
        error = within(GOAL, [true_error(lambda x, u=u: u(x)[:, 0], exact, nodes) for u in found])
        theirs, eager, compiled, snug = warm(*calls)
        ratios.append((theirs / eager, theirs / compiled, theirs / snug))
        figures = map(duration, (theirs, eager, compiled, first))
        rows.append((f"T{number}, 1e-{power}", f"{error:.0e}", *figures, *map(times, ratios[-1])))
    eager, compiled, snug = (times(geometric_mean(column)) for column in zip(*ratios, strict=True))
    report(
        "## General problems against solve_bvp",
        f"`solve(BoundaryValueProblem, tol={GOAL:g})` beside SciPy at its loosest tolerance, in "
        "steps of √10, whose true error is as small. Both get the same NumPy functions and no "
        "Jacobian. The jitted call has the default capacity, and then as `max_segments` the least "
        "power of two that holds its mesh.",
        table(
            (
                "case",
                "true error",
                "SciPy",
                "eager",
                "jitted",
                "compiling",
                "eager gain",
                "jitted gain",
                "in its own capacity",
            ),
            rows,
        ),
        f"The geometric means are **{eager}** for an eager call, **{compiled}** jitted, and "
        f"**{snug}** jitted in its own capacity.",
    )


def easy() -> None:
    rows = []
    for number, power in EASY:
        solvers = integrate.solve_bvp, dbn.solve_bvp
        theirs, ours = warm(
            *(partial(through, solver, case(number, power)) for solver in solvers), budget=1
        )
        rows.append(
            (f"T{number}, 1e-{power}", duration(theirs), duration(ours), times(ours / theirs))
        )
    report(
        "Easy problems through `solve_bvp`, at its defaults:",
        table(("case", "SciPy", "ours", "our time over SciPy's"), rows),
    )


def growth() -> None:
    rows, last = [], None
    for segments in COUNTS:
        call = partial(dbn.solve, problem(case(21, 3)), segments)
        (seconds,) = warm(call)
        tracemalloc.start()
        call()
        now = np.array([seconds, tracemalloc.get_traced_memory()[1]])
        tracemalloc.stop()
        grown = ("", "") if last is None else list(map(times, now / last))
        rows.append(
            (f"{segments:,}", duration(seconds), grown[0], f"{now[1] / 1e6:.1f} MB", grown[1])
        )
        last = now
    report(
        "A whole eager solve of T21 with a fixed count, and its peak of allocated memory:",
        table(("segments", "time", "growth", "memory", "growth"), rows),
    )


def troesch_flux(k: Any) -> Any:
    stated = dbn.BoundaryValueProblem(
        lambda x, y: [y[1], k * jnp.sinh(k * y[0])], lambda a, b: [a[0], b[0] - 1], guess=[0.0, 0.0]
    )
    return dbn.solve(stated, tol=GOAL)(0.0)[1]


def transformations() -> None:
    def least_energy(k: Any) -> Any:
        stated = dbn.DiffusionReaction(right=1.0, reaction=lambda x, u: k * jnp.sinh(k * u))
        return dbn.solve(stated, tol=GOAL).flux[0]

    batch = jnp.linspace(1.5, 2.5, 1024)
    value, ritz = (partial(jax.jit(f), 2.0) for f in (troesch_flux, least_energy))
    compiling = once(value), once(ritz)
    one, both, many = warm(
        value,
        partial(jax.jit(jax.value_and_grad(troesch_flux)), 2.0),
        partial(jax.jit(jax.vmap(troesch_flux)), batch),
    )
    pairs = {
        "value, then value and gradient": (one, both),
        "one call, then each of 1,024 under `vmap`": (one, many / batch.size),
        "compiling it as a `DiffusionReaction`, then as a system": compiling[::-1],
    }
    rows = [(name, *map(duration, pair), times(pair[1] / pair[0])) for name, pair in pairs.items()]
    report(
        "Troesch's problem at μ = 2, jitted, to 1e-8:",
        table(("comparison", "first", "second", "ratio"), rows),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or (
        "reach",
        "given_meshes",
        "speed",
        "easy",
        "growth",
        "transformations",
    ):
        globals()[name]()
        print()
