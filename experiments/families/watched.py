"""Barriers, lookbacks and American rights in continuous time, each judged against its own |Y0|."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from experiments import continuous
from experiments.families._case import Case, log_uniform, near_the_money, relative, uniform


def _market(rng: np.random.Generator) -> tuple[dict[str, Any], float]:
    """From five weeks to three years, and the deviation of the log-price over that time."""
    market = uniform(rng, rate=(0.005, 0.08), dividend=(0, 0.04), sigma=(0.1, 0.5))
    market["horizon"] = log_uniform(rng, 0.1, 3)
    return market, market["sigma"] * math.sqrt(market["horizon"])


def _kou(rng: np.random.Generator) -> dict[str, float]:
    law = uniform(rng, up_probability=(0.2, 0.6), up_decay=(10, 40), down_decay=(6, 30))
    return law | dict(intensity=log_uniform(rng, 0.2, 3))


def _barrier(rng: np.random.Generator, deviation: float) -> dict[str, float]:
    """A call or a put, with a barrier on either side and in half of the cases a rebate.

    Where the option is out of the money at the barrier, that is 0.02 to 1.5 deviations from the
    spot. The nearest is a ninth of one step's deviation. Where it is in the money there, the
    barrier is 0.1 to 2 deviations away, and the strike at least 0.8 from it.
    """
    kind, side = rng.choice([-1.0, 1.0], 2).tolist()
    away = log_uniform(rng, *((0.02, 1.5) if kind == side else (0.1, 2)))
    level, strike = 100 * math.exp(-side * away * deviation), near_the_money(rng, deviation / 2)
    if kind != side:
        strike = level * math.exp(side * rng.uniform(0.8, 2) * deviation)
    rebate = rng.choice([0, 1]) * rng.uniform(0, 30) * deviation
    return {"lower" if side > 0 else "upper": level} | dict(kind=kind, strike=strike, rebate=rebate)


def single_barrier(rng: np.random.Generator) -> Case:
    market, deviation = _market(rng)
    return relative(*continuous.option(**market, **_barrier(rng, deviation)))


def double_barrier(rng: np.random.Generator) -> Case:
    """The corridor is 2 to 4 deviations wide, and the spot may be within 0.05 of either end."""
    (market, deviation), kind = _market(rng), float(rng.choice([-1, 1]))
    width, near = rng.uniform(2, 4), log_uniform(rng, 0.05, 1)
    lower = 100 * math.exp(-deviation * rng.choice([near, width - near]))
    upper, strike = (lower * math.exp(deviation * width * s) for s in (1, rng.uniform(0.3, 0.7)))
    return relative(
        *continuous.option(kind=kind, strike=strike, lower=lower, upper=upper, **market)
    )


def barrier_with_jumps(rng: np.random.Generator) -> Case:
    """In Kou's model."""
    market, deviation = _market(rng)
    return relative(*continuous.option(**market, **_barrier(rng, deviation), **_kou(rng)))


def barrier_two_rates(rng: np.random.Generator) -> Case:
    """Cash is borrowed at up to 6 % above the rate."""
    market, deviation = _market(rng)
    market["borrowing_rate"] = market["rate"] + rng.uniform(0.005, 0.06)
    return relative(*continuous.option(**market, **_barrier(rng, deviation)))


def american_barrier(rng: np.random.Generator) -> Case:
    market, deviation = _market(rng)
    return relative(*continuous.option(american=True, **market, **_barrier(rng, deviation)))


def american_put(rng: np.random.Generator) -> Case:
    market, deviation = _market(rng)
    terms = dict(kind=-1.0, strike=near_the_money(rng, 0.7 * deviation))
    return relative(*continuous.option(american=True, **market, **terms))


def american_put_with_jumps(rng: np.random.Generator) -> Case:
    """In Kou's model."""
    market, deviation = _market(rng)
    terms = dict(kind=-1.0, strike=near_the_money(rng, 0.7 * deviation))
    return relative(*continuous.option(american=True, **market, **terms, **_kou(rng)))


def started_lookback(rng: np.random.Generator) -> Case:
    """The low so far is up to a deviation below the spot."""
    market, deviation = _market(rng)
    low = 100 * math.exp(-deviation * log_uniform(rng, 0.01, 1))
    del market["dividend"]
    return relative(*continuous.lookback(low=low, **market))
