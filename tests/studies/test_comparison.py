"""`compare`: its runs, its clock, its failures, and what it writes."""

import csv
import io
import pickle
import time
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import counting_compiles
from matplotlib import pyplot

import jax_dbn as dbn
from jax_dbn.runtime.stopwatch import Stopwatch
from jax_dbn.studies.norms import l2_error, seminorm_error

# -a u'' + u = 1 with zero ends. Its data are constant, which is quick to compile.
CASE = dbn.gallery.boundary_layers(1e-2)
LEAST = -(1 - 0.2 * np.tanh(5)) / 2
AWKWARD = "=_a$b$ & 5% \\c {η} | <d>\n[e]"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def compare(solvers, **options):
    return dbn.compare(CASE.problem, 8, solvers, **{"exact": CASE.exact} | options)


@jax.jit
def value_and_grad(J, vector):
    return jax.value_and_grad(J.flat)(vector)


def bfgs(J, record):
    scipy.optimize.minimize(
        lambda vector: value_and_grad(J, vector),
        J.flat_start,
        jac=True,
        method="BFGS",
        callback=record,
    )


def descent(rate, steps=30):
    def optimiser(J, record):
        vector = np.array(J.flat_start)
        for _ in range(steps):
            vector -= rate * np.asarray(value_and_grad(J, vector)[1])
            record(vector)

    return optimiser


def raising(J, record):
    descent(1e-3, 3)(J, record)
    raise RuntimeError("out of ideas")


@pytest.fixture(scope="module")
def plain():
    solvers = {
        "dBN": dbn.DBN(),
        "BFGS": bfgs,
        "SGD": optax.sgd(1e-3),
        "by hand": descent(1e-3, 500),
    }
    return compare(solvers, max_steps=150)


@pytest.fixture(scope="module")
def seeded():
    solvers = {"random": dbn.DBN(redistribution="random"), "BFGS": bfgs, AWKWARD: raising}
    return compare(solvers, max_steps=40, seeds=5)


@pytest.mark.everywhere
def test_every_step_is_kept(plain):
    assert plain.runs["SGD"].steps.tolist() == list(range(151))
    for run in plain.runs.values():
        assert run.success
        assert run.steps.tolist() == list(range(run.steps.size))
        assert np.all(np.diff(run.seconds, prepend=0) >= 0)
        assert run.energies.tolist() == np.minimum.accumulate(run.raw_energies).tolist()
        assert run.energies[0] == pytest.approx(plain.runs["dBN"].energies[0], rel=1e-13)
        assert run.energies[-1] == pytest.approx(float(run.solution.energy), rel=1e-13)
        assert run.energies[-1] < run.energies[0]


@pytest.mark.parametrize("steps", [0, 1, 3, 6])
def test_a_step_holds_what_a_solve_that_stops_there_gives(plain, steps):
    u = dbn.solve(CASE.problem, 8, solver=dbn.DBN(), max_steps=steps)
    assert plain.runs["dBN"].energies[steps] == pytest.approx(float(u.energy), rel=1e-12)
    assert plain.runs["dBN"].errors[steps] == pytest.approx(seminorm_error(u.network, CASE.exact))


def test_a_loop_by_hand_and_optax_take_the_same_steps(plain):
    by_hand, by_optax = plain.runs["by hand"], plain.runs["SGD"]
    np.testing.assert_allclose(by_hand.raw_energies, by_optax.raw_energies, rtol=1e-12)


def test_without_an_exact_solution_an_accurate_solve_serves(plain):
    found = compare([dbn.DBN(), dbn.AFEM(0.01)], exact=None, max_steps=6)
    assert found.least_energy == pytest.approx(LEAST, rel=1e-12)
    np.testing.assert_allclose(found.runs["DBN"].errors, plain.runs["dBN"].errors[:7], rtol=1e-7)
    grown = found.runs["AFEM"]
    assert grown.solution.network.segments > 8
    assert grown.errors[-1] == pytest.approx(seminorm_error(grown.solution.network, CASE.exact))


def test_least_squares_has_errors_in_l2_whatever_its_weight():
    table = np.linspace(0, 1, 9), np.linspace(0, 1, 9) ** 2
    problem = dbn.LeastSquares(table, weight=([0, 1], [1, 9]), left=0.1)
    networks = []

    def optimiser(J, record):
        networks.append(J.network(J.start))
        descent(0.05, 5)(J, record)

    run = dbn.compare(problem, 3, [optimiser], exact=jnp.square).runs["optimiser"]
    expected = [l2_error(network, jnp.square) for network in (networks[0], run.solution.network)]
    assert expected[0] != expected[1]
    np.testing.assert_allclose(run.errors[[0, -1]], expected, rtol=1e-10)


def test_seeds_share_their_starts_and_the_run_holds_their_medians(seeded):
    starts = [[repeat.energies[0] for repeat in run.repeats] for run in seeded.runs.values()]
    np.testing.assert_allclose(starts[1:], [starts[0]] * 2, rtol=1e-13)
    assert len(set(starts[0])) == 5
    for run in seeded.runs.values():
        assert run.steps.size == max(repeat.steps.size for repeat in run.repeats)
        assert run.errors[-1] == np.median([repeat.errors[-1] for repeat in run.repeats])
        assert run.energies[-1] == pytest.approx(float(run.solution.energy), rel=1e-13)
        assert np.all(np.diff(run.seconds) >= 0)


def test_more_seeds_compile_nothing_and_repeat_the_first(seeded):
    with counting_compiles() as compiles:
        more = compare(
            {"random": dbn.DBN(redistribution="random"), "BFGS": bfgs}, max_steps=40, seeds=9
        )
    assert not compiles
    for name, run in more.runs.items():
        assert run.repeats[4].energies.tolist() == seeded.runs[name].repeats[4].energies.tolist()


def test_each_repeat_has_its_own_key():
    keys = []

    def optimiser(J, record, key):
        keys.append(tuple(jax.random.key_data(key).tolist()))
        record(J.start)

    assert compare([optimiser], seeds=3).runs["optimiser"].success
    assert len(set(keys)) == 3


def test_a_compiled_loop_can_record(plain):
    def scanned(J, record):
        def step(vector, _):
            vector -= 1e-3 * value_and_grad(J, vector)[1]
            record(J.unflatten(vector))
            return vector, None

        jax.lax.scan(step, J.flat_start, length=30)

    run = compare([scanned], max_steps=20).runs["scanned"]
    np.testing.assert_allclose(run.raw_energies, plain.runs["SGD"].raw_energies[:21], rtol=1e-12)
    assert run.compile_seconds > 0


def test_failures_are_rows_and_the_others_still_run():
    solvers = {
        "raises": raising,
        "diverges": descent(1e3),
        "optax diverges": optax.sgd(1e3),
        "wrong shape": lambda J, record: record(np.zeros(3)),
        "silent": lambda J, record: None,
        "wrong labels": optax.multi_transform({"a": optax.sgd(1.0)}, {"slopes": "a"}),
        "dBN": dbn.DBN(),
    }
    with pytest.warns(UserWarning, match="never called record"):
        comparison = compare(solvers, max_steps=50)
    runs = comparison.runs
    failed, diverged = "optimiser_failed", "diverged"
    expected = [failed, diverged, diverged, failed, failed, failed, "successful"]
    assert [run.result.name for run in runs.values()] == expected
    assert [run.solution.result.name for run in runs.values()] == expected
    assert runs["raises"].steps[-1] == 3
    assert isinstance(runs["raises"].exception, RuntimeError)
    assert runs["diverges"].energies[-1] == runs["diverges"].energies[0]
    for words in "out of ideas", "the shape (16,)", "never called record":
        assert words in comparison.table()
    comparison.plot().savefig(io.BytesIO())


def test_an_error_after_a_compiled_loop_is_not_taken_for_the_limit():
    def late(J, record):
        jax.jit(record)(J.start)
        raise RuntimeError("late")

    assert "late" in compare([late], max_steps=1).runs["late"].message


def test_a_problem_with_no_minimum_fails_in_every_row():
    comparison = dbn.compare(dbn.DiffusionReaction(1e-2, -1.0, 1.0), 8, [dbn.DBN(), bfgs])
    assert [run.result.name for run in comparison.runs.values()] == ["no_minimum"] * 2
    assert comparison.least_energy is None
    comparison.plot().savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("solvers", "options", "error", "words"),
    [
        ([], {}, ValueError, "at least one solver"),
        (optax.sgd(1.0), {}, ValueError, "a list or a dictionary"),
        (["dBN"], {}, TypeError, "such as DBN"),
        ([dbn.DBN], {}, TypeError, "such as DBN"),
        ([lambda J: None], {}, TypeError, "J and record"),
        ([None], {"seeds": 0}, ValueError, "seeds"),
        ([None], {"exact": 1.0}, TypeError, "exact must be a function"),
    ],
)
def test_bad_input(solvers, options, error, words):
    with pytest.raises(error, match=words):
        compare(solvers, **options)


def test_the_stopwatch_leaves_out_pauses_and_nested_compiling(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    with Stopwatch() as clock:
        now[0] = 10.0
        for span in (2.0, 3.0), (1.0, 5.0), (5.0, 7.0):
            jax.monitoring.record_event_time_span("/jax/core/compile/jaxpr_trace_duration", *span)
        with clock.paused():
            now[0] = 100.0
        now[0] = 101.0
        assert (clock.seconds, clock.compile_seconds) == (5.0, 6.0)


def test_time_in_record_is_not_counted(monkeypatch):
    now = [0.0]

    class Slow:
        def __array__(self, dtype=None, copy=None):
            now[0] += 1000
            return self.vector

    def optimiser(J, record):
        slow = Slow()
        slow.vector = np.asarray(J.flat_start)
        for _ in range(3):
            now[0] += 10
            record(slow)

    compare([optimiser])
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    assert compare([optimiser]).runs["optimiser"].seconds.tolist() == [0, 10, 20, 30]


def test_the_tables(seeded):
    rows = list(csv.DictReader(io.StringIO(seeded.table("csv"))))
    assert [row["solver"] for row in rows] == ["random", "BFGS", "'" + AWKWARD]
    assert float(rows[1]["error"]) == seeded.runs["BFGS"].errors[-1]
    assert float(rows[1]["J - J*"]) == pytest.approx(seeded.runs["BFGS"].energies[-1] - LEAST)
    assert rows[2]["result"] == "optimiser_failed in 5 of 5: RuntimeError: out of ideas"
    lines = seeded.table().splitlines()
    assert {line.replace("\\|", "").count("|") for line in lines} == {len(rows[0]) + 1}
    assert (
        r"=\_a\$b\$ \& 5\% \textbackslash{}c \{$\eta$\} \textbar{} "
        r"\textless{}d\textgreater{} {[}e] & $8$"
    ) in seeded.table("latex")
    assert pickle.loads(pickle.dumps(seeded)).table() == seeded.table()
    with pytest.raises(ValueError, match="latex"):
        seeded.table("html")


def test_saving_writes_every_step_of_every_repeat(seeded, tmp_path):
    seeded.save(tmp_path / "runs.csv")
    with open(tmp_path / "runs.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    repeats = [repeat for run in seeded.runs.values() for repeat in run.repeats]
    expected = np.concatenate([repeat.raw_energies for repeat in repeats])
    assert [float(row["raw_energy"]) for row in rows] == expected.tolist()
    assert (rows[-1]["solver"], rows[-1]["seed"]) == ("'" + AWKWARD, "4")
    with pytest.raises(ValueError, match=r"\.csv"):
        seeded.save(tmp_path / "runs.png")


def test_the_figure(seeded):
    figure = seeded.plot()
    curves, networks = figure.axes[:4], figure.axes[4:]
    run = seeded.runs["BFGS"]
    np.testing.assert_allclose(curves[0].lines[1].get_ydata(), run.energies - LEAST)
    np.testing.assert_allclose(curves[3].lines[1].get_xydata().T, [1e3 * run.seconds, run.errors])
    assert [len(ax.collections) for ax in curves] == [3] * 4
    assert len({line.get_marker() for line in curves[0].lines}) == 3
    np.testing.assert_allclose(networks[1].lines[2].get_xdata(), run.solution.breakpoints)
    assert [len(seeded.plot(part).axes) for part in ("convergence", "networks")] == [4, 3]
    drawing = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing, format="svg")
    assert AWKWARD.split("\n")[0] in "".join(ElementTree.fromstring(drawing.getvalue()).itertext())


def test_a_terminal_gets_a_progress_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("jax_dbn.runtime.progress._DELAY_SECONDS", 0)
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    compare([bfgs], max_steps=2)
    assert "Comparing" in terminal.getvalue()
