"""The paper's experiments: its printed values, and the best that are known."""

import itertools

import jax
import numpy as np
import optax
import pytest
from helpers import slow

import jax_dbn as dbn
from jax_dbn import gallery
from jax_dbn.studies.norms import seminorm_error

SQRT, EXPONENTIAL = gallery.sqrt(), gallery.exponential(dbn.Penalty(0))
LAYERS = {nu: gallery.layers(nu, dbn.Penalty(0)) for nu in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)}
# The case, segments, steps, and the figures on a uniform mesh, in the paper and at best.
ROWS = [
    (SQRT, 15, 1000, 5.64e-5, 1.20e-7, 8.61e-8),
    (SQRT, 24, 80, 2.20e-5, 4.16e-7, 1.300e-8),
    (SQRT, 48, 80, None, 1.07e-7, 8.05e-10),
    (EXPONENTIAL, 22, 500, 0.228, 0.092, 0.0787),
    (EXPONENTIAL, 24, 80, None, 0.076, 0.0729),
    (EXPONENTIAL, 48, 80, 0.106, 0.056, 0.0371),
    (EXPONENTIAL, 54, 500, None, 0.0424, 0.0330),
    (EXPONENTIAL, 1000, None, None, None, 0.001817),
    (LAYERS[1e-4], 20, 200, 0.935, 0.130, 0.113),
    # The paper prints 0.0672 here, which is under the best known.
    (LAYERS[1e-2], 32, 500, 0.163, None, 0.0689),
    (LAYERS[1e-3], 32, 500, 0.553, 0.0808, 0.0694),
    (LAYERS[1e-4], 32, 500, 0.889, 0.0765, 0.0691),
    (LAYERS[1e-5], 32, 500, 0.969, 0.0858, 0.0714),
    (LAYERS[1e-6], 32, 500, 0.990, 0.0892, 0.0715),
    (LAYERS[1e-4], 1000, None, None, None, 0.002263),
]


def sized(usual, case, n, *rest):
    """Each problem compiles anew at each size, so only the `usual` ones at 24 or 32 always run."""
    row = case, n, *rest
    return row if n in (24, 32) and any(case is other for other in usual) else slow(*row)


def figure(case, u):
    return float(u.energy) if case is SQRT else seminorm_error(u.network, case.exact)


@pytest.mark.parametrize(
    ("case", "n", "steps", "uniform", "paper"),
    [sized([SQRT, EXPONENTIAL], *row[:5]) for row in ROWS if row[2]],
)
def test_dbn(case, n, steps, uniform, paper):
    if uniform:
        assert figure(
            case, dbn.solve(case.problem, n, solver=dbn.DBN(), max_steps=0)
        ) == pytest.approx(uniform, rel=4e-3)
    if paper:
        assert figure(case, dbn.solve(case.problem, n, solver=dbn.DBN(), max_steps=steps)) <= paper


@pytest.mark.parametrize(
    ("case", "n", "best"),
    [sized([EXPONENTIAL, *LAYERS.values()], row[0], row[1], row[5]) for row in ROWS],
)
def test_default_solver(case, n, best):
    assert figure(case, dbn.solve(case.problem, n)) <= (1.08 if case is SQRT else 1.04) * best


@pytest.mark.everywhere
def test_adbn_on_the_exponential_problem():
    u = dbn.solve(EXPONENTIAL.problem, 18, solver=dbn.AdBN(0.12))
    sizes, estimators = u.stats["segments"], u.stats["estimator"]
    assert figure(EXPONENTIAL, u) * sizes[-1] <= 1.87
    assert sizes[0] == 18
    assert sizes[-1] == u.breakpoints.size + 1
    assert np.all(np.diff(sizes) > 0)
    assert estimators[-1] <= 0.12 < estimators[-2]
    assert np.all(np.diff(u.stats["energy"]) < 0)


@pytest.mark.parametrize("stages", [3, slow(7)])
def test_adbn_is_well_ahead_of_afem_on_layers(stages):
    case = LAYERS[1e-4]
    moving, fixed = (
        list(itertools.islice(solver.refinements(case.problem, 12), stages))
        for solver in (dbn.AdBN(1e-6), dbn.AFEM(1e-6))
    )
    assert moving[-1].network.segments >= 16
    for u in moving:
        assert u.network.segments < 16 or figure(case, u) * u.network.segments <= 2.5
    assert all(figure(case, u) * u.network.segments > 4 for u in fixed[:6])
    assert np.isin(fixed[0].breakpoints, fixed[-1].breakpoints).all()


def test_refinement_compiles_once_and_stops_at_its_limit():
    traces = []

    def target(x):
        traces.append(x)
        return jax.numpy.sqrt(x)

    problem = dbn.LeastSquares(target)
    u = dbn.solve(problem, 3, solver=dbn.AdBN(2e-4))
    assert len(u.stats["segments"]) > 3
    assert len(traces) == 1
    assert np.sqrt(2 * u.energy / 0.5) == pytest.approx(u.stats["estimator"][-1], rel=1e-3)
    with pytest.raises(dbn.SolveError, match="limit of 40 segments"):
        dbn.solve(problem, 3, solver=dbn.AdBN(1e-9, max_segments=40))


@pytest.mark.parametrize(
    ("case", "early", "late"), [(EXPONENTIAL, 0.187, 0.121), slow(SQRT, 8.1e-6, 1.9e-7)]
)
def test_lbfgs_is_a_fair_baseline(case, early, late):
    solver = dbn.Optax(optax.lbfgs())
    start, after_80, after_2000 = (
        figure(case, dbn.solve(case.problem, 24, solver=solver, max_steps=k)) for k in (0, 80, 2000)
    )
    assert start == pytest.approx(
        figure(case, dbn.solve(case.problem, 24, solver=dbn.DBN(), max_steps=0)), rel=1e-9
    )
    # Rounding steers L-BFGS, so its figures scatter. J goes as the square of an error.
    scatter = 1.2 ** (2 if case is SQRT else 1)
    assert after_80 < scatter * early
    assert after_2000 < scatter * late


def test_adam_keeps_exact_ends_and_a_wild_optimiser_is_reported():
    problem = dbn.DiffusionReaction(1e-2, 1.0, 1.0, left=0.5, right=-0.25)
    solver = dbn.Optax(optax.adam(1e-3))
    start, end = (dbn.solve(problem, 8, solver=solver, max_steps=k) for k in (0, 300))
    assert end.energy < start.energy
    assert np.all(np.diff(end.network.nodes) > 0)
    np.testing.assert_allclose(end(np.array([0.0, 1.0])), [0.5, -0.25], atol=1e-14)
    with pytest.raises(dbn.SolveError, match="diverged"):
        dbn.solve(problem, 8, solver=dbn.Optax(optax.sgd(1e4)))
