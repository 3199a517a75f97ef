"""Marches against known answers: `tol` bounds the true error in space and time together."""

import numpy as np
import pytest
from helpers import counting_compiles, slow
from scipy import special
from time_cases import CASES, DISGUISES, ROUGH, march, one_layer, true_error
from time_manufactured import error_over_tol, manufactured

import jax_dbn as dbn

_CHEAP = "heat", "sphere", "bath", "transport", "one layer"


def _posed():
    """`make test` has each problem once, in a disguise that changes from one to the next."""
    for index, name in enumerate(CASES):
        for number, disguise in enumerate(DISGUISES):
            for tol in 1e-3, 1e-6:
                is_quick = number == index % len(DISGUISES) and (tol == 1e-3 or name in _CHEAP)
                yield (name, disguise, tol) if is_quick else slow(name, disguise, tol)


@pytest.mark.parametrize("name, disguise, tol", list(_posed()))
def test_the_true_error_is_under_tol(name, disguise, tol):
    case, units = CASES[name], DISGUISES[disguise]
    assert true_error(case, march(case, tol, units), units) < tol


@pytest.mark.parametrize("name", ROUGH)
def test_a_rough_solution_is_right_or_a_reported_failure(name):
    s = march(ROUGH[name], 1e-3, throw=False)
    assert not s.success or true_error(ROUGH[name], s) < 1e-3


@pytest.mark.parametrize("seed", [*range(6), *map(slow, range(6, 40))])
def test_a_manufactured_solution_is_found(seed):
    assert error_over_tol(manufactured(seed), 1e-4) < 1


def test_breakpoints_travel_with_a_front_so_that_its_width_costs_few_steps():
    wide, thin = (march(one_layer(eps), 1e-6) for eps in (1e-3, 1e-5))
    assert true_error(one_layer(1e-5), thin) < 1e-6
    assert thin.stats["num_steps"] < min(3 * wide.stats["num_steps"], 60)
    assert np.sum(abs(thin.at(0.9).breakpoints - 0.7) < 1e-3) >= 5


@pytest.mark.everywhere
def test_an_eager_march_and_its_queries_compile_nothing():
    text = "u_t = (k(u)*u_x)_x; u(x, 0) = 0; u(0, t) = wall(t); u_x(1, t) = 0"
    parameters = {"k": lambda u: 1 + u / 2, "wall": ([0, 0.1, 1], [0, 1, 1])}
    with counting_compiles() as compiles:
        s = dbn.evolve(dbn.Equations(text, parameters), 5, tol=1e-3, stop="u(1, t) = 0.5")
        assert s["min(u)"](s.end) == pytest.approx(0.5, abs=1e-3)
        assert s.at(s.end)(0.0) == pytest.approx(1, abs=1e-3)
    assert not compiles


_SINE = "exact = exp(-t)*sin(x); u_t = u_xx; u(x, 0) = exact; u(0, t) = 0; "
_FAR = "u_t = u_xx; u(9, t) = 0; "
# Each text gives its own solution, which the equations do not use beyond their data.
WITH_SOLUTIONS = {
    "a step at the start": _FAR + "exact = erfc(x/sqrt(4*t))/2; u(x, 0) = x < 0; u(-9, t) = 1",
    "a flux from the start": _FAR
    + "exact = 2*sqrt(t/pi)*exp(-x^2/(4*t)) - x*erfc(x/sqrt(4*t)); u(x, 0) = 0; u_x(0, t) = -1",
    "a point source": """
        exact = sqrt(t/pi)*exp(-x^2/(4*t)) - abs(x)/2*erfc(abs(x)/sqrt(4*t))
        u_t = u_xx + delta(x); u(x, 0) = 0; u(-9, t) = 0; u(9, t) = 0""",
    "a rate in a condition": _SINE + "u_t(1, t) + u_x(1, t) = exact_t + exact_x",
    "the highest derivative in a condition": _SINE + "u_xx(1, t) = -exact",
    "a beam": """
        exact = sin(pi*x)*cos(pi^2*t); u_tt + u_xxxx = 0; u(x, 0) = exact; u_t(x, 0) = 0
        u(0, t) = u(1, t) = 0; u_xx(0, t) = u_xx(1, t) = 0""",
    "a viscous string": """
        exact = sin(x)*exp(-t/2)*cos(sqrt(3)/2*t); u_tt = u_xx + u_xxt
        u(x, 0) = sin(x); u_t(x, 0) = -sin(x)/2; u(0, t) = 0; u(pi, t) = 0""",
    "periodic ends": """
        exact = exp(-t/10)*sin(x - t); u_t + u_x = u_xx/10; u(x, 0) = exact
        u(0, t) = u(2*pi, t); u_x(0, t) = u_x(2*pi, t)""",
    "a mass on a string": """
        exact = sin(x)*cos(t); u_tt = u_xx; u(x, 0) = sin(x); u_t(x, 0) = 0; u(0, t) = 0
        u(1, t) = c(t); c_tt/tan(1) = -u_x(1, t); c(0) = sin(1); c_t(0) = 0""",
    "far from the origin": """
        exact = exp(-(t - 1e9))*sin(x - 1e4); u_t = u_xx; u(x, 1e9) = exact
        u(1e4, t) = 0; u(1e4 + 2, t) = exact""",
}


@pytest.mark.parametrize("name", WITH_SOLUTIONS)
def test_each_kind_of_statement_meets_tol(name):
    start = 1e9 if name == "far from the origin" else 0
    s = dbn.evolve(dbn.Equations(WITH_SOLUTIONS[name]), start + 1)
    x = np.linspace(*s.domain, 401)
    t = start + np.r_[1e-4, 1e-3, np.linspace(0.01, 1, 20)][:, None]
    assert abs(s["u - exact"](x, t)).max() < 1e-4 * abs(s["u"](x, t)).max()


_INSULATED = "u(x, 0) = 0; u_x(0, t) = 0; "
_ROOTS = special.jn_zeros(0, 9)
WITH_VALUES = {
    "a cylinder": (
        "∂c/∂t = 1/r*∂/∂r(r*∂c/∂r); c(r, 0) = 1; c_r(0, t) = 0; c(1, t) = 0",
        "c(0, 0.2)",
        np.sum(2 * np.exp(-0.2 * _ROOTS**2) / (_ROOTS * special.j1(_ROOTS))),
    ),
    "two materials in contact": (
        "k = where(x < 0, 4, 1); u_t = (k*u_x)_x; u(x, 0) = x < 0; u(-19, t) = 1; u(9, t) = 0",
        "u(0, 0.5)",
        2 / 3,
    ),
    "a partition": (
        _FAR + "u(x, 0) = x < 0; u(-9, t) = 1; u(0+, t) = 2*u(0-, t)",
        "u(0+, 1)",
        2 / 3,
    ),
    "a brief pulse": (
        _INSULATED + "u_t = u_xx; u_x(1, t) = exp(-((t - 0.613)/2e-4)^2)",
        "integral(u(x, 1))",
        2e-4 * np.pi**0.5,
    ),
    "a brief switch": (
        _INSULATED + "u_t = u_xx; u_x(1, t) = (t > 0.6)*(t < 0.601)",
        "integral(u(x, 1))",
        1e-3,
    ),
    "a small spot": (
        _INSULATED + "u_t = u_xx + exp(-((x - 0.377)/1e-3)^2 - ((t - 0.5)/0.01)^2); u_x(1, t) = 0",
        "integral(u(x, 1))",
        np.pi * 1e-5,
    ),
    "a multiplier": (
        "u_t = u_xx + sin(t) + m(t); u(x, 0) = 1; u_x(0, t) = u_x(1, t) = 0; integral(u) = 1",
        "m(1)",
        -np.sin(1),
    ),
    "an algebraic equation": (
        "u_t = u_xx - z; z^3 + z = u; u(x, 0) = 2; u_x(0, t) = u_x(1, t) = 0",
        "z(0.5, 0)",
        1.0,
    ),
    "fast growth": (
        "u_t = u_xx + 30*u; u(x, 0) = 1; u_x(0, t) = u_x(1, t) = 0",
        "u(0, 1)",
        np.exp(30),
    ),
}


@pytest.mark.parametrize("name", WITH_VALUES)
def test_known_values(name):
    text, formula, value = WITH_VALUES[name]
    assert dbn.evolve(dbn.Equations(text), 1)[formula] == pytest.approx(value, rel=2e-4)


def test_a_pulse_that_a_python_function_hides_is_found():
    text = _INSULATED + "u_t = u_xx; u_x(1, t) = flux(t)"
    s = dbn.evolve(dbn.Equations(text, {"flux": lambda t: 1.0 if 0.6 < t < 0.601 else 0.0}), 1)
    assert s["integral(u(x, 1))"] == pytest.approx(1e-3, rel=2e-4)


def test_stop_ends_the_march_when_it_first_holds():
    wave = dbn.Equations("u_tt = u_xx; u(x, 0) = sin(x); u_t(x, 0) = 0; u(0, t) = u(pi, t) = 0")
    s = dbn.evolve(wave, 100, tol=1e-7, stop="u(pi/2, t) = 0.5")
    assert s.end == pytest.approx(np.pi / 3, rel=1e-6)
    assert s.times[0] == 0 and s.times[-1] == s.end
    never = dbn.evolve(wave, 1, stop="u(pi/2, t) = 2")
    assert never.success and never.end == 1
