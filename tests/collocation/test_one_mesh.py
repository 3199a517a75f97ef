"""Each part of collocation on one mesh, alone and against its mathematics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Legendre

import jax_dbn as dbn
from jax_dbn.collocation.forms.choice import form_of
from jax_dbn.collocation.one_mesh.condensation import Condensation, ordering_for
from jax_dbn.collocation.one_mesh.conditioning import estimate_conditioning
from jax_dbn.collocation.one_mesh.damping import History, NewtonStep, damp
from jax_dbn.collocation.one_mesh.derivatives import (
    Solved,
    Tangents,
    with_implicit_derivatives,
)
from jax_dbn.collocation.one_mesh.equations import CollocationEquations
from jax_dbn.collocation.one_mesh.linearisation import linearise
from jax_dbn.collocation.one_mesh.local_error import local_errors
from jax_dbn.collocation.one_mesh.newton import NewtonSettings, newton
from jax_dbn.collocation.one_mesh.scheme import Scheme, gauss_scheme
from jax_dbn.collocation.one_mesh.unknowns import Unknowns, transferred
from jax_dbn.problems.request import Request
from jax_dbn.runtime.arrays import numpy_rules

ONES = np.ones(2)
X = np.linspace(1, 5, 2001)


@pytest.fixture(autouse=True)
def _as_in_a_solve():
    with numpy_rules():
        yield


def system_of(slope, conditions, domain, xp=np):
    problem = dbn.BoundaryValueProblem(slope, conditions, guess=[0, 0], domain=domain)
    return form_of(problem).pose(Request(), xp).system


def soliton(k=1.0, xp=np):
    """u'' = k² (u - 2u³), which sech(k x) solves."""
    return system_of(
        lambda x, y: [y[1], k * k * (y[0] - 2 * y[0] ** 3)],
        lambda a, b: [a[0] - 1 / xp.cosh(k), b[0] - 1 / xp.cosh(5 * k)],
        (1, 5),
        xp,
    )


def discretised(system, segments, scheme):
    """The equations on an even mesh, and unknowns of zero for them."""
    equations = CollocationEquations.on(
        system, scheme, np.linspace(*system.ends, segments + 1), ONES
    )
    return equations, Unknowns(np.zeros((2, segments + 1, scheme.degree)), np.zeros(0))


def solved(equations, unknowns):
    """To rounding, by plain Newton steps."""
    for _ in range(8):
        unknowns = unknowns.plus(linearise(equations, unknowns, ONES)[1])
    return unknowns


def radau_scheme(degree):
    points = (Legendre.basis(degree) - Legendre.basis(degree - 1)).roots()
    return Scheme(tuple((points + 1) / 2))


@pytest.mark.parametrize(
    ("scheme", "between_nodes", "at_nodes"), [(gauss_scheme(4), 5, 8), (radau_scheme(4), 5, 7)]
)
def test_the_order_of_convergence(scheme, between_nodes, at_nodes):
    errors = []
    for segments in 20, 40:
        equations, zero = discretised(soliton(), segments, scheme)
        u = equations.approximation(solved(equations, zero)).spline
        errors.append([abs(u(x)[:, 0] - 1 / np.cosh(x)).max() for x in (X, u.nodes)])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), [between_nodes, at_nodes], atol=0.3)


def test_a_finer_mesh_holds_the_same_function():
    equations, zero = discretised(soliton(), 3, gauss_scheme(6))
    coarse = equations.approximation(solved(equations, zero))
    nodes = np.union1d(equations.nodes, [1.001, 2, 4.5])
    fine = transferred(coarse, nodes, equations.scheme).on(nodes, equations.scheme)
    np.testing.assert_allclose(fine.spline(X), coarse.spline(X), atol=1e-14)


@pytest.mark.parametrize("m", [1, 2, 3, 6])
def test_condensation_against_a_dense_solve(m):
    random = np.random.default_rng(m)
    scheme = gauss_scheme(8)
    tables = scheme.tables(np)
    for _ in range(30):
        pattern = random.random((m, m)) < random.random()
        h_jacobian = 5 * random.normal(size=(1, m, m, 8)) * pattern.T[..., None]
        r = random.normal(size=(1, 2, m, 8))
        ordering = ordering_for(pattern)
        found = Condensation.of(h_jacobian, scheme, ordering).solve(r, scheme, ordering)
        # h y_i' - Σ_j h J_ij y_j at each point, for the coefficients of each component j.
        dense = np.einsum("ij,lp->ipjl", np.eye(m), tables.derivatives)
        dense -= np.einsum("jip,lp->ipjl", h_jacobian[0], tables.values)
        expected = np.linalg.solve(dense.reshape(8 * m, -1), r.reshape(2, -1).T).T
        np.testing.assert_allclose(found.reshape(2, -1), expected, 0, 1e-9 * abs(expected).max())


@pytest.mark.parametrize("m", [2, 3, 4])
def test_an_equation_of_higher_order_leaves_one_unknown(m):
    pattern = np.eye(m, k=1, dtype=bool)
    pattern[-1] = True
    shuffled = np.random.default_rng(m).permutation(m)
    assert ordering_for(pattern[np.ix_(shuffled, shuffled)]).substituted == m - 1


def test_a_step_cancels_the_linearised_residual():
    equations, start = discretised(soliton(), 5, gauss_scheme(8))
    start.coefficients[:, :-1] = np.random.default_rng(0).normal(size=(2, 5, 8)) / 10
    _, step = linearise(equations, start, np.array([1.0, 30.0]))
    ahead, here, behind = (equations.residual(start.plus(step, t)) for t in (1e-5, 0, -1e-5))
    for part in range(2):
        np.testing.assert_allclose((ahead[part] - behind[part]) / 2e-5, -here[part], atol=1e-6)


def test_newton_converges_quadratically():
    """With its simplified correction an iteration is cubic, so both are measured."""
    equations, zero = discretised(soliton(), 8, gauss_scheme(8))
    solution = solved(equations, zero)
    one_iteration = NewtonSettings(tol=0.0, most_steps=1, accurate_jacobian=np.True_)
    errors = []
    for size in 0.04, 0.02:
        start = solution.plus(solution, size)
        plain = start.plus(linearise(equations, start, ONES, np.True_)[1])
        corrected = newton(equations, start, ONES, one_iteration).unknowns
        errors.append([u.plus(solution, -1).norm(ONES) for u in (plain, corrected)])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), [2, 3], atol=0.15)


def damped(residual, derivative, u):
    """The trial that ends the damping of one step for a scalar equation, and its step."""

    def as_unknowns(number):
        return Unknowns(np.full((1, 1, 1), number), np.zeros(0))

    change = -residual(u) / derivative(u)
    step = NewtonStep(
        change=as_unknowns(change),
        size=np.float64(abs(change)),
        scales=np.ones(1),
        correction_after=lambda factor: as_unknowns(-residual(u + factor * change) / derivative(u)),
        is_negligible=np.False_,
    )
    trial, _ = damp(step, History.start(as_unknowns(u)))
    return trial, change


def test_near_a_root_the_full_step_is_taken():
    trial, _ = damped(np.arctan, lambda u: 1 / (1 + u * u), 0.5)
    assert trial.is_accepted
    assert trial.factor == 1


@pytest.mark.parametrize(
    ("residual", "derivative", "u"),
    [(np.arctan, lambda u: 1 / (1 + u * u), 30.0), (np.log, lambda u: 1 / u, 1e3)],
    ids=["it would overshoot", "it would leave the domain"],
)
def test_a_step_is_damped_until_the_correction_shrinks(residual, derivative, u):
    trial, change = damped(residual, derivative, u)
    assert trial.is_accepted
    assert abs(residual(u + trial.factor * change)) < abs(residual(u))


def test_damping_gives_up_where_no_step_helps():
    trial, _ = damped(lambda u: u * u + 1, lambda u: 2 * u, 1e-6)
    assert not trial.is_accepted


@pytest.mark.parametrize("degree", [4, 6, 8])
def test_local_errors_bound_the_true_ones_and_fall_with_the_degree(degree):
    exact = np.stack([1 / np.cosh(X), -np.tanh(X) / np.cosh(X)], axis=1)
    estimates = []
    for segments in 8, 16:
        equations, zero = discretised(soliton(), segments, gauss_scheme(degree))
        unknowns = solved(equations, zero)
        h_jacobian_sizes = linearise(equations, unknowns, ONES)[0].h_jacobian_sizes
        error = abs(equations.approximation(unknowns).spline(X) - exact).max()
        estimates.append(local_errors(equations, unknowns, ONES, h_jacobian_sizes, 0.0).max())
        assert estimates[-1] > error
    assert np.log2(estimates[0] / estimates[1]) > degree - 2


@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-8])
def test_the_condition_estimate_grows_toward_resonance(gap):
    """The solution of u'' + (1 + gap)² u = r on (0, π) is of the size r / gap."""
    system = system_of(
        lambda x, y: [y[1], -((1 + gap) ** 2) * y[0]], lambda a, b: [a[0], b[0]], (0, np.pi)
    )
    equations, zero = discretised(system, 8, gauss_scheme(8))
    linearisation, _ = linearise(equations, zero, ONES, np.True_)
    assert 0.1 < gap * estimate_conditioning(equations, linearisation, zero, ONES).normwise < 10


def test_the_tangent_of_an_eager_solution_against_differences():
    scheme = gauss_scheme(8)

    def by_numpy(k):
        equations, zero = discretised(soliton(k), 6, scheme)
        return equations.approximation(solved(equations, zero))

    solution = by_numpy(1.0)

    def values(k):
        known = jax.tree.map(jnp.asarray, solution)

        def rule(solved, moves, change):
            return Tangents(moves, scheme)(solved, change)

        return with_implicit_derivatives(Solved(soliton(k, jnp), known, ONES), rule).spline(X)

    differences = (by_numpy(1 + 1e-5).spline(X) - by_numpy(1 - 1e-5).spline(X)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacfwd(values))(1.0), differences, atol=1e-8)


def test_an_unknown_constant_leaves_separated_conditions_separated():
    problem = dbn.BoundaryValueProblem(
        lambda x, y, c: c * y, lambda a, b, c: [a[0] - c[0], b[0] + c[0]], guess=1, unknown=[1.0]
    )
    system = form_of(problem).pose(Request(), np).system
    equations = CollocationEquations.on(system, gauss_scheme(4), np.linspace(0, 1, 3), np.ones(1))
    unknowns = Unknowns(np.ones((1, 3, 4)), np.ones(1))
    _, (left, right) = equations.boundary_residual_and_jacobian(unknowns, ONES)
    np.testing.assert_allclose([left, right], [[[1, -1], [0, 0]], [[0, 0], [1, 1]]], atol=1e-6)
