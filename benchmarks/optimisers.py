"""How much sooner dBN and the default solver reach what L-BFGS reaches in 2,000 steps."""

import itertools
from functools import partial

import jax
import optax
from measuring import duration, report, table, times, warm

import jax_dbn as dbn
from jax_dbn.studies.norms import seminorm_error

STEPS = 2000


def row(name: str, case: dbn.gallery.Case, segments: int, baseline: dbn.Optax) -> list[str]:
    def error(u: dbn.Solution) -> float:
        return float(u.energy) if name == "sqrt" else seminorm_error(u.network, case.exact)

    solve = partial(dbn.solve, case.problem, segments)
    lbfgs = partial(solve, solver=baseline, max_steps=STEPS)
    goal, rivals = error(lbfgs()), []
    for solver in (dbn.DBN(), None):
        trials = (partial(solve, solver=solver, max_steps=steps) for steps in range(STEPS))
        rivals.append(next(trial for trial in trials if error(trial()) <= goal))
    slow, *quick = (warm(call)[0] for call in (lbfgs, *rivals, solve))
    cells = [
        f"step {call.keywords['max_steps']}, {duration(t)}, **{times(slow / t)}**"
        for call, t in zip(rivals, quick, strict=False)
    ]
    return [
        f"{name}, n = {segments}",
        f"{goal:.3g} in {duration(slow)}",
        *cells,
        f"{error(solve()):.3g} in {duration(quick[-1])}",
    ]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    cases = {"exponential": dbn.gallery.exponential(dbn.Penalty(0)), "sqrt": dbn.gallery.sqrt()}
    baseline = dbn.Optax(optax.lbfgs())
    rows = [row(name, cases[name], n, baseline) for name, n in itertools.product(cases, (24, 48))]
    report(
        "## Against L-BFGS",
        f"The error that `optax.lbfgs()` reaches in {STEPS:,} steps (J for sqrt), and how soon the "
        "others reach it. Each time is that of a whole `solve` that stops there, from the same "
        "start and with the same integration.",
        table(
            ("problem", "L-BFGS", "`DBN()`", "default solver", "default solver, to the end"), rows
        ),
    )


if __name__ == "__main__":
    main()
