"""Whether a solve's own `step_error` is all of its time error, so that one grid is enough."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxbsde._methods.time_error import BIAS_OVER_CHANGE
from jaxbsde._problem.outline import Outline
from jaxbsde._problem.statement import BSDE, Bermudan, Switching
from jaxbsde._tolerance.exact import has_exact_steps
from jaxbsde._tolerance.pool import Pool
from jaxbsde._tolerance.rates import SLOWEST

# One halving of a scheme's steps is no evidence of its order, so this allows for the slowest.
_FOR_A_SCHEME = 1 / (1 - 2**-SLOWEST) / BIAS_OVER_CHANGE


def _follows_the_grid(problem: BSDE, outline: Outline) -> bool:
    """Whether other steps would give the contract other dates."""
    at_dates = any(isinstance(r, Bermudan | Switching) for r in (problem.exercise, problem.cancel))
    acts = outline.rows_read or at_dates or problem.cash_flow or problem.on_date
    return problem.dates is None and bool(acts)


def stated_errors(problem: BSDE, outline: Outline, fixed: bool) -> Callable[[Pool], np.ndarray]:
    """A function that bounds a pool's time error by its `step_error`, or gives infinity.

    With `fixed` steps and no `dates`, the contract and its forward process are those of that grid.
    """
    is_scheme = bool(problem.forward and problem.forward.approximate)
    is_whole = (fixed and problem.dates is None) or (
        not _follows_the_grid(problem, outline) and (is_scheme or has_exact_steps(problem, outline))
    )
    factor = _FOR_A_SCHEME if is_scheme or outline.has_barrier else 1.0

    def stated(pool: Pool) -> np.ndarray:
        if is_whole and pool.attempt.method.states_its_time_error(outline):
            return factor * pool["step_error"]
        return np.full(np.shape(pool["y0"]), np.inf)

    return stated
