"""The ready drivers and those of the experiments, written again for the grid."""

from __future__ import annotations

from typing import Any

import numpy as np

from experiments.references.grid import Function


def discounting(rate: float) -> Function:
    """The driver of a price."""
    return lambda t, x, y, z, u: -rate * y


def two_rates(rate: float, borrowing_rate: float, drift: float, sigma: float) -> Function:
    """Minus what the replicating portfolio earns: `z/sigma` is in the asset, and the rest cash."""

    def driver(t: float, x: Any, y: Any, z: Any, u: Any) -> Any:
        cash = y - z / sigma
        return -drift * z / sigma - np.where(cash > 0, rate, borrowing_rate) * cash

    return driver


def xva(rate: float, asset_spread: float, own_spread: float) -> Function:
    """Discounting, with one spread on a positive value and another on a negative one."""
    return lambda t, x, y, z, u: (
        -rate * y - asset_spread * np.maximum(y, 0) + own_spread * np.maximum(-y, 0)
    )


def entropic(rate: float, aversion: float, intensity: float) -> Function:
    """Discounting with an entropic charge. The channels of `u` share `intensity` equally."""

    def driver(t: float, x: Any, y: Any, z: Any, u: Any) -> Any:
        jumps = intensity * np.mean(np.exp(aversion * u) - 1 - aversion * u, axis=0) / aversion
        return -rate * y + aversion * z**2 / 2 + jumps

    return driver


def plant(p: Any, failure_rate: float = 0.0) -> Function:
    """The driver of `experiments.decisions.switching_nonlinear`, one mode at a time."""

    def charge(risk: np.ndarray) -> np.ndarray:
        return np.hypot(risk, p["tolerance"]) - p["tolerance"]

    def driver(t: float, x: Any, y: Any, z: Any, u: Any) -> Any:
        return np.array(
            [
                p["outputs"][i] * (x - p["unit_costs"][i])
                - p["discounts"][i] * y[i]
                - p["z_charges"][i] * charge(z[i])
                - p["u_charges"][i] * p["intensity"] * charge(u[i]).mean(axis=0)
                + failure_rate * (y[0] - y[i])
                for i in range(len(y))
            ]
        )

    return driver
