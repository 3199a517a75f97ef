"""Seeded time-dependent problems whose solutions are chosen first.

Each has a solution of waves, pulses and fronts, an operator of one of several kinds, and conditions
of several kinds. Its source is what the operator leaves of that solution. The solution is evaluated
apart from the text, by NumPy.
"""

from typing import NamedTuple

import numpy as np

import jax_dbn as dbn

# In these, U stands for the function. Each has its order in space, and that in time.
OPERATORS = {
    "heat": ("U_t - {D}*U_xx", 2, 1),
    "non-linear diffusion": ("U_t - ({D}*(1 + U^2)*U_x)_x + U^3", 2, 1),
    "Burgers": ("U_t + U*U_x - {D}*U_xx", 2, 1),
    "capacity": ("(U + U^3/9)_t - ((1 + x^2)*{D}*U_x - {a}*U)_x", 2, 1),
    "transport": ("U_t + (1 + {D} + cos(x)/2)*U_x + U/2", 1, 1),
    "wave": ("U_tt + {D}*U_t - (1 + x^2/4)*U_xx + sin(U)", 2, 2),
    "dispersion": ("U_t + U*U_x + {D}*U_xxx/10", 3, 1),
    "fourth order": ("U_t + {D}*U_xxxx/10 + {a}*U_x", 4, 1),
    "complex": ("U_t - ({D} + 1j*{a})*U_xx + 1j*U", 2, 1),
}


class Manufactured(NamedTuple):
    kind: str
    text: str
    domain: tuple[float, float]
    until: float
    terms: list[tuple[str, tuple[float, ...]]]

    def exact(self, x, t):
        shapes = {"sin": np.sin, "tanh": np.tanh, "sech": lambda z: 1 / np.cosh(z)}
        return sum(
            size
            * shapes[name](steepness * (x - place - speed * t - bend * t**2))
            * np.exp(-decay * t)
            for name, (size, steepness, place, speed, bend, decay) in self.terms
        )


def manufactured(seed: int) -> Manufactured:
    random = np.random.default_rng(seed)
    kind = list(OPERATORS)[seed % len(OPERATORS)]
    operator, in_space, in_time = OPERATORS[kind]
    low = round(random.uniform(-1, 0), 2)
    high = round(low + random.uniform(1, 2), 2)
    terms = []
    for name in random.choice(["sin", "tanh", "sech"], random.integers(1, 4)):
        steepest = 10 if name == "sin" else 100 if (in_space, in_time) == (2, 1) else 25
        numbers = random.uniform(
            [0.3, 0, low, -1, -0.3, -0.5], [1, np.log(steepest), high, 1, 0.3, 2]
        )
        numbers[1] = np.exp(numbers[1])
        terms.append((str(name), tuple(numbers.round(3).tolist())))
    solution = " + ".join(
        "{1}*{0}({2}*(x - ({3}) - ({4})*t - ({5})*t^2))*exp(-({6})*t)".format(name, *numbers)
        for name, numbers in terms
    )
    operator = operator.format(
        D=f"{10 ** random.uniform(-2.5, 0):.3g}", a=f"({random.uniform(-1, 1):.2f})"
    )

    def at_end(end, outward):
        if in_space == 4:
            return [f"U({end}, t)", f"U_{'x' * random.integers(1, 3)}({end}, t)"]
        if in_space % 2:
            return [f"U({end}, t)", f"U_x({end}, t)"][: (in_space + outward * (in_space - 2)) // 2]
        robin = f"U_x({end}, t) + ({outward})*U({end}, t)"
        # Where a flow enters, a condition on the slope alone would leave the level ill-determined.
        choices = [f"U({end}, t)", robin, f"U_x({end}, t)"][
            : 1 if kind in ("Burgers", "capacity") else 3
        ]
        return [str(random.choice(choices))]

    sides = [
        operator,
        "U(x, 0)",
        *["U_t(x, 0)"] * (in_time - 1),
        *at_end(low, -1),
        *at_end(high, 1),
    ]
    statements = [f"{side.replace('U', 'u')} = {side.replace('U', 'chosen')}" for side in sides]
    text = "\n".join([f"chosen = {solution}", *statements])
    return Manufactured(kind, text, (low, high), round(random.uniform(0.3, 1.5), 2), terms)


def error_over_tol(case: Manufactured, tol: float) -> float:
    """Infinite for a reported failure."""
    s = dbn.evolve(dbn.Equations(case.text, domain=case.domain), case.until, tol=tol, throw=False)
    if not s.success:
        return np.inf
    x, t = np.linspace(*case.domain, 601), np.linspace(0, case.until, 41)[:, None]
    exact = case.exact(x, t)
    return abs(s(x, t) - exact).max() / abs(exact).max() / tol
