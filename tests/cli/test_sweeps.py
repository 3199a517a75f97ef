"""`--sweep`, and problem files in Python."""

import json

import jax
import numpy as np
import pytest
from helpers import ROOT

import jax_dbn as dbn

FIN = "u'' = k^2*u; u'(0) = 0; u(1) = 1"
BRATU = "u'' + k*exp(u) = 0; u(0) = 0; u(1) = 0"
FILE = """
equations = "u'' = m^2*u; u'(0) = 0; u(L) = 1"
tol = 1e-9
report = ["u'(L)", "u'"]
[parameters]
h = 4
m = "sqrt(h)"
L = 1
"""


def test_a_row_for_each_value(command, tmp_path):
    k = np.array([1, -2, 5])
    flags = "--report", "u'(1)", "--report", "min(u)", "--sweep", "k", 1, -2, "10/2"
    found = command("solve", *flags, FIN, "--json").json
    assert found["parameters"] == k.tolist()
    np.testing.assert_allclose(found["reports"]["u'(1)"], k * np.tanh(k))
    np.testing.assert_allclose(found["reports"]["min(u)"], 1 / np.cosh(k))
    assert "1.92805516" in command("solve", FIN, *flags, "--output", "k.csv", "--plot", "k.png").out
    lines = (tmp_path / "k.csv").read_text().splitlines()
    assert lines[0] == "k,u'(1),min(u),estimated error"
    assert len(lines) == 4


def test_a_value_that_fails_loses_no_other(command):
    outcome = command("solve", BRATU, "--sweep", "k", 4, 1, "--json")
    assert outcome.status == 1
    assert "At k = 4" in outcome.err
    found = json.loads(outcome.out)
    assert found["success"] == [False, True]
    assert found["reports"]["max(u)"] == [None, pytest.approx(0.1405392144)]


def test_an_energy(command):
    wall = ROOT / "examples" / "layered_wall.toml"
    fluxes = command("solve", wall, "--sweep", "outdoors", -10, 5, "--json").json["reports"]
    assert fluxes["left a u'"][0] == pytest.approx(2 * fluxes["left a u'"][1])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["k"], "name and its values"),
        (["1", "2"], "name and its values"),
        (["q", "1"], "depends on 'q'"),
        (["k", "one"], "Cannot read"),
        (["k", "inf"], "finite"),
        (["k", "1", "--report", "u"], "one number"),
        (["k", "1", "--output", "u.npz"], "one solution"),
        (["k", "1", "nan"], "'nan' is unknown. Give a number"),
    ],
)
def test_a_bad_sweep(command, flags, cause):
    assert cause in command("solve", FIN, "--sweep", *flags).message


def test_a_file_in_python_and_in_a_sweep(command, tmp_path):
    path = tmp_path / "fin.toml"
    path.write_text(FILE)

    def flux(h):
        return dbn.solve(dbn.Equations.from_file(path, h=h, L=50))["u'(L)"]

    assert dbn.solve(dbn.Equations.from_file(path))["u'(L)"] == pytest.approx(2 * np.tanh(2))
    np.testing.assert_allclose(jax.value_and_grad(flux)(9.0), [3, 1 / 6], 1e-6)
    found = command("solve", "--sweep", "h", 1, 9, path, "--json").json["reports"]["u'(L)"]
    np.testing.assert_allclose(found, [np.tanh(1), 3 * np.tanh(3)])
    with pytest.raises(ValueError, match="no parameter 'hh'"):
        dbn.Equations.from_file(path, hh=1)
    with pytest.raises(ValueError, match="no key 'equations'"):
        dbn.Equations.from_file(ROOT / "examples" / "layered_wall.toml")
