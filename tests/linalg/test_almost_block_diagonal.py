"""Almost block diagonal systems on both back ends, against a dense solve."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

from jax_dbn.matrices.almost_block_diagonal import factor
from jax_dbn.matrices.blocks import inverses
from jax_dbn.runtime.arrays import numpy_rules

SEGMENTS = 40
CAPACITY = 48


def dense(transfers, conditions, boundary_nodes, r, g):
    n, d, _ = transfers.shape
    matrix = np.eye((n + 1) * d, k=d)
    for i, transfer in enumerate(transfers):
        matrix[i * d : (i + 1) * d, i * d : (i + 1) * d] = -transfer
    for node, block in zip(boundary_nodes, conditions, strict=True):
        matrix[n * d :, node * d : (node + 1) * d] += block
    return np.linalg.solve(matrix, np.hstack([r.reshape(len(r), -1), g]).T).T.reshape(len(r), -1, d)


def solved(transfers, conditions, boundary_nodes, r, g):
    with numpy_rules():
        return factor(transfers, conditions, boundary_nodes, boundary_nodes[-1]).solve(r, g)


def solved_transposed(transfers, conditions, boundary_nodes, weights):
    with numpy_rules():
        factors = factor(transfers, conditions, boundary_nodes, boundary_nodes[-1])
        return factors.solve_transposed(weights)


@pytest.mark.parametrize(
    ("d", "boundary_nodes"), [(2, [0, SEGMENTS]), (5, [0, 31, 0, 7, SEGMENTS, SEGMENTS])]
)
def test_modes_that_grow_and_decay_by_hundreds_of_decades(d, boundary_nodes):
    random, boundary_nodes = np.random.default_rng(d), np.array(boundary_nodes)
    rates = np.diag(8.0 * (-1) ** np.arange(d))
    transfers = expm(rates + random.normal(size=(SEGMENTS, d, d)))
    conditions = random.normal(size=(boundary_nodes.size, d, d))
    r, g = random.normal(size=(2, SEGMENTS, d)), random.normal(size=(2, d))
    expected = dense(transfers, conditions, boundary_nodes, r, g)
    slack = 1e-9 * abs(expected).max()
    np.testing.assert_allclose(
        solved(transfers, conditions, boundary_nodes, r, g), expected, 0, slack
    )

    def check_transpose(run):
        weights = random.normal(size=expected.shape[1:])
        of_r, of_g = run(transfers, conditions, boundary_nodes, weights)
        found = (r * np.asarray(of_r)).sum(axis=(1, 2)) + g @ np.asarray(of_g)
        np.testing.assert_allclose(found, (expected * weights).sum(axis=(1, 2)), 0, 10 * slack)

    check_transpose(solved_transposed)

    transfers = np.concatenate([transfers, [np.eye(d)] * (CAPACITY - SEGMENTS)])
    r, expected = (
        np.pad(v, ((0, 0), (0, CAPACITY - SEGMENTS), (0, 0)), mode)
        for v, mode in ((r, "constant"), (expected, "edge"))
    )
    found = jax.jit(solved)(transfers, conditions, boundary_nodes, r, g)
    np.testing.assert_allclose(found, expected, 0, slack)
    check_transpose(jax.jit(solved_transposed))


@pytest.mark.parametrize("run", [solved, jax.jit(solved)])
def test_a_singular_system_gives_a_huge_solution(run):
    conditions = np.array([[[1.0, 0], [0, 0]], [[0, 0], [1, 0]]])
    arrays = np.array([np.eye(2)] * 4), conditions, np.array([0, 4])
    assert 1e12 < abs(run(*arrays, np.zeros((1, 4, 2)), np.array([[0.0, 1]]))).max() < np.inf


def test_small_inverses_pivot():
    matrices = np.random.default_rng(0).normal(size=(5, 8, 8)) * (1 - np.eye(8))
    with numpy_rules():
        np.testing.assert_allclose(
            jax.jit(inverses)(matrices) @ matrices, [np.eye(8)] * 5, 0, 1e-11
        )
