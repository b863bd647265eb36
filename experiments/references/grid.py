"""A BSDE with a one-dimensional state, solved backward on a grid.

With Y = v(t, X), Z is sigma times the slope of v and U is its change over a jump, and

    ∂v/∂t + drift·∂v/∂x + sigma²/2·∂²v/∂x² + Σ intensity·U + f = 0.

The grid moves with the drift, the diffusion is a convolution with its Gaussian kernel, and Heun's
rule integrates the rest. This is of second order in space and in time.

Y may have an entry for each mode of a switching problem. The modes are then its first axis, as they
are of z and u, and the grid's points are always the last.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from experiments.references.processes import Jump, Process

Function = Callable[..., Any]


@dataclass(frozen=True)
class Problem:
    """A problem whose functions take the whole grid of states `x` at once.

    At a date, `on_date` comes first, and the other functions see its result. Y before the date is
    `cash_flow + survival·max(bermudan, min(cancel, going on))`. With `switching`, that maximum is
    over the moves instead, and the other functions may return a row for each mode.

    Attributes:
        process: The forward process.
        dates: Increasing times, of which the last is the horizon.
        terminal: `terminal(x)`, which is ξ.
        driver: `driver(t, x, y, z, u)`, where `u` has a row for each channel of jumps.
        on_date: `on_date(index, x)`, the state after that date.
        cash_flow: `cash_flow(index, x)`, what is paid then.
        survival: `survival(index, x)`, which is 0 where the contract ends then and 1 elsewhere.
        bermudan: `bermudan(index, x)`, what the holder may stop for at that date.
        american: `american(t, x)`, what they may stop for at any time, even just before a date.
        cancel: `cancel(index, x)`, what the other party may end the contract for at that date.
        switching: `switching(index, x)[i, j]`, what a move from mode i to mode j pays at that date.
            Its last axis is that of `x`, or has the length 1.
    """

    process: Process
    dates: Sequence[float]
    terminal: Function = np.zeros_like
    driver: Function = lambda t, x, y, z, u: 0.0
    on_date: Function = lambda index, x: x
    cash_flow: Function = lambda index, x: 0.0
    survival: Function = lambda index, x: 1.0
    bermudan: Function = lambda index, x: -np.inf
    american: Function | None = None
    cancel: Function = lambda index, x: np.inf
    switching: Function | None = None

    def value(self, steps: int = 100, resolution: int = 100) -> float:
        """Y0 of a problem without modes. The arguments are those of `values`."""
        return float(self.values(steps, resolution))

    def values(self, steps: int = 100, resolution: int = 100) -> np.ndarray:
        """Y0 in each mode, extrapolated from about `steps` time steps and twice as many.

        The grid has `resolution` points to a standard deviation of the diffusion at the horizon.
        """
        grid = _Grid(self, resolution)
        counts = np.ceil(np.diff(self.dates, prepend=0) / self.dates[-1] * steps).astype(int)
        coarse, fine = grid.sweep(counts), grid.sweep(2 * counts)
        # Exercise at the ends of the steps alone leaves an error of first order.
        return fine + (fine - coarse) / (1 if self.american else 3)


def above(x: np.ndarray, level: float) -> np.ndarray:
    """The share of each cell that is above `level`. A sharp step would be of first order."""
    return np.clip((x - level) / np.gradient(x) + 0.5, 0, 1)


def best_move(rewards: np.ndarray, going_on: np.ndarray) -> np.ndarray:
    """The largest `rewards[i, j] + going_on[j]` over j, at each point."""
    return np.max(rewards + going_on, axis=1)


def _reach(problem: Problem, side: int) -> float:
    """How far the grid must extend upward (`side` = 1) or downward (−1)."""
    process, horizon = problem.process, problem.dates[-1]
    deviation = process.sigma * math.sqrt(horizon)
    # By Chernoff's bound, the paths that go further weigh under exp(−16), even in a call's price.
    power = float(process.exponential and side > 0)
    excess = np.geomspace(0.1, 10 / deviation, 40)
    tilts = power + excess
    with np.errstate(over="ignore"):
        jumps = sum(horizon * jump.cumulant(side * tilts) for jump in process.jumps)
    tail = np.min((16 + (tilts * deviation) ** 2 / 2 + np.maximum(jumps, 0)) / excess)
    centres = [0.0]
    for index, t in enumerate(problem.dates):
        centres.append(process.noise(t, problem.on_date(index, process.state(t, centres[-1]))))
    # A driver's slope in z acts as a further drift, for which two deviations are added.
    return tail + max(side * centre for centre in centres) + 2 * deviation


def _gaussian(variance: float) -> np.ndarray:
    """The kernel of a variance in cells. Samples of a narrow Gaussian would miss that variance."""
    if variance < 0.8:
        return np.array([variance / 2, 1 - variance, variance / 2])
    half = math.ceil(7 * math.sqrt(variance))
    kernel = np.exp(-(np.arange(-half, half + 1) ** 2) / (2 * variance))
    return kernel / kernel.sum()


def _extended(y: np.ndarray, cells: int) -> np.ndarray:
    return np.concatenate([y[..., :1].repeat(cells, -1), y, y[..., -1:].repeat(cells, -1)], -1)


def _by_mode(function: Function, y: np.ndarray) -> np.ndarray:
    return function(y) if y.ndim == 1 else np.array([function(row) for row in y])


def _smoothed(y: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return _by_mode(lambda row: np.convolve(row, kernel, "valid"), _extended(y, len(kernel) // 2))


def mean_after_a_jump(jump: Jump, spacing: float, points: int) -> Function:
    """The map from values on the grid to their mean after a jump, by linear interpolation."""
    cells, share = np.divmod(jump.sizes / spacing, 1)
    half = int(np.abs(cells).max()) + 1
    at, length = half - cells.astype(int), fft.next_fast_len(points + 2 * half, real=True)
    kernel = np.bincount(at, jump.weights * (1 - share), length)
    spectrum = fft.rfft(kernel + np.bincount(at - 1, jump.weights * share, length))
    return lambda y: fft.irfft(fft.rfft(_extended(y, half), length) * spectrum, length)[
        ..., 2 * half : 2 * half + points
    ]


class _Grid:
    """Evenly spaced values of the process's noise, and the equation on them."""

    def __init__(self, problem: Problem, resolution: int) -> None:
        self.problem, self.process = problem, problem.process
        down, up = _reach(problem, -1), _reach(problem, 1)
        # Large jumps on a small diffusion would otherwise need very many points.
        unit = max(self.process.sigma * math.sqrt(problem.dates[-1]), (down + up) / 60)
        self.spacing = unit / resolution
        self.origin = math.ceil(down / self.spacing)
        self.noise = self.spacing * np.arange(-self.origin, math.ceil(up / self.spacing) + 1)
        self.means = [
            mean_after_a_jump(j, self.spacing, len(self.noise)) for j in self.process.jumps
        ]
        self.intensities = np.array([jump.intensity for jump in self.process.jumps])

    def source(self, t: float, y: np.ndarray) -> np.ndarray:
        """The terms of the equation other than the drift and the diffusion."""
        z = self.process.sigma * np.gradient(y, self.spacing, axis=-1)
        u = np.reshape([mean(y) - y for mean in self.means], (-1, *y.shape)).swapaxes(0, -2)
        x = self.process.state(t, self.noise)
        return self.intensities @ u + self.problem.driver(t, x, y, z, u)

    def exercised(self, t: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.maximum(y, self.problem.american(t, x)) if self.problem.american else y

    def before_date(self, index: int, later: np.ndarray | None) -> np.ndarray:
        """Y just before a date, from Y just after it, which is `None` at the horizon."""
        problem, t = self.problem, self.problem.dates[index]
        before = self.process.state(t, self.noise)
        x = problem.on_date(index, before)
        if later is None:
            y = problem.terminal(x) + np.zeros_like(x)
        else:
            y = _by_mode(partial(np.interp, self.process.noise(t, x), self.noise), later)
        y = np.minimum(y, problem.cancel(index, x))
        if problem.switching:
            y = best_move(problem.switching(index, x), y)
        y = self.exercised(t, x, np.maximum(y, problem.bermudan(index, x)))
        y = problem.cash_flow(index, x) + problem.survival(index, x) * y
        return self.exercised(t, before, y)

    def sweep(self, counts: np.ndarray) -> np.ndarray:
        """Y0 with these numbers of steps in the gaps before the dates."""
        times, y = [0.0, *self.problem.dates], None
        for index in reversed(range(len(counts))):
            y = self.before_date(index, y)
            dt = (times[index + 1] - times[index]) / counts[index]
            kernel = _gaussian(dt * (self.process.sigma / self.spacing) ** 2)
            for t in times[index] + dt * np.arange(counts[index])[::-1]:
                mean, change = _smoothed(y, kernel), _smoothed(dt * self.source(t + dt, y), kernel)
                y = mean + (change + dt * self.source(t, mean + change)) / 2
                y = self.exercised(t, self.process.state(t, self.noise), y)
        assert y is not None
        return y[..., self.origin]
