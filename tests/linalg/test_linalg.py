import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jax_dbn import linalg
from jax_dbn.matrices.thomas import solve_chain
from jax_dbn.runtime.sorting import among_largest

pytestmark = pytest.mark.everywhere

RANDOM = np.random.default_rng(1)
N = 12
NODES = np.concatenate([[-0.5], np.sort(RANDOM.uniform(-0.5, 1.5, N - 1)), [1.5]])
RHS = RANDOM.normal(size=N)


def weight(x):
    return 2 + x * x


def precise(nodes, power):
    """The stiffness (0) or mass (1) matrix with the weight above, to 50 digits."""
    b = [mpmath.mpf(node) for node in nodes]

    def entry(i, j):
        return mpmath.quad(
            lambda x: weight(x) * ((x - b[i]) * (x - b[j])) ** power,
            [b[max(i, j)], b[-1]],
            method="gauss-legendre",
        )

    return mpmath.matrix([[entry(i, j) for j in range(len(b) - 1)] for i in range(len(b) - 1)])


def floats(matrix):
    return np.array(matrix.tolist(), float).squeeze()


@pytest.fixture(autouse=True)
def fifty_digits():
    with mpmath.workdps(50):
        yield


@pytest.mark.parametrize("shift", [3.0, 0.3])
def test_scalar_sweep(shift):
    matrix = linalg.Tridiagonal(
        jnp.asarray(shift + RANDOM.uniform(size=N)), jnp.asarray(RANDOM.uniform(0.8, 1, N - 1))
    )
    sweep = linalg.solve_tridiagonal(matrix.diagonal, matrix.off_diagonal, RHS)
    np.testing.assert_allclose(sweep.solution, np.linalg.solve(matrix.dense(), RHS), rtol=1e-9)
    assert sweep.definite == (np.linalg.eigvalsh(matrix.dense())[0] > 0) == (shift == 3)


@pytest.mark.parametrize("shift", [8.0, 0.5])
def test_block_sweep(shift):
    diagonal = RANDOM.normal(size=(N, 2, 2))
    upper = RANDOM.normal(size=(N - 1, 2, 2))
    rhs = RANDOM.normal(size=(N, 2))
    diagonal = (diagonal + diagonal.swapaxes(1, 2)) / 2 + shift * np.eye(2)
    dense = np.zeros((N, 2, N, 2))
    dense[range(N), :, range(N)] = diagonal
    dense[range(N - 1), :, range(1, N)] = upper
    dense[range(1, N), :, range(N - 1)] = upper.swapaxes(1, 2)
    dense = dense.reshape(2 * N, 2 * N)
    sweep = linalg.solve_block_tridiagonal(*map(jnp.asarray, (diagonal, upper, rhs)))
    np.testing.assert_allclose(
        sweep.solution.ravel(), np.linalg.solve(dense, rhs.ravel()), rtol=1e-8
    )
    assert sweep.definite == (np.linalg.eigvalsh(dense)[0] > 0) == (shift == 8)


def test_chain_keeps_its_digits_under_any_contrast():
    conductances = 10 ** RANDOM.uniform(-10, 10, N)
    sweep = solve_chain(
        jnp.asarray(conductances),
        jnp.zeros(N + 1),
        jnp.zeros(N + 1),
        left=jnp.array(0.0),
        right=jnp.array(1.0),
    )
    np.testing.assert_allclose(
        sweep.solution[1:], np.cumsum(1 / conductances) / np.sum(1 / conductances), rtol=1e-13
    )


def test_semiseparable_inverse():
    alpha, beta = RANDOM.normal(size=(2, N))
    dense = np.array([[alpha[min(i, j)] * beta[max(i, j)] for j in range(N)] for i in range(N)])
    np.testing.assert_allclose(linalg.semiseparable_matrix(alpha, beta), dense)
    np.testing.assert_allclose(
        linalg.semiseparable_inverse(alpha, beta).dense() @ dense, np.eye(N), atol=1e-9
    )
    with pytest.raises(ValueError, match="singular"):
        linalg.semiseparable_inverse([1, 2], [2, 4])


def test_dense_matrices_and_the_stiffness_inverse():
    stiffness = precise(NODES, 0)
    np.testing.assert_allclose(
        linalg.stiffness_matrix(NODES, weight), floats(stiffness), rtol=1e-13
    )
    np.testing.assert_allclose(
        linalg.mass_matrix(NODES, weight), floats(precise(NODES, 1)), rtol=1e-11
    )
    np.testing.assert_allclose(
        linalg.stiffness_inverse(NODES, weight).dense(),
        floats(stiffness**-1),
        rtol=1e-13,
        atol=1e-30,
    )


@pytest.mark.parametrize(("factorisation", "accuracy"), [("geometric", 1e-12), ("algebraic", 1e-6)])
def test_mass_inverse(factorisation, accuracy):
    found = linalg.solve_mass(NODES, RHS, weight, factorisation=factorisation)
    exact = floats(mpmath.lu_solve(precise(NODES, 1), RHS.tolist()))
    assert np.linalg.norm(found - exact) < accuracy * np.linalg.norm(exact)


def test_only_the_geometric_factorisation_survives_grading():
    nodes = np.append(0, np.geomspace(1e-8, 1, N))
    exact = floats(mpmath.lu_solve(precise(nodes, 1), RHS.tolist()))
    errors = [
        np.linalg.norm(linalg.solve_mass(nodes, RHS, weight, factorisation=kind) - exact)
        / np.linalg.norm(exact)
        for kind in ("geometric", "algebraic")
    ]
    assert errors[0] < 1e-12
    assert not errors[1] < 1e-3


@pytest.mark.parametrize("gamma", [0.0, 1e4])
def test_the_linear_system(gamma):
    ends = mpmath.matrix([mpmath.mpf(NODES[-1]) - node for node in NODES[:-1]])
    exact = mpmath.lu_solve(
        precise(NODES, 0) + precise(NODES, 1) + gamma * ends * ends.T, RHS.tolist()
    )
    np.testing.assert_allclose(
        linalg.solve_stiffness_plus_mass(NODES, RHS, weight, weight, gamma=gamma),
        floats(exact),
        rtol=1e-9,
    )


def test_sherman_morrison():
    diagonal, u, v = RANDOM.uniform(1, 2, (3, N))
    found = linalg.sherman_morrison(lambda b: b / diagonal, u, v, RHS)
    np.testing.assert_allclose(found, np.linalg.solve(np.diag(diagonal) + np.outer(u, v), RHS))


@pytest.mark.parametrize("size", [50, 5000])
@pytest.mark.parametrize("count", [0, 1, 7, 40])
def test_the_largest_scores(size, count):
    scores = np.random.default_rng(0).integers(-1, size // 2, size) * 1e-200
    chosen = np.flatnonzero(among_largest(jnp.asarray(scores), jnp.asarray(count)))
    assert chosen.tolist() == sorted(np.argsort(-scores, kind="stable")[:count])
