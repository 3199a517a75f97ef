"""How often what `fit` concludes is true, in seeded simulations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from measuring import report, table

import jax_dbn as dbn

SERIES, KINK, NOISE = 400, 6.0, 0.5


class Design(NamedTuple):
    rows: int
    change: float = 0.0
    correlation: float = 0.0
    outliers: float = 0.0

    def draw(self, seed: int, even: bool) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng([seed, self.rows, even])
        x = np.linspace(0, 10, self.rows) if even else np.sort(random.uniform(0, 10, self.rows))
        noise = random.normal(0, NOISE, self.rows)
        for i in range(1, self.rows):
            noise[i] = self.correlation * noise[i - 1] + np.sqrt(1 - self.correlation**2) * noise[i]
        wild = random.choice(self.rows, round(self.outliers * self.rows), replace=False)
        noise[wild] += 10 * NOISE * random.choice([-1, 1], wild.size)
        return x, 1 + 0.3 * x + self.change * np.maximum(x - KINK, 0) + noise

    def share(self, event: Callable, even: bool, series: int = SERIES) -> float:
        return float(np.mean([event(*self.draw(seed, even)) for seed in range(series)]))

    def __str__(self) -> str:
        parts = [f"{self.rows} rows", f"a change of {self.change}" if self.change else "straight"]
        parts += [f"AR(1) of {self.correlation}"] * bool(self.correlation)
        return ", ".join(parts + [f"{self.outliers:.0%} outliers"] * bool(self.outliers))


def false_break(x: np.ndarray, y: np.ndarray) -> bool:
    """The count finds a break"""
    return dbn.fit(x, y).segments > 1


def right_count(x: np.ndarray, y: np.ndarray) -> bool:
    """The count is right"""
    return dbn.fit(x, y).segments == 2


def covers(x: np.ndarray, y: np.ndarray, noise: str | None = None) -> bool:
    """The 95% interval covers"""
    low, high = dbn.fit(x, y, 2, noise=noise).breakpoint_intervals()[0]
    return low <= KINK <= high


def covers_correlated(x: np.ndarray, y: np.ndarray) -> bool:
    """The same with `noise="correlated"`"""
    return covers(x, y, "correlated")


def rejects(x: np.ndarray, y: np.ndarray) -> bool:
    """`break_p_value` is under 0.05"""
    return dbn.fit(x, y, 1).break_p_value < 0.05


STUDIES = (
    *((false_break, Design(rows)) for rows in (12, 25, 100)),
    *((false_break, Design(rows, correlation=0.6)) for rows in (25, 100)),
    *((right_count, Design(rows, 1.5)) for rows in (12, 25, 100)),
    (right_count, Design(100, 1.5, outliers=0.05)),
    (covers, Design(25, 0.7)),
    (covers_correlated, Design(25, 0.7, 0.6)),
    (covers_correlated, Design(100, 1.5, 0.6)),
    *((rejects, Design(rows)) for rows in (12, 25, 100)),
)


def main() -> None:
    rows = [
        (event.__doc__, design, *(f"{design.share(event, even):.1%}" for even in (True, False)))
        for event, design in STUDIES
    ]
    report(
        "## What `fit` concludes",
        f"Shares of {SERIES} seeded series on (0, 10), with noise of s.d. {NOISE} and any change "
        f"of slope at {KINK:g}. An outlier is 10 s.d. off.",
        table(("event", "series", "even x", "random x"), rows),
    )


if __name__ == "__main__":
    main()
