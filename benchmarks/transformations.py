"""The cost of gradients, batches and warm starts, and the accuracy of frozen breakpoints."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from measuring import duration, report, table, times, warm

import jax_dbn as dbn

SEGMENTS, BATCH, STEPS = 32, 1024, 200
SENSORS = np.linspace(0.05, 0.95, 19)


def fin(k: jax.Array) -> dbn.DiffusionReaction:
    return dbn.DiffusionReaction(r=k**2, left=dbn.Neumann(0), right=1.0)


def layered(logarithms: jax.Array, x: jax.Array) -> jax.Array:
    first, middle, last = logarithms
    return jnp.exp(jnp.where(x < 0.3, first, jnp.where(x < 0.7, middle, last)))


def wall_of(a: Callable, interfaces: list[float]) -> dbn.DiffusionReaction:
    """The inverse problem of docs/transformations.md."""
    return dbn.DiffusionReaction(
        a, r=10.0, left=1.0, right=dbn.Neumann(0), interfaces=interfaces, resolution=16
    )


def wall(logarithms: jax.Array) -> dbn.DiffusionReaction:
    return wall_of(Partial(layered, logarithms), [0.3, 0.7])


def sequence(make: Callable, warm_start: bool, path: jax.Array) -> jax.Array:
    """The solves of a training loop, whose problem changes a little at each step."""

    def step(earlier: dbn.Spline, t: jax.Array) -> tuple[dbn.Spline, jax.Array]:
        u = dbn.solve(make(t), SEGMENTS, init=earlier if warm_start else None)
        return u.network, u(SENSORS)

    flat = dbn.ShallowReLU(np.linspace(0, 1, SEGMENTS + 1), np.zeros(SEGMENTS + 1))
    return jax.lax.scan(step, flat, path)[1]


def misfit(problem: dbn.DiffusionReaction) -> jax.Array:
    return jnp.sum(dbn.solve(problem, SEGMENTS)(SENSORS) ** 2)


def costs() -> str:
    rows = []

    def compare(name: str, *calls: Callable, solves: tuple[int, int] = (1, 1)) -> None:
        one, other = np.divide(warm(*calls), solves)
        rows.append((name, duration(one), duration(other), times(other / one)))

    k, logarithms = jnp.array(10.0), jnp.log(jnp.array([2.0, 0.5, 1.0]))
    for name, make, point in (("fin", fin, k), ("wall", wall, logarithms)):
        value = jax.jit(lambda p, make=make: misfit(make(p)))
        both = jax.jit(jax.value_and_grad(lambda p, make=make: misfit(make(p))))
        compare(
            f"{name}: value, then value and gradient", partial(value, point), partial(both, point)
        )
    single = jax.jit(lambda k: dbn.solve(fin(k), SEGMENTS))
    batch = jax.jit(jax.vmap(lambda k: dbn.solve(fin(k), SEGMENTS)))
    compare(
        f"fin: one call, then each of {BATCH:,} under `vmap`",
        partial(single, k),
        partial(batch, jnp.linspace(1, 30, BATCH)),
        solves=(1, BATCH),
    )
    model = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, jnp.exp, key=jax.random.key(1))

    def neural(scale: jax.Array) -> dbn.DiffusionReaction:
        return wall_of(lambda x: model(6 * scale * x), [])

    for name, make in (("layered wall", lambda t: wall(t * logarithms)), ("neural wall", neural)):
        loops = (jax.jit(partial(sequence, make, warm_start)) for warm_start in (True, False))
        calls = (partial(loop, jnp.linspace(0.1, 1, STEPS)) for loop in loops)
        compare(f"{name}: warm start, then cold", *calls, solves=(STEPS, STEPS))
    return table(("comparison", "first", "second", "ratio"), rows)


def sensitivities() -> str:
    x, k = jnp.linspace(0, 1, 401), 10.0
    exact = jax.jacfwd(lambda k: jnp.cosh(k * x) / jnp.cosh(k))(k)

    def error(segments: int, degree: int, frozen: bool) -> str:
        solve = partial(dbn.solve, segments=segments, degree=degree, freeze_breakpoints=frozen)
        found = jax.jacfwd(lambda k: solve(fin(k))(x))(k)
        return f"{jnp.linalg.norm(found - exact) / jnp.linalg.norm(exact):.2g}"

    rows = [(*size, error(*size, False), error(*size, True)) for size in ((16, 1), (64, 1), (8, 4))]
    return table(("segments", "degree", "moving breakpoints", "frozen breakpoints"), rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report(
        "## Gradients, batches and warm starts",
        f"All are jitted, with {SEGMENTS} segments. The fin is -u'' + k²u = 0, and the wall is the "
        f"inverse problem. Warm and cold starts are timed per solve, in a loop of {STEPS} steps.",
        costs(),
        "The relative error of ∂u/∂k on the fin at k = 10, against the equation's own sensitivity:",
        sensitivities(),
    )


if __name__ == "__main__":
    main()
