"""Answers under curves, a fitted short rate, and intensities that follow a state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.stats import norm


def integral(times: Any, values: Any, end: Any) -> Any:
    """From 0 to `end`, of the step function whose `values[i]` holds up to `times[i]`."""
    edges = np.r_[0.0, times[:-1], 1e4]
    return np.interp(end, edges, np.r_[0.0, np.cumsum(np.diff(edges) * values)])


def black_call(forward: float, strike: float, variance: float) -> float:
    """Undiscounted, for this variance of the logarithm."""
    upper = np.log(forward / strike) / variance**0.5 + variance**0.5 / 2
    return float(forward * norm.cdf(upper) - strike * norm.cdf(upper - variance**0.5))


def bermudan_swaption(
    discount: Callable[[Any], Any], reversion: float, sigma: float, strike: float, years: int
) -> float:
    """The right to pay `strike` yearly on 1 until `years`, from any earlier whole year on.

    Under the measure of the last bond, Hull and White's model has one Gaussian martingale m, with
    the variance ζ(t). The bond to T is then worth `P(T)·exp(H·m − H²·ζ/2)` of the last one, over
    P(years), where `H = ∫_T^years e^(−as) ds`. The value goes back on a grid of m.
    """
    dates = np.arange(years + 1.0)
    loadings = (np.exp(-reversion * dates) - np.exp(-reversion * years)) / reversion
    variances = sigma**2 * np.expm1(2 * reversion * dates) / (2 * reversion)
    scores = np.linspace(-8, 8, 1601)
    weights, m = norm.pdf(scores) / norm.pdf(scores).sum(), scores * variances[years - 1] ** 0.5
    value = np.zeros_like(m)
    for year in range(years - 1, 0, -1):
        h = loadings[year:, None]
        bonds = discount(dates[year:])[:, None] * np.exp(h * m - h**2 * variances[year] / 2)
        value = np.maximum(value, bonds[0] - bonds[-1] - strike * bonds[1:].sum(axis=0))
        later = m[:, None] + scores * (variances[year] - variances[year - 1]) ** 0.5
        value = CubicSpline(m, value)(later.clip(m[0], m[-1])) @ weights
    return float(value[len(m) // 2])


def square_root_transform(
    weight: float, *, initial: float, reversion: float, level: float, sigma: float, horizon: float
) -> float:
    """`E exp(weight·∫ λ dt)` for `dλ = reversion·(level − λ) dt + sigma·√λ dB`, by Riccati.

    For a Cox process N with that intensity, `E[q^N]` is this at the weight q − 1.
    """

    def slopes(t: float, state: np.ndarray) -> list[float]:
        b = state[1]
        return [reversion * level * b, weight - reversion * b + sigma**2 * b**2 / 2]

    a, b = solve_ivp(slopes, (0, horizon), [0.0, 0.0], rtol=1e-10, atol=1e-12).y[:, -1]
    return float(np.exp(a + b * initial))


def hawkes_mean(*, initial: float, base: float, rise: float, decay: float, horizon: float) -> float:
    """E[N] at the horizon, where the intensity rises at each jump and decays to its `base`."""
    speed = decay - rise
    level = decay * base / speed
    return float(level * horizon - (initial - level) * np.expm1(-speed * horizon) / speed)
