"""dBN against tuned optimisers on the paper's problems, and what a comparison itself costs."""

import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

import baselines
import jax
import numpy as np
import optax
from measuring import (
    RELEASE,
    ROOT,
    checkout,
    duration,
    geometric_mean,
    in_new_process,
    once,
    report,
    table,
    times,
)

# An error counts as reached once it is within this factor, so that no creeping tail is timed.
NEAR = 1.01
REPEATS = 3
DBN, PRINTED, DEFAULT = "`DBN()`", "Algorithm 1", "default solver"


class Figures(NamedTuple):
    """A method's least error, and when it reached the goal. Each has the setting that was best."""

    error: float
    tuned: str
    seconds: float
    step: int
    soonest: str


def problems() -> Iterator[tuple]:
    import jax_dbn as dbn

    right = dbn.Penalty(0)
    for n in 24, 48:
        yield f"√x, n = {n}", dbn.gallery.sqrt(), n
    for n in 24, 48:
        yield f"exponential, n = {n}", dbn.gallery.exponential(right), n
    yield "layers, ν = 1e-4, n = 20", dbn.gallery.layers(1e-4, right), 20
    for power in range(2, 7):
        yield f"layers, ν = 1e-{power}, n = 32", dbn.gallery.layers(10.0**-power, right), 32


def with_exact_ends() -> Iterator[tuple]:
    import jax_dbn as dbn

    yield "exponential, n = 24, exact ends", dbn.gallery.exponential(), 24
    yield "layers, ν = 1e-4, n = 20, exact ends", dbn.gallery.layers(1e-4), 20


def measure(case: object, segments: int) -> dict[str, Figures]:
    import jax_dbn as dbn

    grid = baselines.grid(isinstance(case.problem, dbn.LeastSquares))
    grid |= {DBN: {"": dbn.DBN()}, PRINTED: {"": dbn.DBN(redistribution="random")}}
    grid |= {DEFAULT: {"": None}}

    def runs_of(solvers: dict, steps: int) -> dict:
        runs = dbn.compare(case.problem, segments, solvers, exact=case.exact, max_steps=steps).runs
        for run in runs.values():
            if run.exception is not None:
                raise run.exception
        return runs

    found, goal = {}, None
    for method, candidates in grid.items():
        runs = runs_of(candidates, baselines.STEPS)
        tuned = min(runs, key=lambda setting: runs[setting].errors[-1])
        # L-BFGS comes first, and sets the goal.
        goal = goal or NEAR * runs[tuned].errors[-1]
        steps = {
            setting: int(np.argmax(run.errors <= goal))
            for setting, run in runs.items()
            if run.errors.min() <= goal
        }
        if not steps:
            found[method] = Figures(runs[tuned].errors[-1], tuned, math.inf, -1, "")
            continue
        soonest = min(steps, key=lambda setting: runs[setting].seconds[steps[setting]])
        again = (runs_of({"": candidates[soonest]}, steps[soonest]) for _ in range(REPEATS))
        seconds = min(repeat[""].seconds[-1] for repeat in again)
        found[method] = Figures(runs[tuned].errors[-1], tuned, seconds, steps[soonest], soonest)
    return found


def against_baselines() -> None:
    papers = {name: measure(case, n) for name, case, n in problems()}
    results = papers | {name: measure(case, n) for name, case, n in with_exact_ends()}
    methods = list(next(iter(results.values())))
    rivals = [method for method in methods if method not in (DBN, PRINTED, DEFAULT)]

    def reaching(figures: Figures) -> str:
        if figures.step < 0:
            return "never"
        setting = f" ({figures.soonest})" if figures.soonest else ""
        return f"{duration(figures.seconds)}, step {figures.step:,}{setting}"

    def ratios(found: dict[str, Figures]) -> tuple[float, float]:
        quickest = min(found[rival].seconds for rival in rivals)
        return found["L-BFGS"].seconds / found[DBN].seconds, quickest / found[DBN].seconds

    def errors(found: dict[str, Figures]) -> Iterator[str]:
        least = min(float(f"{figures.error:.3g}") for figures in found.values())
        for figures in found.values():
            cell = f"{figures.error:.3g}"
            cell = f"**{cell}**" if float(cell) == least else cell
            yield f"{cell} ({figures.tuned})" if figures.tuned else cell

    def listed(numbers: tuple) -> str:
        return ", ".join(f"{number:g}" for number in numbers)

    means = [times(geometric_mean(v)) for v in zip(*map(ratios, papers.values()), strict=True)]
    report(
        "## Against tuned optimisers",
        "All run under `compare` on the paper's problems, compiled, on one loss and from uniform "
        f"breakpoints, for {baselines.STEPS:,} steps. The error is relative: in L² for √x, and "
        "otherwise in the H¹ seminorm. Each baseline gets the best of these settings, for each "
        "problem and each table.",
        table(
            ("baseline", "settings tried"),
            [
                ("L-BFGS", f"`optax.lbfgs`, with a memory of {listed(baselines.MEMORIES)}"),
                (
                    "Adam",
                    f"Rates of {listed(baselines.WEIGHT_RATES)} for the weights, each with "
                    f"{listed(baselines.BREAKPOINT_RATES)} for the breakpoints, under cosine decay",
                ),
                ("BFGS", "Dense, with L-BFGS's line search, from the identity plain or rescaled"),
                (
                    "Levenberg–Marquardt",
                    "Dense, damped by the identity or the diagonal. Its matrix is `jax.hessian`'s, "
                    "which is most of a step's time, or for √x also Gauss–Newton's in closed form",
                ),
            ],
        ),
        "The error at the end, with the least in bold:",
        table(("problem", *methods), [(name, *errors(found)) for name, found in results.items()]),
        "The time until each is within 1% of that L-BFGS error, resolving the data included:",
        table(
            ("problem", *methods, f"L-BFGS over {DBN}", f"quickest baseline over {DBN}"),
            [
                (name, *map(reaching, found.values()), *map(times, ratios(found)))
                for name, found in results.items()
            ],
        ),
        f"As geometric means over the paper's {len(papers)}, {DBN} "
        f"gets there **{means[0]}** as soon as tuned L-BFGS, and "
        f"**{means[1]}** as soon as whichever baseline is quickest on each problem. "
        "The last two rows lack the paper's penalty, whose stiffness slows the baselines.",
    )


def time_comparison(package: str, count: int) -> None:
    """Print the seconds of a first comparison of so many solvers, and of a later one."""
    sys.path.insert(0, package)
    import jax_dbn as dbn

    case = dbn.gallery.exponential(dbn.Penalty(0))
    solvers = [dbn.DBN(), dbn.Optax(optax.lbfgs()), None][:count]

    def compare() -> str:
        return dbn.compare(case.problem, 24, solvers, exact=case.exact, max_steps=500).table()

    print(once(compare), min(once(compare) for _ in range(REPEATS)))


def cost_of_comparing() -> None:
    rows = []
    with checkout(RELEASE) as released:
        for count, name in enumerate(("`DBN()`", "and L-BFGS", "and the default solver"), 1):
            then, now = (in_new_process(__file__, where, count) for where in (released, ROOT))
            pairs = zip(now, then, strict=True)
            rows.append((name, *(f"{duration(new)}, {times(new / old)}" for new, old in pairs)))
    report(
        "\n## A comparison",
        "The whole of `compare` on the exponential problem, with 24 segments and all of 500 steps "
        f"kept, over the time of {RELEASE}, which keeps 17. The first call also compiles the "
        "accurate solve for J*.",
        table(("solvers", "first call", "later"), rows),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        time_comparison(sys.argv[1], int(sys.argv[2]))
    else:
        against_baselines()
        cost_of_comparing()
