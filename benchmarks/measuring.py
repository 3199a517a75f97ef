"""Timing and reporting, shared by the benchmarks."""

import contextlib
import io
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

ROOT = Path(__file__).resolve().parent.parent
IMAGES = ROOT / "docs" / "images"
RELEASE = "dfa99ba"
_SHORT = 0.1


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call, and the seconds that it takes."""
    began = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - began


def once(call: Callable[[], Any]) -> float:
    return timed(call)[1]


def warm(*calls: Callable[[], Any], budget: float = 2.0, least: int = 3) -> list[float]:
    """The least time of each call, after a first. They take turns, so a busy moment hits all.

    A short call runs twice in its turn, since the others have emptied the processor's caches.
    """

    def turn(call: Callable[[], Any]) -> float:
        seconds = once(call)
        return min(seconds, once(call)) if seconds < _SHORT else seconds

    for call in calls:
        once(call)
    times: list[list[float]] = []
    while len(times) < least or np.sum(times) < budget:
        times.append([turn(call) for call in calls])
    return np.min(times, axis=0).tolist()


def in_new_process(script: str, *arguments: Any) -> list[float]:
    """The numbers that a benchmark prints when run with these arguments."""
    command = [sys.executable, script, *map(str, arguments)]
    return [float(word) for word in subprocess.check_output(command, text=True).split()]


@contextlib.contextmanager
def checkout(commit: str) -> Iterator[str]:
    """A folder that holds the package as it was then."""
    archive = subprocess.check_output(["git", "archive", commit, "jax_dbn"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield folder


def peak_memory() -> float:
    """The most bytes that this process has held. It needs Linux."""
    status = Path("/proc/self/status").read_text()
    return 1024 * float(status.partition("VmHWM:")[2].split()[0])


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"


def geometric_mean(ratios: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(ratios)))))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def report(*paragraphs: str) -> None:
    """Print a section of Markdown."""
    print("\n\n".join(paragraphs))


def within(goal: float, errors: Sequence[float]) -> float:
    """The largest error. The time of a solve that failed, or that missed the goal, is no result."""
    if not np.max(errors) <= goal:
        raise RuntimeError(f"The errors {errors} are not all under {goal:g}.")
    return max(errors)
