"""Solve backward stochastic differential equations with jumps, and differentiate the answer."""

from jaxbsde._methods.corrected.method import CorrectedPicard
from jaxbsde._methods.picard import Picard
from jaxbsde._problem import BSDE, Forward, Increment, JumpSize, Path, Trajectories
from jaxbsde._sensitivities.replicate import Sensitivities, sensitivities
from jaxbsde._smoothing import indicator, positive_part
from jaxbsde._solution import Solution
from jaxbsde._solve import solve
from jaxbsde._status import SolveError, SolveWarning, Status
from jaxbsde._tolerance.budget import ErrorBudget
from jaxbsde._tolerance.result import ToleranceResult, solve_to_tolerance
from jaxbsde._trajectories import make_path

# The ready parts are written on the names above, so they come after.
from jaxbsde import drivers, examples, models, plot  # isort: skip

__all__ = [
    "BSDE",
    "CorrectedPicard",
    "ErrorBudget",
    "Forward",
    "Increment",
    "JumpSize",
    "Path",
    "Picard",
    "Sensitivities",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Status",
    "ToleranceResult",
    "Trajectories",
    "drivers",
    "examples",
    "indicator",
    "make_path",
    "models",
    "plot",
    "positive_part",
    "sensitivities",
    "solve",
    "solve_to_tolerance",
]
