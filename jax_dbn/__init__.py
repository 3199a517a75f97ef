"""The best shallow ReLU network, or free-knot spline, for one-dimensional problems."""

import importlib
import sys
from types import ModuleType

# Type checkers take this for true. To import `typing` would delay the command's care of Ctrl-C.
TYPE_CHECKING = False

__version__ = "0.3.0"

# Names load on first use, so that the command line can print its help without importing JAX.
_HOMES = {
    "AFEM": "ritz.solvers.adaptive",
    "AdBN": "ritz.solvers.adaptive",
    "BoundaryValueProblem": "problems.boundary_value",
    "DBN": "ritz.solvers.dbn",
    "DiffusionReaction": "problems.variational",
    "Equations": "problems.equations",
    "Evolution": "results.evolution",
    "Fit": "regression.result",
    "JointNewton": "ritz.solvers.newton",
    "LeastSquares": "problems.variational",
    "Neumann": "problems.boundary",
    "Objective": "ritz.objective",
    "Optax": "ritz.solvers.optax",
    "Penalty": "problems.boundary",
    "Result": "results.status",
    "Robin": "problems.boundary",
    "ShallowReLU": "splines.network",
    "Solution": "results.solution",
    "SolveError": "results.status",
    "Spline": "splines.network",
    "compare": "studies.comparison.compare",
    "eigenvalues": "collocation.spectrum.eigenvalues",
    "evolve": "collocation.evolution.evolve",
    "fit": "regression.fit",
    "follow": "collocation.branches.follow",
    "load": "io.saved",
    "solve": "solve",
    "solve_bvp": "collocation.forms.scipy.solve_bvp",
}
_MODULES = ("gallery", "linalg")
__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:
    from . import gallery as gallery
    from . import linalg as linalg
    from .collocation.branches.follow import follow as follow
    from .collocation.evolution.evolve import evolve as evolve
    from .collocation.forms.scipy.solve_bvp import solve_bvp as solve_bvp
    from .collocation.spectrum.eigenvalues import eigenvalues as eigenvalues
    from .io.saved import load as load
    from .problems.boundary import Neumann as Neumann
    from .problems.boundary import Penalty as Penalty
    from .problems.boundary import Robin as Robin
    from .problems.boundary_value import BoundaryValueProblem as BoundaryValueProblem
    from .problems.equations import Equations as Equations
    from .problems.variational import DiffusionReaction as DiffusionReaction
    from .problems.variational import LeastSquares as LeastSquares
    from .regression.fit import fit as fit
    from .regression.result import Fit as Fit
    from .results.evolution import Evolution as Evolution
    from .results.solution import Solution as Solution
    from .results.status import Result as Result
    from .results.status import SolveError as SolveError
    from .ritz.objective import Objective as Objective
    from .ritz.solvers.adaptive import AFEM as AFEM
    from .ritz.solvers.adaptive import AdBN as AdBN
    from .ritz.solvers.dbn import DBN as DBN
    from .ritz.solvers.newton import JointNewton as JointNewton
    from .ritz.solvers.optax import Optax as Optax
    from .solve import solve as solve
    from .splines.network import ShallowReLU as ShallowReLU
    from .splines.network import Spline as Spline
    from .studies.comparison.compare import compare as compare
else:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return importlib.import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__

    class _Package(ModuleType):
        def __setattr__(self, name: str, value: object) -> None:
            """Importing `solve.py` must not put the module in the place of its function."""
            if not (name in _HOMES and isinstance(value, ModuleType)):
                super().__setattr__(name, value)

    sys.modules[__name__].__class__ = _Package
