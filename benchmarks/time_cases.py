"""Time-dependent problems with known answers, and the same ones mirrored and in other units.

The two Burgers problems and the catalytic surface are from the literature on BACOL (Wang, Keast and
Muir, 2004), and the next three are examples of MATLAB's pdepe. The values of the surface are
BACOLI's. Those of the layers, the pair and the soil are from converged finite volumes.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

import jax_dbn as dbn

# The tolerance holds from this part of the span on, if the data jump.
SETTLING = 1e-4


class Known(NamedTuple):
    """A value of one function, to within half its last digit. Without a place, its integral."""

    name: str
    x: float | None
    t: float
    value: str

    @property
    def rounding(self) -> float:
        return 0.5 * 10.0 ** -len(self.value.partition(".")[2])


class Case(NamedTuple):
    """`exact` gives the first function. If the data `jump`, it is compared from `SETTLING` on."""

    text: str
    parameters: dict[str, float]
    domain: tuple[float, float]
    span: tuple[float, float]
    exact: Callable | None = None
    known: tuple[Known, ...] = ()
    jump: bool = False


def one_layer(eps):
    text = """
        front = 1/2 - tanh((x - t/2 - 1/4)/(4*eps))/2
        u_t + u*u_x = eps*u_xx;  u(x, 0) = front;  u(0, t) = front;  u(1, t) = front
    """

    def exact(x, t):
        return 0.5 - 0.5 * np.tanh((x - t / 2 - 0.25) / (4 * eps))

    return Case(text, {"eps": eps}, (0, 1), (0, 1), exact)


def two_layers(eps):
    text = """
        a = -(x - 0.5 + 4.95*t)/(20*eps);  b = -(x - 0.5 + 0.75*t)/(4*eps)
        c = -(x - 0.375)/(2*eps);  top = max(a, max(b, c))
        A = exp(a - top);  B = exp(b - top);  C = exp(c - top)
        fronts = (0.1*A + 0.5*B + C)/(A + B + C)
        u_t + u*u_x = eps*u_xx;  u(x, 0) = fronts;  u(0, t) = fronts;  u(1, t) = fronts
    """

    def exact(x, t):
        a, b = -(x - 0.5 + 4.95 * t) / (20 * eps), -(x - 0.5 + 0.75 * t) / (4 * eps)
        c = -(x - 0.375) / (2 * eps)
        top = np.maximum(a, np.maximum(b, c))
        a, b, c = np.exp(a - top), np.exp(b - top), np.exp(c - top)
        return (0.1 * a + 0.5 * b + c) / (a + b + c)

    return Case(text, {"eps": eps}, (0, 1), (0, 1), exact)


def _sphere(x, t):
    """By images, which converge quickly at early times."""
    x = np.maximum(x, 1e-6)
    odd = np.arange(1, 24, 2).reshape(-1, *[1] * np.ndim(x + t))
    images = special.erfc((odd - x) / (2 * t**0.5)) - special.erfc((odd + x) / (2 * t**0.5))
    return images.sum(axis=0) / x


def _ogata(x, t, diffusivity=1e-3):
    width = 2 * np.sqrt(diffusivity * t)
    behind = special.erfcx((x + t) / width) * np.exp(-(((x - t) / width) ** 2))
    return (special.erfc((x - t) / width) + behind) / 2


def _exchanger(z, t):
    def integrand(part):
        s = part * z
        return z * special.i0e(2 * np.sqrt(s * t)) * np.exp(-((s**0.5 - t**0.5) ** 2))

    return 1 - integrate.quad_vec(integrand, 0, 1, epsabs=1e-12)[0]


def _pulse(x):
    return np.exp(-200 * (x - 0.5) ** 2)


def _string(x, t):
    return (_pulse(x - t) + _pulse(x + t) - _pulse(t - x) - _pulse(2 - x - t)) / 2


CASES = {
    "one layer": one_layer(1e-3),
    "two layers": two_layers(1e-3),
    "catalytic surface": Case(
        """
        w = 1 - p - q;  a = 30*u*w - 1.5*p;  b = 30*v*w - 1.2*q;  R = 1000*p*q*w^2
        u_t = -u_x - a + 1e-4*u_xx;  v_t = -v_x - b + 1e-4*v_xx
        p_t = a - R + 1e-4*p_xx;  q_t = b - R + 1e-4*q_xx
        u(x, 0) = 1.04;  v(x, 0) = 0.96;  p(x, 0) = 0;  q(x, 0) = 0
        1e-4*u_x(0, t) = u(0, t) - 1.04;  1e-4*v_x(0, t) = v(0, t) - 0.96
        p_x(0, t) = 0;  q_x(0, t) = 0
        u_x(1, t) = 0;  v_x(1, t) = 0;  p_x(1, t) = 0;  q_x(1, t) = 0
        """,
        {},
        (0, 1),
        (0, 1),
        known=tuple(
            Known(name, 0.1, 1, value)
            for name, value in zip(
                "uvpq", ("0.401898", "0.335814", "0.454971", "0.043304"), strict=True
            )
        ),
    ),
    "heat": Case(
        "pi^2*u_t = u_xx;  u(x, 0) = sin(pi*x);  u(0, t) = 0;  u_x(1, t) = -pi*exp(-t)",
        {},
        (0, 1),
        (0, 2),
        lambda x, t: np.exp(-t) * np.sin(np.pi * x),
    ),
    "layers": Case(
        """
        k = where(x < 0.5, 5, 1);  q = where(x < 0.5, 1000, 1)
        u_t = (x^2*k*u_x)_x/x^2 - q*exp(u);  u(x, 0) = 0;  u_x(0, t) = 0;  u(1, t) = 1
        """,
        {},
        (0, 1),
        (0, 1),
        known=(Known("u", 0, 0.1, "-2.857993"), Known("u", 0.5, 1, "-2.321380")),
    ),
    "pair": Case(
        """
        F = exp(5.73*(u - v)) - exp(-11.47*(u - v))
        u_t = 0.024*u_xx - F;  v_t = 0.17*v_xx + F;  u(x, 0) = 1;  v(x, 0) = 0
        u_x(0, t) = 0;  v(0, t) = 0;  u(1, t) = 1;  v_x(1, t) = 0
        """,
        {},
        (0, 1),
        (0, 2),
        known=(Known("u", 0, 2, "0.034822"), Known("v", 1, 2, "0.77245")),
    ),
    "Fisher": Case(
        """
        front = (1 + exp(x/sqrt(6) - 5*t/6))^-2
        u_t = u_xx + u*(1 - u);  u(x, 0) = front;  u(-20, t) = front;  u(60, t) = front
        """,
        {},
        (-20, 60),
        (0, 20),
        lambda x, t: (1 + np.exp(x / 6**0.5 - 5 * t / 6)) ** -2,
    ),
    "sphere": Case(
        "u_t = u_xx + 2*u_x/x;  u(x, 0) = 0;  u_x(0, t) = 0;  u(1, t) = 1",
        {},
        (0, 1),
        (0, 1),
        _sphere,
        (Known("u", 0, 0.1, "0.2928996518"),),
        jump=True,
    ),
    "Ogata and Banks": Case(
        "u_t + u_x = D*u_xx;  u(x, 0) = 0;  u(0, t) = 1;  u(1, t) = 0",
        {"D": 1e-3},
        (0, 1),
        (0, 0.6),
        _ogata,
        (Known("u", 0.5, 0.5, "0.5126030846"),),
        jump=True,
    ),
    "Richards": Case(
        """
        theta = 0.075 + 0.212*a/(a + abs(h)^3.96);  K = 0.00944*A/(A + abs(h)^4.74)
        (theta)_t = (K*(h_x - 1))_x;  h(x, 0) = -61.5;  h(40, t) = -61.5;  h(0, t) = -20.7
        gained = theta - 0.075 - 0.212*a/(a + 61.5^3.96)
        """,
        {"a": 1.611e6, "A": 1.175e6},
        (0, 40),
        (0, 360),
        known=(Known("h", 10, 360, "-25.075"), Known("gained", None, 360, "2.3680")),
    ),
    "bath": Case(
        "u_t = u_xx;  u_x(0, t) = 0;  u(1, t) = c(t);  c_t = -u_x(1, t);  u(x, 0) = 0;  c(0) = 1",
        {},
        (0, 1),
        (0, 1),
        known=(Known("c", 0, 0.1, "0.7235796383"), Known("c", 0, 1, "0.5053343069")),
    ),
    "exchanger": Case(
        "X_x = Q - X;  Q_t = X - Q;  X(0, t) = 1;  Q(x, 0) = 0",
        {},
        (0, 5),
        (0, 5),
        _exchanger,
        (Known("X", 5, 5, "0.5639166686"),),
    ),
    "elliptic part": Case(
        """
        0 = v_xx + u;  u_t = u_xx + 2;  u(x, 0) = 0
        u(0, t) - u_x(0, t) = 2*t;  v(0, t) = v_x(0, t)
        u(1, t) + u_x(1, t) = 2*t;  v(1, t) = -v_x(1, t)
        """,
        {},
        (0, 1),
        (0, 1),
        lambda x, t: t * (1 + x - x**2),
        (Known("u", 0.3, 0.7, "1.4000000000"),),
    ),
    "transport": Case(
        "u_t + u_x = 0;  u(x, 0) = exp(-200*(x - 0.5)^2);  u(0, t) = 0",
        {},
        (0, 1),
        (0, 0.8),
        lambda x, t: _pulse(x - t),
    ),
    "string": Case(
        "u_tt = u_xx;  u(x, 0) = exp(-200*(x - 0.5)^2);  u_t(x, 0) = 0;  u(0, t) = 0;  u(1, t) = 0",
        {},
        (0, 1),
        (0, 1),
        _string,
    ),
    "KdV": Case(
        """
        wave = 2*sech(x - 4*t)^2;  u_t + 6*u*u_x + u_xxx = 0;  u(x, 0) = wave
        u(-15, t) = wave;  u(25, t) = wave;  u_x(25, t) = -2*tanh(x - 4*t)*wave
        """,
        {},
        (-15, 25),
        (0, 3),
        lambda x, t: 2 / np.cosh(x - 4 * t) ** 2,
    ),
    "Schrödinger": Case(
        """
        wave = sech(x - 2*t)*exp(1j*x);  1j*u_t + u_xx + 2*abs(u)^2*u = 0
        u(x, 0) = wave;  u(-20, t) = wave;  u(30, t) = wave
        """,
        {},
        (-20, 30),
        (0, 3),
        lambda x, t: np.exp(1j * x) / np.cosh(x - 2 * t),
    ),
}
# On these a reported failure is allowed, and a wrong success is not.
ROUGH = {
    "Barenblatt": Case(
        "u_t = (u^2)_xx;  u(x, 1) = max(0, 1 - x^2/12);  u(-8, t) = 0;  u(8, t) = 0",
        {},
        (-8, 8),
        (1, 8),
        lambda x, t: t ** (-1 / 3) * np.maximum(0, 1 - x**2 / (12 * t ** (2 / 3))),
        jump=True,
    ),
    "carried jump": Case(
        "u_t + u_x = 0;  u(x, 0) = 0;  u(0, t) = 1",
        {},
        (0, 1),
        (0, 0.8),
        lambda x, t: 1.0 * (x < t),
        jump=True,
    ),
}


class Units(NamedTuple):
    """What 1 becomes in x, in t and in the functions. A negative x mirrors the problem."""

    x: float = 1.0
    t: float = 1.0
    u: float = 1.0

    def of(self, name: str, functions: list[str]) -> float:
        """Each further function is in yet another unit."""
        return self.u * (1e-4 if self.u != 1 else 1) ** functions.index(name)


DISGUISES = {
    "as stated": Units(),
    "mirrored": Units(x=-1.0),
    "small units": Units(3e-7, 2e-9, 5e-13),
    "large units, mirrored": Units(-4e5, 7e7, 3e12),
}


def _rewritten(text: str, functions: list[str], units: Units) -> str:
    """The text that someone would write who measures in those units."""
    names = "|".join(functions)
    use = rf"\b(?P<name>{names})(?P<letters>_[xt]+)?\b(?P<arguments>\([^()]*\))?"

    def factor(letters: str) -> str:
        return repr(units.x ** letters.count("x") * units.t ** letters.count("t"))

    def argument(written: str, unit: float) -> str:
        return written if written in ("x", "t") else repr(unit * float(written))

    def replace(match: re.Match) -> str:
        if match["bracket"]:
            return f"{match['bracket']}*{factor(match['bracket'])}"
        if not match["name"]:
            return f"({match[0]}/{getattr(units, match[0])!r})"
        letters = match["letters"] or ""
        written = [v.strip() for v in (match["arguments"] or "")[1:-1].split(",") if v]
        arguments = ", ".join(map(argument, written, (units.x, units.t)[-len(written) :]))
        call = f"({arguments})" if written else ""
        unit = units.of(match["name"], functions)
        return f"({match['name']}{letters}{call}*{factor(letters)}/{unit!r})"

    return re.sub(rf"(?P<bracket>\)_[xt]+)|{use}|\b[xt]\b", replace, text)


def march(case: Case, tol: float, units: Units = DISGUISES["as stated"], **options):
    problem = dbn.Equations(case.text, case.parameters, domain=case.domain)
    if units != Units():
        text = _rewritten(case.text, problem.reading.functions, units)
        problem = dbn.Equations(
            text, case.parameters, domain=sorted(units.x * v for v in case.domain)
        )
    return dbn.evolve(problem, units.t * case.span[1], tol=tol, **options)


def true_error(case: Case, s, units: Units = DISGUISES["as stated"]) -> float:
    """The largest, relative to its function's size. A known value is allowed its rounding."""
    functions = s.model.functions
    start, end = case.span
    times = np.r_[
        np.linspace(start, end, 38)[1:], start + (end - start) * np.geomspace(SETTLING, 1, 12)
    ]
    times = times if case.jump else np.r_[start, start + (end - start) * 1e-6, times]
    errors = []
    if case.exact:
        for t in times:
            at = s.at(units.t * t)
            nodes = at.network.nodes / units.x
            x = np.interp(np.linspace(0, nodes.size - 1, 401), np.arange(nodes.size), nodes)
            x = np.r_[x, np.linspace(*case.domain, 200)]
            exact = case.exact(x, t)
            found = at[functions[0]](units.x * x) / units.of(functions[0], functions)
            errors.append((abs(found - exact).max(), abs(exact).max()))
        errors = [max(error for error, _ in errors) / max(size for _, size in errors)]

    x = np.linspace(*case.domain, 41)
    for known in case.known:
        unit = units.of(known.name, functions) if known.name in functions else 1.0
        answer = s[f"{known.name} + 0*x"]
        size = abs(answer(units.x * x, units.t * times[:, None]) / unit).max()
        if known.x is None:
            found = s[f"integral({known.name})"](units.t * known.t) / abs(units.x)
            size *= np.ptp(case.domain)
        else:
            found = answer(units.x * known.x, units.t * known.t) / unit
        errors.append(max(abs(found - float(known.value)) - known.rounding, 0) / size)
    return max(errors)
