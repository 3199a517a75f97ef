"""`evolve`: its true errors, its time beside the method of lines, and how its cost grows."""

import sys
import tracemalloc
import warnings
from functools import partial

import jax
import numpy as np
import time_peers as peers
from measuring import duration, once, report, table, times, warm, within
from time_cases import CASES, DISGUISES, ROUGH, march, one_layer, true_error, two_layers
from time_manufactured import error_over_tol, manufactured

import jax_dbn as dbn

GOAL, SEEDS = 1e-6, 200
_A, _B = "exp(-50*(x - 0.5 + 4.95*t))", "exp(-250*(x - 0.5 + 0.75*t))"
_C = "exp(-500*(x - 0.375))"
FRONTS = peers.Lines(
    two_layers(1e-3), f"(0.1*{_A} + 0.5*{_B} + {_C})/({_A} + {_B} + {_C})", 1e-3, speed=1.0
)
SMOOTH = {
    "Heat": peers.Lines(CASES["heat"], "exp(-t)*sin(pi*x)", np.pi**-2),
    "Fisher": peers.Lines(CASES["Fisher"], "(1 + exp(x/6**0.5 - 5*t/6))**-2", 1.0, growth=1.0),
    "Burgers, ε = 0.02": peers.Lines(
        one_layer(0.02), "1/(1 + exp(25*(x - t/2 - 1/4)))", 0.02, speed=1.0
    ),
}


def accuracy() -> list[str]:
    ratios, rough = {}, []
    for tol in 1e-3, 1e-6:
        for name, case in (CASES | ROUGH).items():
            for units in DISGUISES.values():
                s = march(case, tol, units, throw=name in CASES)
                if s.success:
                    ratios[name, tol, units] = true_error(case, s, units) / tol
                if name in ROUGH:
                    rough.append(bool(s.success))
    made = np.array([error_over_tol(manufactured(k), 10.0 ** -(3 + k % 4)) for k in range(SEEDS)])
    solved = made[made < np.inf]
    return [
        table(
            ["Problems", "Marches", "Reported failures", "Wrong", "Largest true error / `tol`"],
            [
                (
                    f"The {len(CASES)} of `time_cases.py`, at 1e-3 and 1e-6, as stated, mirrored "
                    "and in other units",
                    2 * len(CASES) * len(DISGUISES),
                    0,
                    sum(v > 1 for key, v in ratios.items() if key[0] in CASES),
                    f"{max(v for key, v in ratios.items() if key[0] in CASES):.2g}",
                ),
                (
                    "Barenblatt's solution and a carried jump, likewise",
                    len(rough),
                    rough.count(False),
                    sum(v > 1 for key, v in ratios.items() if key[0] in ROUGH),
                    "",
                ),
                (
                    "Manufactured, at 1e-3 to 1e-6",
                    SEEDS,
                    SEEDS - solved.size,
                    np.sum(solved > 1),
                    f"{solved.max():.2g}",
                ),
            ],
        )
    ]


def loosest_tol(case) -> float:
    return next(
        tol for tol in (1e-3, 1e-4, 1e-5, GOAL) if true_error(case, march(case, tol)) < GOAL
    )


def against_lines(name: str, lines: peers.Lines, is_smooth: bool) -> list[tuple]:
    case = lines.case
    tol = loosest_tol(case)
    fourth, second = (peers.by_lsoda(lines, order) for order in (4, 2))
    cells = peers.least_cells(lines, fourth, 4, GOAL)
    # On the fronts, second order would take minutes to reach the goal.
    fine = peers.least_cells(lines, second, 2, GOAL) if is_smooth else cells
    py_pde = peers.by_py_pde(lines)
    setups = {
        "LSODA, fourth order": (fourth, cells),
        "LSODA, second order": (second, fine),
        "py-pde": (py_pde, int(1.1 * fine) if is_smooth else cells),
    }
    for solver in peers.diffrax_solvers(cells):
        setups[f"Diffrax, {type(solver).__name__}"] = peers.by_diffrax(lines, solver), cells
    tuned = {key: peers.loosest(lines, *setup, GOAL) for key, setup in setups.items()}
    ours = [partial(march, case, own) for own in (tol, GOAL)]
    best, asked, *theirs = warm(*ours, *(own.run for own in tuned.values()), least=5)
    errors = [within(GOAL, [true_error(case, call())]) for call in ours]
    rows = [
        (name, f"`evolve`, `tol={tol:g}`", "", f"{errors[0]:.0e}", duration(best), "1×", ""),
        ("", f"`evolve`, `tol={GOAL:g}`", "", f"{errors[1]:.0e}", duration(asked), "", "1×"),
    ]
    for (key, own), seconds in zip(tuned.items(), theirs, strict=True):
        ratios = times(seconds / best), times(seconds / asked)
        rows.append(("", key, own.cells, f"{own.error:.0e}", duration(seconds), *ratios))
    return rows


def speed() -> list[str]:
    rows = against_lines("Two layers, ε = 1e-3", FRONTS, is_smooth=False)
    for name, lines in SMOOTH.items():
        rows += against_lines(name, lines, is_smooth=True)
    heat = SMOOTH["Heat"]
    first_calls = [
        once(lambda prepare=prepare: prepare(100)(GOAL))
        for prepare in (
            peers.by_py_pde(heat),
            peers.by_diffrax(heat, peers.diffrax_solvers(100)[0]),
        )
    ]
    return [
        f"Each solver is tuned to a true error of {GOAL:g}: the least even grid, to within 5%, and "
        "the loosest tolerance that get there. `evolve` is also timed untuned, at that `tol`. "
        "LSODA is banded, and py-pde's compiled right-hand side runs under it. Diffrax has the "
        "fourth-order grid. On the two layers, the second-order methods have that grid too, and "
        "stay far from the goal. The others take the ends from the solution, and are judged only "
        "at their grid points. Compiling is left out: on the heat problem it takes py-pde "
        f"{duration(first_calls[0])} and Diffrax {duration(first_calls[1])}. `evolve` has none.",
        table(
            ["Problem", "Solver", "Cells", "True error", "Time", "Over tuned", "Over untuned"], rows
        ),
    ]


def _peak_bytes(call) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth() -> list[str]:
    fronts = one_layer(1e-3), one_layer(1e-5)
    calls = [partial(march, case, GOAL) for case in fronts]
    within(GOAL, [true_error(case, call()) for case, call in zip(fronts, calls, strict=True)])
    wide, thin = warm(*calls)
    forced = dbn.Equations("u_t = u_xx; u(x, 0) = 0; u(0, t) = sin(t)^4; u_x(1, t) = 0")
    calls = [partial(dbn.evolve, forced, until, tol=GOAL) for until in (30, 300)]
    short, long = warm(*calls)
    few, many = (int(call().stats["num_steps"]) for call in calls)
    small, large = map(_peak_bytes, calls)
    return [
        f"At `tol={GOAL:g}`, one Burgers front takes {duration(wide)} at ε = 1e-3, and "
        f"{times(thin / wide)} that at ε = 1e-5. A forced rod takes {few} steps in "
        f"{duration(short)}, with {small / 1e6:.1f} MB at its peak. Ten times as long a march "
        f"takes {times(many / few)} the steps, {times(long / short)} the time and "
        f"{times(large / small)} the memory."
    ]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    # On too coarse a grid, LSODA may fail. That counts as too large an error.
    warnings.simplefilter("ignore")
    parts = {"accuracy": accuracy, "speed": speed, "growth": growth}
    paragraphs = [text for name in sys.argv[1:] or parts for text in parts[name]()]
    report("## Time-dependent problems", *paragraphs)


if __name__ == "__main__":
    main()
