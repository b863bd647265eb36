"""Switching at dates on a factor that reverts to 0 and has spikes.

With `dX = −reversion·X·dt + sigma·dB + dJ`, where J is a compound Poisson process, X after a time h
is `exp(−reversion·h)·X` plus an independent noise. The logarithm of its characteristic function is

    ∫ ψ(ω·exp(−reversion·s)) ds  from 0 to h, where
    ψ(ω) = −sigma²·ω²/2 + intensity·(E exp(iω·size) − 1).

The mean over that noise is a product in Fourier space, so there is no time step between the dates.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from experiments.references.grid import Function, best_move


@dataclass(frozen=True)
class Factor:
    """An Ornstein-Uhlenbeck process from `start`, with normal jumps that are not compensated."""

    start: float
    reversion: float
    sigma: float
    intensity: float
    jump_mean: float
    jump_std: float

    def cumulant(self, tilts: np.ndarray, time: float) -> np.ndarray:
        """The logarithm of `E exp(tilt·noise)` over this time. A tilt may be complex."""
        nodes, weights = np.polynomial.legendre.leggauss(48)
        decayed = np.multiply.outer(tilts, np.exp(-self.reversion * time * (nodes + 1) / 2))
        jump = np.expm1(decayed * self.jump_mean + (decayed * self.jump_std) ** 2 / 2)
        return ((decayed * self.sigma) ** 2 / 2 + self.intensity * jump) @ weights * time / 2

    def reach(self, horizon: float, side: int) -> float:
        """How far a grid must extend upward (`side` = 1) or downward (−1)."""
        # By Chernoff's bound, the states further out weigh under exp(−20), even in `exp(X)`.
        excess = np.geomspace(0.1, 200, 60)
        with np.errstate(over="ignore"):
            cumulants = self.cumulant(side * (excess + (side > 0)), horizon)
        return float(np.min((20 + np.maximum(cumulants, 0)) / excess)) + abs(self.start)


def switching_values(
    factor: Factor,
    dates: Sequence[float],
    rate: float,
    switching: Function,
    terminal: Function,
    points: int = 4000,
) -> np.ndarray:
    """Y0 in each mode, discounted at `rate`. The functions are those of a `grid.Problem`."""
    down, up = factor.reach(dates[-1], -1), factor.reach(dates[-1], 1)
    x, spacing = np.linspace(-down, up, points, retstep=True)
    # The transform is periodic, so the values are held constant for a grid's width on both sides.
    length = fft.next_fast_len(3 * points, real=True)
    padding = (0, 0), (points, length - 2 * points)
    frequencies = 2 * np.pi * fft.rfftfreq(length, spacing)
    y = terminal(x)
    for index, gap in reversed(list(enumerate(np.diff(dates, prepend=0)))):
        spectrum = fft.rfft(np.pad(best_move(switching(index, x), y), padding, "edge"))
        spectrum *= np.exp(factor.cumulant(1j * frequencies, gap) - rate * gap)
        mean = CubicSpline(x, fft.irfft(spectrum, length)[:, points : 2 * points], axis=1)
        y = mean(math.exp(-factor.reversion * gap) * (x if index else factor.start))
    return y
