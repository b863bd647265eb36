"""Whether a solve's own `step_error` is all of its time error, so that one grid is enough."""

from __future__ import annotations

import numpy as np

from jaxbsde._methods.time_error import BIAS_OVER_CHANGE
from jaxbsde._problem.outline import Outline
from jaxbsde._problem.statement import BSDE, Bermudan, Switching
from jaxbsde._tolerance.exact import has_exact_steps
from jaxbsde._tolerance.pool import Pool
from jaxbsde._tolerance.rates import SLOW, SLOWEST


def _follows_the_grid(problem: BSDE, outline: Outline) -> bool:
    """Whether other steps would give the contract other dates."""
    at_dates = any(isinstance(r, Bermudan | Switching) for r in (problem.exercise, problem.cancel))
    acts = outline.rows_read or at_dates or problem.cash_flow or problem.on_date
    return problem.dates is None and bool(acts)


def _for_an_order(order: float) -> float:
    """The error of a scheme of this order, over the `step_error` that halving its steps gives."""
    return 1 / (1 - 2**-order) / BIAS_OVER_CHANGE


class Stated:
    """What the solves of one problem say of their time error.

    With `fixed` steps and no `dates`, the contract and its forward process are those of that grid.
    """

    def __init__(self, problem: BSDE, outline: Outline, fixed: bool) -> None:
        is_scheme = outline.is_approximate
        self._is_whole = (fixed and problem.dates is None) or (
            not _follows_the_grid(problem, outline)
            and (is_scheme or has_exact_steps(problem, outline))
        )
        # The other terms of `step_error` have an order that follows from the method's own rules.
        self._outline, self._is_halved = outline, is_scheme or outline.has_barrier
        # Only the driver's integral is of second order.
        self.fastest = 2.0 if self._is_whole and not self._is_halved else 1.0

    def size(self, pool: Pool) -> np.ndarray:
        """`step_error`, or infinity where that is not the whole time error."""
        if self._is_whole and pool.attempt.method.states_its_time_error(self._outline):
            return pool["step_error"]
        return np.full(np.shape(pool["y0"]), np.inf)

    def bound(self, pool: Pool) -> np.ndarray:
        """One halving is no evidence of an order, so this allows for the slow ones of `rates`."""
        if not self._is_halved:
            return self.size(pool)
        clear = (_for_an_order(SLOWEST) - _for_an_order(SLOW)) * pool["_clear_step_error"]
        return _for_an_order(SLOW) * self.size(pool) + clear
