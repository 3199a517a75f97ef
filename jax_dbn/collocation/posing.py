"""The way into the engine, for either form of problem."""

from typing import Any

from ..problems.boundary_value import BoundaryValueProblem
from ..problems.equations import Equations
from ..problems.request import Request
from ..results.solution import Solution
from ..runtime.arrays import numpy_rules
from ..runtime.compiling import back_end
from .functions import pose_functions
from .run import Posed, collocate
from .text.posing import pose_text

General = BoundaryValueProblem | Equations


def pose(problem: General, init: Any, xp: Any) -> Posed:
    if isinstance(problem, Equations):
        return pose_text(problem, init, xp)
    return pose_functions(problem, init, xp)


def solve_general(problem: General, request: Request) -> Solution:
    with back_end() as xp, numpy_rules():
        return collocate(pose(problem, request.init, xp), request)
