"""Problems with known answers, by name. The command line, tests and experiments use this list."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde import BSDE, Path, drivers, indicator, models

__all__ = ["EXAMPLES", "Example", "get"]


@dataclass(frozen=True, eq=False)
class Example:
    """A problem and its answer.

    Attributes:
        problem: The equation.
        y0: The known Y0.
        z0, u0: The known Z0 and U0, the same in each channel, or `None`.
        source: Where the values come from.
        steps: The contract's own dates, or `None` where any grid will do.
        hard: Whether the solver is expected to report that it failed.
    """

    problem: BSDE
    y0: float
    z0: float | None = None
    u0: float | None = None
    source: str = "exact"
    steps: int | None = None
    hard: bool = False


def _exponential(path: Path, p: Any) -> Array:
    return jnp.exp(p["a"] * path.times[-1] + p["b"] * path.brownian[-1] + p["c"] * path.counts[-1])


def _phase(t: Array, x: Any) -> Array:
    return 0.3 + t + 0.5 * x.brownian + 0.4 * x.counts


def _last(path: Path) -> Any:
    return jax.tree.map(lambda leaf: leaf[-1], path.state)


def _nonlinear_jumps(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    def g(y: Array, z: Array, u: Array) -> Array:
        return 0.5 * jnp.cos(y) + 0.4 * jnp.sin(z) + 0.3 * jnp.abs(u) + 0.3 * y * z

    sine, cosine = jnp.sin(_phase(t, x)), jnp.cos(_phase(t, x))
    jump = sine * (math.cos(0.4) - 1) + cosine * math.sin(0.4)
    return g(y, z, u) - g(sine, cosine / 2, jump) - (cosine - sine / 8 + 2 * jump)


def _sine(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    sine, cosine = jnp.sin(t + x.brownian), jnp.cos(t + x.brownian)
    return y * z - z + 2.5 * y - sine * cosine - 2 * sine


def _angle(t: Array, x: Any) -> Array:
    return 5 + 0.2 * t + x.brownian.sum() / math.sqrt(5)


def _cosine(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    sine, cosine, e = jnp.sin(_angle(t, x)), jnp.cos(_angle(t, x)), jnp.exp((1 - t) / 2)
    return e * (cosine + 0.2 * sine) - (e**2 * sine * cosine) ** 2 / 2 + (y * z.sum()) ** 2 / 10


def _call(path: Path, p: Any) -> Array:
    return jnp.maximum(path.state.spot[-1] - p["strike"], 0)


def _call_spread(path: Path, p: Any) -> Array:
    return _call(path, p) - 2 * jnp.maximum(path.state.spot[-1] - p["upper_strike"], 0)


def _asian(path: Path, p: Any) -> Array:
    return jnp.maximum(path.state.spot.mean() - p["strike"], 0)


def _down_and_out(path: Path, p: Any) -> Array:
    return _call(path, p) * jnp.prod(indicator(path.state.spot[1:] - p["barrier"], width=1.0))


_PAPER = "exact; Geiss and Labart"
_FUSAI_MEUCCI = "Fusai and Meucci"

_EQUATIONS = {
    "counting": Example(
        BSDE(
            lambda path, p: path.counts[-1],
            drivers.linear,
            horizon=1.0,
            intensity=1.0,
            params=dict(alpha=0.0, beta=0.0, gamma=0.5),
        ),
        y0=1.5,
        z0=0.0,
        u0=1.0,
        source=_PAPER,
    ),
    "exponential": Example(
        BSDE(
            _exponential,
            drivers.linear,
            horizon=2.0,
            intensity=3.0,
            params=dict(a=-0.1, b=0.1, c=0.2, alpha=0.3, beta=0.3, gamma=0.2),
        ),
        y0=6.599393,
        z0=0.659939,
        u0=1.461124,
        source=_PAPER,
    ),
    "nonlinear_jumps": Example(
        BSDE(
            lambda path, p: jnp.sin(_phase(path.times[-1], _last(path))),
            _nonlinear_jumps,
            horizon=1.0,
            intensity=2.0,
        ),
        y0=0.295520,
        z0=0.477668,
        u0=0.348697,
    ),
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
    "logistic": Example(
        BSDE(
            lambda path, p: jax.nn.sigmoid(path.brownian[-1] + 1),
            lambda t, x, y, z, u, p: -(y**3) + 2.5 * y**2 - 1.5 * y,
            horizon=1.0,
        ),
        y0=0.5,
        z0=0.25,
    ),
    "burgers": Example(
        BSDE(
            lambda path, p: jax.nn.sigmoid(path.times[-1] + path.brownian[-1].sum()),
            lambda t, x, y, z, u, p: (y - 0.7) * z.sum(),
            horizon=0.2,
            brownian_shape=(5,),
        ),
        y0=0.5,
        z0=0.25,
    ),
    "hjb": Example(
        BSDE(
            lambda path, p: jnp.log(0.5 + jnp.sum(path.brownian[-1] ** 2)),
            lambda t, x, y, z, u, p: -jnp.sum(z**2) / 2,
            horizon=1.0,
            brownian_shape=(10,),
        ),
        y0=2.157022,
        z0=0.0,
        source="−ln E exp(−ξ), by quadrature",
    ),
    "sine": Example(
        BSDE(lambda path, p: jnp.sin(path.times[-1] + path.brownian[-1]), _sine, horizon=1.0),
        y0=0.0,
        z0=1.0,
        hard=True,
    ),
    "cosine": Example(
        BSDE(
            lambda path, p: jnp.cos(_angle(path.times[-1], _last(path))),
            _cosine,
            horizon=1.0,
            brownian_shape=(5,),
        ),
        y0=0.46768,
        z0=0.70704,
        hard=True,
    ),
}

# Z0 is sigma × spot × the published delta.
_PRICES = {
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

EXAMPLES: Mapping[str, Example] = MappingProxyType(_EQUATIONS | _PRICES)


def get(name: str) -> Example:
    """The example of this name."""
    if name not in EXAMPLES:
        raise ValueError(f"`name` is {name!r}. Choose one of: {', '.join(EXAMPLES)}.")
    return EXAMPLES[name]
