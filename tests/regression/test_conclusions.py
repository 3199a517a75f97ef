"""What a fit concludes from awkward data: its count, its test, its errors and its intervals."""

import numpy as np
import pytest
from helpers import slow
from inference import CORRELATED, JUMPS, ROBUST, ZEROS, Design, Study, covers, right_count
from scipy.optimize import minimize_scalar
from scipy.stats import f as fisher
from scipy.stats import linregress

import jax_dbn as dbn
from jax_dbn.regression.break_test import break_p_value
from jax_dbn.regression.data import Data
from jax_dbn.regression.model import RegressionModel

ROWS = np.arange(40.0)


def after_zeros(seed):
    rise = 3 * (ROWS - 27.2) + np.random.default_rng(seed).normal(0, 1.5, 40)
    return np.where(ROWS > 27.2, rise, 0)


def spread_of(share, series):
    """Three standard errors of a share."""
    return 3 * np.sqrt(share * (1 - share) / series)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("x", [ROWS, np.linspace(0, 1, 33), slow(1e6 + np.arange(400) / 10)])
def test_a_clean_step_is_found_at_every_row(x, degree):
    rows = np.arange(x.size)
    for row in rows[1:]:
        found = dbn.fit(x, degree * rows + 10.0 * (rows >= row), 2, jumps=True, degree=degree)
        assert found.breakpoints[0] == pytest.approx((x[row - 1] + x[row]) / 2, rel=1e-14)
        assert found.is_exact


def test_a_clean_step_among_many_rows():
    x = np.arange(30_000.0)
    for row in (2, 7_777, 15_000, 29_998):
        assert dbn.fit(x, x / 1e3 + (x >= row), 2, jumps=True).breakpoints[0] == row - 0.5


@pytest.mark.parametrize("noise", [None, "outliers"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_noisy_rise_beside_zeros_is_no_run_of_outliers(noise, order):
    found = dbn.fit(order * ROWS, after_zeros(0), noise=noise)
    assert found.segments == 2
    assert order * found.breakpoints[0] == pytest.approx(27.2, abs=0.7)
    assert not found.outliers.any()
    assert "noise differs between segments" in found.summary()
    assert "far from" not in found.summary()


def test_a_burst_within_a_segment_is_still_left_out():
    x, y, _ = Design(200, 1.5).draw(1, True)
    y[40:50] += np.random.default_rng(1).choice([-1, 1], 10) * np.linspace(10, 30, 10)
    assert np.flatnonzero(dbn.fit(x, y, noise="outliers").outliers).tolist() == [*range(40, 50)]
    assert dbn.fit(x, y).segments == 2


def test_a_loud_segment_has_the_errors_of_its_own_regression():
    y = after_zeros(0)
    found = dbn.fit(ROWS, y, 2)
    loud = found.breakpoints[0] < ROWS
    alone = linregress(ROWS[loud], y[loud])
    assert found.slope_errors[1] == pytest.approx(alone.stderr)
    assert found.p_values[1] == pytest.approx(alone.pvalue)
    assert found.slope_errors[0] < 1e-6


def test_unequal_noise_gives_the_sandwich():
    x, y, z = Design(120, 1.5, quiet=0.1, covariate=True).draw(0, False)
    found = dbn.fit(x, y, breakpoints=[6], covariates=z + 100)
    inverse = np.linalg.pinv(np.c_[np.ones(120), np.minimum(x, 6), np.maximum(x, 6), z])
    variances = np.empty(120)
    for rows in (x <= 6, x > 6):
        variances[rows] = np.sum(found.residuals[rows] ** 2) / (rows.sum() - 2)
    errors = np.sqrt(inverse**2 @ variances)
    np.testing.assert_allclose([*found.slope_errors, *found.coefficient_errors], errors[1:])


def test_a_sweep_up_and_back_is_fitted_as_its_sorted_rows():
    x = np.r_[0:10, 9:-1:-1] * 1.0
    y = abs(x - 4.3) + np.cos(np.arange(20.0) ** 3) / 10
    order = np.argsort(x)
    found, expected = dbn.fit(x, y), dbn.fit(x[order], y[order])
    assert np.isfinite([found.bic, *found.breakpoint_errors]).all()
    assert found.summary() == expected.summary()


def test_the_order_of_tied_rows_does_not_matter():
    random = np.random.default_rng(0)
    x = np.repeat(np.arange(20.0), 6)
    y = abs(x - 8) + random.normal(size=x.size)
    orders = np.arange(x.size), np.lexsort((y, x)), random.permutation(x.size)
    fits = [dbn.fit(x[order], y[order], 2, noise="correlated") for order in orders]
    assert len({found.summary() for found in fits}) == 1
    assert abs(fits[0].correlation) < 0.25


@pytest.mark.parametrize(("width", "height"), [(0.005, 2), slow(0.2, 1)])
def test_intervals_beside_a_short_segment_end_where_the_profile_crosses(width, height):
    random = np.random.default_rng(0)
    x = np.sort(random.uniform(0, 10, 3000))
    y = np.interp(x, [0, 5, 5 + width, 10], [0, 1, 1 + height, height]) + random.normal(
        0, 0.5, 3000
    )
    found = dbn.fit(x, y, 3)

    def rise(place, other):
        design = np.c_[np.ones_like(x), x, np.maximum(x[:, None] - [place, other], 0)]
        return (np.linalg.lstsq(design, y)[1][0] - found.ssr) / found.sigma**2

    def profile(place, side):
        others = place + side * width * np.geomspace(1e-3, 8, 30)
        best = np.argmin([rise(place, other) for other in others]).clip(1, 28)
        bounds = np.sort(others[[best - 1, best + 1]])
        return minimize_scalar(lambda v: rise(place, v), bounds=bounds, options={"xatol": 1e-8}).fun

    # The test has between one and two degrees of freedom.
    least, most = (count * fisher.ppf(0.95, count, 2994) for count in (1, 2))
    for side, (low, high) in zip((1, -1), found.breakpoint_intervals(), strict=True):
        margin = (high - low) / 20
        assert max(profile(low + margin, side), profile(high - margin, side)) < most
        assert min(profile(low - margin, side), profile(high + margin, side)) > least


def test_a_slope_on_its_limit_has_an_interval_that_starts_there():
    x = np.linspace(0, 10, 30)
    y = 1.5 * np.maximum(x - 6, 0) - 0.1 * x + np.cos(np.arange(30.0) ** 3) / 2
    for options in ({"shape": "increasing"}, {"slopes": {0: (0, None)}}):
        found = dbn.fit(x, y, 2, **options)
        low, high = found.slope_intervals()[0]
        assert found.slopes[0] == pytest.approx(0, abs=1e-12)
        assert low == 0
        assert high > 1.5 * dbn.fit(x, y, 2).slope_errors[0]
    assert "Slope 1 here is number 0 in the argument" in found.summary()


def test_the_errors_of_jumps_reach_as_far_as_their_intervals():
    x, y, _ = Design(60, 1.5).draw(0, True)
    found = dbn.fit(x, y, 2, jumps=True)
    low, high = found.jump_intervals()[0]
    assert low < 0 < high
    assert 2.01 * found.jump_errors[0] >= max(found.jumps[0] - low, high - found.jumps[0])


def test_the_summary_explains_a_count_that_the_test_contradicts():
    found = dbn.fit(ROWS, ROWS + 10 * (ROWS > 20), jumps=True, degree=0)
    assert found.break_p_value < 1e-6
    assert (found.segments == 1) == ("The test finds a break, and the count" in found.summary())


def test_the_test_of_a_break_does_not_depend_on_the_fit():
    x, y, _ = Design(40, 0.5, correlation=0.5, heavy=True).draw(0, False)
    for noise in ("correlated", "outliers"):
        one, three = (dbn.fit(x, y, count, noise=noise).break_p_value for count in (1, 3))
        assert one == three


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (Design(25), {}),
        (Design(100, quiet=0.2), {}),
        (Design(40), JUMPS),
        (Design(40, heavy=True), ROBUST),
        (Design(50, correlation=0.8), CORRELATED),
    ],
    ids=str,
)
@pytest.mark.parametrize("series", [100, slow(1000)])
def test_the_test_of_a_break_has_its_size(series, design, options):
    draws = (design.draw(seed, seed % 2 == 0) for seed in range(series))
    model = RegressionModel(**options)
    p = np.array([break_p_value(Data(x, y, np.ones(x.size)), model) for x, y, _ in draws])
    assert abs(np.mean(p < 0.05) - 0.05) < spread_of(0.05, series)
    assert abs(np.mean(p < 0.3) - 0.3) < 0.05 + spread_of(0.3, series)


@pytest.mark.parametrize("noise", [None, "correlated", "outliers"])
def test_the_test_of_a_break_finds_one(noise):
    x, y, _ = Design(60, 1.5).draw(0, True)
    assert dbn.fit(x, y, 1, noise=noise).break_p_value < 1e-6
    assert dbn.fit(x, 2 * x, 1, noise=noise).break_p_value == 1


@pytest.mark.parametrize(
    "study",
    [
        Study(right_count, Design(12)),
        Study(right_count, Design(25, correlation=0.6)),
        Study(right_count, Design(25, 1.5)),
        Study(right_count, Design(100, 1.5, outliers=0.05)),
        Study(right_count, Design(40, 1.5, **ZEROS)),
        Study(covers, Design(25, 0.7)),
        Study(covers, Design(50, 1.5, correlation=0.8), CORRELATED),
        Study(covers, Design(50, 1.5, heavy=True), ROBUST),
        Study(covers, Design(50, 1.5), JUMPS),
        Study(covers, Design(25, 1.5, slope=0.05), {"shape": "increasing"}),
        Study(covers, Design(40, 1.5, quiet=0.2)),
    ],
    ids=lambda study: f"{study.count.__name__}, {study.design}",
)
@pytest.mark.parametrize("series", [8, slow(120)])
def test_conclusions_in_a_small_simulation(series, study):
    least = 0.9 if study.count is right_count else 0.93
    assert min(study.shares(series).values()) >= least - spread_of(least, series)


@pytest.mark.parametrize("bounds", [(20, 20 + 1e-13), (20, 25), (15, 20)])
def test_a_jump_may_lie_on_a_bound_that_is_a_row(bounds):
    found = dbn.fit(ROWS, 1.0 * (ROWS >= 20), 2, jumps=True, bounds=[bounds])
    assert found.is_exact
    np.testing.assert_allclose(found.jump_intervals(), [[1, 1]], atol=1e-6)
