"""Solves in training loops and large batches: first calls, later calls, batches and memory.

With a word, only the part of that name is run. The first calls need a git clone.
"""

import sys
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from measuring import (
    RELEASE,
    ROOT,
    checkout,
    duration,
    in_new_process,
    peak_memory,
    report,
    table,
    times,
    warm,
    within,
)
from training_cases import LOOPS, Loop, by_differences, by_scipy, by_shooting

GOAL = 1e-8
ERRORS = 1e-8, 1e-6, 1e-4
# A step of a loop changes k by this part. A batch spreads over so much to either side.
STEP, SPREAD = 0.003, 0.05
MEMBERS, MANY = 512, 5000
FIRST_RUNS = 2
DEGREES = 6, 8
X = np.linspace(0, 1, 1001)


def solution(loop: Loop, k: Any, tol: float = GOAL, **options: Any) -> Any:
    """It imports the package, so it runs only once the version has been chosen."""
    import jax_dbn as dbn

    return dbn.solve(dbn.Equations(loop.text, {"k": k}), tol=tol, **options)


def answer(loop: Loop, k: Any, **options: Any) -> Any:
    return solution(loop, k, **options)[loop.query]


def on_mesh(loop: Loop) -> Callable[[Any], Any]:
    return partial(answer, loop, init=solution(loop, loop.k), adapt=False)


def shooting(loop: Loop) -> Callable[[Any], Any]:
    """At the loosest tolerance that is as accurate, across the batch."""
    start = np.reshape(solution(loop, loop.k).derivative(0.0), -1)
    extremes = batch(loop)[[0, -1]]
    exact = np.array([answer(loop, k, tol=1e-12) for k in extremes])
    for tol in 10.0 ** -np.arange(6, 12):
        if abs(_shot(loop.text, start, tol, extremes) / exact - 1).max() <= GOAL:
            return lambda k, tol=tol: by_shooting(loop, start, tol, k)[0]
    raise RuntimeError("Shooting does not reach the goal.")


@partial(jax.jit, static_argnums=0)
def _shot(text: str, start: Any, tol: Any, ks: Any) -> Any:
    (loop,) = (own for own in LOOPS.values() if own.text == text)
    return jax.vmap(partial(by_shooting, loop, start, tol))(ks)[:, 0]


def with_slope(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """In forward mode, which Diffrax advises for so few parameters."""
    return lambda k: jax.jvp(function, (k,), (1.0,))


def batch(loop: Loop, members: int = MEMBERS) -> np.ndarray:
    return loop.k * (1 + SPREAD * np.linspace(-1, 1, members))


def true_error(loop: Loop, k: float, x: np.ndarray, values: Any) -> float:
    """Of values with a last axis of components, in the worst of those."""
    exact = solution(loop, k, 1e-12)(x).reshape(x.size, -1)
    return (abs(np.reshape(values, exact.shape) - exact).max(axis=0) / abs(exact).max(axis=0)).max()


@cache
def scipy_tol(name: str) -> float:
    """The loosest at which its true error is under the goal."""
    loop = LOOPS[name]
    for tol in 10.0 ** -np.arange(3, 11.1, 0.25):
        values = by_scipy(loop, loop.k, tol).sol(X)[: len(loop.left)].T
        if true_error(loop, loop.k, X, values) <= GOAL:
            return tol
    raise RuntimeError("SciPy does not reach the goal.")


def first_call(folder: str, name: str, kind: str) -> None:
    """For a process of its own. It prints the seconds."""
    sys.path.insert(0, folder)
    loop = LOOPS[name]
    solution(loop, loop.k)
    began = time.perf_counter()
    if kind == "shooting":
        import diffrax  # noqa: F401
        import optimistix  # noqa: F401

        start = np.reshape(solution(loop, loop.k).derivative(0.0), -1)
        began = time.perf_counter()
        gradient = with_slope(lambda k: by_shooting(loop, start, GOAL, k)[0])
    else:
        gradient = jax.value_and_grad(on_mesh(loop) if kind == "fixed" else partial(answer, loop))
    jax.block_until_ready((gradient if kind == "eager" else jax.jit(gradient))(loop.k))
    print(time.perf_counter() - began)


def first() -> None:
    rows = []
    with checkout(RELEASE) as then:
        runs = [(then, "eager"), (ROOT, "eager"), (then, "jitted"), (ROOT, "jitted")]
        runs += [(ROOT, "fixed"), (ROOT, "shooting")]
        for name in LOOPS:
            rounds = [
                [
                    in_new_process(__file__, "first_call", folder, name, kind)[0]
                    for folder, kind in runs
                ]
                for _ in range(FIRST_RUNS)
            ]
            eager_then, eager, jitted_then, jitted, fixed, shot = map(
                min, zip(*rounds, strict=True)
            )
            pairs = (eager, eager_then), (jitted, jitted_then), (fixed, jitted_then)
            cells = [f"{duration(now)}, {times(now / old)}" for now, old in pairs]
            rows.append(
                (
                    name,
                    duration(eager_then),
                    cells[0],
                    duration(jitted_then),
                    *cells[1:],
                    duration(shot),
                )
            )
    header = (
        "problem",
        f"eager, {RELEASE}",
        "now",
        f"jitted, {RELEASE}",
        "now",
        "on a fixed mesh",
        "shooting",
    )
    report(
        f"The first value and gradient, in a new process. Each is the least of {FIRST_RUNS}:",
        table(header, rows),
    )


def later_row(name: str) -> tuple[str, ...]:
    loop = LOOPS[name]
    k = loop.k * (1 + STEP)
    tol = scipy_tol(name)
    earlier = by_scipy(loop, loop.k, tol)
    adaptive = partial(answer, loop)
    gradients = [
        jax.value_and_grad(adaptive),
        jax.jit(jax.value_and_grad(adaptive)),
        jax.jit(with_slope(shooting(loop))),
        jax.jit(jax.value_and_grad(on_mesh(loop))),
    ]
    slope = (answer(loop, k + 1e-4, tol=1e-12) - answer(loop, k - 1e-4, tol=1e-12)) / 2e-4
    within(1e-6, [abs(gradient(k)[1] / slope - 1) for gradient in gradients])
    scipy, again, eager, eager_gradient, *jitted = warm(
        lambda: by_scipy(loop, k, tol).y,
        lambda: by_scipy(loop, k, tol, earlier).y,
        partial(adaptive, k),
        *(partial(gradient, k) for gradient in gradients),
        budget=6.0,
    )
    relative = f"{duration(eager_gradient)}, {times(eager_gradient / eager)} that"
    solves = map(duration, (scipy, again, eager))
    return name, *solves, relative, *map(duration, jitted), times(scipy / jitted[-1])


def later() -> None:
    header = "problem", "SciPy", "SciPy, warm", "eager solve", "eager gradient", "jitted gradient"
    report(
        f"Later calls, with k changed by {STEP:.1%}. Each gradient comes with its value, and SciPy "
        "has none:",
        table((*header, "by shooting", "on a fixed mesh", "gain on SciPy"), map(later_row, LOOPS)),
    )


def differences_for(loop: Loop, error: float) -> tuple[int, Callable[[Any], Any]]:
    """On about the least grid, and with the fewest Newton steps, that reach it across the batch."""

    def meets(points: int, steps: int) -> bool:
        x = np.linspace(0, 1, points)
        start = solution(loop, loop.k, 1e-12)(x).reshape(points, -1).T
        found = {k: by_differences(loop, start, steps, k).T for k in batch(loop)[[0, -1]]}
        return max(true_error(loop, k, x, values) for k, values in found.items()) <= error

    x = np.linspace(0, 1, 101)
    coarse = solution(loop, loop.k)(x).reshape(x.size, -1).T
    at_100 = true_error(loop, loop.k, x, by_differences(loop, coarse, 4, loop.k).T)
    points = int(90 * (at_100 / error) ** 0.5)
    while not meets(points, 4):
        points = int(1.05 * points) + 1
    steps = next(steps for steps in range(1, 5) if meets(points, steps))
    start = solution(loop, loop.k, 1e-12)(np.linspace(0, 1, points)).reshape(points, -1).T
    return points, lambda k: by_differences(loop, start, steps, k)[0, 1]


@cache
def ours_for(name: str, error: float) -> tuple[str, Callable[[Any], Any]]:
    """On the fewest segments that succeed at that `tol` across the batch, of the quicker degree."""
    loop = LOOPS[name]

    def fewest(degree: int) -> tuple[str, Callable[[Any], Any]]:
        for segments in range(1, 100):
            init = solution(loop, loop.k, 1.0, segments=segments, degree=degree)
            options = {"tol": error, "init": init, "adapt": False}
            found = {k: solution(loop, k, throw=False, **options) for k in batch(loop)[[0, -1]]}
            if all(s.success for s in found.values()):
                within(error, [true_error(loop, k, X, s(X)) for k, s in found.items()])
                return f"{segments} of degree {degree}", partial(answer, loop, **options)
        raise RuntimeError("No mesh succeeds.")

    candidates = [*map(fewest, DEGREES)]
    return candidates[np.argmin(per_member(loop, *(way for _, way in candidates), budget=1.0))]


def per_member(
    loop: Loop, *ways: Callable[[Any], Any], beside: Any = (), budget: float = 4.0
) -> list[float]:
    calls = [partial(jax.jit(jax.vmap(way)), batch(loop)) for way in ways]
    within(0, [np.isnan(call()).sum() for call in calls])
    found = warm(*calls, *beside, budget=budget)
    return [seconds / MEMBERS for seconds in found[: len(ways)]] + found[len(ways) :]


def batches() -> None:
    rows = []
    against = []
    for name, loop in LOOPS.items():
        cold = [lambda loop=loop, tol=scipy_tol(name): by_scipy(loop, loop.k, tol).y]  # noqa: B008
        ways = partial(answer, loop), shooting(loop), on_mesh(loop), ours_for(name, GOAL)[1]
        adaptive, shot, fixed, least, scipy = per_member(loop, *ways, beside=cold)
        cells = [f"{duration(own)}, {times(scipy / own)}" for own in (adaptive, shot, fixed, least)]
        rows.append((name, duration(scipy), *cells))
        for error in ERRORS:
            (points, theirs), (segments, own) = differences_for(loop, error), ours_for(name, error)
            slow, quick = per_member(loop, theirs, own)
            against.append(
                (
                    name,
                    f"{error:g}",
                    f"{points:,}",
                    duration(slow),
                    segments,
                    duration(quick),
                    times(slow / quick),
                )
            )
    header = (
        "problem",
        "SciPy",
        "adaptive",
        "shooting",
        "on the mesh of a solve",
        "on the fewest segments",
    )
    report(
        f"A member of a `vmap` over {MEMBERS} values of k, within {SPREAD:.0%} of that of `init`, "
        "and its gain on SciPy:",
        table(header, rows),
        "Beside jitted finite differences, which check no error. Ours must succeed with that "
        "error as `tol`:",
        table(
            ("problem", "true error", "points", "differences", "segments", "ours", "gain"), against
        ),
    )


def many_gradients(name: str, kind: str) -> None:
    """For a process of its own. It prints the peak of memory."""
    loop = LOOPS[name]
    way = on_mesh(loop) if kind == "fixed" else partial(answer, loop)
    within(0, [np.isnan(jax.jit(jax.vmap(jax.grad(way)))(batch(loop, MANY))).sum()])
    print(peak_memory())


def memory() -> None:
    def peak(name: str, kind: str) -> str:
        return f"{in_new_process(__file__, 'many_gradients', name, kind)[0] / 1e9:.2f} GB"

    rows = [(name, peak(name, "adaptive"), peak(name, "fixed")) for name in LOOPS]
    report(
        f"The whole process's peak of memory, for {MANY:,} gradients under `vmap`:",
        table(("problem", "adaptive", "on a fixed mesh"), rows),
    )


def main() -> None:
    report(
        "## Training loops and large batches",
        f"Three problems as `Equations`, asked for a slope at 0, to a true error of {GOAL:g}. "
        "Shooting is Diffrax's `Dopri8` under Optimistix's `Newton`, from the slopes of a solution "
        "nearby. Every other method has the loosest tolerance that is as accurate. SciPy starts "
        "from a straight line, or when warm from its own last result.",
        "\n".join(f"- {name}: `{loop.text}`, at k = {loop.k:g}" for name, loop in LOOPS.items()),
    )
    for part in first, later, batches, memory:
        print()
        part()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1] if sys.argv[1:] else "main"](*sys.argv[2:])
