"""The functional that the solvers minimise, and its integration."""
