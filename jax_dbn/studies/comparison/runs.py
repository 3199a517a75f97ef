"""One optimiser's record, and the medians of its repeats."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...results.solution import Solution
from ...results.status import Result


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """What an optimiser had reached after each of its `steps`. Step 0 is the start.

    Over several seeds each array is the median of the `repeats`, among which one that has stopped
    keeps its last figures.

    Attributes:
        seconds: The time so far, with that of resolving the data and without compiling.
        energies: The least J so far.
        errors: Those of the same networks. They are relative, in the H¹ seminorm for an equation
            and in L² for least squares. `None` if the solution is neither given nor found.
        compile_seconds: What compiling took, for all the repeats.
        solution: The best network. Over several seeds it is that of the median repeat.
        raw_energies: Each step's own J.
        result: How it ended. Over several seeds it is the first failure, if there is one.
        message: The same in words.
        exception: What the optimiser raised, with its traceback.
        repeats: A run for each seed.
    """

    steps: np.ndarray
    seconds: np.ndarray
    energies: np.ndarray
    errors: np.ndarray | None
    compile_seconds: float
    solution: Solution
    raw_energies: np.ndarray
    result: Result
    message: str
    exception: Exception | None = None
    repeats: tuple["Run", ...] = ()

    @classmethod
    def of(
        cls,
        solution: Solution,
        steps: np.ndarray,
        seconds: np.ndarray,
        energies: np.ndarray,
        raw_energies: np.ndarray,
        errors: np.ndarray | None,
        compile_seconds: float,
    ) -> "Run":
        """One that ended as its solution says."""
        figures = steps, seconds, energies, errors, compile_seconds
        return cls(*figures, solution, raw_energies, solution.result, solution.message)

    @property
    def success(self) -> bool:
        """Whether no repeat failed or diverged."""
        return self.result == Result.successful

    def __repr__(self) -> str:
        return f"Run({self.steps[-1]} steps, energy {self.energies[-1]:.8g}, {self.result.name})"


def best_steps(energies: np.ndarray) -> np.ndarray:
    """After each step, the index of the first that had the least energy so far."""
    leads = energies[1:] < np.minimum.accumulate(energies)[:-1]
    return np.maximum.accumulate(np.arange(energies.size) * np.append(True, leads))


def quantile(repeats: Sequence[Run], name: str, level: float) -> np.ndarray:
    """That of one of the arrays, at each step. A figure that is NaN counts as the worst."""
    columns = [getattr(run, name) for run in repeats]
    longest = max(map(len, columns))
    held = np.array([np.pad(column, (0, longest - len(column)), "edge") for column in columns])
    ranked = np.sort(held, axis=0)
    place = level * (len(ranked) - 1)
    below, above = ranked[int(np.floor(place))], ranked[int(np.ceil(place))]
    # `np.quantile` would give NaN wherever a single repeat has it.
    return below if place % 1 == 0 else (1 - place % 1) * below + place % 1 * above


def median_of(repeats: Sequence[Run]) -> Run:
    failures = [run for run in repeats if not run.success]
    order = np.argsort([run.energies[-1] for run in repeats], kind="stable")
    middle = repeats[order[(len(order) - 1) // 2]]
    ending = failures[0] if failures else middle
    message = ending.message
    if failures and len(repeats) > 1:
        message = f"{len(failures)} of {len(repeats)} repeats failed. The first: {message}"
    return Run(
        steps=np.ceil(_steps_of(repeats)).astype(int),
        seconds=quantile(repeats, "seconds", 0.5),
        energies=quantile(repeats, "energies", 0.5),
        errors=None if middle.errors is None else quantile(repeats, "errors", 0.5),
        compile_seconds=sum(run.compile_seconds for run in repeats),
        solution=middle.solution,
        raw_energies=quantile(repeats, "raw_energies", 0.5),
        result=ending.result,
        message=message,
        exception=ending.exception,
        repeats=tuple(repeats),
    )


def _steps_of(repeats: Sequence[Run]) -> np.ndarray:
    """Those of the longest. A solver that grows has an entry a size, at steps that vary."""
    longest = max((run.steps for run in repeats), key=len)
    if all(np.array_equal(run.steps, longest[: run.steps.size]) for run in repeats):
        return longest
    return quantile(repeats, "steps", 0.5)
