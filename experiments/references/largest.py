"""Bounds for a spread on the largest of many assets, hedged with two interest rates.

The price is the most, over all choices of the rate between the two, of the discounted payoff with
the assets growing at that rate. Let V be the price at the borrowing rate, and D its slope in a
rise of the integrated rate. By Itô's formula, a choice adds `∫ (rate − borrowing)·D dt` to V.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr


def spread_bounds(
    assets: int, sigma: float, horizon: float, lending: float, borrowing: float, paths: int = 4000
) -> tuple[float, float, float]:
    """Two bounds for `(m − 120)⁺ − 2(m − 150)⁺` on spots of 100, and their standard error.

    The lower one lends whenever D is negative. The upper one takes, at each time, the best D over
    every amount of earlier lending.
    """
    amounts, strikes = (
        np.array([1.0, -2.0]),
        np.array([120.0, 150.0]) * np.exp(-borrowing * horizon),
    )

    def above(logs: np.ndarray, levels: np.ndarray, left: float) -> np.ndarray:
        """The chance that the largest discounted price ends above each level."""
        distances = (np.log(levels)[..., None] - logs[:, None]) / (sigma * left**0.5)
        return -np.expm1(log_ndtr(distances + sigma * left**0.5 / 2).sum(axis=-1))

    def slope(logs: np.ndarray, lent: np.ndarray | float, left: float) -> np.ndarray:
        levels = strikes * np.exp(np.reshape(lent, (-1, 1)))
        return (levels * above(logs, levels, left)) @ amounts

    logs, value = np.full((paths, assets), np.log(100.0)), 0.0
    for amount, strike in zip(amounts, strikes, strict=True):
        levels = np.linspace(strike, 400, 20_001)
        value += amount * np.trapezoid(above(logs[:1], levels[None], horizon)[0], levels)

    random, steps, spread = np.random.default_rng(0), 50, borrowing - lending
    dt, (lower, upper, lent) = horizon / steps, np.zeros((3, paths))
    for step in range(steps):
        t, move = (step + 0.5) * dt, dt if step else dt / 2
        logs = logs + sigma * move**0.5 * random.normal(size=logs.shape) - sigma**2 * move / 2
        own = slope(logs, lent, horizon - t)
        lower, lent = lower + spread * dt * np.maximum(-own, 0), lent + spread * dt * (own < 0)
        best = np.min([slope(logs, spread * t * share, horizon - t) for share in (0, 0.5, 1)], 0)
        upper += spread * dt * np.maximum(-best, 0)
    return value + lower.mean(), value + upper.mean(), upper.std() / paths**0.5
