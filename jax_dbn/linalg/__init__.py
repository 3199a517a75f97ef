"""Thomas sweeps, and the paper's results on the network's matrices. Every solve costs O(n).

The matrices have one row a neuron. `nodes` holds both ends and the breakpoints, and neuron i is
relu(x - nodes[i]). Each docstring says where its function loses accuracy.
"""

import importlib
from typing import Any

from .thomas import Sweep, solve_block_tridiagonal, solve_tridiagonal
from .tridiagonal import Tridiagonal, semiseparable_inverse, semiseparable_matrix, sherman_morrison

# These integrate a coefficient, which takes the Ritz engine. They are only shown here.
_OF_NEURONS = "mass_matrix solve_mass solve_stiffness_plus_mass stiffness_inverse stiffness_matrix"

__all__ = [
    "Sweep",
    "Tridiagonal",
    "semiseparable_inverse",
    "semiseparable_matrix",
    "sherman_morrison",
    "solve_block_tridiagonal",
    "solve_tridiagonal",
    *_OF_NEURONS.split(),
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("..ritz.neurons", __name__), name)


def __dir__() -> list[str]:
    return __all__
