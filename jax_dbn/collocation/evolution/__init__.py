"""Time-dependent problems: a march of steps, each of which is a boundary-value problem.

From the top down: `evolve` takes the request. `marches` repeats a `march` until two agree, and
`replay` repeats their steps with new parameters. Both take each `step` by `newton`'s method, on the
`equations` of the `system`.
"""
