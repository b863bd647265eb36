"""StOpt's regressions in a trapezoidal backward scheme. Its Python package has no BSDE solver."""

from __future__ import annotations

import numpy as np
from pystopt import regression


def _driver(t: float, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return y * z - z + 2.5 * y - np.sin(t + x) * np.cos(t + x) - 2 * np.sin(t + x)


def sine(seed: int, steps: int, samples: int) -> float:
    random, dt = np.random.default_rng(seed), 1 / steps
    x = random.normal(size=samples)
    y, z = np.sin(1 + x), np.cos(1 + x)
    for step in reversed(range(steps)):
        t, share = step * dt, step / (step + 1)
        target = y + dt / 2 * _driver(t + dt, x, y, z)
        # A Brownian bridge goes back in time, so no path is kept.
        earlier = share * x + (share * dt) ** 0.5 * random.normal(size=samples)
        move, x = x - earlier, earlier
        mean = regression.GlobalHermiteRegression(step == 0, x[None], 7).getAllSimulations
        level = np.ravel(mean(target))
        z = np.ravel(mean((target - level) * move)) / dt
        y = level = np.ravel(mean(target - z * move))
        for _ in range(3):
            y = level + dt / 2 * _driver(t, x, y, z)
    return float(y.mean())
