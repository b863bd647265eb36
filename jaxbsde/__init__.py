"""Solve backward stochastic differential equations with jumps, and differentiate the answer."""

from jaxbsde._methods.corrected.method import CorrectedPicard
from jaxbsde._methods.picard import Picard
from jaxbsde._problem import BSDE, Forward, Increment, JumpSize, Path, Trajectories
from jaxbsde._smoothing import indicator, positive_part
from jaxbsde._solution import Solution
from jaxbsde._solve import solve
from jaxbsde._status import SolveError, SolveWarning, Status
from jaxbsde._trajectories import make_path
