"""`adapt=False` for general problems."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LAYOUTS, sharded_sweep, slow_among

import jax_dbn as dbn
from jax_dbn.collocation.forms.choice import form_of
from jax_dbn.problems.request import Request
from jax_dbn.runtime.arrays import numpy_rules
from jax_dbn.runtime.pointwise import known_pattern

X = np.linspace(0, 1, 2001)
FIN = "u'' = k^2*u; u'(0) = 0; u(1) = 1"
SOURCE = "-u'' = exp(-((x - a)/w)^2)/w; u(0) = 0; u(1) = 0"


def fin(k):
    return dbn.Equations(FIN, {"k": k})


def fin_as_functions(k):
    return dbn.BoundaryValueProblem(
        lambda x, y: [y[1], k * k * y[0]], lambda a, b: [a[1], b[0] - 1], guess=[1, 0]
    )


def bratu(k):
    return dbn.Equations("u'' + k*exp(u) = 0; u(0) = 0; u(1) = 0", {"k": k})


def on_mesh(problem, init, **options):
    return dbn.solve(problem, init=init, adapt=False, **options)


@pytest.mark.parametrize("k", [3.0, 3.3, 8.0, 20.0, 60.0, 300.0])
def test_the_estimate_bounds_the_error_and_decides_success(k):
    start = dbn.solve(fin(3.0), tol=1e-8)
    s = on_mesh(fin(k), start, tol=1e-8, throw=False)
    np.testing.assert_array_equal(s.breakpoints, start.breakpoints)
    error = abs(s.derivative(X) / (k * np.tanh(k)) - np.sinh(k * X) / np.sinh(k)).max()
    assert error <= s.error_estimate <= 300 * max(error, 1e-15)
    assert s.success == (k < 30)


@pytest.mark.parametrize("power", [0.1, 0.5, 1.5])
def test_the_estimate_holds_at_a_singularity_that_has_appeared(power):
    def root(a):
        return dbn.Equations("u' = a*x^(a - 1); u(0) = 0", {"a": a}, domain=(0, 1))

    s = on_mesh(root(power), dbn.solve(root(2.0)), throw=False)
    assert s.error_estimate > abs(s(X) - X**power).max()


def test_a_mesh_that_no_longer_will_do():
    start = dbn.solve(fin(3.0))
    with pytest.raises(dbn.SolveError, match="Solve again with adaptation"):
        on_mesh(fin(60.0), start)
    assert on_mesh(fin(60.0), start, tol=np.inf).success

    def flux(k):
        s = on_mesh(fin(k), start, throw=False)
        return s["u'(1)"], s

    (value, s), slope = jax.value_and_grad(flux, has_aux=True)(60.0)
    assert s.result is dbn.Result.mesh_too_coarse
    assert 1e-6 < s.error_estimate < 1
    assert value == pytest.approx(60, rel=1e-3)
    assert slope == pytest.approx((flux(60.001)[0] - flux(59.999)[0]) / 0.002, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "before", "after", "query", "expected"),
    [
        ("u'' = u; u(0) = 0; u(k) = 1", 1.0, 2.0, "u'(0)", 1 / np.sinh(2)),
        ("u'' = 0; u(0) = 0; u(k) = 1; v' = u; v(1) = 0", 0.3, 0.6, "u(1)", 1 / 0.6),
        ("-u'' = (x > k); u(0) = 0; u(1) = 0", 0.3, 0.8, "u'(0)", 0.02),
        ("-u'' = delta(x - k); u(0) = 0; u(1) = 0", 0.3, 0.8, "u'(0)", 0.2),
        ("u' = abs(x - k); u(0) = 0; v' = 0; v(1) = 0", 0.3, 0.6, "u(1)", 0.26),
        ("u'' = k^2*u; u(0) = 1; u(inf) = 0", 1.0, 1.3, "u'(0)", -1.3),
        ("u'' = 2*u/x^2; u(1) = k; u(inf) = 0", 1.0, 3.0, "u'(1)", -3),
        ("u' = 1j*k*u; u(0) = 1; v' = 0; v(1) = 0", 1.0, 2.0, "u(1)", np.exp(2j)),
        ("(x^2*u')' = k*x^2; u'(0) = 0; u(1) = 0", 0.0, 6.0, "u(0)", -1),
    ],
)
def test_the_mesh_follows_the_points_of_the_problem(text, before, after, query, expected):
    start = dbn.solve(dbn.Equations(text, {"k": before}))
    s = on_mesh(dbn.Equations(text, {"k": after}), start)
    assert s[query] == pytest.approx(expected, rel=3e-6)
    assert jax.tree.map(np.shape, s) == jax.tree.map(np.shape, start)


@pytest.mark.parametrize("tol", [1e-4, 3e-5, 1e-6, 1e-8])
def test_a_slow_decay_passes_on_its_own_mesh(tol):
    problem = dbn.Equations("u'' = 2*u/x^2; u(1) = 1; u(inf) = 0")
    s = on_mesh(problem, dbn.solve(problem, tol=tol), tol=tol)
    assert s(100.0) == pytest.approx(0.01, abs=tol)


def test_a_free_boundary():
    def obstacle(k):
        return dbn.Equations("u'' = k; u(0) = 1; u(s) = 0; u'(s) = 0", {"k": k}, unknown={"s": 1})

    assert on_mesh(obstacle(8.0), dbn.solve(obstacle(1.0)))["s"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "before", "after", "result"),
    [
        (SOURCE, {"a": 0.2, "w": 3e-4}, {"a": 0.713, "w": 3e-4}, "mesh_too_coarse"),
        ("u'' = k^2*u; u(0) = 1; u(inf) = 0", {"k": 1}, {"k": 0.1}, "mesh_too_coarse"),
        (
            "u'' = u - exp(-(x - a)^2); u(0) = 1; u(inf) = 0",
            {"a": 1},
            {"a": 300},
            "mesh_too_coarse",
        ),
        ("u'' = -k*u; u(0) = 0; u(pi) = 0", {"k": 0.5}, {"k": 1}, "not_unique"),
        ("u'' + k*exp(u) = 0; u(0) = 0; u(1) = 0", {"k": 1}, {"k": 4}, "not_converged_on_mesh"),
        ("u' = u; u(a) = 1; v' = 0; v(0) = v(1)/2", {"a": 0}, {"a": 0.3}, "point_off_mesh"),
        ("(x*u')' = x; u'(0) = a; u(1) = 0", {"a": 0}, {"a": 1}, "condition_not_met"),
    ],
)
def test_what_the_mesh_cannot_show_is_a_failure(text, before, after, result):
    start = dbn.solve(dbn.Equations(text, before))
    assert on_mesh(dbn.Equations(text, before), start).success
    assert on_mesh(dbn.Equations(text, after), start, throw=False).result.name == result


def test_a_text_keeps_one_unknown_a_point_under_jax():
    with numpy_rules():
        system = form_of(bratu(1.0)).pose(Request(), jnp).system
    assert known_pattern(system.rhs, 2).tolist() == [[False, True], [True, False]]


def test_an_init_that_will_not_do_is_named():
    text, functions = dbn.solve(fin(1.0)), dbn.solve(fin_as_functions(1.0))
    energy = dbn.solve(dbn.DiffusionReaction(f=2.0), segments=4)
    with pytest.raises(ValueError, match="none was given"):
        dbn.solve(fin(1.0), adapt=False)
    with pytest.raises(TypeError, match="must be an earlier solution"):
        on_mesh(fin_as_functions(1.0), lambda x: [x, 1])
    for problem, init in [
        (fin(1.0), functions),
        (fin(1.0), energy),
        (fin_as_functions(1.0), text),
        (dbn.DiffusionReaction(), text),
    ]:
        with pytest.raises(TypeError, match="same kind of problem"):
            on_mesh(problem, init)
    with pytest.raises(ValueError, match="same unknown functions"):
        on_mesh(dbn.Equations("v' = v; v(0) = 1", domain=(0, 1)), text)
    with pytest.raises(ValueError, match="degree is that of init"):
        on_mesh(fin(1.0), text, degree=4)
    with pytest.raises(ValueError, match="positive and finite"):
        dbn.solve(fin(1.0), tol=np.inf)


@pytest.mark.everywhere
def test_a_batch_in_groups_with_bad_members():
    start = dbn.solve(bratu(1.0), tol=1e-8)
    k = np.linspace(0.5, 3, 301)
    k[[7, 200]] = np.nan, 4.0

    def middle(k):
        s = on_mesh(bratu(k), start, throw=False)
        return s["u(0.5)"], s.success

    (values, success), slopes = jax.jit(jax.vmap(jax.value_and_grad(middle, has_aux=True)))(k)
    assert np.flatnonzero(~success).tolist() == [7, 200]
    assert slopes[200] == 0
    for index in 0, 8, 199, 300:
        below, at, above = (
            dbn.solve(bratu(k[index] + h), tol=1e-11)(0.5) for h in (-1e-5, 0, 1e-5)
        )
        assert values[index] == pytest.approx(at, rel=1e-9)
        assert slopes[index] == pytest.approx((above - below) / 2e-5, rel=1e-7)


def test_a_scan_carries_it_with_a_model_and_a_moving_end():
    class Constant(eqx.Module):
        value: jax.Array

        def __call__(self, x):
            return self.value

    def problem(k, end):
        return dbn.Equations("u'' = k(x)^2*u; u'(0) = 0; u(L) = 1", {"k": Constant(k), "L": end})

    def step(earlier, own):
        s = on_mesh(problem(*own), earlier)
        return s, s["u'(L)"]

    def total(k, ends):
        return jax.lax.scan(step, start, (k, ends))[1].sum()

    start = dbn.solve(problem(jnp.array(2.0), 1.0))
    arguments = np.linspace(2, 4, 3), np.linspace(1, 0.5, 3)
    found = jax.value_and_grad(total, (0, 1))(*arguments)
    expected = jax.value_and_grad(lambda k, end: (k * jnp.tanh(k * end)).sum(), (0, 1))(*arguments)
    np.testing.assert_allclose(
        np.hstack(jax.tree.leaves(found)), np.hstack(jax.tree.leaves(expected)), 1e-8
    )


def test_a_padded_init_keeps_its_shapes():
    start, _ = jax.jvp(lambda k: dbn.solve(fin_as_functions(k)), (3.0,), (1.0,))

    def flux(k, init):
        s = on_mesh(fin_as_functions(k), init)
        assert jax.tree.map(np.shape, s) == jax.tree.map(np.shape, start)
        return s(1.0)[1]

    assert flux(4.0, start) == pytest.approx(4 * np.tanh(4))
    assert jax.jit(flux)(4.0, start) == pytest.approx(4 * np.tanh(4))


@pytest.mark.slow
def test_second_order_on_an_infinite_domain_in_float32():
    def decay(k):
        return dbn.Equations("u'' = k*u; u(0) = 1; u(inf) = 0", {"k": k})

    start = dbn.solve(decay(1.0), tol=1e-4)
    with jax.enable_x64(False):
        curvature = jax.jit(jax.hessian(lambda k: on_mesh(decay(k), start)["u'(0)"]))(1.21)
    assert curvature == pytest.approx(1 / (4 * 1.1**3), rel=1e-3)


@pytest.mark.parametrize("layout", slow_among(LAYOUTS, "explicit", "by hand"))
def test_a_sharded_batch_needs_no_communication(layout):
    start = dbn.solve(fin_as_functions(8.0))
    found, expected = sharded_sweep(layout, lambda k: on_mesh(fin_as_functions(k), start)(1.0)[1])
    np.testing.assert_allclose(found, expected, rtol=1e-6)
