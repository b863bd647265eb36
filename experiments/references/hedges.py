"""Z and U along paths, by formula, for the step that starts at each row.

Each function takes a contract's `params` and a batch of paths in NumPy, and returns Z and U with
the axes (sample, row). The last row holds the limit from the left. The dates are equally far apart.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.signal import fftconvolve
from scipy.stats import norm, poisson

Hedge = tuple[np.ndarray, np.ndarray]


def _call(forward: Any, strike: Any, variance: Any) -> tuple[np.ndarray, np.ndarray]:
    """Black's undiscounted price, and the forward times its delta."""
    deviation = np.sqrt(np.maximum(variance, 1e-20))
    upper = np.log(forward / strike) / deviation + deviation / 2
    held = forward * norm.cdf(upper)
    return held - strike * norm.cdf(upper - deviation), held


def geometric_asian(p: Any, path: Any) -> Hedge:
    """A call on the geometric mean at the `dates`, whose state keeps the `logs` so far."""
    times, x = path.times[0], path.state
    dates, z = times[-1] * np.arange(1, p["fixings"] + 1) / p["fixings"], np.zeros_like(x.spot)
    for row, t in enumerate(times[:-1]):
        waits = dates[dates > t + 1e-6] - t
        drift = (p["rate"] - p["sigma"] ** 2 / 2) * waits.sum()
        mean = (x.logs[:, row] + len(waits) * np.log(x.spot[:, row]) + drift) / len(dates)
        variance = p["sigma"] ** 2 * np.minimum.outer(waits, waits).sum() / len(dates) ** 2
        held = _call(np.exp(mean + variance / 2), p["strike"], variance)[1]
        z[:, row] = np.exp(-p["rate"] * waits[-1]) * len(waits) * held
    z[:, -1] = _call(np.exp(x.logs[:, -1] / len(dates)), p["strike"], 0)[1]
    return p["sigma"] * z / len(dates), np.zeros_like(z)


def forward_start(p: Any, path: Any) -> Hedge:
    """A call whose strike is `moneyness` times the spot that was `fixed` at the time `start`."""
    times, x = path.times[0], path.state
    left, started = times[-1] - np.maximum(times, p["start"]), times > p["start"] - 1e-6
    strike = p["moneyness"] * np.where(started, x.fixed, x.spot) * np.exp(-p["rate"] * left)
    price, held = _call(x.spot, strike, p["sigma"] ** 2 * left)
    return p["sigma"] * np.where(started, held, price), np.zeros_like(price)


def _laws_of_the_maximum(p: Any, dt: float, steps: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """A grid, and on it the mass of the largest log-return over the next 1, 2, ... steps."""
    width = p["sigma"] * dt**0.5 / 200
    half = round(
        200 * (8 * steps**0.5 + (p["sigma"] + abs(p["rate"]) / p["sigma"]) * steps * dt**0.5)
    )
    grid = width * np.arange(-half, half + 1)
    move = norm.pdf(grid, (p["rate"] - p["sigma"] ** 2 / 2) * dt, 200 * width) * width
    laws = [move]
    while len(laws) < steps:  # The maximum is one step's move, plus the later maximum or 0.
        later = np.where(grid > 0, laws[-1], 0.0)
        later[half] = laws[-1][: half + 1].sum()
        laws.append(fftconvolve(later, move, "same"))
    return grid, laws


def lookback(p: Any, path: Any) -> Hedge:
    """The put `highest − spot`, where the highest is taken over time 0 and the steps' ends."""
    times, x = path.times[0], path.state
    grid, laws = _laws_of_the_maximum(p, times[1], len(times) - 1)
    gaps = np.log(x.highest / x.spot)
    delta = -1.0 * (gaps > 0)
    for row, law in enumerate(laws[::-1]):
        gains = np.exp(grid - p["rate"] * (times[-1] - times[row])) * law
        delta[:, row] = np.interp(gaps[:, row], grid, gains[::-1].cumsum()[::-1] - gains / 2) - 1
    return p["sigma"] * x.spot * delta, np.zeros_like(delta)


def lookback_value(p: Any, horizon: float, steps: int) -> float:
    grid, laws = _laws_of_the_maximum(p, horizon / steps, steps)
    return p["spot"] * (math.exp(-p["rate"] * horizon) * np.exp(np.maximum(grid, 0)) @ laws[-1] - 1)


def merton(p: Any, spot: np.ndarray, left: float) -> tuple[np.ndarray, np.ndarray]:
    """Merton's series for a call with so much time `left`, and the spot times its delta."""
    growth, mean = p["jump_mean"] + p["jump_std"] ** 2 / 2, p["intensity"] * left
    jumps = np.arange(poisson.isf(1e-9, mean) + 1 if left else 1)
    forward = spot[..., None] * np.exp(jumps * growth - mean * math.expm1(growth))
    variance = p["sigma"] ** 2 * left + jumps * p["jump_std"] ** 2
    price, held = _call(forward, p["strike"] * math.exp(-p["rate"] * left), variance)
    return price @ poisson.pmf(jumps, mean), held @ poisson.pmf(jumps, mean)


def merton_call(p: Any, path: Any) -> Hedge:
    """U is the mean over each bin of the jump sizes."""
    times, spot, bins = path.times[0], path.state.spot, path.counts.shape[-1]
    marks = (np.arange(400 * bins) + 0.5) / (400 * bins)
    factors = np.exp(norm.ppf(marks, p["jump_mean"], p["jump_std"]))
    z, u = np.zeros_like(spot), np.zeros(path.counts.shape)
    for row, left in enumerate(times[-1] - times):
        price, z[:, row] = merton(p, spot[:, row], left)
        after = spot[:, row, None] * factors
        grid = np.geomspace(after.min(), after.max(), 4000)
        prices = np.interp(after, grid, merton(p, grid, left)[0])
        u[:, row] = prices.reshape(len(spot), bins, -1).mean(axis=2) - price[:, None]
    return p["sigma"] * z, u


def geometric_asian_value(p: Any, horizon: float) -> float:
    dates = horizon * np.arange(1, p["fixings"] + 1) / p["fixings"]
    variance = p["sigma"] ** 2 * np.minimum.outer(dates, dates).mean()
    forward = p["spot"] * math.exp((p["rate"] - p["sigma"] ** 2 / 2) * dates.mean() + variance / 2)
    return math.exp(-p["rate"] * horizon) * float(_call(forward, p["strike"], variance)[0])


def forward_start_value(p: Any, horizon: float) -> float:
    left = horizon - p["start"]
    strike = p["moneyness"] * math.exp(-p["rate"] * left)
    return p["spot"] * float(_call(1.0, strike, p["sigma"] ** 2 * left)[0])
