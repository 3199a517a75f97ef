"""`approximate --minimax`, against closed forms, a linear programme and the alternation theorem."""

import json

import numpy as np
import pytest
from helpers import slow, slow_among
from scipy.optimize import linprog

from jax_dbn.studies.corridor import Anchors, straight_pieces
from jax_dbn.studies.minimax import minimax_table
from jax_dbn.studies.norms import deviation

UNIT = 0.0, 1.0
# The table's error is within this part of the least.
ACCURACY = 2e-4
TARGETS = {
    "convex": lambda x: np.exp(3 * x),
    "oscillating": lambda x: np.sin(11 * x) + x * np.cos(23 * x),
    "kinked": lambda x: abs(x - 0.3) - abs(x * x - 0.5),
    "singular slope": lambda x: np.sqrt(abs(x - 0.4)),
}


def best(function, segments, domain=UNIT, **anchors):
    return minimax_table(function, domain, segments, Anchors(**anchors)).spline


def errors(table, function, per_segment=2001):
    x = np.linspace(table.nodes[:-1], table.nodes[1:], per_segment).T.ravel()
    return x, np.interp(x, table.nodes, table.values) - function(x)


def largest_error(table, function):
    return np.max(abs(errors(table, function)[1]))


def least_error_on(nodes, function, pins=(None, None)):
    """A linear programme for the values, on samples. It is a bound from below."""
    x = np.union1d(np.linspace(nodes[:-1], nodes[1:], 120), [0.3, 0.4, 0.5**0.5])
    hats = np.array([np.interp(x, nodes, unit) for unit in np.eye(nodes.size)]).T
    slack = -np.ones((x.size, 1))
    bounds = [(pins[0], pins[0]), *[(None, None)] * (nodes.size - 2), (pins[1], pins[1]), (0, None)]
    return linprog(
        np.eye(nodes.size + 1)[-1],
        np.block([[hats, slack], [-hats, slack]]),
        np.concatenate([function(x), -function(x)]),
        bounds=bounds,
    ).fun


@pytest.mark.parametrize("segments", slow_among([1, 2, 16, 50], 16, 50))
def test_a_parabola(segments):
    table = best(np.square, segments)
    assert largest_error(table, np.square) == pytest.approx(1 / (8 * segments**2), rel=ACCURACY)
    np.testing.assert_allclose(table.nodes, np.linspace(0, 1, segments + 1), atol=1e-4)


@pytest.mark.slow
def test_a_large_table_is_within_a_hundredth():
    table = best(np.square, 2048)
    assert table.segments == 2048
    assert largest_error(table, np.square) == pytest.approx(1 / (8 * 2048**2), rel=0.01)


def test_a_square_root():
    """A chord of √x from a² to b² sags by (b - a)² / (4 (a + b)). So the roots go as k (k + 1)."""
    assert largest_error(best(np.sqrt, 2), np.sqrt) == pytest.approx(1 / (4 * 2 * 3), rel=ACCURACY)


def test_the_error_of_a_convex_target_alternates_at_each_node_and_between():
    _, error = errors(best(TARGETS["convex"], 2), TARGETS["convex"])
    signs = np.sign(error[abs(error) > (1 - ACCURACY) * abs(error).max()])
    assert np.count_nonzero(np.diff(signs)) == 2 * 2


@pytest.mark.parametrize("segments", slow_among([3, 9], 9))
@pytest.mark.parametrize("name", slow_among(TARGETS, "convex", "singular slope"))
def test_no_values_on_these_nodes_or_on_others_do_better(name, segments):
    function = TARGETS[name]
    table = best(function, segments)
    error = largest_error(table, function)
    assert table.segments == segments
    assert error == pytest.approx(least_error_on(table.nodes, function), rel=2e-3)
    draws = np.random.default_rng(0)
    for spread in 0.003, 0.03, 0.3:
        moved = table.breakpoints + spread * draws.normal(size=segments - 1)
        nodes = np.union1d(UNIT, moved % 1)
        assert least_error_on(nodes, function) > 0.998 * error


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_no_single_breakpoint_does_better(name):
    function = TARGETS[name]
    tried = [least_error_on(np.array([0, x, 1]), function) for x in np.linspace(0.02, 0.98, 49)]
    error = largest_error(best(function, 2), function)
    assert 0.8 * min(tried) < error < 1.002 * min(tried)
    assert largest_error(best(function, 1), function) > error


def test_pins_and_fixed_nodes():
    """A pinned piece of x² misses by d over a width (1 + √2) √d, and a free one over 2 √(2 d)."""
    table = best(np.square, 3, left=0.0, right=1.0)
    assert table.values[[0, -1]].tolist() == [0, 1]
    expected = (2 * (1 + 2**0.5) + 8**0.5) ** -2
    assert largest_error(table, np.square) == pytest.approx(expected, rel=ACCURACY)

    table = best(np.square, 4, nodes=[0.3])
    assert 0.3 in table.nodes
    assert largest_error(table, np.square) == pytest.approx(0.3**2 / 8, rel=ACCURACY)


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 12))])
def test_a_mirror_image_in_other_units_has_the_same_error(seed):
    """The lines are laid from the left, so the two searches share nothing but the optimum."""
    draws = np.random.default_rng(seed)
    function = list(TARGETS.values())[(seed + 1) % len(TARGETS)]
    left, right = function(np.array(UNIT)) + draws.normal(0, 0.003, 2)
    nodes = draws.uniform(0.1, 0.9, 2)
    segments = 4 + seed
    table = best(function, segments, left=left, right=right, nodes=nodes)

    def mirrored(x):
        return 1e-30 * function(-x / 1e12)

    anchors = {"left": 1e-30 * right, "right": 1e-30 * left, "nodes": -1e12 * nodes}
    image = best(mirrored, segments, (-1e12, 0.0), **anchors)
    error = largest_error(table, function)
    assert set(nodes) <= set(table.nodes)
    assert 1e30 * largest_error(image, mirrored) == pytest.approx(error, rel=1e-3)
    assert least_error_on(table.nodes, function, (left, right)) == pytest.approx(error, rel=2e-3)


@pytest.mark.parametrize(
    ("function", "needed", "error"),
    [
        (lambda x: 0 * x, 1, 0),
        (lambda x: 3 * x + 1, 1, 0),
        (lambda x: abs(x - 0.3), 2, 0),
        (lambda x: 1.0 * (x > 0.3), 1, 0.5),
    ],
)
def test_spare_segments_are_still_given(function, needed, error):
    found = minimax_table(function, UNIT, 7, Anchors())
    assert (found.spline.segments, found.needed) == (7, needed)
    assert np.diff(found.spline.nodes).min() > 0.05
    assert largest_error(found.spline, function) == pytest.approx(error, rel=ACCURACY, abs=1e-14)


@pytest.mark.slow
def test_a_straight_target_with_noisy_arithmetic():
    def noisy(x):
        return (x + 1e8) - 1e8

    assert largest_error(best(noisy, 4), noisy) < 1e-6


def test_the_highest_of_many_like_peaks_is_measured():
    """The peak at a kink falls between samples, which put it under those at the ends."""
    flat = straight_pieces(np.array([0.0, 1.0]), np.zeros(2))
    found = deviation(flat, lambda x: 1.001 - 300 * abs(x - 0.3137).clip(max=2.001 / 300))
    assert found.largest == pytest.approx(1.001, rel=1e-5)


class TestCommand:
    @pytest.mark.parametrize("segments", slow_among([2, 24], 24))
    def test_a_logarithm(self, command, tmp_path, segments):
        """Its nodes are in a geometric series, and each chord sags by twice the error."""
        flags = f"log(x) --domain 0.01 1 --segments {segments} --minimax --output t.csv --json"
        found = command("approximate", *flags.split()).json
        ratio = 100 ** (1 / segments)
        slope = np.log(ratio) / (ratio - 1)
        assert found["max_error"] == pytest.approx((slope - 1 - np.log(slope)) / 2, rel=ACCURACY)
        table = np.loadtxt(tmp_path / "t.csv", delimiter=",", skiprows=1).T
        np.testing.assert_array_equal(table, [found["nodes"], found["values"]])
        np.testing.assert_allclose(found["nodes"], np.geomspace(0.01, 1, segments + 1), rtol=1e-3)

    def test_a_tolerance_is_a_check(self, command):
        flags = "approximate", "x^2", "--minimax", "--segments", "1", "--tol"
        assert "not met" in command(*flags, "0.124").message
        assert command(*flags, "0.126").status == 0

    @pytest.mark.slow
    def test_a_tolerance_alone_sets_the_size(self, command, tmp_path):
        flags = "approximate", "x^2", "--minimax", "--tol", "0.02"
        assert "3 segments, minimax" in command(*flags, "--output", "t.json").out
        assert json.loads((tmp_path / "t.json").read_text())["max_error"] < 1.001 / 72

    def test_a_float_table(self, command, tmp_path):
        flags = "x^2 --minimax --segments 2 --left 0 --interfaces 0.5 --c-type float --output t.h"
        found = command("approximate", *flags.split(), "--json").json
        assert found["nodes"] == [0, 0.5, 1]
        assert found["values"][0] == 0
        assert found["values"] == np.float32(found["values"]).tolist()
        assert found["max_error"] == pytest.approx((0.5 / (1 + 2**0.5)) ** 2, rel=ACCURACY)
        assert "static inline float t(float x)" in (tmp_path / "t.h").read_text()

    def test_the_summary_says_what_limits_the_error(self, command):
        summary = command("approximate", "x", "--minimax", "--right", "1.5").out
        assert "pinned end, at x = 1\n" in summary
        assert "15, since this error needs only 1 segment" in summary

    def test_a_value_that_is_not_defined_is_bridged(self, command):
        found = command("approximate", "x*log(x)", "--minimax", "--segments", "1", "--json").json
        assert found["max_error"] == pytest.approx(1 / (2 * np.e), rel=ACCURACY)

    @pytest.mark.parametrize(
        ("flags", "cause"),
        [
            ("x^2 --weight x", "--weight"),
            ("x^2 --degree 2", "straight pieces only"),
            ("x^2 --segments 0", "at least 1"),
            ("x^2 --segments 20001", "limit of 20,000"),
            ("x^2 --segments 2 --interfaces 0.2 0.4", "at least 3"),
            ("log(x)", "unbounded near x = 0"),
            ("log(abs(x^2-0.5))", "unbounded near x = 0.7071"),
            ("tan(2*x)", "near x = 0.7853"),
            ("1e308*sin(9*x)", "overflow"),
            ("sqrt(x-0.5)", "must be finite"),
        ],
    )
    def test_a_refusal(self, command, flags, cause):
        assert cause in command("approximate", "--minimax", *flags.split()).message
