"""Contracts on one asset that are watched in continuous time: two formulas, and a grid.

The grid is even in the logarithm of the price, and ends at each barrier. The drift and the
diffusion take implicit steps, and the jumps and the driver explicit ones. Two step lengths are
extrapolated to 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.special import ndtr

from experiments.references.grid import Function, mean_after_a_jump
from experiments.references.processes import Process

_FAR = 6.0  # deviations of the log-price, at which the grid ends on a side without a barrier


def down_and_out_call(
    *,
    spot: float,
    strike: float,
    level: float,
    rebate: float,
    rate: float,
    dividend: float,
    sigma: float,
    horizon: float,
) -> float:
    """Reiner and Rubinstein's (1991) formula, for a `level` below the strike."""
    deviation, ratio = sigma * math.sqrt(horizon), level / spot
    mu = (rate - dividend) / sigma**2 - 1 / 2
    decay = math.sqrt(mu**2 + 2 * rate / sigma**2)

    def call(start: float) -> float:
        score = math.log(start / strike) / deviation + (1 + mu) * deviation
        asset = start * math.exp(-dividend * horizon) * ndtr(score)
        return asset - strike * math.exp(-rate * horizon) * ndtr(score - deviation)

    at_the_hit = sum(
        ratio ** (mu + side * decay) * ndtr(math.log(ratio) / deviation + side * decay * deviation)
        for side in (1, -1)
    )
    return call(spot) - ratio ** (2 * mu) * call(level * ratio) + rebate * at_the_hit


def lookback_call(*, spot: float, low: float, rate: float, sigma: float, horizon: float) -> float:
    """Of `S_T − min S`, with this `low` so far, by Goldman, Sosin and Gatto's (1979) formula."""
    deviation, power = sigma * math.sqrt(horizon), 2 * rate / sigma**2
    score = (math.log(spot / low) + rate * horizon) / deviation + deviation / 2
    discount = math.exp(-rate * horizon)
    mirrored = discount * (low / spot) ** power * ndtr(power * deviation - score)
    call = spot * ndtr(score) - low * discount * ndtr(score - deviation)
    return call + spot / power * (mirrored - ndtr(-score))


@dataclass(frozen=True)
class Problem:
    """Its functions take the whole grid of prices at once, as those of `grid.Problem` do.

    `rebate(x)` is paid at or beyond the `lower` or the `upper` barrier, and `american(x)` is what
    the holder may stop for.
    """

    process: Process
    horizon: float
    terminal: Function
    driver: Function
    lower: float | None = None
    upper: float | None = None
    rebate: Function = np.zeros_like
    american: Function = lambda x: -np.inf

    def value(self, steps: int = 400, points: int = 1500) -> float:
        """Y0, from about so many time steps and twice as many."""
        return 2 * self._sweep(2 * steps, points) - self._sweep(steps, points)

    def _ends(self) -> tuple[float, float]:
        process = self.process
        of_jumps = sum(jump.intensity * jump.sizes**2 @ jump.weights for jump in process.jumps)
        reach = _FAR * math.sqrt((process.sigma**2 + 2 * of_jumps) * self.horizon)
        reach += abs(process.drift) * self.horizon
        low = math.log(self.lower) if self.lower else process.start - reach
        return low, math.log(self.upper) if self.upper else process.start + reach

    def _sweep(self, steps: int, points: int) -> float:
        process, dt, (low, high) = self.process, self.horizon / steps, self._ends()
        spacing = (high - low) / (points - 1)
        margin = max((int(np.abs(j.sizes).max() / spacing) + 2 for j in process.jumps), default=0)
        logs = low + spacing * np.arange(-margin, points + margin)
        x, inside = np.exp(logs), slice(margin, margin + points)
        # Beyond the grid, the value is the rebate where there is a barrier, and the payoff if not.
        is_barrier = np.where(logs < (low + high) / 2, bool(self.lower), bool(self.upper))
        beyond = np.where(is_barrier, self.rebate(x), self.terminal(x))
        edges = np.maximum(beyond, self.american(x))[inside][[0, -1]]

        bend, slope = process.sigma**2 / 2 / spacing**2, process.drift / 2 / spacing
        bands = np.outer(
            [-dt * (bend + slope), 1 + 2 * dt * bend, -dt * (bend - slope)], [1] * points
        )
        bands[1, [0, -1]], bands[0, 1], bands[2, -2] = 1, 0, 0
        means = [mean_after_a_jump(jump, spacing, len(x)) for jump in process.jumps]
        intensities = np.array([jump.intensity for jump in process.jumps])
        y = self.terminal(x)[inside]
        for t in dt * np.arange(steps, 0, -1):
            whole = np.concatenate([beyond[:margin], y, beyond[margin + points :]])
            u = np.reshape([mean(whole)[inside] - y for mean in means], (-1, points))
            z = process.sigma * np.gradient(y, spacing)
            right = y + dt * (intensities @ u + self.driver(t, x[inside], y, z, u))
            right[[0, -1]] = edges
            y = np.maximum(solve_banded((1, 1), bands, right), self.american(x[inside]))
        return float(CubicSpline(logs[inside], y)(process.start))
