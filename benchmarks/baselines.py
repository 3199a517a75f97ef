"""The optimisers that dBN is measured against, each with the settings that are tried for it.

All are optax transformations, so that they run in the same compiled loop and on the same loss.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve

Optimiser = optax.GradientTransformationExtraArgs

MEMORIES = 10, 50, 100, 200
WEIGHT_RATES = 1e-4, 1e-3, 1e-2, 1e-1
BREAKPOINT_RATES = 1e-4, 1e-3, 1e-2
STEPS = 2000


def adam(weight_rate: float, breakpoint_rate: float) -> Optimiser:
    """Each rate falls along a cosine to a hundredth, without which Adam never settles."""
    rates = {"bias": weight_rate, "weights": weight_rate, "breakpoints": breakpoint_rate}
    parts = {
        key: optax.adam(optax.cosine_decay_schedule(rate, STEPS, 0.01))
        for key, rate in rates.items()
    }
    return optax.multi_transform(parts, {key: key for key in rates})


class _Secant(NamedTuple):
    inverse: jax.Array
    point: jax.Array
    gradient: jax.Array
    updates: jax.Array


def bfgs(is_rescaled: bool) -> Optimiser:
    """Dense BFGS, with the line search of `optax.lbfgs` (Nocedal and Wright, chapter 6).

    With `is_rescaled`, the identity is scaled by sᵀy / yᵀy before its first update.
    """

    def init(parameters: Any) -> _Secant:
        point = ravel_pytree(parameters)[0]
        return _Secant(jnp.eye(point.size), point, jnp.zeros_like(point), jnp.array(0))

    def update(slopes: Any, last: _Secant, parameters: Any) -> tuple[Any, _Secant]:
        point, unflatten = ravel_pytree(parameters)
        gradient = ravel_pytree(slopes)[0]
        s, y = point - last.point, gradient - last.gradient
        is_convex = s @ y > 0
        rho = 1 / (s @ y)
        inverse = last.inverse * jnp.where(is_rescaled & (last.updates == 0), s @ y / (y @ y), 1)
        image = inverse @ y
        inverse += rho * (1 + rho * y @ image) * jnp.outer(s, s)
        inverse -= rho * (jnp.outer(s, image) + jnp.outer(image, s))
        inverse = jnp.where(is_convex, inverse, last.inverse)
        state = _Secant(inverse, point, gradient, last.updates + is_convex.astype(int))
        return unflatten(-inverse @ gradient), state

    search = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")
    return optax.chain(optax.GradientTransformation(init, update), search)


def hessian(loss: Callable, point: jax.Array, unflatten: Callable) -> jax.Array:
    """An energy is no sum of squares, so its matrix is the Hessian."""
    return jax.hessian(lambda vector: loss(unflatten(vector)))(point)


def gauss_newton(loss: Callable, point: jax.Array, unflatten: Callable) -> jax.Array:
    """For least squares on (0, 1) with a pinned left end: the Gram matrix of ∂u/∂c and ∂u/∂b."""
    parameters = unflatten(point)
    places = jnp.pad(parameters["breakpoints"], (1, 0))
    is_inside = (places > 0) & (places < 1)
    places = jnp.clip(places, 0, 1)

    def flat(weights: Any, breakpoints: Any) -> jax.Array:
        zeros = jnp.zeros_like(places)
        parts = {"bias": 0.0, "weights": weights + zeros, "breakpoints": (breakpoints + zeros)[1:]}
        return ravel_pytree(parts)[0]

    # Each derivative is level + slope (x - 1) beyond its start, and 0 before.
    starts = flat(places, places)
    levels = flat(1 - places, jnp.where(is_inside, -parameters["weights"], 0))
    slopes = flat(1.0, 0.0)
    shared = 1 - jnp.maximum(starts[:, None], starts[None])
    mixed = jnp.outer(levels, slopes) + jnp.outer(slopes, levels)
    quadratic = jnp.outer(slopes, slopes) * shared / 3
    return shared * (jnp.outer(levels, levels) + shared * (quadratic - mixed / 2))


def levenberg_marquardt(matrix_of: Callable, is_scaled: bool) -> Optimiser:
    """Steps with (B + λ D)⁻¹, where λ rises until J falls. Its state is λ.

    D is the identity, or with `is_scaled` the size of B's diagonal, as Marquardt proposed.
    """

    def update(
        slopes: Any, damping: jax.Array, parameters: Any, *, value: Any, value_fn: Any, **_: Any
    ) -> tuple[Any, jax.Array]:
        point, unflatten = ravel_pytree(parameters)
        gradient = ravel_pytree(slopes)[0]
        matrix = matrix_of(value_fn, point, unflatten)
        diagonal = jnp.abs(jnp.diag(matrix))
        scales = diagonal + 1e-12 * diagonal.max() if is_scaled else jnp.ones_like(point)

        def attempt(state: tuple) -> tuple:
            raised = 4 * state[0]
            factor = jnp.linalg.cholesky(matrix + jnp.diag(raised * scales))
            step = -cho_solve((factor, True), gradient)
            return raised, step, value_fn(unflatten(point + step)) < value

        start = jnp.maximum(damping / 12, 1e-18), jnp.zeros_like(point), False
        damping, step, has_fallen = jax.lax.while_loop(
            lambda state: ~state[2] & (state[0] < 1e12), attempt, start
        )
        return unflatten(jnp.where(has_fallen, step, 0)), damping

    return optax.GradientTransformationExtraArgs(lambda _: jnp.array(1e-3), update)


def grid(is_least_squares: bool) -> dict[str, dict[str, Optimiser]]:
    """For each method, its candidates by the name of their settings."""
    matrices = {"Hessian": hessian} | ({"Gauss–Newton": gauss_newton} if is_least_squares else {})
    return {
        "L-BFGS": {f"memory {size}": optax.lbfgs(memory_size=size) for size in MEMORIES},
        "Adam": {
            f"rates {rates[0]:g}, {rates[1]:g}": adam(*rates)
            for rates in itertools.product(WEIGHT_RATES, BREAKPOINT_RATES)
        },
        "BFGS": {"plain": bfgs(False), "rescaled": bfgs(True)},
        "Levenberg–Marquardt": {
            f"{name}, {'diagonal' if is_scaled else 'identity'}": levenberg_marquardt(
                matrix, is_scaled
            )
            for name, matrix in matrices.items()
            for is_scaled in (False, True)
        },
    }
