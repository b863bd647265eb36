"""Options without early exercise."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbsde import Path, drivers, indicator, models
from jaxbsde.examples._example import Example


def _call(path: Path, p: Any) -> Array:
    return jnp.maximum(path.state.spot[-1] - p["strike"], 0)


def _call_spread(path: Path, p: Any) -> Array:
    return _call(path, p) - 2 * jnp.maximum(path.state.spot[-1] - p["upper_strike"], 0)


def _asian(path: Path, p: Any) -> Array:
    return jnp.maximum(path.state.spot.mean() - p["strike"], 0)


def _down_and_out(path: Path, p: Any) -> Array:
    return _call(path, p) * jnp.prod(indicator(path.state.spot[1:] - p["barrier"], width=1.0))


_FUSAI_MEUCCI = "Fusai and Meucci"

# Z0 is sigma × spot × the published delta.
PRICES = {
    "call_spread": Example(
        models.gbm(spot=100, rate=0.01, sigma=0.2, drift=0.05).problem(
            _call_spread,
            drivers.two_rates,
            horizon=0.25,
            strike=95,
            upper_strike=105,
            borrowing_rate=0.06,
        ),
        y0=2.95847,
        z0=0.5532,
        source="finite differences; 2.95 in Gobet, Lemor and Warin 2005 (quoted at second hand)",
    ),
    "asian": Example(
        models.gbm(spot=100, rate=0.0367, sigma=0.17801).problem(_asian, horizon=1.0, strike=100),
        y0=4.88210,
        source=_FUSAI_MEUCCI,
        steps=12,
    ),
    "merton_asian": Example(
        models.merton(
            spot=100,
            rate=0.0367,
            sigma=0.126349,
            intensity=0.174814,
            jump_mean=-0.390078,
            jump_std=0.338796,
        ).problem(_asian, horizon=1.0, strike=100),
        y0=5.01127,
        source=_FUSAI_MEUCCI,
        steps=12,
    ),
    "barrier": Example(
        models.gbm(spot=100, rate=0.1, sigma=0.3).problem(
            _down_and_out, horizon=0.2, strike=100, barrier=98
        ),
        y0=4.18224,
        z0=0.3 * 100 * 0.79480,
        source="Fusai, Abrahams and Sgarra",
        steps=10,
    ),
    "merton": Example(
        models.merton(
            spot=1, rate=0.05, sigma=0.25, intensity=0.3, jump_mean=0.5, jump_std=0.25
        ).problem(_call, horizon=1.0, strike=0.9),
        y0=0.227266,
        z0=0.25 * 0.657203,
        source="Merton's series",
    ),
    "merton_crash": Example(
        models.merton(
            spot=100, rate=0.05, sigma=0.15, intensity=0.1, jump_mean=-0.9, jump_std=0.45
        ).problem(_call, horizon=0.25, strike=100),
        y0=4.391246,
        z0=0.15 * 100 * 0.644337,
        source="Merton's series",
    ),
    "kou": Example(
        models.kou(
            spot=100,
            rate=0.05,
            sigma=0.16,
            intensity=1,
            up_probability=0.4,
            up_decay=10,
            down_decay=5,
        ).problem(_call, horizon=0.5, strike=98),
        y0=9.14732,
        source="Kou 2002 (quoted at second hand)",
    ),
    "heston": Example(
        models.heston(
            spot=100,
            rate=0.01,
            dividend=0.02,
            variance=0.04,
            reversion=4,
            long_variance=0.25,
            vol_of_vol=1,
            correlation=-0.5,
        ).problem(_call, horizon=1.0, strike=100),
        y0=16.070155,
        source="Lewis, in QuantLib's tests",
    ),
}
