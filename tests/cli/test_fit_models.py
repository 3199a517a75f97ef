"""The flags for the models and constraints of `fit`."""

import numpy as np
import pytest

import jax_dbn as dbn
from jax_dbn.cli.fit import run
from jax_dbn.cli.flags import parse_flags
from jax_dbn.regression.breakpoint_intervals import profiled

X = np.arange(40.0)
Z = np.cos(X**2)
Y = 5 + 0.3 * np.maximum(X - 24, 0) + Z + 0.1 * np.sin(X**3) + 9 * (X == 7)


@pytest.fixture
def report(tmp_path):
    np.savetxt(tmp_path / "t.csv", np.c_[X, Y, Z], delimiter=",", header="x,y,z", comments="")
    return lambda flags: run(
        parse_flags(["fit", str(tmp_path / "t.csv"), "--segments", "2", *flags.split()])
    )


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--noise outliers --covariates z", {"noise": "outliers", "covariates": Z}),
        ("--noise correlated --log", {"noise": "correlated", "log": True}),
        ("--jumps --degree 0", {"jumps": True, "degree": 0}),
        ("--shape increasing convex", {"shape": ("increasing", "convex")}),
        ("--slopes 0=0 -1=:0.2", {"slopes": {0: 0, -1: (None, 0.2)}}),
        ("--through -1,5 --bounds ,20", {"through": [(-1, 5)], "bounds": [(None, 20)]}),
    ],
)
def test_each_flag_is_its_argument(report, flags, options):
    found, same = report(flags), dbn.fit(X, Y, 2, **options)
    assert found.record["ssr"] == pytest.approx(same.ssr)
    rows = np.loadtxt(found.files[".csv"]().splitlines()[1:], delimiter=",")
    np.testing.assert_allclose(rows[:, 1], same(rows[:, 0]), rtol=1e-9)


def test_json_profiles_the_jumps_once(report, monkeypatch):
    same = dbn.fit(X, Y, 2, jumps=True)
    errors = same.breakpoint_errors
    intervals = same.breakpoint_intervals()
    calls = []

    def counted(*arguments):
        calls.append(arguments)
        return profiled(*arguments)

    monkeypatch.setattr("jax_dbn.regression.intervals.profiled", counted)
    record = report("--jumps --json").record
    assert len(calls) == 1
    np.testing.assert_allclose(record["breakpoint_errors"], errors)
    np.testing.assert_allclose(record["breakpoint_intervals"], intervals)


def test_outliers_are_named_by_line_and_advice_by_flag(report):
    assert report("--noise outliers --covariates z").record["outlier_lines"].tolist() == [9]
    assert "--noise outliers" in report("--covariates z").summary


def test_json_has_the_intervals_of_jumps(report):
    expected = dbn.fit(X, Y, 2, jumps=True).jump_intervals()
    np.testing.assert_allclose(report("--jumps --json").record["jump_intervals"], expected)


def test_words_units_and_where_the_covariates_are_held(tmp_path):
    groups = np.where(Z > 0, "b", "a")
    y = 1 + 0.5 * X + 3 * (groups == "b") + 0.01 * Z
    rows = "".join(f"{row[0]},{row[1]},{row[2]}\n" for row in zip(X, y, groups, strict=True))
    (tmp_path / "t.csv").write_text("time,load,group\ns,N,\n" + rows)
    words = ["fit", "--segments", "1", "--covariates", "group", tmp_path / "t.csv"]
    words += ["--output", tmp_path / "f.csv", "--plot", tmp_path / "f.png"]
    found = run(parse_flags(list(map(str, words))))
    assert list(found.record["covariates"]) == ["group=b"]
    assert found.record["coefficients"] == pytest.approx([3], abs=0.05)
    assert found.record["columns"] == {"x": "time", "y": "load", "covariate 1": "group"}
    assert found.record["units"] == {"x": "s", "y": "N", "covariate 1": None}
    assert found.files[".csv"]().startswith("time,load\n")
    assert "Read 'load (N)' against 'time (s)'" in found.summary
    assert "f.csv holds the curve with the covariates at 0" in found.summary
    assert "f.png shows the curve with the covariates at their means" in found.summary
    assert found.figure().axes[0].get_ylabel() == "load (N)"


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("covariates", "z"),
        ("shape", "convex"),
        ("slopes", "0=1"),
        ("through", "0,0"),
        ("bounds", "1,2"),
        ("breakpoints", "5"),
    ],
)
@pytest.mark.parametrize("file", ["readings", "absent.csv", "-"])
def test_a_file_may_follow_a_list(tmp_path, monkeypatch, flag, value, file):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "readings").touch()
    flags = parse_flags(["fit", f"--{flag}", value, file])
    assert flags.file == file
    assert getattr(flags, flag) == [value]
