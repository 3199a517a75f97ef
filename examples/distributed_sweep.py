"""A parameter sweep shared between processes, with no communication during the solves.

Start it once in each process:

    python distributed_sweep.py --coordinator 127.0.0.1:9911 --processes 2 --process 0
    python distributed_sweep.py --coordinator 127.0.0.1:9911 --processes 2 --process 1
"""

import argparse

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jax_dbn as dbn

PROBLEMS_EACH = 8


def energy(k: jax.Array) -> jax.Array:
    fin = dbn.DiffusionReaction(r=k**2, left=dbn.Neumann(0), right=1.0)
    return dbn.solve(fin, segments=32).energy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", required=True, help="the host and port of process 0")
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--process", type=int, required=True)
    flags = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    # Nothing is exchanged, so no transport for collectives needs to listen.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        flags.coordinator,
        flags.processes,
        flags.process,
        coordinator_bind_address=flags.coordinator,
    )
    everything = np.linspace(1, 16, PROBLEMS_EACH * jax.device_count())
    share = np.split(everything, jax.process_count())[jax.process_index()]

    sharding = NamedSharding(Mesh(jax.local_devices(), ("problems",)), PartitionSpec("problems"))
    energies = jax.jit(jax.vmap(energy))(jax.device_put(share, sharding))
    for k, result in zip(share, energies.tolist(), strict=True):
        print(f"k = {k:g} energy = {result:.6f}")
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
