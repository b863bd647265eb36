"""Random curves, a short rate that is fitted to them, and intensities that vary."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import jaxbsde as jb
from experiments import closed_forms, markets
from experiments.closed_forms import in_double
from experiments.contracts import call
from experiments.families._case import (
    Case,
    log_uniform,
    merton_jumps,
    near_the_money,
    relative,
    uniform,
)
from experiments.references import markets as formulas


def _curve(rng: np.random.Generator, horizon: float, low: float, high: float) -> jb.Curve:
    """Six pieces, of which the last may start beyond the horizon. One lasts a day, at the top."""
    times, values = np.sort(rng.uniform(0, 1.2 * horizon, 5)), rng.uniform(low, high, 6)
    day = rng.integers(4)
    values[day + 1] = 3 * high
    return jb.Curve(np.sort(np.append(times, times[day] + 1 / 365)), values)


def _mean(curve: jb.Curve, horizon: float, power: int = 1) -> float:
    return float(formulas.integral(curve.times, curve.values**power, horizon)) / horizon


def merton_on_curves(rng: np.random.Generator) -> Case:
    """A call, where the rate, the dividend, the volatility and the intensity are all curves."""
    horizon = log_uniform(rng, 0.1, 5)
    jumps = merton_jumps(rng, horizon)
    ranges = dict(rate=(-0.01, 0.08), dividend=(0, 0.04), sigma=(0.1, 0.45))
    ranges["intensity"] = 0, jumps.pop("intensity")
    curves = {name: _curve(rng, horizon, *ends) for name, ends in ranges.items()}
    flat = {name: _mean(curve, horizon) for name, curve in curves.items()}
    flat["sigma"] = _mean(curves["sigma"], horizon, 2) ** 0.5
    forward = 100 * math.exp((flat["rate"] - flat["dividend"]) * horizon)
    strike = near_the_money(rng, flat["sigma"] * horizon**0.5, forward)
    terms: dict[str, Any] = dict(horizon=horizon, strike=strike)
    law: dict[str, Any] = jumps | dict(spot=100.0)
    problem = jb.models.merton(**law, **curves).problem(call, **terms)
    return relative(problem, in_double(closed_forms.merton_call, **law, **flat, **terms))


def xva_on_curves(rng: np.random.Generator) -> Case:
    """A call is always an asset, so two of the three spreads discount it."""
    horizon = log_uniform(rng, 0.5, 10)
    rate, sigma = _curve(rng, horizon, 0, 0.06), _curve(rng, horizon, 0.1, 0.35)
    names = "counterparty_spread", "funding_spread", "own_spread"
    spreads = {name: _curve(rng, horizon, 0, 0.04) for name in names}
    forward, variance = 100 * math.exp(_mean(rate, horizon) * horizon), _mean(sigma, horizon, 2)
    strike = near_the_money(rng, (variance * horizon) ** 0.5, forward)
    model = jb.models.gbm(spot=100, rate=rate, sigma=sigma)
    problem = model.problem(call, jb.drivers.xva, horizon=horizon, strike=strike, **spreads)
    total = sum(_mean(curve, horizon) for curve in (rate, *map(spreads.__getitem__, names[:2])))
    value = formulas.black_call(forward, strike, variance * horizon)
    return relative(problem, math.exp(-total * horizon) * value)


def bermudan_swaption(rng: np.random.Generator) -> Case:
    """Into ten years, with a strike near the swap rate."""
    curve = _curve(rng, 10, 0.02, 0.05)
    law = dict(reversion=log_uniform(rng, 0.01, 0.3), sigma=rng.uniform(0.005, 0.015))
    strike = _mean(curve, 10) + rng.uniform(-1, 1) * law["sigma"]
    terms = curve, strike, 10
    return relative(markets.swaption(*terms, **law), markets.swaption_value(*terms, **law))


def _hazard(rng: np.random.Generator, low: float, high: float) -> dict[str, float]:
    level = log_uniform(rng, low, high)
    law = uniform(rng, initial=(level / 2, 1.5 * level), sigma=(0.2 * level**0.5, level**0.5))
    return law | dict(level=level, reversion=log_uniform(rng, 0.2, 1.5))


def cox_bond(rng: np.random.Generator) -> Case:
    """From a safe name to a distressed one, for up to ten years."""
    law, recovery = _hazard(rng, 0.003, 0.2), rng.uniform(0, 0.6)
    law["horizon"] = log_uniform(rng, 1, 10)
    value = recovery + (1 - recovery) * formulas.square_root_transform(-1, **law)
    return relative(markets.cox(recovery=recovery, **law), value)  # type: ignore[arg-type]


def cox_entropic(rng: np.random.Generator) -> Case:
    """The entropic risk of the number of claims. The intensity is held over each of 64 steps."""
    law, a = _hazard(rng, 0.5, 3) | dict(horizon=log_uniform(rng, 0.5, 2)), rng.uniform(0.1, 0.5)
    problem = markets.cox(markets.count, jb.drivers.entropic, risk_aversion=a, **law)
    value = math.log(formulas.square_root_transform(math.expm1(a), **law)) / a
    return Case(problem=problem, y0=value, scale=value, steps=64)


def hawkes_count(rng: np.random.Generator) -> Case:
    """Each jump has up to 0.7 offspring. The step is of first order, so there are 256."""
    decay, base = log_uniform(rng, 0.5, 3), log_uniform(rng, 0.3, 3)
    law = dict(decay=decay, rise=decay * rng.uniform(0.1, 0.7), base=base)
    law |= dict(initial=base * rng.uniform(1, 2), horizon=log_uniform(rng, 1, 5))
    value = formulas.hawkes_mean(**law)
    return Case(problem=markets.hawkes(**law), y0=value, scale=value, steps=256)
