"""Pictures of a solution. They need the `plot` extra, and each returns the axes it drew on."""

from jaxbsde.plot._exercise import exercise_region
from jaxbsde.plot._paths import exposure, paths
from jaxbsde.plot._quality import convergence, hedging_error

__all__ = ["convergence", "exercise_region", "exposure", "hedging_error", "paths"]
