"""Answers that are a formula, a series or one integral. The keywords are those of the models."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr
from scipy.stats import ncx2, poisson


def merton_call(
    *,
    spot: float,
    strike: float,
    horizon: float,
    rate: float,
    sigma: float,
    dividend: float = 0.0,
    intensity: float = 0.0,
    jump_mean: float = 0.0,
    jump_std: float = 0.0,
) -> float:
    """Merton's series over the number of jumps. Without jumps it is Black and Scholes's price."""
    counts, log_mean = np.arange(100), jump_mean + jump_std**2 / 2
    growth = rate - dividend - intensity * math.expm1(log_mean)
    forward = spot * np.exp(growth * horizon + counts * log_mean)
    deviation = np.sqrt(sigma**2 * horizon + counts * jump_std**2)
    upper = np.log(forward / strike) / deviation + deviation / 2
    calls = forward * ndtr(upper) - strike * ndtr(upper - deviation)
    return math.exp(-rate * horizon) * float(poisson.pmf(counts, intensity * horizon) @ calls)


def heston_call(
    *,
    spot: float,
    strike: float,
    horizon: float,
    rate: float,
    variance: float,
    reversion: float,
    long_variance: float,
    vol_of_vol: float,
    correlation: float,
    dividend: float = 0.0,
    intensity: float = 0.0,
    jump_mean: float = 0.0,
    jump_std: float = 0.0,
) -> float:
    """Heston's price or, with jumps, Bates's, by Lewis's Fourier integral."""
    # The integrand is even and analytic within 1/2 of the axis, so the midpoint rule is as good
    # as exact.
    spacing = 0.1
    frequency = np.arange(spacing / 2, 5000, spacing)
    power, square = 0.5 + 1j * frequency, 0.25 + frequency**2
    # This form of the Riccati equation's solution stays on the logarithm's principal branch.
    pull = reversion - correlation * vol_of_vol * power
    root = np.sqrt(pull**2 + vol_of_vol**2 * square)
    ratio, decay = (pull - root) / (pull + root), np.exp(-root * horizon)
    limit = -square / (pull + root)
    level = limit * horizon - 2 * np.log((1 - ratio * decay) / (1 - ratio)) / vol_of_vol**2
    exponent = reversion * long_variance * level
    exponent += variance * limit * (1 - decay) / (1 - ratio * decay)
    jump = np.expm1(power * jump_mean + (power * jump_std) ** 2 / 2)
    exponent += intensity * horizon * (jump - power * math.expm1(jump_mean + jump_std**2 / 2))
    forward = spot * math.exp((rate - dividend) * horizon)
    integral = spacing * np.sum(np.exp(exponent + power * math.log(forward / strike)).real / square)
    return math.exp(-rate * horizon) * float(forward - strike * integral / math.pi)


def vasicek_bond(
    *, initial: float, reversion: float, long_rate: float, sigma: float, horizon: float
) -> float:
    """The price of 1 at the horizon, when `dr = reversion·(long_rate − r) dt + sigma dB`."""
    duration = -math.expm1(-reversion * horizon) / reversion
    mean = long_rate * horizon + (initial - long_rate) * duration
    variance = (sigma / reversion) ** 2 * (horizon - duration - reversion * duration**2 / 2)
    return math.exp(variance / 2 - mean)


def cir_bond(
    *, initial: float, reversion: float, long_rate: float, sigma: float, horizon: float
) -> float:
    """The same when the diffusion is `sigma·√r`, as in Cox, Ingersoll and Ross's model."""
    root = math.sqrt(reversion**2 + 2 * sigma**2)
    grown = math.expm1(root * horizon)
    denominator = (root + reversion) * grown + 2 * root
    level = math.log(2 * root / denominator) + (root + reversion) * horizon / 2
    return math.exp(2 * (reversion * long_rate * level / sigma**2 - initial * grown / denominator))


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
