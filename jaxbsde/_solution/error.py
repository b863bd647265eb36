"""`Solution.error`: one figure for the whole error of Y0.

    error = 2·y0_stderr + nonlinear_error + step_error + (upper − lower) + rounding

The three biases are sizes without a sign, and may all point the same way, so they are added. Two
standard errors cover the noise in 95 % of the solves, and the biases tend to be overstated.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxbsde._methods.verdict import STANDARD_ERRORS


def rounding_error(y0: Any, steps: int, dtype: Any) -> Any:
    """Each step may round Y once, and a few more roundings come from the sums over the samples."""
    return (8 + steps) * float(np.finfo(dtype).eps) * abs(y0)


def total_error(solution: Any) -> Any:
    """For a `Solution` of JAX or NumPy arrays. It is `None` without a standard error."""
    if solution.y0_stderr is None:
        return None
    error = STANDARD_ERRORS * solution.y0_stderr + solution.nonlinear_error
    if solution.step_error is not None:
        error = error + solution.step_error
    if solution.bounds is not None:
        error = error + abs(solution.bounds.upper - solution.bounds.lower)
    return error + rounding_error(solution.y0, solution.steps, solution.y0.dtype)
