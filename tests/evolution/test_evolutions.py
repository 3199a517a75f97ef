"""Asking, drawing and saving what `evolve` returns."""

import numpy as np
import pytest
from helpers import ROOT
from PIL import Image

import jax_dbn as dbn

X, T = np.linspace(0, np.pi, 7), np.linspace(0, 1, 5)
TEXT = """
    flux = -k*u_x;  u_t = k*u_xx;  u(x, 0) = sin(x);  u(0, t) = u(pi, t) = 0
    lost_t = flux(pi, t) - flux(0, t);  lost(0) = 0
"""


def close(found, expected):
    return np.shape(found) == np.shape(expected) and np.allclose(found, expected, 0, 1e-5)


@pytest.fixture(scope="module")
def s():
    return dbn.evolve(dbn.Equations(TEXT, {"k": 1.0}), 1, tol=1e-6)


def test_a_formula_is_a_function_of_what_it_varies_with(s):
    decay = np.exp(-T)
    assert close(s(X, T[:, None])[..., 0], np.outer(decay, np.sin(X)))
    assert close(s.derivative(X, 1.0)[:, 0], np.cos(X) / np.e)
    assert close(s["flux"](X, T[:, None]), -np.outer(decay, np.cos(X)))
    assert close(s["u_t"](X, 0.5), -np.sin(X) * np.exp(-0.5))
    assert close(s["u(x, 1)"](X), np.sin(X) / np.e)
    assert close(s["u(pi/2, t)"](T), decay)
    assert close(s["max(u)"](T), decay)
    assert close(s["integral(u) + lost"](T), 2 + 0 * T)
    assert close(s["u(pi/2, 1)"], 1 / np.e)


def test_at_gives_a_solution(s):
    now = s.at(0.5)
    assert isinstance(now, dbn.Solution) and now.success
    assert close(now["u(pi/2)"], np.exp(-0.5))
    assert close(now["u'"](X), np.cos(X) * np.exp(-0.5))
    assert close(now.network(X), now(X))


@pytest.mark.parametrize(
    "ask",
    [
        lambda s: s(1.0, 1.01),
        lambda s: s(1.0, -0.01),
        lambda s: s(4.0, 0.5),
        lambda s: s["u(1, 2)"],
        lambda s: s["u(x, 2)"],
        lambda s: s["integral(u)"]([0.5, 2]),
        lambda s: s.at(2),
    ],
)
def test_asking_beyond_the_solution_is_an_error(s, ask):
    with pytest.raises(ValueError, match="beyond the solution"):
        ask(s)


def test_it_is_saved_whole_and_can_be_replayed(s, tmp_path):
    s.save(tmp_path / "s.npz")
    loaded = dbn.load(tmp_path / "s.npz")
    assert np.array_equal(loaded["flux"](X, T[:, None]), s["flux"](X, T[:, None]))
    assert np.array_equal(loaded.times, s.times) and loaded.stats == s.stats
    again = dbn.evolve(dbn.Equations(TEXT, {"k": 1.1}), 1, tol=1e-6, init=loaded, adapt=False)
    assert close(again["u(pi/2, 1)"], np.exp(-1.1))
    s.at(0.5).save(tmp_path / "now.npz")
    assert dbn.load(tmp_path / "now.npz")["u(1)"] == s["u(1, 0.5)"]


def test_a_saved_sample_opens():
    s = dbn.load(ROOT / "tests" / "samples" / "evolution-3.npz")
    assert s.success and close(s["lost"](T), 2 - 2 * np.exp(-T))


def test_a_plot_has_profiles_and_a_map_and_a_report_against_time(s):
    from matplotlib import pyplot as plt

    profiles, *_ = s.plot("u", times=[0.5]).ravel()
    x, y = profiles.lines[0].get_data()
    assert close(y, np.sin(x) * np.exp(-0.5))
    assert [ax.get_ylabel() for ax in s.plot("u").ravel()] == ["u", "t"]
    t, y = s.plot("max(u)").ravel()[0].lines[0].get_data()
    assert close(y, np.exp(-t))
    assert s.at(0.5).plot().size == 2
    plt.close("all")


def test_an_animation_has_a_frame_at_each_time(s, tmp_path):
    s.animate(tmp_path / "u.gif", times=T)
    with Image.open(tmp_path / "u.gif") as gif:
        assert gif.n_frames == T.size
