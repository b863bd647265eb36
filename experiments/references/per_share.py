"""Contracts on a price and a record of its past, in units of that price.

The record A is the sum or the largest of the price S at time 0 and at the dates. Where the payments
and the driver are positively homogeneous, `Y = S·v(t, A/S)`, and v solves a problem on the grid.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from experiments.references.grid import Function, Problem
from experiments.references.processes import Jump, Process


def running_sum(index: int, ratio: np.ndarray) -> np.ndarray:
    """A/S after a date, where A is the sum of the prices."""
    return ratio + 1


def running_largest(index: int, ratio: np.ndarray) -> np.ndarray:
    """A/S after a date, where A is the largest of the prices."""
    return np.maximum(ratio, 1)


def _tilted(price: Process, power: int) -> tuple[Process, float]:
    """The process S0/S when each path is weighted by `S^power`, and the growth of `E S^power`.

    By Esscher's transform, the weight adds `power·sigma²` to the drift of log S, and multiplies the
    intensity of its jumps of size j by `exp(power·j)`.
    """
    growth = power * price.drift + (power * price.sigma) ** 2 / 2
    jumps = []
    for jump in price.jumps:
        growth += jump.cumulant(power)
        masses = jump.weights * np.exp(power * jump.sizes)
        jumps.append(Jump(jump.intensity * masses.sum(), -jump.sizes, masses / masses.sum()))
    drift = -price.drift - power * price.sigma**2
    return replace(price, start=0.0, drift=drift, jumps=jumps), growth


@dataclass(frozen=True)
class Contract:
    """`ξ = S·payoff(A/S)` at the last date.

    Attributes:
        price: The process S.
        dates: Increasing times, of which the last is the horizon.
        record: `running_sum` or `running_largest`.
        payoff: `payoff(ratio)`, which is ξ for each share.
        shares: `shares(index)`, the number of shares that the holder may stop for at that date.
    """

    price: Process
    dates: Sequence[float]
    record: Function
    payoff: Function
    shares: Function = lambda index: -math.inf

    def value(self, driver: Function, steps: int = 100, resolution: int = 200) -> float:
        """Y0 under a driver that reads y and z alone."""
        ratio, growth = _tilted(self.price, 1)

        def per_share(t: float, x: Any, v: Any, z: Any, u: Any) -> Any:
            # Z = sigma·S·∂Y/∂S = S·(sigma·v − z), since the ratio falls when S rises.
            return growth * v + driver(t, None, v, self.price.sigma * v - z, None)

        problem = Problem(ratio, self.dates, self.payoff, per_share, self.record)
        problem = replace(problem, bermudan=lambda index, x: self.shares(index))
        return math.exp(self.price.start) * problem.value(steps, resolution)

    def _moment(self, power: int) -> float:
        ratio, growth = _tilted(self.price, power)
        problem = Problem(ratio, self.dates, lambda x: self.payoff(x) ** power, on_date=self.record)
        return math.exp(power * self.price.start + growth * self.dates[-1]) * problem.value(40)

    @property
    def deviation(self) -> float:
        """The standard deviation of ξ."""
        return math.sqrt(self._moment(2) - self._moment(1) ** 2)
