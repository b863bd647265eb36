"""The contracts of `experiments.contracts`, with random terms and uneven dates."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import jaxbsde as jb
from experiments import contracts
from experiments.closed_forms import black_scholes
from experiments.families._case import (
    Case,
    log_uniform,
    merton_jumps,
    near_the_money,
    relative,
    uneven_dates,
    uniform,
)
from experiments.references import drivers, grid
from experiments.references.processes import asset


def _market(rng: np.random.Generator) -> dict[str, Any]:
    return uniform(rng, rate=(0, 0.08), sigma=(0.1, 0.5))


def autocallable(rng: np.random.Generator) -> Case:
    """Eight dates over one to six years."""
    terms = uniform(
        rng, coupon=(3, 15), call_level=(95, 115), coupon_level=(60, 90), protection=(50, 80)
    )
    return relative(
        *contracts.autocallable(dates=uneven_dates(rng, 8, 1, 6), **terms, **_market(rng))
    )


def started_asian(rng: np.random.Generator) -> Case:
    """Up to twelve past fixings and twelve to come, with a strike near their expected mean."""
    dates, market = uneven_dates(rng, 12, 0.25, 3), _market(rng)
    past = 100 * np.exp(rng.normal(0, market["sigma"] / 3, rng.integers(1, 13)))
    fixings = np.concatenate([past, 100 * np.exp(market["rate"] * np.array(dates))])
    deviation = market["sigma"] * math.sqrt(dates[-1] / 3) * len(dates) / len(fixings)
    strike = near_the_money(rng, deviation, float(fixings.mean()))
    return relative(*contracts.started_asian(dates=dates, past=list(past), strike=strike, **market))


def dividend_call(rng: np.random.Generator) -> Case:
    """A dividend of up to a fifth of the spot, on any day."""
    cash, market = log_uniform(rng, 1, 20), _market(rng)
    strike, day = near_the_money(rng, market["sigma"], 100 - cash), int(rng.integers(1, 366))
    return relative(*contracts.dividend_call(day, cash=cash, strike=strike, **market))


def _swap(rng: np.random.Generator, cancellable: bool) -> Case:
    """The scale is the larger of |Y0| and the discounted mean of the payments' absolute values."""
    dates, market = uneven_dates(rng, 10, 1, 10), _market(rng)
    terms = uniform(
        rng, counterparty_spread=(0.002, 0.1), funding_spread=(0, 0.03), own_spread=(0, 0.04)
    )
    forward = 100 * math.exp(market["rate"] * dates[-1] / 2)
    fixed = near_the_money(rng, market["sigma"] * math.sqrt(dates[-1]) / 4, forward)
    problem, y0 = contracts.xva_swap(
        dates=dates, fixed=fixed, cancellable=cancellable, **terms, **market
    )
    # By parity, a call and a put together are two calls less a forward.
    calls = np.array(black_scholes(100, fixed, horizon=np.array(dates), **market))
    straddles = 2 * calls - 100 + fixed * np.exp(-market["rate"] * np.array(dates))
    size = float(np.diff(dates, prepend=0) @ straddles)
    return Case(problem=problem, y0=y0, scale=max(abs(y0), size))


def xva_swap(rng: np.random.Generator) -> Case:
    """Ten payments over one to ten years. `_swap` gives the scale."""
    return _swap(rng, cancellable=False)


def cancellable_swap(rng: np.random.Generator) -> Case:
    """The same, which the holder may end after any payment."""
    return _swap(rng, cancellable=True)


def _option(rng: np.random.Generator, count: int, jumps: bool) -> dict[str, Any]:
    dates, market = uneven_dates(rng, count, 0.25, 5), _market(rng)
    strike = near_the_money(rng, 0.7 * market["sigma"] * math.sqrt(dates[-1]))
    market |= merton_jumps(rng, dates[-1]) if jumps else {}
    return market | dict(spot=100.0, dates=dates, strike=strike)


def _put(rng: np.random.Generator, jumps: bool) -> Case:
    terms = _option(rng, 12, jumps)
    return relative(*contracts.bermudan_put(dividend=rng.uniform(0, 0.04), **terms))


def _call(rng: np.random.Generator, jumps: bool) -> Case:
    terms = _option(rng, 8, jumps)
    cash = rng.uniform(1, 6) * terms["dates"][-1] / 4
    return relative(*contracts.bermudan_dividend_call(cash=[cash, 0.0] * 4, **terms))


def bermudan_put(rng: np.random.Generator) -> Case:
    """Twelve dates over up to five years, with a dividend yield."""
    return _put(rng, jumps=False)


def bermudan_put_value(problem: jb.BSDE) -> float:
    """Y0 of such a put with any numbers, on a grid that is fine enough to take differences."""
    p = problem.params

    def payoff(x: np.ndarray) -> np.ndarray:
        return np.maximum(p["strike"] - x, 0)

    return grid.Problem(
        process=asset(p["spot"], p["rate"] - p["dividend"], p["sigma"]),
        dates=problem.dates,
        terminal=payoff,
        driver=drivers.discounting(p["rate"]),
        bermudan=lambda index, x: payoff(x),
    ).value(steps=1, resolution=600)


def bermudan_put_with_jumps(rng: np.random.Generator) -> Case:
    """The same in Merton's model."""
    return _put(rng, jumps=True)


def bermudan_call(rng: np.random.Generator) -> Case:
    """Eight dates, with a cash dividend at every other one, 1 to 6 % of the spot a year in all."""
    return _call(rng, jumps=False)


def bermudan_call_with_jumps(rng: np.random.Generator) -> Case:
    """The same in Merton's model."""
    return _call(rng, jumps=True)
