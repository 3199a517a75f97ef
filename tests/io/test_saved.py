import zipfile

import jax
import numpy as np
import pytest
from helpers import ROOT

import jax_dbn as dbn

SAMPLES = ROOT / "tests" / "samples"
DAYS = np.datetime64("2020-01-01") + np.arange(20, dtype="timedelta64[D]")
RESULTS = {
    "network": lambda: dbn.solve(dbn.DiffusionReaction(1e-3, 1.0, 1.0), 4),
    "failure": lambda: dbn.solve(dbn.DiffusionReaction(np.nan), 4, throw=False),
    "spline": lambda: dbn.solve(dbn.DiffusionReaction(1e-3, 1.0, 1.0)),
    "refined": lambda: dbn.solve(dbn.DiffusionReaction(f=1.0), 4, solver=dbn.AFEM(0.1)),
    "batch": lambda: jax.tree.map(lambda leaf: np.stack([leaf, leaf]), RESULTS["network"]()),
    "system": lambda: dbn.solve(
        dbn.BoundaryValueProblem(
            lambda x, y, p: p * y, lambda a, b, p: [a[0] - 1, b[0] - 1j], guess=[1j], unknown=[1j]
        )
    ),
    "fit": lambda: dbn.fit(DAYS, abs(np.arange(20) - 7.3) + np.cos(np.arange(20.0) ** 3) / 9),
}


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("kind", RESULTS)
def test_exact_to_the_last_bit(tmp_path, kind, double):
    result = RESULTS[kind]()
    result.save(tmp_path / "result")
    with jax.enable_x64(double):
        loaded = dbn.load(tmp_path / "result")
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    for before, after in zip(jax.tree.leaves(result), jax.tree.leaves(loaded), strict=True):
        assert np.asarray(before).tobytes() == np.asarray(after).tobytes()
        assert before.shape == after.shape


@pytest.mark.everywhere
def test_files_of_format_1_still_open():
    u, fit = dbn.load(SAMPLES / "solution-1.npz"), dbn.load(SAMPLES / "fit-1.npz")
    x = np.linspace(0, 1, 101)
    assert u.success
    assert u.stats["num_steps"] >= 0
    np.testing.assert_allclose(u(x), dbn.gallery.boundary_layers(1e-3).exact(x), atol=1e-6)
    np.testing.assert_allclose(fit(DAYS), dbn.fit(DAYS, fit.data.y, fit.segments)(DAYS))
    again = dbn.fit(DAYS, fit.data.y, fit.segments).breakpoint_intervals()
    assert abs(fit.breakpoint_intervals() - again).max() < np.timedelta64(1, "m")
    assert "breakpoint 1  2020-01-08" in fit.summary()
    assert "BIC chose" in fit.summary()


def test_files_of_format_2_still_open():
    s = dbn.load(SAMPLES / "system-2.npz")
    np.testing.assert_allclose([s.unknown[0], s(0.5)[0]], [0.5j * np.pi, 1j**0.5])
    s = dbn.load(SAMPLES / "equations-2.npz")
    np.testing.assert_allclose([s["u'(0)"], s(1.0)], [-2, np.exp(-2)], rtol=1e-5)
    fit = dbn.load(SAMPLES / "fit-2.npz")
    np.testing.assert_allclose([*fit.jumps, *fit.coefficients], [2, 0.5], atol=0.02)
    assert fit.outliers.sum() == 1
    assert "season" in fit.summary()


def test_a_newer_or_foreign_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("header.json", '{"format": "jax-dbn", "version": 99}')
    with pytest.raises(ValueError, match="version 99.*newer"):
        dbn.load(tmp_path / "newer")
    np.savez(tmp_path / "foreign.npz", nodes=np.array([None]))
    with pytest.raises(ValueError, match="not a saved jax-dbn result"):
        dbn.load(tmp_path / "foreign.npz")


def test_the_message_of_a_batch():
    results = RESULTS["network"](), RESULTS["failure"]()
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    assert batch.message == f"1 of 2 failed. The first is [1]: {results[1].message}"


def test_a_name_that_promises_text_is_refused(tmp_path):
    with pytest.raises(ValueError, match="npz"):
        RESULTS["fit"]().save(tmp_path / "fit.csv")
    assert not list(tmp_path.iterdir())
