"""Substitution within a segment, against a dense solve of its equations."""

import numpy as np
import pytest

from jax_dbn.collocation.curve import scheme
from jax_dbn.collocation.elimination import Eliminated, order_for


@pytest.mark.parametrize("m", [1, 2, 3, 6])
def test_any_pattern(m):
    random, tables = np.random.default_rng(m), scheme(8, np)
    for _ in range(30):
        pattern = random.random((m, m)) < random.random()
        gains = 5 * random.normal(size=(3, m, m, 8)) * pattern.T[..., None]
        loads, order = random.normal(size=(3, 2, m, 8)), order_for(pattern)
        found = Eliminated.of(gains, order).solve(loads, order)
        pulled = np.einsum("njip,nsjp->nsip", gains, found @ tables.values)
        slack = 1e-9 * abs(found).max()
        np.testing.assert_allclose(found @ tables.slopes - pulled, loads, 0, slack)


@pytest.mark.parametrize("m", [2, 3, 4])
def test_an_equation_of_higher_order_leaves_one_unknown(m):
    pattern = np.eye(m, k=1, dtype=bool)
    pattern[-1] = True
    shuffled = np.random.default_rng(m).permutation(m)
    assert order_for(pattern[np.ix_(shuffled, shuffled)]).substituted == m - 1
