"""Contracts that read a model's price at every date, against a grid on the true state.

The `forward` is the model's own, and keeps no record of the past. The scale is the larger of |Y0|
and ξ's standard deviation.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.families._case import Case, log_uniform, of_whole_path, uniform
from experiments.references import drivers
from experiments.references.per_share import Contract, running_largest, running_sum
from experiments.references.processes import asset, normal_jumps


def _dates(rng: np.random.Generator, count: int, shortest: float, longest: float) -> list[float]:
    """Gaps that differ up to twofold, to a horizon between `shortest` and `longest`."""
    ends = np.cumsum(rng.uniform(0.5, 1, count))
    return (ends / ends[-1] * log_uniform(rng, shortest, longest)).tolist()


def _straddle_on_mean(path: jb.Path, p: Any) -> Array:
    spots = path.state.spot
    return p["amount"] * jnp.abs(spots[-1] - p["strike"] * spots.mean())


def path_two_rates(rng: np.random.Generator) -> Case:
    """A straddle struck near the mean of 13 prices. Its hedge both lends and borrows."""
    dates, market = _dates(rng, 12, 0.5, 3), uniform(rng, rate=(0, 0.05), sigma=(0.15, 0.4))
    market["drift"] = market["rate"] + rng.uniform(-0.1, 0.4) * market["sigma"]
    borrowing_rate, amount = market["rate"] + rng.uniform(0.02, 0.08), float(rng.choice([-1, 1]))
    strike = math.exp(rng.uniform(-0.3, 0.3) * market["sigma"] * math.sqrt(dates[-1]))
    problem = jb.models.gbm(spot=100, **market).problem(
        _straddle_on_mean,
        jb.drivers.two_rates,
        dates=dates,
        amount=amount,
        strike=strike,
        borrowing_rate=borrowing_rate,
    )
    contract = Contract(
        asset(100, market["drift"], market["sigma"]),
        dates,
        running_sum,
        lambda ratio: amount * np.abs(1 - strike * ratio / (len(dates) + 1)),
    )
    y0 = contract.value(drivers.two_rates(borrowing_rate=borrowing_rate, **market))
    return of_whole_path(problem, y0, contract.deviation)


def _largest_for_shares(path: jb.Path, p: Any) -> Array:
    return p["amount"] * (path.state.spot.max() - p["shares"] * path.state.spot[-1])


def path_xva(rng: np.random.Generator) -> Case:
    """The largest of nine prices in exchange for shares, under `drivers.xva` in Merton's model."""
    dates, market = _dates(rng, 8, 1, 5), uniform(rng, rate=(0, 0.06), sigma=(0.12, 0.3))
    jumps = uniform(rng, intensity=(0.2, 1), jump_mean=(-0.2, 0.05), jump_std=(0.05, 0.15))
    spreads = uniform(
        rng, counterparty_spread=(0.03, 0.12), funding_spread=(0, 0.03), own_spread=(0, 0.03)
    )
    # So many shares are worth about as much as the largest price, and Y takes both signs.
    shares = 1 + rng.uniform(0.4, 0.9) * market["sigma"] * math.sqrt(dates[-1])
    amount = float(rng.choice([-1, 1]))
    problem = jb.models.merton(spot=100, **market, **jumps).problem(
        _largest_for_shares, jb.drivers.xva, dates=dates, amount=amount, shares=shares, **spreads
    )
    price = asset(100, market["rate"], market["sigma"], normal_jumps(**jumps))
    contract = Contract(price, dates, running_largest, lambda ratio: amount * (ratio - shares))
    asset_spread = spreads["counterparty_spread"] + spreads["funding_spread"]
    y0 = contract.value(drivers.xva(market["rate"], asset_spread, spreads["own_spread"]))
    return of_whole_path(problem, y0, contract.deviation)


def _put_on_mean(path: jb.Path, p: Any) -> Array:
    spots = path.state.spot
    return jnp.maximum(p["strike"] * spots.mean() - spots[-1], 0)


def _refund(index: Array, x: Any, p: Any) -> Array:
    return p["shares"][index] * x.spot


def path_bermudan(rng: np.random.Generator) -> Case:
    """A put struck near the mean of nine prices, which the holder may return for a refund.

    The refund is in shares, and falls to nothing by the horizon. It starts near the put's own
    price, so the holder takes it once the price is well above its past.
    """
    dates, market = _dates(rng, 8, 1, 4), uniform(rng, rate=(0, 0.06), sigma=(0.15, 0.4))
    strike, driver = rng.uniform(0.95, 1.1), drivers.discounting(market["rate"])
    put = Contract(
        asset(100, market["rate"], market["sigma"]),
        dates,
        running_sum,
        lambda ratio: np.maximum(strike * ratio / (len(dates) + 1) - 1, 0),
    )
    shares = rng.uniform(0.8, 1.1) * put.value(driver) / 100 * (1 - np.array(dates) / dates[-1])
    problem = jb.models.gbm(spot=100, **market).problem(
        _put_on_mean, dates=dates, exercise=jb.Bermudan(_refund), strike=strike, shares=shares
    )
    y0 = replace(put, shares=lambda index: shares[index]).value(driver)
    return of_whole_path(problem, y0, put.deviation)
