"""Time-dependent problems: a march of steps, each of which is a boundary-value problem.

`docs/code.md` has a map of its parts.
"""
