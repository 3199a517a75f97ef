"""Solvers side by side, errors against known functions, and named problems."""
