"""The global search for breakpoints. `coarse_to_fine` runs it."""
