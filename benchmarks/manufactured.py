"""Random problems, written as text from a manufactured solution, and random questions of them.

`python benchmarks/manufactured.py COUNT [FIRST_SEED]` counts the answers that are wrong.

In t = x / length, the solution v(t) is chosen first. The source of

    -(k v')' + c v' + r v + g v³ = f

is then written out from its known derivatives, so that it owes
nothing to the package. With k > 0, r ≥ 0 and g ≥ 0 the problem has no other solution.
"""

import multiprocessing
import sys
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from measuring import report, table

import jax_dbn as dbn

# An answer is wrong if it misses by so many times the tolerance, of the size that it is made of.
SLACK = 2.0
# A derivative, by so many: it is a difference of two solutions.
GRADIENT_SLACK = 10.0
# One problem in so many is differentiated too, which compiles for long.
GRADIENT_EVERY = 50


class Curve(NamedTuple):
    """A function of t and its first two derivatives, each as a formula."""

    value: str
    slope: str
    curvature: str

    def at(self, t: Any, order: int = 0) -> Any:
        names = {name: getattr(np, name) for name in ("sin", "cos", "exp", "tanh", "abs", "sign")}
        return eval(self[order].replace("^", "**"), names | {"t": t}) + 0 * t

    def plus(self, other: "Curve", factor: complex = 1) -> "Curve":
        return Curve(*(f"{a} + {factor!r}*({b})" for a, b in zip(self, other, strict=True)))


class Question(NamedTuple):
    formula: str
    answer: complex
    size: float


class Case(NamedTuple):
    """Its parameter A multiplies the whole solution, so that a derivative in it is known."""

    features: list[str]
    text: str
    arguments: dict[str, Any]
    tol: float
    questions: list[Question]


def rounded(random: np.random.Generator, low: float, high: float) -> float:
    return round(float(random.uniform(low, high)), 3)


def smooth_curve(random: np.random.Generator, kind: str) -> Curve:
    a, b = rounded(random, 0.5, 9), rounded(random, 0.1, 0.9)
    if kind == "infinite":
        if random.random() < 0.4:
            p = int(random.integers(2, 5))
            return Curve(
                f"(1 + t)^-{p}", f"-{p}*(1 + t)^-{p + 1}", f"{p * (p + 1)}*(1 + t)^-{p + 2}"
            )
        decay = f"exp(-{b}*t)"
        return Curve(
            f"(1 + t)*{decay}", f"(1 - {b}*(1 + t))*{decay}", f"({b}^2*(1 + t) - 2*{b})*{decay}"
        )
    if kind == "singular":
        return Curve(f"cos({a}*t) + {b}", f"-{a}*sin({a}*t)", f"-{a}^2*cos({a}*t)")
    if random.random() < 0.3:
        s = round(10 ** rounded(random, 0.5, 2.5), 1)
        front = f"tanh({s}*(t - {b}))"
        return Curve(front, f"{s}*(1 - {front}^2)", f"-2*{s}^2*{front}*(1 - {front}^2)")
    return Curve(f"sin({a}*t + {b})", f"{a}*cos({a}*t + {b})", f"-{a}^2*sin({a}*t + {b})")


class Builder:
    """The text of one problem, feature by feature. In it, u = A height v(x / length)."""

    def __init__(self, seed: int):
        self.random = random = np.random.default_rng(seed)
        self.kind = str(random.choice(["finite", "finite", "singular", "infinite"]))
        self.features = [self.kind]
        has_units = self.has("odd units", 0.4)
        self.length, self.height = (
            float(10.0 ** random.integers(-7, 8)) if has_units else 1.0 for _ in range(2)
        )
        self.parameters: dict[str, Any] = {"A": 1.0, "L": self.length, "H": self.height}
        self.unknown: dict[str, float] = {}
        self.v = smooth_curve(random, self.kind)
        self.is_complex = self.has("complex values", 0.15)
        if self.is_complex:
            self.v = self.v.plus(smooth_curve(random, self.kind), 0.5j)
        self.corners: list[float] = []
        self.loads: list[str] = []
        self.k, self.k_slope = "1", "0"
        self.add_coefficient()

    def has(self, feature: str, chance: float) -> bool:
        if found := bool(self.random.random() < chance):
            self.features.append(feature)
        return found

    def add_coefficient(self) -> None:
        """k, and the loads that its jumps need for v to stay as it is."""
        random = self.random
        a, b = rounded(random, 0.1, 0.9), rounded(random, 0.3, 20)
        if self.kind == "singular":
            power = int(random.integers(1, 4))
            self.k, self.k_slope = f"t^{power}", f"{power}*t^{power - 1}"
        elif self.has("steps", 0.3):
            step = random.choice([f"(t > {a})", f"heaviside(t - {a})", f"where(t < {a}, 0, 1)"])
            self.k = f"(1 + {b}*{step})"
            rise = np.asarray(b * self.v.at(a, 1)).item()
            self.loads.append(f"-{rise!r}*delta(t - {a})")
            self.corners.append(a)
        elif self.kind == "finite" and self.has("tables", 0.3):
            rows = np.r_[-0.1, np.sort(random.uniform(0, 1, random.integers(1, 30))), 1.1]
            self.parameters["K"] = rows, random.uniform(1, 3, rows.size)
            slopes = np.diff(self.parameters["K"][1]) / np.diff(rows)
            self.parameters["S"] = np.repeat(rows, 2)[1:-1], np.repeat(slopes, 2)
            self.k, self.k_slope = "K(t)", "S(t)"
            self.corners += rows[1:-1].tolist()
        elif self.kind == "finite":
            self.k, self.k_slope = f"exp({a}*t)", f"{a}*exp({a}*t)"
        if self.kind == "finite" and not self.corners and self.has("point loads", 0.3):
            self.v = self.v.plus(Curve(f"abs(t - {a})", f"sign(t - {a})", "0"), 0.5)
            self.loads.append(f"-{self.k}*delta(t - {a})")
            self.corners.append(a)

    def equation(self) -> str:
        random = self.random
        is_smooth = "steps" not in self.features
        if is_smooth and not self.has("brackets", 0.6):
            left = f"-L^2*{self.k}*u'' - L*({self.k_slope})*u'"
        elif self.kind != "singular" and self.has("split brackets", 0.3):
            left = f"-L^2*((({self.k}) - 0.5)*u')' - 0.5*L^2*u''"
        else:
            left = f"-L^2*({self.k}*u')'"
        source = f"-{self.k}*w2 - ({self.k_slope})*w1"
        weight = self.k if self.kind == "singular" else "1"
        r = round(10 ** rounded(random, -1, 3), 2)
        left += f" + {r}*{weight}*u"
        source += f" + {r}*{weight}*w"
        if self.kind == "finite" and self.has("convection", 0.3):
            c = rounded(random, -30, 30)
            left += f" + {c}*L*u'"
            source += f" + {c}*w1"
        if not self.is_complex and self.has("non-linear", 0.4):
            left += f" + {weight}*u^3/(A*H)^2"
            source += f" + {weight}*w^3"
        if self.kind == "finite" and self.has("unknown constants", 0.25):
            self.unknown["q"] = rounded(random, -3, 3)
            source += " + q - 2"
        return f"{left} = A*H*({' + '.join([source, *self.loads])})"

    def conditions(self) -> list[str]:
        def known(t: float, order: int) -> str:
            return f"A*H*{np.asarray(self.v.at(t, order)).item()!r}"

        held = [f"u(0) = {known(0, 0)}", f"u(L) = {known(1, 0)}"]
        if self.kind == "singular":
            held[0] = "u'(0) = 0"
        elif self.kind == "infinite":
            held[1] = "u(inf) = 0"
        elif self.has("Robin", 0.3):
            held[1] = f"L*u'(L) + u(L) = {known(1, 1)} + {known(1, 0)}"
        if self.unknown:
            held.append(f"integral(u)/L = A*H*{self.integral(self.v.at)!r}")
        return held

    def integral(self, function: Callable[[Any], Any], high: float = np.inf) -> complex:
        """From 0 to the end of the domain, or to `high`."""
        high = min(high, np.inf if self.kind == "infinite" else 1.0)
        # In s = t / (1 + t) an infinite domain is finite, and every solution here is smooth.
        cuts = np.array([*np.linspace(0, 1, 801), *self.corners])
        end = 1.0 if high == np.inf else high / (1 + high)
        edges = np.unique(np.r_[cuts / (1 + cuts), np.linspace(0.5, 1, 401)].clip(0, end))
        points, weights = np.polynomial.legendre.leggauss(16)
        halves = np.diff(edges)[:, None] / 2
        s = edges[:-1, None] + halves * (1 + points)
        return (halves * weights * function(s / (1 - s)) / (1 - s) ** 2).sum().item()

    def questions(self) -> list[Question]:
        """Each is of degree one in A."""
        v, length, height = self.v, self.length, self.height
        t = rounded(self.random, 0.02, 0.98) + 1e-4
        grid = np.linspace(0, 5 if self.kind == "infinite" else 1, 2001)
        size, steepest = (abs(v.at(grid, order)).max() for order in (0, 1))
        area = abs(self.integral(lambda s: abs(v.at(s))))
        area = max(area, size) * height * length
        asked = [
            Question(f"u({t}*L)", height * v.at(t), height * size),
            Question(f"u'({t}*L)", height / length * v.at(t, 1), height / length * steepest),
            Question("integral(u)", height * length * self.integral(v.at), area),
            Question(f"integral(u*(t^2 < {t}^2))", height * length * self.integral(v.at, t), area),
            Question(f"integral(u*delta(x - {t}*L))", height * v.at(t), height * size),
        ]
        if self.unknown:
            asked.append(Question("A*q", 2.0, max(size, 2.0)))
        if self.kind == "infinite":
            asked.append(Question("(u + A*H*t/(1 + t))(inf)", height, height * size))
        return asked

    def case(self) -> Case:
        named = zip(("w", "w1", "w2"), self.v, strict=True)
        statements = ["t = x/L", *(f"{name} = {formula}" for name, formula in named)]
        text = "\n".join([*statements, self.equation(), *self.conditions()])
        arguments: dict[str, Any] = {"parameters": self.parameters, "unknown": self.unknown}
        if self.has("poor guesses", 0.3):
            shape = "exp(-t)" if self.kind == "infinite" else "cos(7*t)"
            arguments["guess"] = {"u": f"{rounded(self.random, -30, 30)}*H*{shape}"}
        tol = float(10.0 ** -self.random.integers(4, 10))
        return Case(self.features, text, arguments, tol, self.questions())


def answers(case: Case, amplitude: Any = 1.0) -> list[Any]:
    parameters = case.arguments["parameters"] | {"A": amplitude}
    problem = dbn.Equations(case.text, **case.arguments | {"parameters": parameters})
    solution = dbn.solve(problem, tol=case.tol)
    return [solution[question.formula] for question in case.questions]


def judged(case: Case, with_gradient: bool = False) -> tuple[str, str]:
    """The verdict, which is "right", "refused" or "wrong", and what led to it."""
    try:
        found = [(SLACK, answers(case))]
        if with_gradient:
            found.append((GRADIENT_SLACK, jax.jacfwd(lambda a: answers(case, a))(1.0)))
    except ValueError as reason:
        return "refused", str(reason)
    for slack, values in found:
        for question, value in zip(case.questions, values, strict=True):
            missed = abs(value - question.answer) / question.size / case.tol
            if np.isnan(missed):
                return "refused", f"{question.formula} is NaN"
            if missed > slack:
                return "wrong", f"{question.formula} misses by {missed:.3g} times tol"
    return "right", ""


def features_and_verdict(seed: int) -> tuple[list[str], str]:
    jax.config.update("jax_enable_x64", True)
    case = Builder(seed).case()
    with_gradient = seed % GRADIENT_EVERY == 1
    verdict, remark = judged(case, with_gradient)
    if verdict != "right":
        print(seed, verdict, case.features, remark, file=sys.stderr, flush=True)
    return ["all", *case.features, *["gradients"] * with_gradient], verdict


def main(count: int = 2000, first: int = 0) -> None:
    tallies: dict[str, Counter[str]] = {}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for features, verdict in pool.map(features_and_verdict, range(first, first + count)):
            for feature in features:
                tallies.setdefault(feature, Counter())[verdict] += 1
    rows = [
        (feature, tally.total(), tally["right"], tally["refused"], tally["wrong"])
        for feature, tally in sorted(tallies.items())
    ]
    report(
        "## Manufactured problems",
        f"{count:,} random texts from `benchmarks/manufactured.py`, at tolerances from 1e-4 to "
        "1e-9. Each is asked for values, slopes, integrals and limits. It is wrong if one misses "
        f"by over {SLACK:g} times the tolerance, or a derivative by over {GRADIENT_SLACK:g} times. "
        "It is refused if any question is.",
        table(("with", "problems", "right", "refused", "wrong"), rows),
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
