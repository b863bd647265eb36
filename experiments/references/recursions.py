"""Payoffs of a whole random walk under any driver, on the grid of the one number that they need.

Between rows that number moves as the walk does, and at each row a rule changes it.
"""

from __future__ import annotations

import numpy as np

from experiments.references.grid import Function, Problem
from experiments.references.walks import Walk


def _row_times(walk: Walk) -> list[float]:
    return (walk.dt * np.arange(1, walk.steps + 1)).tolist()


def of_weighted_sum(walk: Walk, weights: np.ndarray, payoff: Function, driver: Function) -> Problem:
    """`ξ = payoff(Σ weights[i]·ΔX[i])`. The state is the sum so far over the step's own weight.

    The weights must not fall, or the state would outgrow a grid that is made to hold X.
    """
    if weights[0] <= 0 or np.any(np.diff(weights) < 0):
        raise ValueError("The weights must be positive and must not fall.")
    factors = weights / np.append(weights[1:], 1)
    return Problem(walk.process, _row_times(walk), payoff, driver, lambda i, x: factors[i] * x)


def of_fall(walk: Walk, payoff: Function, driver: Function) -> Problem:
    """`ξ = payoff(max X − X at the horizon)`. The state is X less its largest row so far."""
    times = _row_times(walk)
    return Problem(walk.process, times, lambda x: payoff(-x), driver, lambda i, x: np.minimum(x, 0))
