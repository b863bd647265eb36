"""Calls in the rough Bergomi model, by the hybrid scheme with conditional Monte Carlo.

`Y(t) = √(2H)·∫(t − s)^(H − ½) dW` is drawn exactly over the last step. Each earlier step enters
through the kernel's mean, by FFT. Given W, the call has Black's price. The sums over time are
Euler's, whose bias falls as `steps^−(H + ½)`, and the same paths on a grid a quarter as fine
extrapolate it away.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtr

_BATCH = 500
_COARSER = 4


class Calls(NamedTuple):
    """Each field has an entry for each strike."""

    value: np.ndarray  # extrapolated to a step of 0
    stderr: np.ndarray
    on_grid: np.ndarray  # on the given steps
    on_grid_stderr: np.ndarray


def _black(forward: np.ndarray, strikes: np.ndarray, variance: np.ndarray) -> np.ndarray:
    forward, deviation = forward[:, None], np.sqrt(variance + 1e-30)[:, None]
    upper = np.log(forward / strikes) / deviation + deviation / 2
    return forward * ndtr(upper) - strikes * ndtr(upper - deviation)


def _controlled(values: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and its standard error, after a regression on controls whose mean is 0."""
    design = np.column_stack([np.ones(len(values)), controls])
    fitted = np.linalg.lstsq(design, values, rcond=None)[0]
    return fitted[0], (values - design @ fitted).std(axis=0) / np.sqrt(len(values))


def calls(
    strikes: Any,
    horizon: float,
    *,
    variance: float,
    vol_of_vol: float,
    hurst: float,
    correlation: float,
    steps: int = 1024,
    samples: int = 200_000,
    seed: int = 0,
) -> Calls:
    """On a spot of 1, without interest, and with a flat forward `variance`."""
    strikes, rng = np.asarray(strikes, float), np.random.default_rng(seed)
    dt, power = horizon / steps, hurst + 0.5
    # These are the weights of each step's standard normal, and of the last step's second one.
    weights = np.sqrt(2 * hurst) * dt**hurst * np.diff(np.arange(steps + 1) ** power) / power
    rest = np.sqrt(max(dt ** (2 * hurst) - weights[0] ** 2, 0.0))
    spread, transform = np.cumsum(weights**2) + rest**2, fft.rfft(weights, 2 * steps)
    budgets = variance * horizon * np.array([0.25, 1.0])

    def prices(v: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The calls given W, and controls: calls that expire when a budget of variance is spent."""
        spent = np.cumsum(v, axis=1) * (correlation**2 * horizon / v.shape[1])
        logs = correlation * np.cumsum(np.sqrt(v) * moves, axis=1) - spent / 2
        forward, total, paths = np.exp(logs[:, -1]), v.mean(axis=1) * horizon, np.arange(len(v))
        controls = [forward[:, None] - 1]
        for budget in budgets:
            # Each step's variance is known at its start, so this is a stopping time.
            last = (spent < budget).sum(axis=1) - 1
            log, used = (np.where(last < 0, 0.0, sums[paths, last]) for sums in (logs, spent))
            start = _black(np.ones(1), strikes, np.full(1, budget))
            controls.append(_black(np.exp(log), strikes, budget - used) - start)
        return _black(forward, strikes, (1 - correlation**2) * total), np.hstack(controls)

    def batch() -> tuple[np.ndarray, np.ndarray]:
        z, second = rng.standard_normal((2, _BATCH, steps))
        y = fft.irfft(fft.rfft(z, 2 * steps) * transform)[:, :steps] + rest * second
        exponent = vol_of_vol * y - vol_of_vol**2 * spread / 2
        v, moves = variance * np.exp(np.pad(exponent[:, :-1], [(0, 0), (1, 0)])), np.sqrt(dt) * z
        fine, controls = prices(v, moves)
        coarse, more = prices(v[:, ::_COARSER], moves.reshape(_BATCH, -1, _COARSER).sum(axis=2))
        limit = fine + (fine - coarse) / (_COARSER**power - 1)
        return np.hstack([limit, fine]), np.hstack([controls, more])

    values, controls = map(
        np.vstack, zip(*(batch() for _ in range(samples // _BATCH)), strict=True)
    )
    (value, on_grid), (stderr, on_grid_stderr) = (
        np.split(part, 2) for part in _controlled(values, controls)
    )
    return Calls(value=value, stderr=stderr, on_grid=on_grid, on_grid_stderr=on_grid_stderr)
