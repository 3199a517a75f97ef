"""`Equations` on the collocation engine: their places, their guess, and their solution."""
