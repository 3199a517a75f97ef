"""How often what `fit` concludes is true, in seeded simulations."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from measuring import report, table

import jax_dbn as dbn

SERIES = 1000
BREAK = 6.0
NOISE = 0.5
# The effect of the covariate, where there is one.
EFFECT = 0.8
# The bands are judged inside each segment, and close to the break.
BAND_PLACES = np.array([3.0, 6.2, 8.5])


@dataclasses.dataclass(frozen=True)
class Design:
    """A line of this `slope`, which may `change` its slope and `jump` at the break.

    Attributes:
        quiet: The noise before the break, over that after it.
        outliers: The share of the rows that are 10 s.d. off.
        heavy: Whether the noise is Student's t with three degrees of freedom.
    """

    rows: int
    change: float = 0.0
    jump: float = 0.0
    slope: float = 0.3
    correlation: float = 0.0
    outliers: float = 0.0
    heavy: bool = False
    quiet: float = 1.0
    covariate: bool = False

    def curve(self, x: np.ndarray) -> np.ndarray:
        return self.slope * x + (x >= BREAK) * (self.change * (x - BREAK) + self.jump)

    def noise(self, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
        errors = random.standard_t(3, x.size) if self.heavy else random.normal(size=x.size)
        renewal = np.sqrt(1 - self.correlation**2)
        for i in range(1, x.size):
            errors[i] = self.correlation * errors[i - 1] + renewal * errors[i]
        wild = random.choice(x.size, round(self.outliers * x.size), replace=False)
        errors[wild] += 10 * random.choice([-1, 1], wild.size)
        return NOISE * np.where(x < BREAK, self.quiet, 1) * errors

    def draw(self, seed: int, even: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        random = np.random.default_rng([seed, self.rows, even])
        x = np.linspace(0, 10, self.rows) if even else np.sort(random.uniform(0, 10, self.rows))
        y = self.curve(x) + self.noise(x, random)
        if not self.covariate:
            return x, y, None
        z = np.sin(x) + random.normal(size=x.size)
        return x, y + EFFECT * z, z

    def __str__(self) -> str:
        parts = [f"{self.rows} rows"]
        parts += [f"a slope of {self.slope:g}"] * (self.slope != Design.slope)
        parts += [f"a change of {self.change:g}"] * bool(self.change)
        parts += [f"a jump of {self.jump:g}"] * bool(self.jump)
        parts += ["no break"] * (not self.change and not self.jump)
        parts += [f"AR(1) of {self.correlation}"] * bool(self.correlation)
        parts += [f"{self.outliers:.0%} outliers"] * bool(self.outliers)
        parts += ["t₃ noise"] * self.heavy
        parts += [f"noise × {self.quiet:g} before 6"] * (self.quiet != 1)
        return ", ".join(parts + ["a covariate"] * self.covariate)


# What a study counts in one series, by name.
Events = dict[str, float]


@dataclasses.dataclass(frozen=True)
class Study:
    """What to `count` in fits, with these `options`, to series of one `design`."""

    count: Callable[["Study", int, bool], Events]
    design: Design
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    def fit(self, seed: int, even: bool, segments: int | None) -> dbn.Fit:
        x, y, z = self.design.draw(seed, even)
        return dbn.fit(x, y, segments, covariates=z, **self.options)

    def shares(self, series: int = SERIES) -> Events:
        """Over so many series, of which half have even x and half have random x."""
        events = [self.count(self, seed, seed % 2 == 0) for seed in range(series)]
        return {name: float(np.mean([one[name] for one in events])) for name in events[0]}

    @property
    def arguments(self) -> str:
        return ", ".join(f"`{name}={value!r}`" for name, value in self.options.items())


def right_count(study: Study, seed: int, even: bool) -> Events:
    segments = 2 if study.design.change or study.design.jump else 1
    return {"the count is right": study.fit(seed, even, None).segments == segments}


def rejects(study: Study, seed: int, even: bool) -> Events:
    return {"p < 0.05": study.fit(seed, even, 2).break_p_value < 0.05}


def _holds(low: np.ndarray, high: np.ndarray, truth: Any) -> np.ndarray:
    """With room for rounding, since an interval on a segment without noise is a point."""
    return (low - 1e-9 <= truth) & (truth <= high + 1e-9)


def covers(study: Study, seed: int, even: bool) -> Events:
    design = study.design
    found = study.fit(seed, even, 2)
    events = {"breakpoint": _holds(*found.breakpoint_intervals()[0], BREAK)}
    slopes = design.slope, design.slope + design.change
    if found.model.degree:
        first, second = _holds(*found.slope_intervals().T, slopes)
        events |= {"slope 1": first, "slope 2": second}
    if found.model.jumps:
        events["jump"] = _holds(*found.jump_intervals()[0], design.jump)
    if design.covariate:
        interval = found.intervals_about(found.coefficients, found.coefficient_errors, 0.95)[0]
        events["covariate"] = _holds(*interval, EFFECT)
    curve = design.curve(BAND_PLACES)
    inside = _holds(*found.confidence_band(BAND_PLACES), curve)
    events |= {f"curve at {x:g}": hit for x, hit in zip(BAND_PLACES, inside, strict=True)}
    # New rows are independent of each other, and none is an outlier by design.
    fresh = dataclasses.replace(design, correlation=0, outliers=0)
    places = np.repeat(BAND_PLACES, 20)
    new = design.curve(places) + fresh.noise(places, np.random.default_rng([seed, 1]))
    inside = _holds(*found.prediction_band(places), new).reshape(BAND_PLACES.size, -1).mean(axis=1)
    return events | {f"new row at {x:g}": hit for x, hit in zip(BAND_PLACES, inside, strict=True)}


CORRELATED = {"noise": "correlated"}
ROBUST = {"noise": "outliers"}
JUMPS = {"jumps": True}
ZEROS = {"slope": 0.0, "quiet": 0.0}

COUNTS = (
    *(Study(right_count, Design(rows)) for rows in (12, 25, 100)),
    *(Study(right_count, Design(rows, correlation=0.6)) for rows in (25, 100)),
    *(Study(right_count, Design(rows, 1.5)) for rows in (12, 25, 100)),
    Study(right_count, Design(100, 1.5, outliers=0.05)),
    *(Study(right_count, Design(rows, 1.5, **ZEROS)) for rows in (25, 40, 200)),
    Study(right_count, Design(40, 1.5, **ZEROS), ROBUST),
    Study(right_count, Design(100, 1.5, quiet=0.2)),
    Study(right_count, Design(100, quiet=0.2)),
)
TESTS = (
    *(Study(rejects, Design(rows)) for rows in (12, 25, 100)),
    *(Study(rejects, Design(100, quiet=quiet)) for quiet in (0.2, 0.0)),
    *(Study(rejects, Design(rows, heavy=True), ROBUST) for rows in (25, 100)),
    Study(rejects, Design(100, outliers=0.05), ROBUST),
    Study(rejects, Design(100), ROBUST),
    *(Study(rejects, Design(rows, correlation=0.8), CORRELATED) for rows in (25, 100)),
    Study(rejects, Design(100, correlation=0.4), CORRELATED),
    Study(rejects, Design(100), CORRELATED),
    Study(rejects, Design(100), JUMPS),
    Study(rejects, Design(100, slope=0.0), JUMPS | {"degree": 0}),
)
POWERS = (
    Study(rejects, Design(100, 0.3)),
    Study(rejects, Design(100, 0.3), ROBUST),
    Study(rejects, Design(100, 0.3), CORRELATED),
    Study(rejects, Design(100, 0.5, heavy=True), ROBUST),
    Study(rejects, Design(100, 1.0, correlation=0.8), CORRELATED),
)
INTERVALS = (
    Study(covers, Design(25, 0.7)),
    Study(covers, Design(100, 1.5)),
    Study(covers, Design(100, 1.5, covariate=True)),
    Study(covers, Design(25, 0.7, correlation=0.6), CORRELATED),
    Study(covers, Design(100, 1.5, correlation=0.8), CORRELATED),
    Study(covers, Design(25, 1.5, heavy=True), ROBUST),
    Study(covers, Design(100, 1.5, heavy=True), ROBUST),
    Study(covers, Design(100, 1.5, outliers=0.05), ROBUST),
    Study(covers, Design(100, 1.5), JUMPS),
    Study(covers, Design(25, 0.7), JUMPS),
    Study(covers, Design(100, 0.5, 1.0), JUMPS),
    Study(covers, Design(100, 0.5, 3.0), JUMPS),
    Study(covers, Design(100, jump=0.7, slope=0.0), JUMPS | {"degree": 0}),
    Study(covers, Design(25, 1.5, slope=0.05), {"shape": "increasing"}),
    Study(covers, Design(100, 0.7), {"shape": "convex"}),
    Study(covers, Design(40, 1.5, quiet=0.2)),
    Study(covers, Design(100, 1.5, quiet=0.4)),
    Study(covers, Design(100, 1.5, quiet=3.0)),
    Study(covers, Design(40, 1.5, **ZEROS)),
)


def _section(studies: tuple[Study, ...], results: list[Events]) -> str:
    """A row for each study. Of an event with several places, it shows the least share."""
    rows = []
    for shares in results:
        least: Events = {}
        for name, share in shares.items():
            kind = name.split(" at ")[0].rstrip(" 12") if len(shares) > 1 else name
            least[kind] = min(share, least.get(kind, 1.0))
        rows.append(least)
    kinds = list(dict.fromkeys(kind for row in sorted(rows, key=len, reverse=True) for kind in row))
    cells = [
        (study.design, study.arguments, *(f"{row[k]:.1%}" if k in row else "" for k in kinds))
        for study, row in zip(studies, rows, strict=True)
    ]
    return table(("series", "arguments", *kinds), cells)


def main() -> None:
    groups = COUNTS, TESTS, POWERS, INTERVALS
    # Nothing here is timed, so the studies may share the machine.
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        counts, tests, powers, intervals = (
            _section(studies, list(pool.map(Study.shares, studies))) for studies in groups
        )
    report(
        "## What `fit` concludes",
        f"Shares of {SERIES:,} seeded series on (0, 10), half with even x and half with random x. "
        f"The slope is {Design.slope} and the noise has an s.d. of {NOISE}, unless it is said. Any "
        f"break is at {BREAK:g}, and an outlier is 10 s.d. off. A share near 5% or 95% has a "
        "standard error of 0.7%.",
        counts,
        "`break_p_value` where there is no break:",
        tests,
        "Where there is one:",
        powers,
        "How often 95% intervals cover, with two segments. Slopes show the worse of the two, and "
        f"bands the worst of x = {', '.join(f'{x:g}' for x in BAND_PLACES)}.",
        intervals,
    )


if __name__ == "__main__":
    main()
