import datetime
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import SHARED_DATA, counting_compiles, needs_shared_data, slow

import jax_dbn as dbn
from jax_dbn.io.tables import TableOptions, read_series

RANDOM = np.random.default_rng(0)
X = np.sort(RANDOM.uniform(0, 10, 60))
Y = np.interp(X, [0, 3, 7, 10], [1, 4, 3, 8]) + RANDOM.normal(0, 0.2, X.size)
WEIGHTS = RANDOM.uniform(0.2, 3, X.size)


def dense_ssr(x, y, breakpoints, weights=1.0, degree=1):
    kinks = np.maximum(x[:, None] - np.append(x.min(), breakpoints), 0)
    design = np.column_stack([np.ones(x.size), *(kinks**p for p in range(1, degree + 1))])
    root = np.sqrt(weights * np.ones(x.size))
    coefficients = np.linalg.lstsq(design * root[:, None], y * root)[0]
    return np.sum(weights * (design @ coefficients - y) ** 2)


@needs_shared_data
@pytest.mark.parametrize(
    ("name", "x", "y", "rows", "least"),
    [
        (
            "titanium.csv",
            "X",
            "Y",
            49,
            {3: 2.1292964, 4: 0.069278081, 6: 0.018189959, 8: 0.0042120892, 10: 0.0013177468},
        ),
        ("stagnant.csv", "x", "y", 28, {2: 0.0091401972}),
        ("mcycle.csv", "times", "accel", 133, {4: 67688.624, 6: 60710.96, 8: 53926.375}),
        ("GLB.Ts+dSST.csv", "Year", "J-D", 143, {2: 1.8498684, 4: 1.3152226, 6: 1.1391029}),
        ("co2_mm_mlo.csv", "decimal date", "average", 768, {3: 3705.7752}),
        ("co2_mm_mlo.txt", "3", "4", 752, {4: 3497.2186}),
        ("brent-daily.csv", "Date", "Price", 9958, {5: 1443316.8, 10: 635231.83}),
        ("tensile_al7075.csv", "Strain 1", "Load", 202, {2: 18367139, 3: 5962780.3, 5: 902718.39}),
        ("tensile_semicolon_pl.csv", "2", "3", 460, {4: 9804206.6}),
    ],
)
def test_real_files_reach_the_least_sum_of_squares_known(name, x, y, rows, least):
    columns = read_series(SHARED_DATA / name, TableOptions(x=x, y=y)).columns
    for segments, ssr in least.items():
        found = dbn.fit(**columns, segments=segments)
        assert found.rows_used == rows
        assert found.ssr == pytest.approx(ssr, rel=1e-3)


@needs_shared_data
def test_the_published_standard_error_of_the_stagnant_band():
    found = dbn.fit(**read_series(SHARED_DATA / "stagnant.csv", TableOptions()).columns, segments=2)
    np.testing.assert_allclose(
        [*found.breakpoints, *found.breakpoint_errors, *found.slopes],
        [0.0411058, 0.0228348, -0.4220768, -1.0205675],
        atol=1e-7,
    )


@pytest.mark.parametrize(("seed", "degree"), [*((seed, 1) for seed in range(6)), (6, 2)])
def test_no_worse_than_an_exhaustive_search(seed, degree):
    random = np.random.default_rng(seed)
    x = random.integers(0, 25, 30).astype(float)
    y = random.normal(size=30)
    weights = random.uniform(0.1, 2, 30)
    found = dbn.fit(x, y, 3, weights=weights, degree=degree)
    pairs = itertools.combinations(np.arange(x.min() + 0.25, x.max(), 0.25), 2)
    assert found.ssr <= min(dense_ssr(x, y, pair, weights, degree) for pair in pairs) * (1 + 1e-6)
    assert found.ssr == pytest.approx(dense_ssr(x, y, found.breakpoints, weights, degree), rel=1e-6)


@pytest.mark.parametrize("rows", [150, 1000, 3000, 20_000])
def test_three_breakpoints_go_to_a_spike_that_is_worth_them(rows):
    for seed in range(6):
        random = np.random.default_rng(seed)
        x, y = np.sort(random.uniform(0, 1, rows)), random.normal(size=rows)
        spike = random.integers(2, rows - 2)
        y[spike] += 0.3 * rows**0.5 + 6
        y += np.sin(3 * x)
        assert dbn.fit(x, y, 4).ssr <= dense_ssr(x, y, x[spike - 1 : spike + 2]) * (1 + 1e-6)


@pytest.mark.parametrize("slopes", [{}, {0: 0.7}, {1: 0.0}, {2: -0.8}])
@pytest.mark.parametrize(
    "pin", [(-2.0, 0.5), slow((-20.0, 90.0)), slow((13.0, 9.0)), (35.0, -40.0)]
)
def test_a_pin_beyond_the_data(pin, slopes):
    demands = {"through": [pin], "slopes": slopes}
    found = dbn.fit(X, Y, 3, **demands)
    assert found(pin[0]) == pytest.approx(pin[1], rel=1e-8)
    pairs = itertools.combinations(np.linspace(X[0] + 0.01, X[-1] - 0.01, 21), 2)
    least = min(dbn.fit(X, Y, breakpoints=pair, **demands).ssr for pair in pairs)
    assert found.ssr <= least * (1 + 1e-6)


def kinked(random, rows, kinks):
    x = np.sort(random.uniform(0, 10, rows))
    trend = np.abs(x[:, None] - random.uniform(0, 10, kinks)) @ random.normal(0, 2, kinks)
    return x, trend + random.normal(0, 0.5, rows)


@pytest.mark.parametrize("rows", [15, 60, 400])
@pytest.mark.parametrize("seeds", [6, slow(25)])
def test_no_worse_than_an_exhaustive_search_within_bounds(seeds, rows):
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        x, y = kinked(random, rows, 3)
        bounds = np.sort(random.uniform(x[1], x[-2], 4)).reshape(2, 2)
        pairs = itertools.product(*np.linspace(*bounds.T, 15).T)
        least = min(dense_ssr(x, y, pair) for pair in pairs)
        assert dbn.fit(x, y, bounds=bounds).ssr <= least * (1 + 1e-4)


@pytest.mark.parametrize("seeds", [5, slow(40)])
def test_a_run_of_segments_at_their_least_length(seeds):
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        x = np.sort(np.append(random.uniform(0, 10, 38), [0, 10]))
        nodes = np.array([0, *(random.uniform(1, 4) + 0.7 * np.arange(6)), 10])
        y = np.interp(x, nodes, random.normal(size=8)) + random.normal(0, 0.05, x.size)
        assert dbn.fit(x, y, 7, min_length=0.7).ssr <= dense_ssr(x, y, nodes[1:-1])


@pytest.mark.everywhere
class TestKindsOfInput:
    @pytest.mark.parametrize("x", [np.arange(9.0), np.append(np.arange(9.0), [3, 3])])
    def test_a_fixed_breakpoint_on_a_row(self, x):
        found = dbn.fit(x, abs(x - 3), breakpoints=[3])
        assert found.ssr < 1e-24
        assert found.breakpoint_errors == 0
        np.testing.assert_allclose(
            [*found.slopes, *found.intercepts, found(-1.0), found(20.0)], [-1, 1, 3, -3, 4, 17]
        )

    def test_a_step(self):
        found = dbn.fit(np.arange(20), np.repeat([0, 5], 10), 3)
        assert found.ssr < 1e-20
        assert np.isinf(found.slope_errors).tolist() == [False, True, False]
        assert "do not determine slope 2" in found.summary()

    def test_a_spike_and_a_least_length(self):
        x = np.arange(101.0)
        y = abs(x - 50) / 10 + 5 * (x == 20)
        assert dbn.fit(x, y, 5).ssr < 1e-20
        for length in (10, 20):
            assert dbn.fit(x, y, 5, min_length=length).network.widths.min() >= length * (1 - 1e-11)
        with pytest.raises(ValueError, match="impossible"):
            dbn.fit(x, y, 5, min_length=25)

    def test_a_fixed_slope(self):
        x = np.arange(21.0)
        found = dbn.fit(x, 3 + 0.8 * np.maximum(x - 7.5, 0), 2, slopes={0: 0})
        assert found.slopes[0] == 0
        assert found(0.0) == found(5.0)
        assert found.breakpoints[0] == pytest.approx(7.5, abs=1e-12)

    def test_pinned_points(self):
        x = np.arange(1.0, 6)
        found = dbn.fit(x, 2 * x + 1, 1, through=[(0, 0)])
        np.testing.assert_allclose([found.slopes[0], found.ssr], [25 / 11, 10 / 11])
        pinned = dbn.fit(X, Y, 3, through=[(5, 4.5), (11, 9)])
        heavy = dbn.fit([*X, 5, 11], [*Y, 4.5, 9], 3, weights=[1] * X.size + [1e7] * 2)
        np.testing.assert_allclose(pinned([5, 11]), [4.5, 9], atol=1e-12)
        assert pinned.ssr == pytest.approx(heavy.ssr, rel=1e-4)

    def test_a_breakpoint_may_belong_on_a_pin(self):
        x = np.arange(11.0)
        assert dbn.fit(x, 5 - abs(x - 5), 2, through=[(5.5, 6.5)]).breakpoints[0] == 5.5
        pin = [(7.01, 2.5)]
        assert (
            dbn.fit(X, Y, 3, through=pin).ssr
            <= dbn.fit(X, Y, breakpoints=[3, 7.01], through=pin).ssr
        )

    def test_a_steep_trend_or_a_huge_weight_costs_no_digits(self):
        plain = dbn.fit(X, Y)
        np.testing.assert_allclose(
            dbn.fit(X, Y + 1e8 * X).breakpoints, plain.breakpoints, rtol=1e-5
        )
        heavy = dbn.fit(X, Y, 3, weights=np.where(np.arange(60) == 20, 1e14, 1))
        np.testing.assert_allclose(
            heavy.breakpoints, dbn.fit(X, Y, 3, through=[(X[20], Y[20])]).breakpoints, rtol=1e-5
        )

    def test_bounds(self):
        x = np.arange(1.0, 6)
        found = dbn.fit(x, 4 + 3 * np.maximum(x - 2, 0), bounds=[(2, 3)])
        np.testing.assert_allclose([*found.breakpoints, *found.slopes], [2, 0, 3], atol=1e-12)
        assert dbn.fit(X, Y, bounds=[(1.1, 2.3), (None, 9)]).breakpoints[0] == 2.3

    @pytest.mark.parametrize("slope", [0.0, 1.0])
    def test_a_straight_line(self, slope):
        found = dbn.fit(X, slope * X + 2, 4)
        assert found.ssr < 1e-22
        assert np.all(found.network.widths > 0)
        assert np.isinf(found.breakpoint_errors).all()
        assert dbn.fit(X, slope * X + 2).segments == 1

    def test_many_rows_are_fitted_to_the_last_digit(self):
        x = RANDOM.uniform(0, 1, 200_000) ** 3
        nodes = [0, 1e-4, 0.3, 0.301, 0.8, 1]
        found = dbn.fit(x, np.interp(x, nodes, [0, 1, 0.5, 2, 1.8, 3]), 5)
        np.testing.assert_allclose(found.breakpoints, nodes[1:-1], rtol=1e-9)

    def test_64_bits_without_64_bit_mode(self):
        plain = dbn.fit(X, Y, 3)
        with jax.enable_x64(False):
            shifted = dbn.fit(1.7e9 + 100 * X, 1e6 + Y, 3)
            np.testing.assert_allclose(shifted(1.7e9 + 100 * X) - 1e6, plain(X), atol=1e-7)
        assert shifted.ssr == pytest.approx(plain.ssr, rel=1e-7)

    def test_columns_in_any_container_and_order(self):
        plain, order = dbn.fit(X, Y, 3), RANDOM.permutation(X.size)
        for column in (list, pd.Series, pl.Series, jnp.asarray, lambda v: v[:, None]):
            np.testing.assert_array_equal(
                dbn.fit(column(X[order]), column(Y[order]), 3).breakpoints, plain.breakpoints
            )

    def test_dates(self):
        days = np.datetime64("2020-01-01") + np.arange(40, dtype="timedelta64[D]")
        y = abs(np.arange(40) - 12.5)
        zoned = pd.Series(days).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
        for x in (
            days,
            days.tolist(),
            pd.Series(days),
            pd.DatetimeIndex(days),
            pl.Series(days),
            zoned,
        ):
            found = dbn.fit(x, y, 2, min_length=datetime.timedelta(days=3))
            assert found.breakpoints[0] == np.datetime64("2020-01-13T12:00")
            np.testing.assert_allclose([*found(x), *found.slopes], [*y, -1, 1], atol=1e-12)
        assert dbn.fit(days, y, breakpoints=["2020-01-10"]).breakpoints[0] == np.datetime64(
            "2020-01-10"
        )

    def test_a_new_length_or_count_does_not_recompile(self):
        dbn.fit(X, Y, 3)
        with counting_compiles() as compiles:
            counts = [
                dbn.fit(np.arange(size), RANDOM.normal(size=size), count).segments
                for size, count in ((17, 2), (5000, 7))
            ]
        assert counts == [2, 7]
        assert not compiles

    def test_bic_finds_the_count(self):
        assert dbn.fit(X, Y).segments == 3
        assert dbn.fit(X, np.cos(X**3)).segments == 1


class TestStatistics:
    @pytest.mark.parametrize("trials", [60, slow(300)])
    def test_intervals_and_bands_cover_as_often_as_they_say(self, trials):
        random, x = np.random.default_rng(1), np.linspace(0, 10, 120)
        truth = np.interp(x, [0, 4.03, 10], [0, 4.03, 1.045])
        weights = random.uniform(0.5, 2, x.size)
        hits = []
        for _ in range(trials):
            found = dbn.fit(x, truth + random.normal(0, 0.3 / np.sqrt(weights)), 2, weights=weights)
            intervals = np.array(
                [
                    *found.breakpoint_intervals(),
                    *found.slope_intervals(),
                    found.confidence_band(2.0),
                    found.prediction_band(2.0, weights=1.0),
                ]
            )
            values = np.array([4.03, 1, -0.5, 2, 2 + random.normal(0, 0.3)])
            hits.append((intervals[:, 0] < values) & (values < intervals[:, 1]))
        # Three standard errors of a proportion, for this many trials.
        np.testing.assert_allclose(
            np.mean(hits, axis=0), 0.95, atol=3 * np.sqrt(0.95 * 0.05 / trials)
        )

    def test_one_segment_is_ordinary_regression(self):
        from scipy.stats import linregress

        y = np.cos(X**3) + 0.05 * X
        found, line = dbn.fit(X, y, 1), linregress(X, y)
        np.testing.assert_allclose(
            [found.slopes[0], found.slope_errors[0], found.p_values[0], found.r_squared, found.bic],
            [
                line.slope,
                line.stderr,
                line.pvalue,
                line.rvalue**2,
                60 * np.log(found.ssr / 60) + 2 * np.log(60),
            ],
        )

    def test_summary_and_plot(self):
        found = dbn.fit(X, Y, 3, slopes={-1: 1.7})
        rows = {line[:12].strip(): line for line in found.summary().splitlines()}
        assert f"{found.breakpoint_errors[1]:.3g}" in rows["breakpoint 2"]
        assert "fixed" in rows["slope 3"]
        top, bottom = found.plot().axes
        np.testing.assert_allclose(top.lines[1].get_xdata(), found.breakpoints)
        np.testing.assert_allclose(bottom.collections[0].get_offsets()[:, 1], found.residuals)


class TestTransformations:
    def test_many_series_at_once(self):
        series = Y + RANDOM.normal(0, 0.3, (200, X.size))
        series[7, 3] = np.nan
        fits = jax.jit(jax.vmap(lambda y: dbn.fit(X, y, 3)))(series)
        assert np.flatnonzero(np.isnan(fits.ssr)).tolist() == [7]
        assert np.isnan(fits.breakpoints[7]).all()
        for index in range(0, 200, 20):
            alone = dbn.fit(X, series[index], 3)
            np.testing.assert_allclose(
                [*fits.breakpoints[index], fits.ssr[index]],
                [*alone.breakpoints, alone.ssr],
                rtol=1e-8,
            )
        np.testing.assert_allclose(fits.breakpoint_errors[180], alone.breakpoint_errors, rtol=1e-6)

    def test_inside_shard_map(self):
        mesh, spec = jax.make_mesh((2,), ("series",)), jax.sharding.PartitionSpec("series")
        series = jax.device_put(np.stack([Y, Y[::-1]]), jax.sharding.NamedSharding(mesh, spec))
        each = jax.vmap(lambda y: dbn.fit(X, y, 3).ssr)
        found = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=spec, out_specs=spec))(series)
        np.testing.assert_allclose(found, [dbn.fit(X, y, 3).ssr for y in (Y, Y[::-1])], rtol=1e-8)

    def test_gradients_in_y_and_the_weights(self):
        x = np.linspace(0, 10, 400)
        y, weights = np.interp(x, [0, 3, 7, 10], [1, 4, 3, 8]) + 0.02 * np.cos(x**3), 1 + x

        def outputs(y, weights):
            found = dbn.fit(x, y, 3, weights=weights)
            return jnp.stack([*found.breakpoints, found.ssr, found(5.0)])

        direction, step = RANDOM.normal(size=x.size), 1e-6
        in_y, in_weights = jax.jit(jax.jacrev(outputs, (0, 1)))(y, weights)
        for jacobian, (dy, dw) in ((in_y, (step, 0)), (in_weights, (0, step))):
            ahead, behind = (
                outputs(y + sign * dy * direction, weights + sign * dw * direction)
                for sign in (1, -1)
            )
            np.testing.assert_allclose(
                jacobian @ direction, (ahead - behind) / (2 * step), rtol=1e-4, atol=1e-8
            )

    def test_float32(self):
        with jax.enable_x64(False):
            found = jax.jit(lambda x, y: dbn.fit(x, y, 3))(X[::-1], Y[::-1])
        np.testing.assert_allclose(found.breakpoints, dbn.fit(X, Y, 3).breakpoints, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((X, Y[1:]), {}, "x has 60, y has 59"),
        (([], []), {}, "no rows"),
        ((17 * 10**17 + 100 * np.arange(60), Y), {}, "Subtract"),
        (([2, 2, 2], [1, 2, 3]), {}, "single x"),
        (([0, 1, 1, 2], [1, 2, 3, 4], 3), {}, "too few distinct"),
        ((X, Y, 2), {"weights": -WEIGHTS}, r"weights\[0\]"),
        (([0, 1, 2, 3], [0, 1, np.inf, 3]), {}, r"y\[2\] is inf"),
        ((pd.Series([0, None, 2], dtype="Int64"), [0, 1, 2]), {}, r"x\[1\] is nan"),
        ((X, Y, 1), {"through": [(0, 0), (1, 1), (2, 0)]}, "contradict"),
        ((X, Y, 1), {"through": [(0, 0), (1, 1)], "slopes": {0: 2}}, "contradict"),
        ((X, Y), {"bounds": [(6, 7), (2, 3)]}, "contradict"),
        ((X, Y), {"breakpoints": [4, 5], "min_length": 2}, "contradict"),
        ((X, Y), {"breakpoints": [12]}, "not inside"),
        ((X, Y, 2), {"breakpoints": [4, 5]}, "holds 2"),
        ((X, Y, 2), {"slopes": {2: 0}}, "at least 3"),
        ((np.arange(999), np.arange(999), 200), {}, "limit"),
    ],
)
def test_bad_input(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        dbn.fit(*arguments, **options)


def test_missing_rows_are_dropped_on_request():
    found = dbn.fit([*X, 5, np.nan], [*Y, np.nan, 1], 3, drop_missing=True)
    assert found.rows_used == 60
    assert found.ssr == dbn.fit(X, Y, 3).ssr


def test_residuals_keep_the_order_of_the_rows(tmp_path):
    order = np.random.default_rng(1).permutation(X.size)
    x, y = X[order], Y[order]
    found = dbn.fit(x, y, 3)
    found.save(tmp_path / "fit.npz")
    traced = jax.jit(lambda x, y: dbn.fit(x, y, 3))(x, y)
    for fit in found, traced, dbn.load(tmp_path / "fit.npz"):
        np.testing.assert_allclose(fit.residuals, y - found(x), atol=1e-9)
    assert dbn.fit(x, y, 2).summary() == dbn.fit(X, Y, 2).summary()


@pytest.mark.parametrize("container", [list, np.array, pd.Series, pl.Series])
def test_dates_as_iso_text(container):
    days, y = np.datetime64("2020-01-25") + np.arange(12), np.abs(np.arange(12.0) - 8)
    found = dbn.fit(container(days.astype(str).tolist()), y, 2)
    assert found.breakpoints[0] == days[8]
