"""What cannot be marched says why: at once if the text shows it, and otherwise where it fails."""

import re

import numpy as np
import pytest

import jax_dbn as dbn

HEAT = "u_t = u_xx; u(x, 0) = 0; u(0, t) = 0; "
ENDS = "u(0, t) = 0; u(1, t) = 0; "
SINE = ENDS + "u(x, 0) = sin(pi*x); "


@pytest.mark.parametrize(
    "text, words",
    [
        (ENDS + "u_t = u_xx", "an initial condition is missing for u"),
        (SINE + "u_tt = u_xx", "Add one such as u_t(x, 0) = 0"),
        (SINE + "u_t = u_xx; u_t(x, 0) = 0", "one too many. u is of order 1 in time"),
        (SINE + "u_t = u_xx; u(x, 0) = 1", "this initial condition is one too many for u"),
        (HEAT, "a boundary condition is missing for u"),
        (HEAT + "u(1, t) = 0; u_x(1, t) = 0", "one too many. u is of order 2 in x"),
        (SINE + "u_t = u_xx; v_t = v_xx; v(x, 0) = 0; v(0, t) = 1", "is missing for v"),
        (HEAT + "u(1, t) = c(t); c_t = -c", "an initial condition is missing for c"),
        (
            SINE + "u_t = u_xx; v_xx = u; v(x, 0) = 0; v(0, t) = v(1, t) = 0",
            "v has no derivative in time",
        ),
        (SINE + "u_t = u_xx; v_t = u; v(x, 1) = 0", "must be at one time"),
        (HEAT + "u(1 + t, t) = 0", "a moving end"),
        (HEAT + "u(inf, t) = 0", "a finite domain"),
        (HEAT + "u(1, t) = u(0.5, t - 1)", "a delay"),
        (SINE + "u_t = D*u_xx", "the name 'D' is unknown"),
        ("u'' = 1; u(0) = 0; u(1) = 0", "use solve"),
    ],
)
def test_a_fault_in_the_text_is_named(text, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        dbn.evolve(dbn.Equations(text), 1)


def test_solve_names_evolve():
    with pytest.raises(ValueError, match="evolve"):
        dbn.solve(dbn.Equations(SINE + "u_t = u_xx"))


@pytest.mark.parametrize(
    "options, words",
    [
        ({"until": 0}, "until must be after"),
        ({"until": np.inf}, "until must be finite"),
        ({"until": 1, "tol": 0}, "tol"),
        ({"until": 1, "adapt": False}, "init must be an earlier result"),
        ({"until": 1, "stop": "u = 1"}, "stop"),
        ({"until": 1, "max_steps": 0}, "max_steps"),
    ],
)
def test_a_bad_argument_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        dbn.evolve(dbn.Equations(SINE + "u_t = u_xx"), **options)


@pytest.mark.parametrize(
    "text, result, time",
    [
        (SINE + "u_t = -u_xx", "ill_posed", 0),
        (SINE + "u_t = -1e-9*u_xx", "ill_posed", 0),
        (SINE + "u_t = (0.5 - t)*u_xx", "ill_posed", 0.5),
        (SINE + "u_tt + u_xx = 0; u_t(x, 0) = 0", "ill_posed", 0),
        (SINE + "u_t = u_xxxx; u_xx(0, t) = u_xx(1, t) = 0", "ill_posed", 0),
        (SINE + "u_t = v_x; v_t = -u_x; v(x, 0) = 0", "ill_posed", 0),
        ("u_t + u_x = 0; u(x, 0) = sin(x); u(1, t) = sin(1 - t)", "wrong_end", 0),
        (HEAT + "u_x(0, t) = t", "wrong_end", 0),
        (HEAT + "u(1, t) = sqrt(0.5 - t)", "not_finite_in_time", 0.5),
    ],
)
def test_an_ill_posed_problem_says_why_and_when(text, result, time):
    s = dbn.evolve(dbn.Equations(text, domain=(0, 1)), 1, throw=False)
    assert s.result == dbn.Result[result]
    assert s.status.value == pytest.approx(time, abs=0.02)


def test_blow_up_reports_its_time_and_keeps_the_part_before_it():
    problem = dbn.Equations("u_t = u_xx + u^2; u(x, 0) = 1; u_x(0, t) = u_x(1, t) = 0")
    s = dbn.evolve(problem, 2, throw=False)
    assert s.result == dbn.Result.blow_up
    assert s.status.value == pytest.approx(1, abs=1e-4)
    assert s(0.3, 0.9) == pytest.approx(10, rel=1e-4)
    with pytest.raises(ValueError, match="t = 1.5 is beyond the solution"):
        s(0.3, 1.5)


def test_a_failure_raises_unless_told_not_to():
    with pytest.raises(dbn.SolveError, match="backward heat"):
        dbn.evolve(dbn.Equations(SINE + "u_t = -u_xx"), 1)


def test_the_limits_are_reported():
    problem = dbn.Equations(HEAT + "u(1, t) = sin(60*t)")
    s = dbn.evolve(problem, 1, max_steps=5, throw=False)
    assert s.result == dbn.Result.step_limit and 0 < s.end < 1
    s = dbn.evolve(problem, 1, tol=1e-9, max_segments=1, throw=False)
    assert s.result == dbn.Result.front_unresolved
