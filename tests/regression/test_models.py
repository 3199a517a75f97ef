"""Jumps, covariates, shapes, logs and noise, each against a plain method."""

import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import slow_among
from inference import Design
from scipy.optimize import lsq_linear, minimize

import jax_dbn as dbn

X = np.linspace(0, 10, 60)
NOISE = np.random.default_rng(0).normal(0, 0.3, 60)
Z = np.random.default_rng(1).normal(size=(60, 2))
Y = 1 + 1.5 * np.maximum(X - 6, 0) + NOISE
WILD = Y + 8 * np.isin(np.arange(60), [0, 5, 30, 31, 32])
MODELS = {
    "correlated": (Y, {"noise": "correlated"}),
    "outliers": (WILD, {"noise": "outliers"}),
    "log": (np.exp(Y), {"log": True}),
    "jumps": (Y + 3 * (X > 6), {"jumps": True}),
    "flat": (Y, {"jumps": True, "degree": 0, "shape": "increasing"}),
    "covariates": (Y + Z @ [1, 2], {"covariates": {"a": Z[:, 0], "b": Z[:, 1] + 50}}),
    "shape": (Y, {"shape": ("increasing", "convex"), "slopes": {1: (0, 1)}, "through": [(0, 1)]}),
    "all": (
        np.exp(WILD + Z[:, 0]),
        {"log": True, "jumps": True, "covariates": Z, "noise": "outliers"},
    ),
}


def hinges(x, places):
    return np.c_[np.ones_like(x), np.maximum(x[:, None] - [x.min(), *places], 0)]


def squares(design, y):
    return np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)


def least(cost, x, count):
    """Over a grid of all places, with the best few then polished."""
    grid = np.union1d(x[1:-1], (x[1:] + x[:-1]) / 2)
    starts = sorted(itertools.combinations(grid, count), key=cost)[:4]
    return min(minimize(cost, start, method="Nelder-Mead").fun for start in starts)


def small(seed):
    random = np.random.default_rng(seed)
    x = np.sort(random.uniform(0, 10, 18))
    return (
        x,
        np.sin(x) + random.normal(0, 0.5, 18),
        random.normal(size=(18, 2)) + np.sin(x)[:, None],
    )


@pytest.mark.parametrize("seed", range(6))
class TestAgainstAnExhaustiveSearch:
    def test_covariates(self, seed):
        x, y, z = small(seed)
        best = least(lambda b: squares(np.c_[hinges(x, b), z], y), x, 2)
        assert dbn.fit(x, y, 3, covariates=z).ssr <= best * (1 + 1e-7)

    @pytest.mark.parametrize(("degree", "covariates"), [(0, 0), (1, 0), (1, 2)])
    def test_jumps(self, seed, degree, covariates):
        x, y, z = small(seed)

        def cost(cuts):
            pieces = [np.vander(x, degree + 1) * (np.arange(18) >= c)[:, None] for c in (0, *cuts)]
            return squares(np.hstack([*pieces, z[:, :covariates]]), y)

        found = dbn.fit(x, y, 4, jumps=True, degree=degree, covariates=z[:, :covariates])
        assert found.ssr == pytest.approx(min(map(cost, itertools.combinations(range(1, 18), 3))))

    def test_a_convex_curve(self, seed):
        x, y, _ = small(seed)
        limits = [-np.inf, -np.inf, 0, 0], np.inf
        best = least(lambda b: 2 * lsq_linear(hinges(x, b), y, limits, "bvls").cost, x, 2)
        found = dbn.fit(x, y, 3, shape="convex")
        assert found.ssr <= best * (1 + 1e-7)
        assert np.diff(found.slopes).min() > -1e-9


def test_errors_are_those_of_least_squares():
    z, y = Z + [0, 1000], Y + 3 * (X >= 6) + Z @ [1, 2]
    found = dbn.fit(X, y, breakpoints=[6], jumps=True, covariates=z)
    design = np.c_[hinges(X, [6]), X >= 6, z]
    inverse = np.linalg.pinv(design)
    errors = found.sigma * np.linalg.norm(inverse, axis=1)
    np.testing.assert_allclose([*found.jumps, *found.coefficients], (inverse @ y)[3:])
    np.testing.assert_allclose([*found.jump_errors, *found.coefficient_errors], errors[3:])
    np.testing.assert_allclose(found(X, z), design @ inverse @ y)
    np.testing.assert_allclose(found(X), found(X, 0 * z))
    low, high = found.confidence_band(X, covariates=z)
    spread = np.sqrt(np.diag(design @ inverse)) * found.sigma
    np.testing.assert_allclose((high - low) / spread, 2 * 2.00488, rtol=1e-5)


def test_correlated_noise_is_generalised_least_squares():
    x, y, _ = Design(200, 1.5, correlation=0.6).draw(0, True)
    order = np.random.default_rng(0).permutation(200)
    found = dbn.fit(x[order], y[order], 2, noise="correlated")
    white = np.linalg.inv(
        np.linalg.cholesky(found.correlation ** abs(np.subtract.outer(*[np.arange(200)] * 2)))
    )
    costs = [squares(white @ hinges(x, [b]), white @ y) for b in [*found.breakpoints, *x[1:-1]]]
    assert abs(found.correlation - 0.6) < 0.15
    assert costs[0] <= min(costs) * (1 + 1e-6)
    assert found.sigma**2 * 196 == pytest.approx(costs[0])
    assert 'noise="correlated"' in dbn.fit(x, y, 2).summary()


def test_outliers_are_left_out_and_marked_in_the_order_given():
    found, wild = dbn.fit(X[::-1], WILD[::-1], noise="outliers"), WILD != Y
    assert np.array_equal(found.outliers, wild[::-1])
    assert found.breakpoints == pytest.approx(dbn.fit(X[~wild], Y[~wild], 2).breakpoints)
    assert 'noise="outliers"' in dbn.fit(X, WILD, 2).summary()


def test_the_count_sets_outliers_aside_but_the_curve_does_not():
    y = Y + 8 * np.isin(np.arange(60), [5, 30])
    found = dbn.fit(X, y)
    assert found.ssr == dbn.fit(X, y, 2).ssr
    assert "2 outliers" in found.summary()


def test_a_zigzag_is_not_taken_for_correlated_noise():
    x = np.linspace(0, 8, 200)
    assert (
        dbn.fit(x, 3 * abs(x % 2 - 1) + np.random.default_rng(0).normal(0, 0.3, 200)).segments == 8
    )


def test_log_gives_y_and_changes_by_the_year():
    days = np.arange(0, 4000, 50)
    y = 7 * 1.1 ** (np.minimum(days, 2000) / 365.25) * 0.8 ** (np.maximum(days - 2000, 0) / 365.25)
    found = dbn.fit(dates := np.datetime64("2001-01-01") + days, y, 2, log=True)
    np.testing.assert_allclose([*found.percent_change, *found(dates)], [10, -20, *y])
    traced = jax.jit(lambda y: dbn.fit(X, y, 1, log=True)(3.0))
    assert traced(np.exp(X)) == pytest.approx(np.exp(3))
    assert np.isnan(traced(X - 1))


@pytest.mark.parametrize("name", MODELS)
def test_each_model_is_summarised_drawn_saved_and_free_of_units(name, tmp_path):
    y, options = MODELS[name]
    found = dbn.fit(X, y, 2, **options)
    found.save(tmp_path / "fit.npz")
    again = dbn.load(tmp_path / "fit.npz")
    assert again.summary() == found.summary()
    assert np.array_equal(again(X), found(X))
    assert len(found.plot().axes) == 2
    if "through" not in options:
        scaled = dbn.fit(1e6 + 1e3 * X, 1e-9 * y, 2, **options).breakpoint_intervals()
        np.testing.assert_allclose((scaled - 1e6) / 1e3, found.breakpoint_intervals(), rtol=1e-4)


def test_covariates_are_matched_by_name():
    frame = pd.DataFrame({"a": Z[:, 0], "b": Z[:, 1] > 0})
    found = dbn.fit(X, Y, 2, covariates=frame)
    assert np.array_equal(found(X, frame[["b", "a"]]), found(X, frame.to_numpy(float)))
    with pytest.raises(ValueError, match="covariates are"):
        found(X, frame.rename(columns={"a": "c"}))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": {"age": 3 * X + 1}}, "'age' is collinear with x"),
        ({"covariates": np.c_[Z, Z.sum(axis=1)]}, "'covariate 3' is collinear"),
        ({"covariates": Z[1:]}, "equal lengths"),
        ({"log": True, "through": [(0, 0)]}, "above 0"),
        ({"shape": "increasing", "slopes": {0: -1}}, "contradicts the slopes"),
        ({"shape": "concave", "slopes": {0: (None, 1), 1: (2, 3)}}, "contradicts the slopes"),
        ({"shape": "decreasing", "through": [(0, 1), (5, 2)]}, "contradicts the points"),
        ({"shape": "convex", "jumps": True}, "does not combine"),
        ({"shape": ("convex", "concave")}, "contradict each other"),
        ({"shape": "monotone"}, "no shape"),
        ({"degree": 0}, "jumps=True"),
        ({"noise": "ar1"}, "noise must be"),
    ],
)
def test_refusals_name_the_cause(options, words):
    with pytest.raises(ValueError, match=words):
        dbn.fit(X, Y + 5, 2, **options)


def test_refusals_of_the_data():
    with pytest.raises(ValueError, match=r"y\[0\] is 0"):
        dbn.fit(X, X, log=True)
    with pytest.raises(TypeError, match="jumps under jit"):
        jax.jit(lambda y: dbn.fit(X, y, 2, jumps=True))(Y)


@pytest.mark.parametrize("seed", slow_among(range(8), *range(3, 8)))
def test_a_fit_through_pins_is_right_or_says_that_it_may_not_be(seed):
    random = np.random.default_rng(seed)
    nodes, values = [0, *np.sort(random.uniform(1, 9, 3)), 10], random.normal(0, 3, 5)
    places = np.r_[nodes[1] + np.array([-0.02, 0.03]), random.uniform(0, 10, 3)]
    y, pins = np.interp(X, nodes, values) + NOISE, np.c_[places, np.interp(places, nodes, values)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = dbn.fit(X, y, 4, through=pins)
    assert found.ssr <= 1.05 * np.sum(NOISE**2) or "may not be the best" in str(caught[0].message)
    assert bool(caught) == ("may not be the best" in found.summary())


class TestCovariatesOfWords:
    GROUPS = np.array(["b", "a", "c"] * 20)
    SHIFTED = Y + 2 * (GROUPS == "b") - (GROUPS == "c")

    @pytest.mark.parametrize(
        "column", [np.array, list, pd.Series, pd.Categorical, pl.Series], ids=lambda f: f.__module__
    )
    def test_they_are_indicator_columns(self, column):
        given = {"group": column(self.GROUPS.tolist()), "z": Z[:, 0]}
        found = dbn.fit(X, self.SHIFTED, 2, covariates=given)
        by_hand = np.c_[self.GROUPS == "b", self.GROUPS == "c", Z[:, 0]]
        expected = dbn.fit(X, self.SHIFTED, 2, covariates=by_hand)
        assert found.model.covariates == ("group=b", "group=c", "z")
        np.testing.assert_allclose(found.coefficients, expected.coefficients)
        np.testing.assert_allclose(found(X, given), expected(X, by_hand))

    def test_they_are_saved_and_new_rows_may_have_any_of_them(self, tmp_path):
        dbn.fit(X, self.SHIFTED, 2, covariates={"group": self.GROUPS}).save(tmp_path / "fit.npz")
        found = dbn.load(tmp_path / "fit.npz")
        assert found(3.0, "a") == found(3.0)
        assert found(3.0, {"group": "c"}) == pytest.approx(found(3.0) + found.coefficients[1])
        assert "measured from 'a'" in found.summary()
        with pytest.raises(ValueError, match="no 'd' in 'group'"):
            found(3.0, {"group": ["d"]})

    def test_a_word_whose_rows_are_dropped_gets_no_coefficient(self):
        groups = pd.Series(self.GROUPS).mask(np.arange(60) == 4)
        y = np.where(self.GROUPS == "a", np.nan, Y)
        found = dbn.fit(X, y, 2, covariates={"group": groups}, drop_missing=True)
        assert found.model.covariates == ("group=c",)

    @pytest.mark.parametrize(
        ("column", "words"),
        [
            (["a"] * 60, "'a' in every row"),
            ([f"row {i}" for i in range(60)], "60 different words"),
            ([*map(str, Z[1:, 0]), "n/a"], "numbers as text, and also 'n/a'"),
            ([None, *GROUPS[1:]], r"covariates\['g'\]\[0\] is nan"),
        ],
    )
    def test_refusals(self, column, words):
        with pytest.raises((ValueError, TypeError), match=words):
            dbn.fit(X, Y, 2, covariates={"g": column})


def test_what_the_search_cannot_afford_is_refused_at_once():
    random = np.random.default_rng(0)
    x = np.linspace(0, 10, 400)
    z = random.normal(size=(400, 201))
    with pytest.raises(ValueError, match="201 covariates.*limit of 200"):
        dbn.fit(x, x, covariates=z)
    with pytest.raises(ValueError, match="100 points in through.*limit of 32"):
        dbn.fit(x, x, 3, through=random.normal(size=(100, 2)))
    found = dbn.fit(x, abs(x - 5) + z[:, 7], breakpoints=[5], covariates=z)
    np.testing.assert_allclose(found.coefficients, np.arange(201) == 7, atol=1e-9)


def test_a_shape_is_met_when_nnls_gives_up(monkeypatch):
    def give_up(*arguments, **options):
        raise RuntimeError("Maximum number of iterations reached.")

    options = {"breakpoints": [2, 4, 6], "shape": "concave"}
    expected = dbn.fit(X, Y, **options).ssr
    monkeypatch.setattr("scipy.optimize.nnls", give_up)
    assert dbn.fit(X, Y, **options).ssr == pytest.approx(expected)
