"""Options with early exercise."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde import American, Bermudan, Path, models
from jaxbsde.examples._example import Example, last


def _put_now(when: Array, x: Any, p: Any) -> Array:
    return jnp.maximum(p["strike"] - x.spot, 0)


def _put(path: Path, p: Any) -> Array:
    return _put_now(path.times[-1], last(path), p)


def _max_call_now(index: Array, x: Any, p: Any) -> Array:
    return jnp.maximum(x.spot.max() - p["strike"], 0)


def _max_call(path: Path, p: Any) -> Array:
    return _max_call_now(path.times[-1], last(path), p)


def _max_call_example(assets: int, lower: float, upper: float) -> Example:
    model = models.gbm(spot=np.full(assets, 100.0), rate=0.05, dividend=0.1, sigma=0.2)
    dates, right = np.arange(1, 10) / 3, Bermudan(_max_call_now)
    source = "Becker, Cheridito and Jentzen (quoted at second hand)"
    problem = model.problem(_max_call, dates=dates, exercise=right, strike=100)
    return Example(problem, (lower + upper) / 2, source=source, steps=9, bounds=(lower, upper))


_LONGSTAFF_SCHWARTZ = models.gbm(spot=36, rate=0.06, sigma=0.2)

EXERCISE = {
    "bermudan_put": Example(
        _LONGSTAFF_SCHWARTZ.problem(
            _put, dates=np.arange(1, 51) / 50, exercise=Bermudan(_put_now), strike=40
        ),
        y0=4.47782,
        source="finite differences; 4.478 in Longstaff and Schwartz (quoted at second hand)",
    ),
    "american_put": Example(
        _LONGSTAFF_SCHWARTZ.problem(_put, horizon=1, exercise=American(_put_now), strike=40),
        y0=4.4867,
        source="a binomial tree of 4,000 steps",
    ),
    "merton_put": Example(
        models.merton(
            spot=100, rate=0.05, sigma=0.15, intensity=0.1, jump_mean=-0.9, jump_std=0.45
        ).problem(_put, horizon=0.25, exercise=American(_put_now), strike=100),
        y0=3.241251,
        source="d'Halluin, Forsyth and Vetzal (quoted at second hand)",
    ),
    "heston_put": Example(
        models.heston(
            spot=10,
            rate=0.1,
            variance=0.0625,
            reversion=5,
            long_variance=0.16,
            vol_of_vol=0.9,
            correlation=0.1,
        ).problem(_put, horizon=0.25, exercise=American(_put_now), strike=10),
        y0=0.520030,
        source="QuantLib's tests",
    ),
    "max_call_2": _max_call_example(2, 13.895, 13.903),
    "max_call_5": _max_call_example(5, 26.156, 26.162),
    "max_call_20": _max_call_example(20, 51.571, 51.765),
    "max_call_100": _max_call_example(100, 83.380, 83.787),
}
