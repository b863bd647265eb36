"""Solve backward stochastic differential equations with jumps, and differentiate the answer."""

from jaxbsde._make_path import make_path
from jaxbsde._methods import CorrectedPicard, Picard
from jaxbsde._problem import BSDE, Forward, Increment, JumpSize, Path, Trajectories
from jaxbsde._sensitivities.replicate import sensitivities
from jaxbsde._sensitivities.result import Sensitivities
from jaxbsde._smoothing import indicator, positive_part
from jaxbsde._solution import Solution
from jaxbsde._solve import solve
from jaxbsde._status import SolveError, SolveWarning, Status
from jaxbsde._tolerance.budget import ErrorBudget
from jaxbsde._tolerance.result import ToleranceResult
from jaxbsde._tolerance.solve import solve_to_tolerance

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
