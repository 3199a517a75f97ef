"""The general solver and `fit`, beside those of another commit: `against.py [COMMIT [word]]`.

Each version runs in a process of its own, and the two take short turns. A ratio is the median over
pairs of turns, since a shared machine's speed drifts by more than the versions differ.

With a word, only the tasks whose names hold it are run. It needs a git clone.
"""

import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import cache, partial
from statistics import median
from typing import Any

from measuring import RELEASE, ROOT, checkout, duration, geometric_mean, once, report, table, times

SECONDS_A_TURN = 0.03
SECONDS_A_TASK = 4.0
LEAST_TURNS = 15
# The rows, the segments and the model of each fit.
FITS = (
    (200, 4, {}),
    (200, None, {}),
    (200, 4, {"jumps": True}),
    (200, 2, {"noise": "correlated"}),
    (5000, 4, {"noise": "outliers"}),
    (100_000, 4, {}),
    (100_000, None, {}),
)


@cache
def tasks() -> dict[str, Callable[[], Any]]:
    """It imports the package, so it runs only once the version has been chosen."""
    import general
    import jax
    import numpy as np
    import written
    from cash_mazzia import case

    import jax_dbn as dbn

    jax.config.update("jax_enable_x64", True)
    found: dict[str, Callable[[], Any]] = {}
    for number, power in general.TIMED:
        problem = general.problem(case(number, power))
        found[f"eager T{number}, 1e-{power}"] = partial(dbn.solve, problem, tol=general.GOAL)
        found[f"jitted T{number}, 1e-{power}"] = general.jitted(number, power)
    for number, power in general.EASY:
        found[f"solve_bvp T{number}"] = partial(general.through, dbn.solve_bvp, case(number, power))
    for segments in general.COUNTS:
        found[f"{segments:,} segments"] = partial(dbn.solve, general.problem(case(21, 3)), segments)
    flux = general.troesch_flux
    found["jitted Troesch, gradient"] = partial(jax.jit(jax.value_and_grad(flux)), 2.0)
    batch = jax.numpy.linspace(1.5, 2.5, 256)
    found["jitted Troesch, batch"] = partial(jax.jit(jax.vmap(flux)), batch)
    found["text, Bratu"] = partial(dbn.solve, written.bratu(1.0))
    found["text, Blasius"] = written.blasius
    found["text, branch"] = partial(dbn.follow, written.bratu, 0.5, 4.0)
    found["text, eigenvalues"] = partial(dbn.eigenvalues, written.string(), written.COUNT)
    for rows, segments, options in FITS:
        x = np.random.default_rng(rows).uniform(0, 1, rows)
        noise = 0.2 * np.random.default_rng(0).normal(size=rows)
        y = np.interp(x, [0, 0.2, 0.5, 0.7, 1], [0, 1, 0, 2, 1]) + noise
        count = "the count chosen" if segments is None else f"{segments} segments"
        name = ", ".join([f"fit, {rows:,} rows", count, *(f"{k}={v}" for k, v in options.items())])
        found[name] = partial(dbn.fit, x, y, segments, **options)
    return found


def use_version(folder: str) -> None:
    if hasattr(os, "sched_setaffinity"):
        # Both on one core, since the cores of a shared machine differ in speed.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    sys.path.insert(0, folder)
    warnings.simplefilter("ignore")


def names() -> list[str]:
    return list(tasks())


def least_time(name: str, seconds: float) -> float:
    """Over one call or more."""
    end = time.perf_counter() + seconds
    least = once(tasks()[name])
    while time.perf_counter() < end:
        least = min(least, once(tasks()[name]))
    return least


def turn(versions: list[Executor], name: str, seconds: float) -> tuple[float, float]:
    then, now = (version.submit(least_time, name, seconds).result() for version in versions)
    return then, now


def turns(versions: list[Executor], name: str) -> list[tuple[float, float]]:
    end = time.perf_counter() + SECONDS_A_TASK
    taken: list[tuple[float, float]] = []
    while time.perf_counter() < end or len(taken) < LEAST_TURNS:
        taken.append(turn(versions, name, SECONDS_A_TURN))
    return taken


def main(commit: str = RELEASE, word: str = "") -> None:
    pool = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"), use_version)
    rows = []
    ratios = []
    with checkout(commit) as folder, pool((folder,)) as then, pool((str(ROOT),)) as now:
        then.submit(names).result()
        for name in (name for name in now.submit(names).result() if word in name):
            first = turn([then, now], name, seconds=0)
            later = turns([then, now], name)
            ratios.append(median(new / old for old, new in later))
            warm = map(median, zip(*later, strict=True))
            compiling = times(first[1] / first[0]) if name.startswith("jitted") else ""
            rows.append((name, *map(duration, warm), times(ratios[-1]), compiling))
    report(
        f"## Against {commit}",
        "The same tasks in that commit and in this one, on one core, in short alternating turns. A "
        "ratio is the median over the pairs of turns.",
        table(("task", commit, "now", "ratio", "ratio of compiling"), rows),
        f"The ratios' geometric mean is {times(geometric_mean(ratios))}, and the largest is "
        f"{times(max(ratios))}.",
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
