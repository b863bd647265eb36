"""Contracts on dates, and with early exercise.

Each function returns the problem and its Y0, which `experiments.references` computes without the
solver. The keywords change numbers alone, so a list of the same length compiles nothing again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.references import averages, drivers, formulas, grid
from experiments.references.processes import asset, fixed_jumps, normal_jumps

Priced = tuple[jb.BSDE, float]

UNEVEN_DATES = (0.2, 0.55, 1.0, 1.3, 2.1, 3.0)
MONTHS = tuple(month / 12 for month in range(1, 13))
FIXINGS_TO_COME = tuple(month - 0.06 for month in MONTHS[:8])
FIFTY_DATES = tuple(date / 50 for date in range(1, 51))


def call(path: jb.Path, p: Any) -> Array:
    return jnp.maximum(path.state.spot[-1] - p["strike"], 0)


def _put(path: jb.Path, p: Any) -> Array:
    return jnp.maximum(p["strike"] - path.state.spot[-1], 0)


def _call_now(when: Array, x: Any, p: Any) -> Array:
    return jnp.maximum(x.spot - p["strike"], 0)


def _put_now(when: Array, x: Any, p: Any) -> Array:
    return jnp.maximum(p["strike"] - x.spot, 0)


def _nothing(*arguments: Any) -> float:
    return 0.0


def _observe(index: Array, x: Any, p: Any) -> Any:
    called = jb.indicator(x.spot - p["call_level"], width=3.0)
    coupon = p["coupons"][index] * jb.indicator(x.spot - p["coupon_level"], width=3.0)
    # The cash flow sees the state after this date, so the state keeps what is due.
    return x._replace(due=x.alive * (coupon + 100 * called), alive=x.alive * (1 - called))


def _due(index: Array, x: Any, p: Any) -> Array:
    return x.due


def _redemption(path: jb.Path, p: Any) -> Array:
    spot = path.state.spot[-1]
    protected = jb.indicator(spot - p["protection"], width=3.0)
    return path.state.alive[-1] * (spot + protected * (100 - spot))


def autocallable(
    *,
    rate: float = 0.03,
    sigma: float = 0.25,
    coupon: float = 8.0,
    call_level: float = 105.0,
    coupon_level: float = 80.0,
    protection: float = 65.0,
    dates: Sequence[float] = UNEVEN_DATES,
) -> Priced:
    """A note of 100 that is repaid at the first date with the spot above `call_level`.

    Until then it pays `coupon` a year at the dates with the spot above `coupon_level`. If it is
    never called and the spot ends below `protection`, the holder gets the spot in place of 100.
    """
    coupons = coupon * np.diff(dates, prepend=0)
    levels = dict(call_level=call_level, coupon_level=coupon_level, protection=protection)
    model = jb.models.gbm(spot=100, rate=rate, sigma=sigma).with_state(alive=1.0, due=0.0)
    problem = model.problem(
        _redemption,
        dates=list(dates),
        on_date=_observe,
        cash_flow=_due,
        coupons=list(coupons),
        **levels,
    )

    def paid(index: int, x: np.ndarray) -> np.ndarray:
        return coupons[index] * grid.above(x, coupon_level) + 100 * grid.above(x, call_level)

    reference = grid.Problem(
        asset(100, rate, sigma),
        dates,
        terminal=lambda x: x + grid.above(x, protection) * (100 - x),
        driver=drivers.discounting(rate),
        cash_flow=paid,
        survival=lambda index, x: 1 - grid.above(x, call_level),
    )
    return problem, reference.value()


def _fix(index: Array, x: Any, p: Any) -> Any:
    return x._replace(total=x.total + x.spot)


def _call_on_the_mean(path: jb.Path, p: Any) -> Array:
    return jnp.maximum(path.state.total[-1] / p["fixings"] - p["strike"], 0)


def started_asian(
    *,
    rate: float = 0.04,
    sigma: float = 0.3,
    strike: float = 100.0,
    past: Sequence[float] = (93.0, 97.5, 104.0, 101.5),
    dates: Sequence[float] = FIXINGS_TO_COME,
) -> Priced:
    """A call on the arithmetic mean of the `past` fixings and those at `dates`."""
    market: dict[str, Any] = dict(spot=100.0, rate=rate, sigma=sigma)
    total = float(sum(past))
    terms: dict[str, Any] = dict(strike=strike, dates=list(dates), fixings=len(past) + len(dates))
    model = jb.models.gbm(**market).with_state(total=total)
    problem = model.problem(_call_on_the_mean, on_date=_fix, **terms)
    return problem, averages.asian_call(**market, total=total, **terms)


def _call_over_the_mean(path: jb.Path, p: Any) -> Array:
    return jnp.maximum(path.state.spot[-1] - path.state.spot[1:-1].mean(), 0)


def late_exercise() -> Priced:
    """A call at 1.25 years, whose strike is the mean of the first twelve monthly prices."""
    market, dates = dict(spot=100.0, rate=0.03, dividend=0.01, sigma=0.25), [*MONTHS, 1.25]
    problem = jb.models.gbm(**market).problem(_call_over_the_mean, dates=dates)
    return problem, averages.average_strike_call(**market, dates=dates)


def _basket_call(path: jb.Path, p: Any) -> Array:
    return jnp.maximum(path.state.spot[-1] @ p["weights"] - p["strike"], 0)


def one_factor() -> Priced:
    """A call on a basket of four assets whose correlations are all 1."""
    spot, weights = np.array([100.0, 50, 100, 150]), np.array([1.0, 2, 1, 1])
    sigma, dividend = np.array([0.4, 0, 0.2, 0.1]), np.array([0.03, 0.05, 0.02, 0])
    rate, horizon, strike = 0.045, 549 / 365, 450.0
    model = jb.models.gbm(
        spot=spot, rate=rate, sigma=sigma, dividend=dividend, correlation=np.ones((4, 4))
    )
    problem = model.problem(_basket_call, horizon=horizon, strike=strike, weights=weights)
    nodes, masses = formulas.normal_rule(horizon)
    prices = spot * np.exp((rate - dividend - sigma**2 / 2) * horizon + np.outer(nodes, sigma))
    mean = float(masses @ np.maximum(prices @ weights - strike, 0))
    return problem, math.exp(-rate * horizon) * mean


def _swap_payment(index: Array, x: Any, p: Any) -> Array:
    return p["accruals"][index] * (x.spot - p["fixed"])


def xva_swap(
    *,
    rate: float = 0.03,
    sigma: float = 0.3,
    fixed: float = 95.0,
    counterparty_spread: float = 0.04,
    funding_spread: float = 0.015,
    own_spread: float = 0.01,
    dates: Sequence[float] = UNEVEN_DATES,
    cancellable: bool = False,
) -> Priced:
    """A commodity swap under `drivers.xva`, which pays `spot − fixed` a year at its dates."""
    accruals, asset_spread = np.diff(dates, prepend=0), counterparty_spread + funding_spread
    problem = jb.models.gbm(spot=100, rate=rate, sigma=sigma).problem(
        _nothing,
        jb.drivers.xva,
        dates=list(dates),
        cash_flow=_swap_payment,
        exercise=jb.Bermudan(_nothing) if cancellable else None,
        accruals=list(accruals),
        fixed=fixed,
        counterparty_spread=counterparty_spread,
        funding_spread=funding_spread,
        own_spread=own_spread,
    )

    reference = grid.Problem(
        asset(100, rate, sigma),
        dates,
        driver=drivers.xva(rate, asset_spread, own_spread),
        cash_flow=lambda index, x: accruals[index] * (x - fixed),
        bermudan=lambda index, x: 0.0 if cancellable else -np.inf,
    )
    return problem, reference.value()


def cancellable_swap(**terms: Any) -> Priced:
    """The same swap, which the holder may end for nothing after any payment."""
    return xva_swap(cancellable=True, **terms)


def _model(market: dict[str, float]) -> Any:
    """Merton's model where the numbers include jumps, and otherwise Black and Scholes's."""
    numbers: dict[str, Any] = market
    if "intensity" in market:
        # A bound that followed the intensity would compile again for a new one.
        return jb.models.merton(**numbers, max_jumps=32)
    return jb.models.gbm(**numbers)


def _reference(market: dict[str, float], dates: Sequence[float], **terms: Any) -> grid.Problem:
    """The grid's problem for the price of a contract in `_model(market)`."""
    jumps = []
    if "intensity" in market:
        jumps = normal_jumps(market["intensity"], market["jump_mean"], market["jump_std"])
    growth = market["rate"] - market.get("dividend", 0.0)
    process = asset(market["spot"], growth, market["sigma"], jumps)
    return grid.Problem(process, dates, driver=drivers.discounting(market["rate"]), **terms)


def _pay_dividend(index: Array, x: Any, p: Any) -> Any:
    return x._replace(spot=jnp.maximum(x.spot - p["cash"][index], 0))


def _call_on_a_payer(
    market: dict[str, float], strike: float, dates: Sequence[float], cash: Sequence[float]
) -> tuple[jb.BSDE, grid.Problem]:
    """A European call on an asset that pays `cash[index]` at each date, and its reference."""
    problem = _model(market).problem(
        call, dates=list(dates), on_date=_pay_dividend, cash=list(cash), strike=strike
    )
    return problem, _reference(
        market,
        dates,
        terminal=lambda x: np.maximum(x - strike, 0),
        on_date=lambda index, x: np.maximum(x - cash[index], 0),
    )


def dividend_call(
    day: float = 182, *, cash: float = 20.0, strike: float = 100.0, **market: float
) -> Priced:
    """A European call over a year of 366 days, with a dividend in `cash` on this `day`."""
    market = dict(spot=100.0, rate=0.0, sigma=0.2) | market
    problem, reference = _call_on_a_payer(market, strike, [day / 366, 1.0], [cash, 0.0])
    return problem, reference.value(steps=20, resolution=200)


def american_dividend_call(*, when: float = 0.7, cash: float = 6.0) -> Priced:
    """An American call with one dividend, which is exercised just before it or at the horizon.

    Exercise at a date follows `on_date`, so it sees the spot without the dividend. A date that
    pays nothing, an hour earlier, gives the holder their chance on any grid. The value is that of
    exercise at any time, which exceeds this problem's by less than an hour's interest.
    """
    market, strike, hour = dict(spot=100.0, rate=0.04, sigma=0.25), 95.0, 1 / (365 * 24)
    problem, reference = _call_on_a_payer(market, strike, [when - hour, when, 1.0], [0, cash, 0])
    reference = replace(reference, american=lambda t, x: np.maximum(x - strike, 0))
    return replace(problem, exercise=jb.American(_call_now)), reference.value()


def _call_with_dividend_now(index: Array, x: Any, p: Any) -> Array:
    return jnp.maximum(x.spot + p["cum_dividend"] * p["cash"][index] - p["strike"], 0)


def bermudan_dividend_call(
    *,
    dates: Sequence[float] = (0.25, 0.5, 0.7, 0.85, 1.0),
    cash: Sequence[float] = (0.0, 0.0, 6.0, 0.0, 0.0),
    strike: float = 95.0,
    cum_dividend: bool = True,
    **market: float,
) -> Priced:
    """The same call with exercise at these `dates` alone. Numbers for jumps give Merton's model.

    With `cum_dividend`, the exercise value adds the date's dividend back, which states exercise
    just before it. Without, the value is that of `American` on a grid of exactly these dates.
    """
    market = dict(spot=100.0, rate=0.04, sigma=0.25) | market
    problem, reference = _call_on_a_payer(market, strike, dates, cash)
    params = problem.params | dict(cum_dividend=float(cum_dividend))
    problem = replace(problem, params=params, exercise=jb.Bermudan(_call_with_dividend_now))

    def exercise(index: int, x: np.ndarray) -> np.ndarray:
        return np.maximum(x + cum_dividend * cash[index] - strike, 0)

    return problem, replace(reference, bermudan=exercise).value(steps=40)


def _put_terms(strike: float) -> dict[str, Any]:
    """The payoff and the exercise value of a Bermudan put, for the grid."""
    return dict(
        terminal=lambda x: np.maximum(strike - x, 0),
        bermudan=lambda index, x: np.maximum(strike - x, 0),
    )


def bermudan_put(
    *, dates: Sequence[float] = FIFTY_DATES, strike: float = 40.0, **market: float
) -> Priced:
    """By default, Longstaff and Schwartz's put. Numbers for jumps give Merton's model."""
    market = dict(spot=36.0, rate=0.06, sigma=0.2) | market
    exercise = jb.Bermudan(_put_now)
    problem = _model(market).problem(_put, dates=list(dates), exercise=exercise, strike=strike)
    return problem, _reference(market, dates, **_put_terms(strike)).value(steps=40)


def bermudan_put_greeks() -> tuple[jb.BSDE, dict[str, float]]:
    """That put, and its derivatives in `spot`, `sigma` and `rate` by central differences."""
    market = dict(spot=36.0, rate=0.06, sigma=0.2)

    def price(name: str, factor: float) -> float:
        moved = market | {name: factor * market[name]}
        return _reference(moved, FIFTY_DATES, **_put_terms(40.0)).value(steps=1, resolution=600)

    bumps = dict(spot=0.002, sigma=0.005, rate=0.01)
    return bermudan_put()[0], {
        name: (price(name, 1 + bump) - price(name, 1 - bump)) / (2 * bump * market[name])
        for name, bump in bumps.items()
    }


def _put_and_calls(spot: Array, p: Any) -> Array:
    return jnp.maximum(p["strike"] - spot, 0) + p["calls"] * jnp.maximum(spot - p["strike"], 0)


def _put_and_calls_now(index: Array, x: Any, p: Any) -> Array:
    return _put_and_calls(x.spot, p)


def _put_and_calls_at_the_end(path: jb.Path, p: Any) -> Array:
    return _put_and_calls(path.state.spot[-1], p)


def two_rates_put(*, calls: float = 0.0) -> Priced:
    """A monthly Bermudan put under `drivers.two_rates`, with a real-world drift.

    Replicating a put never borrows, so the higher rate leaves its value as it is. With `calls`
    of the same strike added to the payoff, both rates count: 1 gives a straddle.
    """
    spot, rate, sigma, drift, borrowing_rate, strike = 100.0, 0.04, 0.25, 0.08, 0.09, 105.0
    problem = jb.models.gbm(spot=spot, rate=rate, sigma=sigma, drift=drift).problem(
        _put_and_calls_at_the_end,
        jb.drivers.two_rates,
        dates=list(MONTHS),
        exercise=jb.Bermudan(_put_and_calls_now),
        strike=strike,
        calls=calls,
        borrowing_rate=borrowing_rate,
    )

    def payoff(x: np.ndarray) -> np.ndarray:
        return np.maximum(strike - x, 0) + calls * np.maximum(x - strike, 0)

    driver = drivers.two_rates(rate, borrowing_rate, drift, sigma)
    process = asset(spot, drift, sigma)
    reference = grid.Problem(process, MONTHS, payoff, driver, bermudan=lambda i, x: payoff(x))
    return problem, reference.value()


def _start(p: Any) -> Any:
    return jb.models.Market(p["spot"])


def _step_with_fixed_jumps(x: Any, step: jb.Increment, p: Any) -> Any:
    drift = p["rate"] - p["sigma"] ** 2 / 2 - step.intensity * jnp.expm1(p["jump"])
    move = drift * step.dt + p["sigma"] * step.brownian + p["jump"] * step.counts
    return x._replace(spot=x.spot * jnp.exp(move))


def _jump_premium(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    premium = (jnp.expm1(p["aversion"] * u) - p["aversion"] * u) / p["aversion"]
    return -p["rate"] * y + p["intensity"] * premium


def _intensity(p: Any) -> Any:
    return p["intensity"]


def jump_averse_put(*, aversion: float = 0.06) -> Priced:
    """A monthly Bermudan put with jumps of one size, whose risk is charged for entropically."""
    spot, rate, sigma, intensity, jump, strike = 100.0, 0.05, 0.2, 0.8, -0.2, 100.0
    numbers = dict(spot=spot, rate=rate, sigma=sigma, intensity=intensity, jump=jump)
    problem = jb.BSDE(
        _put,
        _jump_premium,
        dates=list(MONTHS),
        exercise=jb.Bermudan(_put_now),
        params=numbers | dict(strike=strike, aversion=aversion),
        intensity=_intensity,
        forward=jb.Forward(_start, _step_with_fixed_jumps),
    )

    def driver(t: float, x: Any, y: Any, z: Any, u: Any) -> Any:
        return -rate * y + intensity * (np.expm1(aversion * u[0]) / aversion - u[0])

    process = asset(spot, rate, sigma, fixed_jumps(intensity, jump))
    return problem, grid.Problem(process, MONTHS, driver=driver, **_put_terms(strike)).value()
