"""Settings for the tests and the docstring examples."""

import os

os.environ["MPLBACKEND"] = "Agg"

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 4)
# The tests' time goes on compiling. The notebooks and the installed commands run optimised.
jax.config.update("jax_disable_most_optimizations", True)
