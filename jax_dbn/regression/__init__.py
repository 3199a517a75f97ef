"""Piecewise regression: the search for breakpoints, the exact fit on them, and its statistics."""
