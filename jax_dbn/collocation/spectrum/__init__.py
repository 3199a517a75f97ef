"""Eigenvalues: the collocation equations of a linear problem, as a sparse matrix polynomial."""
