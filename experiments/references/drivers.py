"""The ready drivers, written again for the grid."""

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
