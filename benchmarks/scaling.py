"""The time and memory of one dBN step, from a thousand neurons to a million."""

from functools import partial

import jax
import numpy as np
from measuring import duration, report, table, times, warm
from scipy.linalg import lapack

import jax_dbn as dbn
from jax_dbn.problems.variational import traced
from jax_dbn.ritz.energy.functional import energy_of
from jax_dbn.ritz.solvers.base import State
from jax_dbn.runtime.compiling import tuned_options

SIZES = (1_000, 10_000, 100_000, 1_000_000)


def advance(solver: dbn.DBN, problem: dbn.DiffusionReaction, state: State) -> object:
    """The work of a step, even when `step` would see that none is left to do."""
    return solver.advance(state.task(energy_of(problem)), state.memory)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem, solver = traced(dbn.gallery.exponential(dbn.Penalty(0)).problem), dbn.DBN()
    steps, memory = [], []
    for size in SIZES:
        state = solver.init(problem, size)
        # With the options that `solve` and `step` are compiled with.
        program = jax.jit(partial(advance, solver, problem)).lower(state).compile(tuned_options())
        held = program.memory_analysis()
        memory.append(
            held.temp_size_in_bytes + held.argument_size_in_bytes + held.output_size_in_bytes
        )
        steps.append(partial(program, state))
    diagonal, off, rhs = np.full(SIZES[-1], 2.5), np.full(SIZES[-1] - 1, -1.0), np.ones(SIZES[-1])
    seconds = [warm(step, budget=4, least=5)[0] for step in steps]
    (tridiagonal,) = warm(lambda: lapack.dgtsv(off, diagonal, off, rhs))

    def growth(values: list[float], i: int) -> str:
        return times(values[i] / values[i - 1]) if i else ""

    rows = [
        (
            f"{size:,}",
            duration(seconds[i]),
            growth(seconds, i),
            f"{memory[i] / 1e6:,.1f} MB",
            growth(memory, i),
        )
        for i, size in enumerate(SIZES)
    ]
    report(
        "## One dBN step",
        "The second step on the paper's exponential problem: integration, the linear solve, the "
        "Newton system, the line search and redistribution. Memory is all of XLA's buffers for it.",
        table(("neurons", "time", "growth", "memory", "growth"), rows),
        f"At a million neurons a step costs {seconds[-1] / tridiagonal:.1f} LAPACK tridiagonal "
        f"solves of that size (`dgtsv`, {duration(tridiagonal)}).",
    )


if __name__ == "__main__":
    main()
