"""Answers that are a formula or one integral. Those with derivatives are in `closed_forms`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp
from scipy.stats import ncx2


def vasicek_bond(
    *, initial: float, reversion: float, long_rate: float, sigma: float, horizon: float
) -> float:
    """The price of 1 at the horizon, when `dr = reversion·(long_rate − r) dt + sigma dB`."""
    duration = -math.expm1(-reversion * horizon) / reversion
    mean = long_rate * horizon + (initial - long_rate) * duration
    variance = (sigma / reversion) ** 2 * (horizon - duration - reversion * duration**2 / 2)
    return math.exp(variance / 2 - mean)


def normal_rule(variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a centred normal law, close enough together for a kinked integrand."""
    scores = np.linspace(-12, 12, 4801)
    weights = np.exp(-(scores**2) / 2)
    return math.sqrt(variance) * scores, weights / weights.sum()


def squared_distance_rule(centre: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for `|B − centre|²`, where B's components are independent and normal."""
    offset = float(centre @ centre) / variance
    radii = np.linspace(0, math.sqrt(len(centre) + offset) + 12, 4001)[1:]
    weights = radii * ncx2.pdf(radii**2, len(centre), offset)
    return variance * radii**2, weights / weights.sum()


def cole_hopf(values: Any, weights: Any, aversion: float) -> float:
    """Y0 under the entropic driver, `log E[exp(aversion·ξ)]/aversion`, from ξ on a rule's nodes."""
    return float(logsumexp(aversion * values, b=weights)) / aversion
