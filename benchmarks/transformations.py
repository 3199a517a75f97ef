"""The cost of gradients, batches and warm starts, and the accuracy of frozen breakpoints."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from measuring import duration, report, table, times, warm

import jax_dbn as dbn

SEGMENTS, BATCH = 32, 1024
SENSORS = np.linspace(0.05, 0.95, 19)


def fin(k: jax.Array) -> dbn.DiffusionReaction:
    return dbn.DiffusionReaction(r=k**2, left=dbn.Neumann(0), right=1.0)


def layered(logarithms: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.exp(
        jnp.where(x < 0.3, logarithms[0], jnp.where(x < 0.7, logarithms[1], logarithms[2]))
    )


def wall(logarithms: jax.Array) -> dbn.DiffusionReaction:
    """The inverse problem of docs/transformations.md."""
    return dbn.DiffusionReaction(
        Partial(layered, logarithms),
        r=10.0,
        left=1.0,
        right=dbn.Neumann(0),
        interfaces=[0.3, 0.7],
        resolution=16,
    )


def misfit(problem: dbn.DiffusionReaction, init: dbn.Solution | None = None) -> jax.Array:
    return jnp.sum(dbn.solve(problem, SEGMENTS, init=init)(SENSORS) ** 2)


def costs() -> str:
    rows = []

    def compare(name: str, first: object, second: object, count: int = 1) -> None:
        one, other = warm(first, second)
        rows.append((name, duration(one), duration(other / count), times(other / count / one)))

    k, logarithms = jnp.array(10.0), jnp.log(jnp.array([1.0, 0.2, 3.0]))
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
        BATCH,
    )
    # One step of the optimiser changes the conductivities by about this much.
    earlier = dbn.solve(wall(logarithms + jnp.array([0.02, -0.02, 0.02])), SEGMENTS)
    solve = jax.jit(lambda p, init: dbn.solve(wall(p), SEGMENTS, init=init))
    compare(
        "wall: warm start, then cold",
        partial(solve, logarithms, earlier),
        partial(solve, logarithms, None),
    )
    return table(("comparison", "first", "second", "ratio"), rows)


def sensitivities() -> str:
    x, k = jnp.linspace(0, 1, 401), 10.0
    exact = jax.jacfwd(lambda k: jnp.cosh(k * x) / jnp.cosh(k))(k)
    rows = []
    for segments, degree in ((16, 1), (64, 1), (8, 4)):

        def error(frozen: bool, segments: int = segments, degree: int = degree) -> str:
            found = jax.jacfwd(
                lambda k: dbn.solve(fin(k), segments, degree=degree, freeze_breakpoints=frozen)(x)
            )(k)
            return f"{jnp.linalg.norm(found - exact) / jnp.linalg.norm(exact):.2g}"

        rows.append((segments, degree, error(False), error(True)))
    return table(("segments", "degree", "moving breakpoints", "frozen breakpoints"), rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report(
        "## Gradients, batches and warm starts",
        f"All are jitted, with {SEGMENTS} segments. The fin is -u'' + k²u = 0. The wall has three "
        "layers, and its warm start is the solution for conductivities that differ by 2%.",
        costs(),
        "The relative error of ∂u/∂k on the fin at k = 10, against the equation's own sensitivity:",
        sensitivities(),
    )


if __name__ == "__main__":
    main()
