"""Every table and figure of the paper's experiments, beside the printed values.

It writes docs/paper.md and its pictures. The paper is Cai, Doktorova, Falgout and Herrera,
arXiv 2407.01496.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice, takewhile

import jax
import numpy as np
import optax
from matplotlib.figure import Figure
from measuring import IMAGES, ROOT, duration, table
from tqdm import tqdm

import jax_dbn as dbn
from jax_dbn.studies.gallery import Case
from jax_dbn.studies.norms import l2_error, seminorm_error

jax.config.update("jax_enable_x64", True)

SEEDS = 9
COLUMNS = ("paper", "Algorithm 1: median (range)", "`DBN()`", "default solver")
STEPS = 20, 40, 60, 80
LBFGS = dbn.Optax(optax.lbfgs())
SQRT, EXPONENTIAL = dbn.gallery.sqrt(), dbn.gallery.exponential(dbn.Penalty(0))
layers = partial(dbn.gallery.layers, right=dbn.Penalty(0))


def figure_of(case: Case, u: dbn.Solution) -> float:
    """J for least squares, and the relative H¹-seminorm error for an equation."""
    return float(u.energy) if case is SQRT else seminorm_error(u.network, case.exact)


def run(case: Case, n: int, steps: int | None, solver: object = None) -> dbn.Solution:
    return dbn.solve(case.problem, n, solver=solver or dbn.DBN(), max_steps=steps)


def columns(
    case: Case, n: int, steps: int, printed: float, measure: Callable = figure_of
) -> list[str]:
    """The printed value, and what each of our solvers gives."""
    of = partial(measure, case)
    random = [
        of(run(case, n, steps, dbn.DBN(redistribution="random", key=jax.random.key(seed))))
        for seed in range(SEEDS)
    ]
    ours = np.median(random), of(run(case, n, steps)), of(dbn.solve(case.problem, n))
    cells = [f"{value:.3g}" for value in ours]
    cells = [f"**{cell}**" if float(cell) > printed else cell for cell in cells]
    cells[0] += f" ({min(random):.3g} to {max(random):.3g})"
    return [f"{printed:.3g}", *cells]


def uniform(case: Case, n: int, printed: float | None) -> str:
    ours = f"{figure_of(case, run(case, n, 0)):.3g}"
    return f"{ours} (paper {printed:.3g})" if printed else ours


def fixed_sizes(case: Case, *runs: tuple[int, int, float | None, float]) -> str:
    """Each run is n, its steps, and the printed figures of its start and its end."""
    rows = [
        (n, steps, uniform(case, n, first), *columns(case, n, steps, last))
        for n, steps, first, last in runs
    ]
    return table(("n", "steps", "uniform", *COLUMNS), rows)


def picture(figure: Figure, name: str) -> str:
    figure.savefig(IMAGES / f"paper-{name}.png", dpi=90)
    return f"![{name.replace('-', ' ')}](images/paper-{name}.png)"


def networks(name: str, case: Case, panels: dict[str, dbn.Solution]) -> str:
    figure = Figure(figsize=(4.2 * len(panels), 3.2), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True)
    for ax, (title, u) in zip(axes, panels.items(), strict=True):
        u.plot(ax, exact=case.exact)
        ax.legend(frameon=False, fontsize="small")
        ax.set(title=f"{title}: {figure_of(case, u):.3g}", xlabel="x")
        ax.locator_params(axis="x", nbins=5)
    return picture(figure, name)


def against_lbfgs(
    name: str, case: Case, printed: dict[int, tuple[float, str, str]]
) -> Iterator[str]:
    """The figures of errors against steps, and the table of times."""
    solvers = {
        "DBN()": dbn.DBN(),
        "Algorithm 1": dbn.DBN(redistribution="random"),
        "L-BFGS": LBFGS,
        "default solver": None,
    }
    rows = []
    for n, (lbfgs, *seconds) in printed.items():
        compare = partial(dbn.compare, case.problem, n, solvers, exact=case.exact, max_steps=80)
        repeats = [compare() for _ in range(5)]
        figure = repeats[-1].plot("convergence")
        figure.axes[0].set_title(f"n = {n}, from uniform breakpoints", size=9)
        yield picture(figure, f"{name}-{n}-steps")
        reached = figure_of(case, repeats[-1].runs["L-BFGS"].solution)
        for label, end, theirs in (
            ("Algorithm 1", "above", f"{seconds[0]} s"),
            ("DBN()", "above", ""),
            ("L-BFGS", f"{reached:.3g} (paper {lbfgs:.3g})", f"{seconds[1]} s"),
        ):
            times = [repeat.runs[label].seconds.take(STEPS, mode="clip") for repeat in repeats]
            rows.append((label, n, end, theirs, ", ".join(map(duration, np.min(times, axis=0)))))
    timings = "the paper's times at 20, 40, 60 and 80 steps", "times here"
    yield table(("method", "n", "after 80 steps", *timings), rows)


def least_squares() -> Iterator[str]:
    yield "## Least squares: √x\n\nThe figure is J."
    yield fixed_sizes(
        SQRT, (15, 1000, 5.64e-5, 1.20e-7), (24, 80, None, 4.16e-7), (48, 80, None, 1.07e-7)
    )
    yield networks("sqrt", SQRT, {"uniform": run(SQRT, 15, 0), "DBN()": run(SQRT, 15, 1000)})
    yield from against_lbfgs(
        "sqrt",
        SQRT,
        {
            24: (6.78e-6, "0.16, 0.29, 0.43, 0.56", "0.66, 1.39, 2.10, 2.80"),
            48: (2.94e-6, "0.39, 0.75, 1.09, 1.50", "2.67, 5.01, 7.59, 10.11"),
        },
    )


def beside(printed: list[tuple], ours: list[tuple]) -> list[tuple]:
    """Two lists of refinements, which may differ in length, row by row."""
    rows = max(len(printed), len(ours))
    printed, ours = (side + [("",) * len(side[0])] * (rows - len(side)) for side in (printed, ours))
    return [left + right for left, right in zip(printed, ours, strict=True)]


def exponential() -> Iterator[str]:
    case = EXPONENTIAL
    yield "## The exponential solution\n\nThe figure is the relative H¹-seminorm error eₙ."
    yield fixed_sizes(
        case,
        (22, 500, 0.228, 0.092),
        (24, 80, None, 0.076),
        (48, 80, None, 0.056),
        (50, 500, None, 0.0474),
        (54, 500, None, 0.0424),
    )
    refinements = partial(dbn.AdBN(0.12).refinements, case.problem)
    grown = list(takewhile(lambda u: u.network.segments <= 22, refinements(8)))
    yield networks(
        "exponential",
        case,
        {"uniform": run(case, 22, 0), "DBN()": run(case, 22, 500), "AdBN from 8": grown[-1]},
    )
    yield (
        "The paper's AdBN grows through 8, 11, 14, 18 and 22 segments to 0.083. Here it "
        f"grows through {', '.join(str(u.network.segments) for u in grown)}."
    )
    yield from against_lbfgs(
        "exponential",
        case,
        {
            24: (0.183, "0.14, 0.30, 0.45, 0.60", "0.80, 1.48, 2.16, 2.90"),
            48: (0.099, "0.35, 0.71, 1.08, 1.43", "2.97, 5.95, 8.79, 10.09"),
        },
    )

    def row(n: int, error: float, estimator: float) -> tuple:
        rate = -np.log(error) / np.log(n - 1)
        return n, f"{error:.3g}", f"{estimator:.3f}", f"{rate:.3f}", f"{error * n:.2f}"

    def measured(u: dbn.Solution) -> tuple:
        return row(u.network.segments, figure_of(case, u), float(u.stats["estimator"][-1]))

    errors = (0.111, 0.0843, 0.0699, 0.0614, 0.0555, 0.0484, 0.0435, 0.0397, 0.0370, 0.0340)
    estimators = (0.371, 0.335, 0.263, 0.231, 0.183, 0.159, 0.136, 0.130, 0.122, 0.114)
    printed = [row(*entry) for entry in zip(range(18, 55, 4), errors, estimators, strict=True)]
    rows = beside(printed, [measured(u) for u in refinements(18)])
    for n, error, estimator in ((50, 0.0474, 0.147), (54, 0.0424, 0.121)):
        ours = measured(next(refinements(n)))
        rows.append((f"fixed {n}", *row(n, error, estimator)[1:], f"fixed {n}", *ours[1:]))
    yield (
        "`AdBN(0.12)` from 18 segments. The rate r solves eₙ = (n - 1)⁻ʳ. "
        "The limit of eₙ × n is 1.819."
    )
    yield table(("printed n", "eₙ", "ξ", "r", "eₙ × n", "n here", "eₙ", "ξ", "r", "eₙ × n"), rows)


def interior_layers() -> Iterator[str]:
    case = layers(1e-4)
    yield "## Interior layers\n\nThe figure is eₙ. First ν = 1e-4:"
    yield fixed_sizes(case, (20, 200, 0.935, 0.130))
    in_l2 = columns(case, 20, 200, 2.12e-3, lambda case, u: l2_error(u.network, case.exact))
    yield table(("", *COLUMNS), [("its relative L² error", *in_l2)])
    yield networks("layers", case, {"uniform": run(case, 20, 0), "DBN()": run(case, 20, 200)})
    printed = {
        1e-2: (0.163, 0.0672),
        1e-3: (0.553, 0.0808),
        1e-4: (0.889, 0.0765),
        1e-5: (0.969, 0.0858),
        1e-6: (0.990, 0.0892),
    }
    rows = [
        (f"{nu:.0e}", uniform(layers(nu), 32, first), *columns(layers(nu), 32, 500, last))
        for nu, (first, last) in printed.items()
    ]
    yield "With 32 segments and 500 steps:"
    yield table(("ν", "uniform", *COLUMNS), rows)

    refinements = {
        "AdBN": (
            dbn.AdBN(1e-6),
            {12: 0.289, 16: 0.171, 17: 0.166, 22: 0.132, 28: 0.0942, 29: 0.0810, 30: 0.0788},
        ),
        "AFEM": (
            dbn.AFEM(1e-6),
            {12: 0.963, 13: 0.963, 18: 0.919, 26: 0.818, 34: 0.577, 42: 0.273, 54: 0.133},
        ),
    }
    lines, last = [], {}
    for name, (solver, theirs) in refinements.items():
        solutions = islice(solver.refinements(case.problem, 12), len(theirs))
        for (n, error), u in zip(theirs.items(), solutions, strict=True):
            size, ours, last[name] = u.network.segments, figure_of(case, u), u
            lines.append(
                (name, n, error, f"{n * error:.2f}", size, f"{ours:.3g}", f"{size * ours:.2f}")
            )
    yield "Six refinements from 12 segments, at ν = 1e-4. The limit of eₙ × n is 2.27."
    yield table(("method", "printed n", "eₙ", "eₙ × n", "n here", "eₙ", "eₙ × n"), lines)
    yield networks("adaptive", case, last)


def conditioning() -> Iterator[str]:
    sizes, numbers = 2 ** np.arange(3, 10), {}
    for n in sizes:
        nodes = np.linspace(0, 1, n + 1)
        hats = dbn.linalg.Tridiagonal(np.full(n - 1, 4.0), np.ones(n - 2)).dense() / (6 * n)
        matrices = {
            "stiffness A": dbn.linalg.stiffness_matrix(nodes),
            "mass M": dbn.linalg.mass_matrix(nodes),
            "finite-element mass": hats,
        }
        for name, matrix in matrices.items():
            numbers.setdefault(name, []).append(np.linalg.cond(np.asarray(matrix)))
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    ax = figure.subplots()
    for name, values in numbers.items():
        ax.loglog(sizes, values, marker=".", label=name)
    ax.set(xlabel="n", ylabel="condition number")
    ax.legend(frameon=False)
    bounds = "n / h_min, so n²", "n / h_min³, so n⁴", "h_max / h_min, so n⁰"
    yield "## Condition numbers\n\nOn uniform meshes, with a = r = 1."
    yield table(
        ("matrix", "the paper's bound", f"at n = {sizes[-1]}", "measured power of n"),
        [
            (name, bound, f"{v[-1]:.3g}", f"{np.log2(v[-1] / v[-2]):.2f}")
            for (name, v), bound in zip(numbers.items(), bounds, strict=True)
        ],
    )
    yield picture(figure, "conditioning")


def main() -> None:
    opening = (
        "# The paper, reproduced\n\n"
        "`make paper` writes this page. It sets every experiment of Cai, Doktorova, Falgout and "
        "Herrera (arXiv 2407.01496) beside the printed value. n counts segments, and the right end "
        "has the paper's `Penalty(0, 1e4)`. Where the paper gives no number of steps it is 80, or "
        "500 beside AdBN. The paper's times are from the authors' machine.\n\n"
        '"Algorithm 1" is `DBN(redistribution="random")`, [the method as printed]'
        f"(method.md#algorithm-1-as-printed), from uniform breakpoints with {SEEDS} random keys. "
        "Rounding steers it as well, so its medians may vary from one machine to another. "
        "`DBN()` has [our changes](method.md#our-changes).\n\n"
        "A figure in **bold** is a miss: it is larger than the paper's. In the last two columns "
        "that miss is our solver's. Under Algorithm 1 it is that of our reading of the paper, and "
        "no evidence against it: the paper prints one figure of a random method, leaves "
        "choices such as the line search open, and we did not find its code. "
        "Nothing was tuned toward its figures."
    )
    sections = least_squares(), exponential(), interior_layers(), conditioning()
    parts = tqdm(chain(*sections), "Tables and figures", unit=" parts")
    (ROOT / "docs" / "paper.md").write_text("\n\n".join([opening, *parts]) + "\n")


if __name__ == "__main__":
    main()
