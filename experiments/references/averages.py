"""Options on an arithmetic mean of lognormal prices, reduced to one dimension for the grid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from experiments.references.grid import Function, Problem
from experiments.references.processes import asset


def _nested_mean(payoff: Function, gaps: np.ndarray, growth: float, sigma: float) -> float:
    """The mean of `payoff(Rₙ(1 + … R₂(1 + R₁)))`, where Rᵢ is an asset's return over gap i."""
    last, dates = len(gaps) - 1, list(np.cumsum(gaps))
    problem = Problem(asset(1.0, growth, sigma), dates, payoff, on_date=lambda i, x: x + (i < last))
    return problem.value(steps=1, resolution=400)


def asian_call(
    *,
    spot: float,
    rate: float,
    sigma: float,
    strike: float,
    dates: Sequence[float],
    total: float,
    fixings: int,
) -> float:
    """A call on the mean of `fixings` prices: those at `dates`, and past ones that sum to `total`.

    The prices to come sum to `spot·R₁(1 + R₂(1 + …))`, so the returns enter last one first.
    """

    def payoff(x: np.ndarray) -> np.ndarray:
        return np.maximum((total + spot * x) / fixings - strike, 0)

    gaps = np.diff(dates, prepend=0)[::-1]
    return math.exp(-rate * dates[-1]) * _nested_mean(payoff, gaps, rate, sigma)


def average_strike_call(
    *, spot: float, rate: float, dividend: float, sigma: float, dates: Sequence[float]
) -> float:
    """A call at the last date, whose strike is the mean price at the others.

    With the asset as the unit of account, its inverse is lognormal and grows at `dividend − rate`.
    """

    def payoff(x: np.ndarray) -> np.ndarray:
        return np.maximum(1 - x / (len(dates) - 1), 0)

    mean = _nested_mean(payoff, np.diff(dates), dividend - rate, sigma)
    return spot * math.exp(-dividend * dates[-1]) * mean
