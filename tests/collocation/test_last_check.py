"""No success without the problem holding as it was written, and no failure that claims too much."""

import dataclasses

import numpy as np
import pytest

import jax_dbn as dbn
from jax_dbn.collocation.one_mesh.equations import CollocationEquations
from jax_dbn.runtime.trees import replaced


def attempt(text, parameters=None, tol=None, **arguments):
    return dbn.solve(dbn.Equations(text, parameters, **arguments), tol=tol, throw=False)


@pytest.mark.parametrize("units", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("part", ["slopes", "conditions"])
def test_a_fault_in_the_reduction_is_caught(part, units):
    text = "((1 + x)*u')' = {}*u; u(0) = {}*H; u(1) = 0"
    stated = dbn.Equations(text.format(1, 1), {"H": units})
    other = dbn.Equations(text.format(1.01, 1.01), {"H": units}).model
    # A model compares by its text and its slopes, so its text must differ too.
    faulty = dataclasses.replace(stated.model, source=part, **{part: getattr(other, part)})
    assert dbn.solve(stated).success
    s = dbn.solve(replaced(stated, reading=faulty), throw=False)
    assert s.result.name == {"slopes": "equation_not_met", "conditions": "condition_not_met"}[part]


def test_a_fault_in_the_collocation_equations_is_caught(monkeypatch):
    on = CollocationEquations.on
    monkeypatch.setattr(
        CollocationEquations, "on", lambda *stated: on(*stated[:-1], 1.01 * stated[-1])
    )
    problem = dbn.BoundaryValueProblem(lambda x, y: y, lambda a, b: a - 1, guess=[1.0])
    assert dbn.solve(problem, throw=False).result == dbn.Result.equation_not_met


@pytest.mark.parametrize(
    ("text", "result"),
    [
        ("(u' + 0.5*sign(u'))' = -1; u(-1) = u(1) = 0", "equation_not_met"),
        ("u' + sign(u') = 0.5; u(0) + 0*u(1) = 0", "equation_not_met"),
        ("(x*u')' = 1; u'(0) = 5; u(1) = 0", "condition_not_met"),
        ("(x*u')' = 0; (x*u')(0) = 1; u(1) = 0", "precision_exhausted"),
        ("u'' + u' = 0; u(0) = 1; u'(inf) = 0", "not_unique"),
        ("u'' + u'/x = 0; u(1) = 1; u(inf) = 0", "no_limit"),
        ("x*u'' + u' = x*u; u(-1) = u(1) = 1", "singular_point"),
        ("u'' = 1; u'(0) = u'(1) = 0", "no_solution"),
        ("u'' = exp(u); u'(0) = u'(1) = 0", "not_converged"),
        ("u'' = cos(2*pi*x); u(0) = u(1); u'(0) = u'(1)", "not_unique"),
        ("u'' = 1e-6 + cos(2*pi*x); u(0) = u(1); u'(0) = u'(1)", "no_solution"),
        ("u'' = 1e8*exp(1e4*x); u'(0) = 1e4; u'(1e-4) = 1e4*exp(1)", "not_unique"),
        ("u'' + pi^2*u = sin(2*pi*x); u(0) = u(1) = 0", "not_unique"),
        ("u'' + pi^2*u = 1; u(0) = u(1) = 0", "no_solution"),
        ("u'' + 3*u' + 2*u = 0; u(0) = 1; u(inf) = 0", "not_unique"),
        ("u'' + 2*u' + u = 0; u(0) = 1; u(inf) = 0", "not_unique"),
        ("u'' + 3*u' + 2*u = 2; u(0) = 0; u(inf) = 2", "no_limit"),
        ("sqrt(u') = -1 - x; u(0) + 0*u(1) = 0", "equation_not_met"),
    ],
)
def test_each_failure_has_its_true_name(text, result):
    assert attempt(text).result.name == result


@pytest.mark.parametrize(
    ("text", "arguments", "formula", "value"),
    [
        ("1/u' = 2 + x; u(0) = 0", {"domain": (0, 1)}, "u(1)", np.log(1.5)),
        ("tan(u') = x; u(0) = 0", {"domain": (0, 1)}, "u(1)", np.pi / 4 - np.log(2) / 2),
        ("sqrt(u') = 1 + x; u(0) = 0", {"domain": (0, 1)}, "u(1)", 7 / 3),
        ("u'^1.5 = x; u(0) = 0", {"domain": (0, 1)}, "u(1)", 0.6),
        ("u' + log(u') = exp(x) + x; u(0) = 0", {"domain": (0, 1)}, "u(1)", np.e - 1),
        ("log(-u') - u' = exp(x) + x; u(0) = 0", {"domain": (0, 1)}, "u(1)", 1 - np.e),
        ("u'/(1 + u') = x/2; u(0) = 0", {"domain": (0, 1)}, "u(1)", 2 * np.log(2) - 1),
        ("u'' + u'/(2*x) = 0; u(0) = 0; u(1) = 1", {}, "u(0.25)", 0.5),
        ("2*(1 - x)*u'' = u'; u(0) = 1; u(1) = 0", {}, "u(0.75)", 0.5),
        ("(x^4*u')' = x^4*u; u'(0) = 0; u(1) = 1", {}, "u(0)", np.e / 3),
        ("(x^3*u')' = x^3*u; u'(0) = 0; u(1) = 1", {"tol": 1e-8}, "u(0)", 0.5 / 0.565159104),
        ("(x*u')' = 1; u'(0) = 1; u(1) = 0", {}, "u(0)", -1),
        ("(x^2*h')' = 2*h; h(0) = 0; h(1) = 1", {}, "integral(h'^2)", 1),
        ("(x^2*h')' = 2*h + x^2*h; h(0) = 0; h(1) = 1", {"tol": 1e-8}, "h'(1e-6)", np.e / 3),
        ("(x^2*h')' = 6*h; h(0) = 0; h(1) = 1", {"tol": 1e-10}, "h(0.5)", 0.25),
        ("(x^2*h')' = 12*h; h(0) = 0; h(1) = 1", {"tol": 1e-8}, "h(0.5)", 0.125),
        ("(x*u')' = x; (x*u')(0) = 0; u(1) = 0", {}, "u(0)", -0.25),
        ("(x^2*u')' = x^2; (4*pi*u'*x^2)(0) = 0; u(1) = 0", {}, "u(0)", -1 / 6),
        ("(sqrt(x)*u')' = 0; (-2*sqrt(x)*u')(0) = 1; u(1) = 0", {}, "u(0)", 1),
        ("(sqrt(x)*u')' = 0; u(0) = 0; u(1) = 1", {}, "(sqrt(x)*u')(0)", 0.5),
        (
            "-1e-8*u'' + u' + u = 3*t*abs(t) - 6e-8*abs(t) + abs(t)^3; t = x - 0.68; "
            "u(0) = 0.68^3; u(1) = 0.32^3",
            {},
            "u'(1)",
            0.3072,
        ),
    ],
)
def test_what_is_hard_to_reach(text, arguments, formula, value):
    solution = attempt(text, **arguments)
    assert solution.success
    assert solution[formula] == pytest.approx(value, rel=2e-6)


def test_tables_get_nodes_where_they_need_them():
    spike = [0, 0.777, 0.777001, 0.777002, 2], [0, 0, 1e6, 0, 0]
    assert attempt("u' = q(2*x); u(0) = 0", {"q": spike}, domain=(0, 1))(1) == pytest.approx(0.5)
    noisy = np.linspace(0, 1, 5000), np.random.default_rng(0).normal(size=5000)
    s = attempt("u' = q(x); u(0) = 0", {"q": noisy}, domain=(0, 1))
    assert s(1) == pytest.approx(np.trapezoid(noisy[1], noisy[0]))


def test_kinks_that_move_with_the_solution_are_found_and_a_table_that_is_left_is_named():
    rows = np.arange(300, 801, 100), [10, 14, 13, 20, 21, 30]
    s = attempt("(r*k(T)*T')' = 0; T(1) = 850; T(2) = 300", {"k": rows}, variable="r")
    carried = np.trapezoid(rows[1], rows[0]) + 50 * 30
    assert s["(r*k(T)*T')(1.5)"] == pytest.approx(-carried / np.log(2))
    assert s.stats["num_segments"] < 60
    assert "rows from 300 to 800, but is read from 300 to 850" in s.message


def test_remarks_on_what_may_not_be_expected():
    assert "u'(0) is 1." in attempt("(x*u')' = 1; u'(0) = 0; u(1) = 0").message
    assert attempt("(x*u')' = x; u'(0) = 0; u(1) = 0").message == "The solve succeeded."
    star = attempt("u'' + 2*u'/x + u^3 = 0; u(0) = 1; u'(0) = u(R) = 0", unknown={"R": 50})
    assert "R ended far from its guess" in star.message or "changes its sign" in star.message
    bratu = "u'' + exp(u) = 0; u(0) = u(1) = 0"
    assert "far from the guess" in attempt(bratu, guess={"u": "-9*sin(pi*x)"}).message


@pytest.mark.parametrize("capacity", [2, 5, 12])
def test_a_small_capacity_is_enough_for_an_easy_problem(capacity):
    line = dbn.solve(dbn.Equations("u'' = 0; u(0) = 0; u(1) = 1"), max_segments=capacity)
    assert line(0.3) == pytest.approx(0.3)


def test_a_condition_that_says_nothing_is_quoted():
    with pytest.raises(ValueError, match=r"(?s)says nothing.*\(x\*u'\)\(0\) = 0"):
        attempt("u'' + u'/x = 1; (x*u')(0) = 0; u(1) = 0")


def test_no_error_is_quoted_that_was_not_estimated():
    problem = dbn.Equations("u'' = delta(x - 0.3) + (x > 0.6)*sin(40*x); u(0) = u(1) = 0")
    with pytest.raises(dbn.SolveError, match="could not be estimated within the limit of 16"):
        dbn.solve(problem, max_segments=16)


@pytest.mark.parametrize("rate", [1e-6, 1e-12, 1e-18])
def test_a_very_slow_decay_is_followed_to_its_end(rate):
    s = attempt("u' = -u; v' = u - k*v; u(0) = 1; v(0) = 0", {"k": rate}, domain=(0, np.inf))
    assert s["v(inf)"] == pytest.approx(0, abs=1e-6)
    assert s["v(1/k)"] == pytest.approx(np.exp(-1) / (1 - rate), abs=1e-6)


def test_the_slope_is_never_called_on_an_end():
    def slope(x, y):
        assert np.all((x > 1000) & (x < 1001))
        return np.sqrt(x - 1000) + 0 * y

    problem = dbn.BoundaryValueProblem(slope, lambda a, b: a, domain=(1000, 1001), guess=[0.0])
    assert dbn.solve(problem)(1001.0) == pytest.approx([2 / 3])


def test_a_failure_is_not_hidden_behind_the_trivial_solution():
    s = attempt("u'' - u + u^3 = 0; u(-inf) = u(inf) = 0", guess={"u": "1.4*sech(x)"})
    assert not s.success or np.ptp(s.network.values) == pytest.approx(2**0.5, rel=0.01)
