"""The manual's picture: a front of Burgers' equation, with the breakpoints that follow it."""

import sys

import jax_dbn as dbn

burgers = dbn.Equations(
    "u_t + u*u_x = u_xx/1000; u(x, 0) = sin(2*pi*x) + sin(pi*x)/2; u(0, t) = u(1, t) = 0"
)
figure = dbn.evolve(burgers, until=1).plot().flat[0].figure
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "march.png", dpi=110)
