"""Settings for the tests and the docstring examples."""

import gc
import os

os.environ["MPLBACKEND"] = "Agg"

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 4)
# The tests' time goes on compiling. The notebooks and the installed commands run optimised.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(100_000)
