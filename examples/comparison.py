"""The README's comparison of optimisers, as a picture."""

import sys

import jax
import optax

import jax_dbn as dbn

jax.config.update("jax_enable_x64", True)

case = dbn.gallery.layers(1e-4)
solvers = {
    "dBN": dbn.DBN(),
    "dBN as printed": dbn.DBN(redistribution="random"),
    "L-BFGS": optax.lbfgs(memory_size=100),
}
comparison = dbn.compare(case.problem, 20, solvers, max_steps=500, seeds=9)
print(comparison)
comparison.plot().savefig(sys.argv[1] if len(sys.argv) > 1 else "comparison.png", dpi=110)
