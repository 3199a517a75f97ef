"""The best shallow ReLU network, or free-knot spline, for one-dimensional problems."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line can print its help without importing JAX.
_HOMES = {
    "AFEM": "solvers.adaptive",
    "AdBN": "solvers.adaptive",
    "DBN": "solvers.dbn",
    "DiffusionReaction": "problems.equations",
    "Fit": "regression.result",
    "JointNewton": "solvers.newton",
    "LeastSquares": "problems.equations",
    "Neumann": "problems.boundary",
    "Optax": "solvers.optax",
    "Penalty": "problems.boundary",
    "Result": "results",
    "Robin": "problems.boundary",
    "ShallowReLU": "network",
    "Solution": "solution",
    "SolveError": "results",
    "Spline": "network",
    "compare": "comparison",
    "fit": "regression.api",
    "load": "io.saved",
    "solve": "solvers.api",
}
_MODULES = ("gallery", "linalg")
__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:
    from . import gallery as gallery
    from . import linalg as linalg
    from .comparison import compare as compare
    from .io.saved import load as load
    from .network import ShallowReLU as ShallowReLU
    from .network import Spline as Spline
    from .problems.boundary import Neumann as Neumann
    from .problems.boundary import Penalty as Penalty
    from .problems.boundary import Robin as Robin
    from .problems.equations import DiffusionReaction as DiffusionReaction
    from .problems.equations import LeastSquares as LeastSquares
    from .regression.api import fit as fit
    from .regression.result import Fit as Fit
    from .results import Result as Result
    from .results import SolveError as SolveError
    from .solution import Solution as Solution
    from .solvers.adaptive import AFEM as AFEM
    from .solvers.adaptive import AdBN as AdBN
    from .solvers.api import solve as solve
    from .solvers.dbn import DBN as DBN
    from .solvers.newton import JointNewton as JointNewton
    from .solvers.optax import Optax as Optax
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
