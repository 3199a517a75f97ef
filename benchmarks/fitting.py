"""`fit` beside pwlf and piecewise-regression, and on millions of points."""

import contextlib
import io
import sys
import warnings
from functools import partial

import numpy as np
import piecewise_regression
import pwlf
from measuring import (
    duration,
    geometric_mean,
    in_new_process,
    once,
    peak_memory,
    report,
    table,
    timed,
    times,
    warm,
)

import jax_dbn as dbn

# The data, their size, and the number of segments.
RUNS = (
    ("peak", 50, 4),
    ("peak", 50, 8),
    ("damped wave", 150, 4),
    ("damped wave", 150, 6),
    ("random walk", 800, 5),
    ("broken line", 2000, 6),
    ("broken line", 100_000, 5),
)
MOST_FOR_MUGGEO = 10_000
LARGE_SEGMENTS = 15


def series(name: str, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Seeded data of the kinds that users bring."""
    random = np.random.default_rng(size)
    x = random.uniform(0, 1, size)
    noise = random.normal(size=size)
    if name == "random walk":
        return np.sort(x), np.cumsum(noise)
    if name == "peak":
        return x, 1 / (1 + (12 * (x - 0.6)) ** 2) + 0.01 * noise
    if name == "damped wave":
        return x, np.exp(-3 * x) * np.sin(14 * x) + 0.05 * noise
    return x, np.interp(x, np.linspace(0, 1, 16) ** 1.3, np.cos(np.arange(16) ** 1.5)) + 0.1 * noise


def with_pwlf(method: str, x: np.ndarray, y: np.ndarray, segments: int) -> float:
    model = pwlf.PiecewiseLinFit(x, y, seed=0)
    getattr(model, method)(segments)
    return float(model.ssr)


def with_muggeo(x: np.ndarray, y: np.ndarray, segments: int) -> float:
    np.random.seed(0)
    with contextlib.redirect_stdout(io.StringIO()):
        found = piecewise_regression.Fit(x, y, n_breakpoints=segments - 1).get_results()
    return found["rss"] if found["converged"] else np.nan


PEERS = {
    "pwlf `fit`": partial(with_pwlf, "fit"),
    "pwlf `fitfast`": partial(with_pwlf, "fitfast"),
    "piecewise-regression": with_muggeo,
}


def beside_peers() -> list[str]:
    rows, ratios, worst, first = [], [], 0.0, 0.0
    for name, size, segments in RUNS:
        x, y = series(name, size)
        ours = partial(dbn.fit, x, y, segments)
        first = first or once(ours)
        (seconds,), ssr = warm(ours, budget=1), float(ours().ssr)
        cells = dict.fromkeys(PEERS, "not run")
        for label, peer in PEERS.items():
            if peer is with_muggeo and size > MOST_FOR_MUGGEO:
                continue
            theirs, their_seconds = timed(partial(peer, x, y, segments))
            if label == "pwlf `fit`":
                ratios.append(their_seconds / seconds)
            worst = np.fmax(worst, ssr / theirs - 1)
            excess = round(100 * (theirs / ssr - 1), 1) + 0.0
            quality = "no fit" if np.isnan(theirs) else f"{excess:+.1f}%"
            cells[label] = f"{times(their_seconds / seconds)}, {quality}"
        rows.append((name, f"{size:,}", segments, duration(seconds), *cells.values()))
    return [
        "Each peer's time over ours, and its sum of squares against ours. The data are "
        "seeded and synthetic.",
        table(("data", "points", "segments", "`fit`", *PEERS), rows),
        f"The geometric mean against pwlf's `fit` is **{times(geometric_mean(ratios))}**. Our "
        f"sum of squares is at most {100 * worst:.3f}% above any peer's. The first call, which "
        f"compiles for every length and count, takes {duration(first)}.",
    ]


def large(size: int) -> None:
    """Print the time of a fit, that of a sort, and the memory above the import."""
    _ = dbn.fit
    before = peak_memory()
    x, y = series("broken line", size)
    (seconds,) = warm(lambda: dbn.fit(x, y, LARGE_SEGMENTS))
    memory = peak_memory() - before
    print(seconds, *warm(lambda: np.argsort(x)), memory)


def main() -> None:
    warnings.simplefilter("ignore")
    sizes = 300_000, 3_000_000
    measured = [in_new_process(__file__, size) for size in sizes]
    rows = [
        (f"{size:,}", duration(seconds), times(seconds / sort), f"{memory / 1e6:.0f} MB")
        for size, (seconds, sort, memory) in zip(sizes, measured, strict=True)
    ]
    report(
        "## Fitting data",
        *beside_peers(),
        f"Unsorted points with {LARGE_SEGMENTS} segments. Memory is the process's peak above "
        "the import, with the data and the compiler.",
        table(("points", "time", "over `numpy.argsort`", "memory"), rows),
    )


if __name__ == "__main__":
    large(int(sys.argv[1])) if len(sys.argv) > 1 else main()
