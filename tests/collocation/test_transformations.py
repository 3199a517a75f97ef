"""General problems under jit, vmap, grad and sharding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LAYOUTS, sharded_sweep, slow_among

import jax_dbn as dbn

Problem = dbn.BoundaryValueProblem


def fin(k, **options):
    stated = Problem(lambda x, y: [y[1], k * k * y[0]], lambda a, b: [a[1], b[0] - 1], guess=[0, 0])
    return dbn.solve(stated, **options)


@pytest.mark.everywhere
@pytest.mark.parametrize("transform", [jax.jacrev, jax.jacfwd])
def test_derivatives_reach_all_that_a_problem_holds(transform):
    """u' = c + k u beyond the jump and c before it, from 0, with u given at a point."""

    def solved(p):
        k, low, high, jump, point, height = p
        stated = Problem(
            lambda x, y, c: c + jnp.where(x > jump, k, 0) * y,
            lambda left, inner, right, c: [left[0], inner[0] - height],
            guess=[0],
            domain=(low, high),
            unknown=[1],
            points=[point],
            interfaces=[jump],
        )
        s = dbn.solve(stated, tol=1e-10, max_segments=32)
        return jnp.stack(
            [s.unknown[0], s(high)[0], s(0.9)[0], s.integrate(lambda x, y: y[0] * 0 + 1)]
        )

    def exact(p):
        k, low, high, jump, point, height = p

        def shape(x):
            return (jump - low + 1 / k) * jnp.exp(k * (x - jump)) - 1 / k

        c = height / shape(point)
        return jnp.stack([c, c * shape(high), c * shape(0.9), high - low])

    p = np.array([2.0, -0.2, 1.3, 0.4, 0.8, 5.0])
    np.testing.assert_allclose(jax.jit(transform(solved))(p), transform(exact)(p), 1e-8, 1e-9)


def test_second_order_in_a_batch():
    def flux(k):
        # u = 2 / (k (x + 1))
        stated = Problem(
            lambda x, y: [y[1], k * k * y[0] ** 3 / 2],
            lambda a, b: [a[0] - 2 / k, b[0] - 1 / k],
            guess=[1, 0],
        )
        return dbn.solve(stated, tol=1e-9, max_segments=32)(0.0)[1]

    k = np.array([0.5, 3.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(jax.grad(flux))))(k), -4 / k**3, 1e-8)


@pytest.mark.slow
def test_the_gradient_through_a_thin_layer_of_a_shuffled_system():
    """A beam on a stiff foundation, w'''' + 4 k⁴ w = 0, with its components in reverse."""

    def moment(k):
        stated = Problem(
            lambda x, y: [-4 * k**4 * y[3], y[0], y[1], y[2]],
            lambda a, b: [a[3] - 1, a[2], b[3], b[2]],
            guess=np.zeros(4),
        )
        return dbn.solve(stated, tol=1e-9, max_segments=128)(0.0)[1]

    found = jax.jit(jax.vmap(jax.value_and_grad(moment)))(k := np.array([40.0, 1e6]))
    np.testing.assert_allclose(found, [-2 * k**2, -4 * k], 1e-8)


def test_a_bad_member_is_flagged_and_spoils_no_other():
    def total(shared, k):
        s = jax.vmap(
            lambda k: fin(
                jnp.where(k > 0, shared * k, jnp.nan), tol=1e-9, max_segments=20, throw=False
            )
        )(k)
        fluxes = jax.vmap(lambda s: s(1.0)[1])(s)
        return jnp.sum(jnp.where(s.success, fluxes, 0)), s

    gradient, s = jax.jit(jax.grad(total, has_aux=True))(1.0, np.array([2.0, -1.0, 1e6]))
    assert [dbn.Result(code).name for code in s.result.tolist()] == [
        "successful",
        "slope_not_finite",
        "size_limit",
    ]
    assert gradient == pytest.approx(2 * np.tanh(2) + 4 / np.cosh(2) ** 2)


def test_what_cannot_be_raised_is_nan_and_eager_grad_raises():
    def bratu(k):
        stated = Problem(
            lambda x, y: [y[1], -k * jnp.exp(y[0])], lambda a, b: [a[0], b[0]], guess=[0, 0]
        )
        return dbn.solve(stated, max_segments=32)(0.5)[0]

    values = jax.vmap(bratu)(np.array([1.0, 4.0]))
    assert values[0] == pytest.approx(0.1405392144)
    assert np.isnan(values[1])
    with pytest.raises(dbn.SolveError, match="no solution"):
        jax.jvp(bratu, (4.0,), (1.0,))


def test_resonance_is_flagged_under_jit():
    @jax.jit
    def result(k, right, first):
        stated = Problem(
            lambda x, y: [y[1], -k * y[0]],
            lambda a, b: [
                a[0] * first + a[1] * (1 - first),
                b[0] * first + b[1] * (1 - first) - right,
            ],
            guess=[0, 0],
            domain=(0, np.pi),
        )
        return dbn.solve(stated, max_segments=64, throw=False).result

    found = [
        dbn.Result(int(result(*v))).name
        for v in ((1.0, 1.0, 1.0), (1.0, 0.0, 1.0), (0.0, 0.0, 0.0), (2.0, 1.0, 1.0))
    ]
    assert found == ["no_solution", "not_unique", "not_unique", "successful"]


def test_a_fixed_count_and_a_warm_start_in_a_scan():
    def step(earlier, k):
        s = fin(k, segments=6, init=earlier, max_segments=48)
        return s, s(1.0)[1]

    k = np.linspace(5, 20, 4)
    last, fluxes = jax.lax.scan(step, fin(5.0, segments=6), k)
    np.testing.assert_allclose(fluxes, k * np.tanh(k), 1e-7)
    assert last.breakpoints.shape == (5,)
    assert np.all(np.diff(last.network.nodes) > 0)


def test_complex_values_and_a_guess_as_a_function_in_float32():
    def end(k):
        stated = Problem(
            lambda x, y: jax.lax.complex(0 * k, k) * y,
            lambda a, b: a - 1,
            guess=lambda x: jnp.exp(x.astype(complex)),
        )
        return dbn.solve(stated, max_segments=32)(1.0)[0].imag

    with jax.enable_x64(False):
        value, slope = jax.jit(jax.value_and_grad(end))(3.0)
    assert value.dtype == np.float32
    np.testing.assert_allclose([value, slope], [np.sin(3), np.cos(3)], atol=1e-4)


def test_a_text_is_traced_in_both_precisions_in_one_process():
    def asked(k):
        s = dbn.solve(dbn.Equations("u'' = k*u*(1 + (u > 2)); u(0) = 1; u(inf) = 0", {"k": k}))
        return s["integral(u*(u > 0.5)) + (u^2)(inf)"]

    with jax.enable_x64(False):
        single = jax.jit(asked).lower(1.0)
    double = jax.jit(asked).lower(1.0)
    assert [single.out_info.dtype, double.out_info.dtype] == [np.float32, np.float64]


def test_python_that_jax_cannot_trace_is_named():
    stated = Problem(lambda x, y: np.exp(y), lambda a, b: a, guess=[0])
    with pytest.raises(TypeError, match="cannot trace slope"):
        jax.jit(lambda: dbn.solve(stated))()


@pytest.mark.parametrize("layout", slow_among(LAYOUTS, "automatic", "by hand"))
def test_a_sharded_batch_needs_no_communication(layout):
    found, expected = sharded_sweep(layout, lambda k: fin(k, max_segments=32)(1.0)[1])
    np.testing.assert_allclose(found, expected, rtol=1e-6)
