"""The 35 problems of J. R. Cash and F. Mazzia's test set, for NumPy or JAX.

They are as Soetaert, Cash and Mazzia state them for R's bvpSolve. The tests use them too.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

PI = np.pi
NUMBERS, POWERS = range(1, 36), range(1, 9)


@dataclasses.dataclass
class Case:
    """`left` and `right` map components to their values. `exact` is the first component."""

    slope: Callable[[Any, Any], list[Any]]
    domain: tuple[float, float]
    left: dict[int, float]
    right: dict[int, float]
    exact: Callable[[np.ndarray], np.ndarray] | None = None
    guess: float = 0.0

    @property
    def components(self) -> int:
        return len(self.left) + len(self.right)

    def conditions(self, a: Any, b: Any) -> list[Any]:
        return [a[i] - v for i, v in self.left.items()] + [b[i] - v for i, v in self.right.items()]

    def first_guess(self) -> list[float]:
        return [self.guess] + [0.0] * (self.components - 1)


def _airy(e: float, x: np.ndarray) -> np.ndarray:
    z, far = x / np.cbrt(e), 1 / np.cbrt(e)
    ai, _, bi, _ = special.airy(np.minimum(z, 0))
    ai_scaled, _, bi_scaled, _ = special.airye(np.maximum(z, 0))
    power, top = 2 / 3 * np.maximum(z, 0) ** 1.5, 2 / 3 * far**1.5
    falling = np.where(z < 0, ai, ai_scaled * np.exp(-power))
    rising = np.where(z < 0, bi, bi_scaled) * np.exp(power - top)
    left, right = special.airy(-far), special.airye(far)
    ends = [[left[0], left[2] * np.exp(-top)], [right[0] * np.exp(-top), right[2]]]
    a, b = np.linalg.solve(ends, [1, 1])
    return a * falling + b * rising


def _bratu(e: float, x: np.ndarray) -> np.ndarray:
    t = optimize.fixed_point(
        lambda t: np.sqrt(2 * e) * np.cosh(t / 4), 0.0, xtol=1e-15, method="iteration"
    )
    return -2 * np.log1p(2 * np.sinh(x * t / 4) * np.sinh((x - 1) * t / 4) / np.cosh(t / 4))


def _two_layers(e: float, x: np.ndarray) -> np.ndarray:
    def w(x: Any) -> Any:
        z = x / np.sqrt(2 * e)
        return np.exp((x * x - 1) / (2 * e)) * (1 - 2 * z * special.dawsn(z))

    return x / 2 + 1.5 * w(x) / w(1.0)


def case(number: int, power: int, xp: Any = np) -> Case:
    """The problem at ε = 10^-power. T16 and T17 step aside from where they are singular."""
    e = (
        1 / (10.0**power + 1)
        if number == 16
        else 0.005
        if (number, power) == (17, 2)
        else 10.0**-power
    )
    s, exp, unit, both = e**0.5, np.exp, (0.0, 1.0), (-1.0, 1.0)

    def cos(x: Any, xp: Any = xp) -> Any:
        return xp.cos(PI * x)

    def sin(x: Any) -> Any:
        return PI * xp.sin(PI * x)

    def forced(x: Any) -> Any:
        return (1 + e * PI**2) * cos(x)

    def wave(x: Any) -> Any:
        return cos(x, np)

    def erf(x: Any) -> Any:
        return special.erf(x / (2 * e) ** 0.5)

    def corner(x: Any) -> Any:
        return x * erf(x) + (2 * e / PI) ** 0.5 * exp(-x * x / (2 * e))

    def nozzle(x: Any, y: Any, v: Any) -> Any:
        area, rise = 1 + x * x, 2 * x
        return ((1.2 - e * rise) * y * v - v / y - rise / area * (1 - 0.2 * y * y)) / (area * y)

    def burgers(x: Any, y: Any, v: Any) -> Any:
        return y - y * v

    def reaction(x: Any, y: Any, v: Any) -> Any:
        return y - forced(x)

    # ε y'' as a function of x, y and y'; the domain; and the solution, or else its end values.
    second_order: dict[int, tuple[Any, tuple[float, float], Any]] = {
        1: (
            lambda x, y, v: y,
            unit,
            lambda x: (exp(-x / s) - exp((x - 2) / s)) / (1 - exp(-2 / s)),
        ),
        2: (lambda x, y, v: v, unit, lambda x: np.expm1((x - 1) / e) / np.expm1(-1 / e)),
        3: (lambda x, y, v: y - (2 + cos(x)) * (v + sin(x)) - forced(x), both, wave),
        4: (
            lambda x, y, v: (1 + e) * y - v,
            both,
            lambda x: exp(x - 1) + exp(-(1 + e) * (1 + x) / e),
        ),
        5: (lambda x, y, v: x * (v + sin(x)) + y - forced(x), both, wave),
        6: (
            lambda x, y, v: -x * (v + sin(x)) - e * PI**2 * cos(x),
            both,
            lambda x: wave(x) + erf(x) / erf(1),
        ),
        7: (
            lambda x, y, v: y - x * (v + sin(x)) - forced(x),
            both,
            lambda x: wave(x) + x + corner(x) / corner(1),
        ),
        8: (lambda x, y, v: -v, unit, lambda x: 1 + np.expm1(-x / e) / np.expm1(-1 / e)),
        9: (
            lambda x, y, v: -e * (4 * x * v + 2 * y) / (e + x * x),
            both,
            lambda x: 1 / (e + x * x),
        ),
        10: (lambda x, y, v: -x * v, both, lambda x: 1 + erf(x) / erf(1)),
        11: (reaction, both, wave),
        12: (
            reaction,
            both,
            lambda x: wave(x) + exp((x - 1) / s) * np.expm1(-2 * (x + 1) / s) / np.expm1(-4 / s),
        ),
        13: (reaction, both, lambda x: wave(x) + exp(-(x + 1) / s)),
        14: (reaction, both, lambda x: wave(x) + exp((x - 1) / s) + exp(-(x + 1) / s)),
        15: (lambda x, y, v: x * y, both, lambda x: _airy(e, x)),
        16: (lambda x, y, v: -(PI**2) / 4 / e * y, unit, lambda x: np.sin(PI * x / (2 * e))),
        17: (
            lambda x, y, v: -3 * e * e * y / (e + x * x) ** 2,
            (-0.1, 0.1),
            lambda x: x / np.sqrt(e + x * x),
        ),
        18: (lambda x, y, v: -v, unit, lambda x: exp(-x / e)),
        19: (
            lambda x, y, v: PI / 2 * xp.sin(PI * x / 2) * xp.exp(2 * y) - xp.exp(y) * v,
            unit,
            (0, 0),
        ),
        20: (
            lambda x, y, v: 1 - v * v,
            unit,
            lambda x: 1 + e * (np.logaddexp((x - 0.745) / e, (0.745 - x) / e) - np.log(2)),
        ),
        21: (lambda x, y, v: y + y * y - xp.exp(-2 * x / s), unit, lambda x: exp(-x / s)),
        22: (lambda x, y, v: -v - y * y, unit, (0, 0.5)),
        23: (lambda x, y, v: xp.sinh(y / e), unit, (0, 1)),
        24: (nozzle, unit, (0.9129, 0.375)),
        25: (burgers, unit, (-1 / 3, 1 / 3)),
        26: (burgers, unit, (1, -1 / 3)),
        27: (burgers, unit, (1, 1 / 3)),
        28: (burgers, unit, (1, 1.5)),
        29: (burgers, unit, (0, 1.5)),
        30: (burgers, unit, (-7 / 6, 1.5)),
        34: (lambda x, y, v: -e * e * xp.exp(y), unit, lambda x: _bratu(e, x)),
        35: (lambda x, y, v: x * v - y, both, lambda x: _two_layers(e, x)),
    }
    if number in second_order:
        bend, domain, known = second_order[number]
        exact = known if callable(known) else None
        left, right = map(float, known if exact is None else exact(np.array(domain)))

        def slope(x: Any, y: Any) -> list[Any]:
            return [y[1], bend(x, y[0], y[1]) / e]

        return Case(slope, domain, {0: left}, {0: right}, exact, 0.5 if number == 24 else 0.0)

    def beam(x: Any, z: Any) -> list[Any]:
        y, angle, moment, shear = z
        bend = 1 / xp.cos(angle) + e * shear * xp.tan(angle)
        return [xp.sin(angle), moment, -shear / e, ((y - 1) * xp.cos(angle) - moment * bend) / e]

    def channel(x: Any, y: Any) -> list[Any]:
        return [y[1], y[2], y[3], (y[1] * y[2] - y[0] * y[3]) / e]

    def disks(x: Any, y: Any) -> list[Any]:
        return [
            y[1],
            (y[0] * y[3] - y[2] * y[1]) / e,
            y[3],
            y[4],
            y[5],
            -(y[2] * y[5] + y[0] * y[1]) / e,
        ]

    return {
        31: Case(beam, unit, {0: 0.0, 2: 0.0}, {0: 0.0, 2: 0.0}),
        32: Case(channel, unit, {0: 0.0, 1: 0.0}, {0: 1.0, 1: 0.0}),
        33: Case(disks, unit, {0: -1.0, 2: 0.0, 3: 0.0}, {0: 1.0, 2: 0.0, 3: 0.0}),
    }[number]


def true_error(u: Callable[[np.ndarray], np.ndarray], exact: Any, nodes: np.ndarray) -> float:
    """max |error| / max |exact|, on points that follow the nodes."""
    x = (nodes[:-1, None] + np.diff(nodes)[:, None] * np.linspace(0, 1, 11)).ravel()
    x = np.clip(np.concatenate([x, np.linspace(nodes[0], nodes[-1], 2001)]), nodes[0], nodes[-1])
    with np.errstate(all="ignore"):
        known = exact(x)
        return float(np.max(np.abs(u(x) - known)) / np.max(np.abs(known)))
