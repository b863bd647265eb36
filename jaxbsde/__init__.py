"""Solve backward stochastic differential equations with jumps, and differentiate the answer."""

from jaxbsde._checks.nans import NonFinite as NonFinite
from jaxbsde._checks.nans import find_nan as find_nan
from jaxbsde._methods.backward.method import BackwardRegression as BackwardRegression
from jaxbsde._methods.corrected_picard.method import CorrectedPicard as CorrectedPicard
from jaxbsde._methods.interface import Bounds as Bounds
from jaxbsde._methods.interface import Method as Method
from jaxbsde._methods.picard.method import Picard as Picard
from jaxbsde._problem.curve import Curve as Curve
from jaxbsde._problem.numbers import as_numbers as as_numbers
from jaxbsde._problem.smoothing import indicator as indicator
from jaxbsde._problem.smoothing import positive_part as positive_part
from jaxbsde._problem.statement import BSDE as BSDE
from jaxbsde._problem.statement import American as American
from jaxbsde._problem.statement import Barrier as Barrier
from jaxbsde._problem.statement import Bermudan as Bermudan
from jaxbsde._problem.statement import CoupledForward as CoupledForward
from jaxbsde._problem.statement import Forward as Forward
from jaxbsde._problem.statement import Increment as Increment
from jaxbsde._problem.statement import Intensity as Intensity
from jaxbsde._problem.statement import JumpSize as JumpSize
from jaxbsde._problem.statement import Path as Path
from jaxbsde._problem.statement import Switching as Switching
from jaxbsde._problem.statement import Trajectories as Trajectories
from jaxbsde._problem.status import SolveError as SolveError
from jaxbsde._problem.status import SolveWarning as SolveWarning
from jaxbsde._problem.status import Status as Status
from jaxbsde._runtime.jaxprs import with_flat_roots as with_flat_roots
from jaxbsde._sensitivities.replicate import sensitivities as sensitivities
from jaxbsde._sensitivities.result import Sensitivities as Sensitivities
from jaxbsde._solution.decisions import Decisions as Decisions
from jaxbsde._solution.exposure import Exposure as Exposure
from jaxbsde._solution.make_path import make_path as make_path
from jaxbsde._solution.solution import Solution as Solution
from jaxbsde._solve import solve as solve
from jaxbsde._tolerance.budget import ErrorBudget as ErrorBudget
from jaxbsde._tolerance.result import ToleranceResult as ToleranceResult
from jaxbsde._tolerance.solve import solve_to_tolerance as solve_to_tolerance

# The ready parts are written on the names above, so they come after.
# isort: split
from jaxbsde import drivers as drivers
from jaxbsde import examples as examples
from jaxbsde import models as models
from jaxbsde import plot as plot

__version__ = "0.2.0"
__all__ = [name for name in dir() if not name.startswith("_")]
