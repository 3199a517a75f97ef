"""The README's picture: an equation as it is typed, the paper's network, and a fit."""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jax_dbn as dbn

jax.config.update("jax_enable_x64", True)

figure = Figure(figsize=(11, 3.2), layout="constrained")
typed, network, fitted = figure.subplots(1, 3)

equation, conditions = "f''' + f*f''/2 = 0", "f(0) = 0;  f'(0) = 0;  f'(inf) = 1"
flow, x = dbn.solve(dbn.Equations(f"{equation}; {conditions}")), np.linspace(0, 8, 200)
for formula in ("f'", "f''"):
    typed.plot(x, flow[formula](x), label=formula)
typed.set_title(f"{equation}\n{conditions}", family="monospace", size=10)
typed.set_xlabel("x")

layers = dbn.gallery.layers(1e-4)
dbn.solve(layers.problem, segments=20).plot(network, exact=layers.exact)
network.set_title("The best 20 neurons for two thin layers", size=10)
network.set(xlabel="x", xticks=[-1, -0.5, 0, 0.5, 1])

strain, stress = np.loadtxt(
    Path(__file__).with_name("tensile_test.csv"), delimiter=",", skiprows=2
).T
trend = dbn.fit(strain, stress)
fitted.plot(strain, stress, ".", color="0.7", markersize=4, label="data")
fitted.plot(trend.network.nodes, trend.network.values, label="fit")
fitted.plot(trend.breakpoints, trend(trend.breakpoints), "o", color="C3", label="breakpoints")
fitted.set_title("A fit that chose its own breakpoints", size=10)
fitted.set(xlabel="strain", ylabel="stress")

for ax, place in zip(figure.axes, ("center right", "center", "lower right"), strict=True):
    ax.legend(frameon=False, loc=place, fontsize="small")
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "overview.png", dpi=100)
