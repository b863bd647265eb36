"""Contracts that either party may end, with random terms. Each is judged against its own |Y0|."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from experiments import decisions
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


def _game(rng: np.random.Generator, count: int, longest: float) -> dict[str, Any]:
    """The penalty is 5 to 100 % of a European option whose strike is the forward.

    The writer cancels near the strike, so a larger penalty would never be paid.
    """
    dates = uneven_dates(rng, count, 0.25, longest)
    market = uniform(rng, rate=(0, 0.1), sigma=(0.1, 0.5))
    strike = near_the_money(rng, 0.7 * market["sigma"] * math.sqrt(dates[-1]))
    option = float(black_scholes(strike, strike, rate=0, sigma=market["sigma"], horizon=dates[-1]))
    terms = dict(dates=dates, strike=strike, penalty=option * log_uniform(rng, 0.05, 1))
    return market | terms | dict(spot=100.0)


def game_put(rng: np.random.Generator) -> Case:
    """Sixteen uneven dates over up to five years, with a dividend yield."""
    return relative(*decisions.game_put(dividend=rng.uniform(0, 0.04), **_game(rng, 16, 5)))


def game_with_jumps(rng: np.random.Generator) -> Case:
    """Eight uneven dates over up to three years in Merton's model, under an entropic driver.

    The aversion has either sign. Its product with the price's standard deviation at the horizon is
    0.1 to 1.5 in size.
    """
    terms = _game(rng, 8, 3)
    horizon = terms["dates"][-1]
    jumps = merton_jumps(rng, horizon)
    of_jumps = jumps["intensity"] * (jumps["jump_mean"] ** 2 + jumps["jump_std"] ** 2)
    deviation = 100 * math.sqrt(horizon * (terms["sigma"] ** 2 + of_jumps))
    aversion = float(rng.choice([-1, 1])) * log_uniform(rng, 0.1, 1.5) / deviation
    priced = partial(decisions.game_with_jumps, aversion=aversion, **terms, **jumps)
    return replace(relative(*priced()), unbinned=lambda: priced(bins=64)[1])


def convertible(rng: np.random.Generator) -> Case:
    """Twenty equal periods over two to ten years in Merton's model, with a coupon of up to 6 %.

    The issuer's call starts in the first three quarters of the life. In two of three, the holder
    may put the bond at one date.
    """
    horizon = log_uniform(rng, 2, 10)
    terms = uniform(
        rng,
        spot=(50, 130),
        rate=(0, 0.08),
        dividend=(0, 0.05),
        sigma=(0.15, 0.5),
        call_price=(100, 140),
        coupon=(0, 6 * horizon / 20),
    )
    terms |= dict(first_call=int(rng.integers(15)), put_index=int(rng.integers(3, 16)))
    terms |= dict(put_price=rng.uniform(95, 110) * (rng.uniform() < 2 / 3))
    dates = (horizon * np.arange(1, 21) / 20).tolist()
    return relative(*decisions.convertible(dates=dates, **terms, **merton_jumps(rng, horizon)))
