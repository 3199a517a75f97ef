"""`jax-dbn evolve`."""

from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from PIL import Image

import jax_dbn as dbn

ROD = "u_t = D*u_xx; u(x, 0) = sin(x); u(0, t) = 0; u(pi, t) = 0"
MARCH = "evolve", ROD, "--set", "D=1", "--until", 1


def test_json_lists_numbers_and_reports_against_time(command):
    reports = "--report", "u(pi/2, 1)", "--report", "max(u)"
    record = command(*MARCH, *reports, "--times", 0.5, 1, "--json").json
    assert record["end"] == 1 and record["times"] == [0.5, 1]
    assert record["error_estimate"] < 1e-4
    assert record["reports"]["u(pi/2, 1)"] == pytest.approx(np.exp(-1), abs=1e-4)
    assert record["reports"]["max(u)"] == pytest.approx(np.exp([-0.5, -1]), abs=1e-4)


def test_files_hold_the_solution(command):
    assert command(*MARCH, "--output", "u.csv", "--plot", "u.png").status == 0
    t, x, u = np.loadtxt("u.csv", delimiter=",", skiprows=1).T
    assert np.unique(t).size == 11 and np.allclose(u, np.exp(-t) * np.sin(x), atol=1e-4)
    assert command(*MARCH, "--output", "u.npz", "--plot", "u.gif", "--times", 0, 1).status == 0
    assert dbn.load("u.npz")(1.0, 1.0) == pytest.approx(np.sin(1) / np.e, abs=1e-4)
    with Image.open("u.gif") as gif:
        assert gif.n_frames == 2


def test_a_problem_file_stops_where_it_says_and_flags_override_it(command):
    example = ROOT / "examples" / "quenched_ball.toml"
    record = command("evolve", example, "--json").json
    assert record["end"] < 600
    assert record["reports"]["T(0, t)"][-1] == pytest.approx(200, abs=0.1)
    assert command("evolve", example, "--until", 1, "--json").json["end"] == 1


def test_blow_up_fails_and_still_writes_the_part_before_it(command):
    text = "u_t = u_xx + u^2; u(x, 0) = 1; u_x(0, t) = u_x(1, t) = 0"
    outcome = command("evolve", text, "--until", 2, "--output", "u.npz")
    assert outcome.status != 0 and "blows up at t =" in outcome.err
    assert dbn.load("u.npz")(0.5, 0.5) == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    "arguments, words",
    [
        (MARCH[:-2], "--until"),
        ((*MARCH, "--times", 2), "times must not pass until"),
        ((*MARCH, "--report", "v(1, t)"), "'v'"),
        (("solve", *MARCH[1:4]), "jax-dbn evolve"),
        (("evolve", "u'' = 1; u(0) = u(1) = 0", "--until", 1), "use solve"),
    ],
)
def test_bad_input_is_named(command, arguments, words):
    outcome = command(*arguments)
    assert outcome.status != 0 and words in outcome.err


def test_an_interrupt_loses_no_earlier_file(command, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    for name in "u.csv", "u.gif":
        Path(name).write_text("earlier")
    monkeypatch.setattr("jax_dbn.results.time_plots.animation", interrupt)
    assert command(*MARCH, "--output", "u.csv", "--plot", "u.gif").status == 130
    assert {path.name: path.read_text() for path in Path().iterdir()} == {
        "u.csv": "earlier",
        "u.gif": "earlier",
    }
