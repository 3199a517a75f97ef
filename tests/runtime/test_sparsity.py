"""What a traced function is found to read, against its Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_dbn.runtime.pointwise import known_pattern, pointwise

Y = np.array([0.3, 1.1, 0.7, 1.9])
APART = {
    "indexed": lambda x, y: [y[1], y[-2], y[3] * x, jnp.sin(y[0]) * y[1]],
    "unpacked": lambda x, y: jnp.stack([v * v for v in reversed([*y])]),
    "sliced": lambda x, y: jnp.concatenate([y[2:], -y[:2] / 3]),
    "strided": lambda x, y: jnp.concatenate([y[1::2], y[::2] + y[1::2]]),
    "split": lambda x, y: jnp.concatenate(jnp.split(y, [1])[::-1]),
    "reshaped": lambda x, y: jnp.concatenate([y.reshape(2, 2)[1], y.reshape(2, 2)[:, 0]]),
    "switched": lambda x, y: [jnp.where(x > 0, y[2], 0), x, 1.0, y[0]],
    "constant": lambda x, y: jnp.ones(4),
}
MIXED = {
    "reversed": lambda x, y: y[::-1],
    "matrix": lambda x, y: np.eye(4, k=1) @ y,
    "transposed": lambda x, y: y.reshape(2, 2).T.ravel(),
    "in columns": lambda x, y: y.reshape(2, 2, order="F").ravel(),
    "updated": lambda x, y: y.at[0].set(y[3]),
    "summed": lambda x, y: jnp.cumsum(y),
    "scaled": lambda x, y: y * y[2],
    "looped": lambda x, y: jax.lax.scan(lambda a, b: (b, a), y[3], y)[1],
}


@pytest.mark.everywhere
@pytest.mark.parametrize("name", APART | MIXED)
def test_no_dependence_is_missed(name):
    slope, x = (APART | MIXED)[name], jnp.array(0.5)
    found = known_pattern(pointwise("slope", lambda x, y, _: slope(x, y), x, Y, Y[:0]), 4)
    true = np.asarray(jax.jacfwd(lambda y: jnp.asarray(slope(x, y)))(jnp.array(Y))) != 0
    assert np.array_equal(found, true) if name in APART else found[true].all()
