"""The engine for general equations: collocation at Gauss points, on NumPy or JAX."""
