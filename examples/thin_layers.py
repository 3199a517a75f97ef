"""The README's picture: twenty neurons on two thin layers, before and after they move."""

import sys

import jax
from matplotlib.figure import Figure

import jax_dbn as dbn

jax.config.update("jax_enable_x64", True)

case = dbn.gallery.layers(1e-4)
figure = Figure(figsize=(9, 3), layout="constrained")
for ax, steps, title in zip(
    figure.subplots(1, 2, sharey=True),
    (0, None),
    ("equal segments", "free breakpoints"),
    strict=True,
):
    u = dbn.solve(case.problem, segments=20, max_steps=steps)
    u.plot(ax, exact=case.exact)
    ax.set(
        title=f"{title}: largest error {u.error_estimate:.0%}",
        xlabel="x",
        xticks=[-1, -0.5, 0, 0.5, 1],
    )
    ax.legend(frameon=False, loc="upper center")
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "thin_layers.png", dpi=110)
