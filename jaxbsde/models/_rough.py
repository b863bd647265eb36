"""The rough Bergomi model of Bayer, Friz and Gatheral. With η for the vol of vol and H for `hurst`,

    v(t) = variance(t)·exp(η·Y(t) − η²·t^(2H)/2),    Y(t) = √(2H)·∫(t − s)^(H − ½) dW(s).

1. The kernel is a mixture of exponentials, and the trapezoidal rule in log λ makes it `Σ w·e^(−λt)`.
   So `Y = Σ w·X`, for factors `dX = −λ·X dt + dW`.
2. The factors take implicit midpoint steps. On any grid their covariance is then exactly
   `(Fᵢ + Fⱼ − Fᵢ·Fⱼ)/(λᵢ + λⱼ)`, where `F = λ·G` and G takes the same steps with dt in place of dW.
   Each exponential is compensated with this covariance, so v has the exact mean.
3. Y's mean over a step is `m + κ·z`, where z is the step's normal draw and m is known before it.
   Let u be the mean of v given m, and R the variance of Y that m leaves out. Then

       ∫√v dW = √(u·dt)·a·(z + η·κ·(z² − 1)/2) + a rest,    a = exp(−η²·R/8).

   R falls only as `dt^(2H)`, so the rest is large on any grid. It joins the spot's own noise.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde import Forward, Increment
from jaxbsde.drivers import Params
from jaxbsde.models._market import growth
from jaxbsde.models._model import Model
from jaxbsde.models._numbers import checked, no_slope_where
from jaxbsde.models._square_root import MOST_CURVATURE, TINY, mean_decay, standardized

# The rule's nodes λ, in a year's inverse, reach from 20 years down to 3 minutes.
_SPACING = 1.5
_NODES = 0.05 * np.exp(_SPACING * np.arange(11))


class RoughMarket(NamedTuple):
    """The state of `rough_bergomi`."""

    spot: Array
    variance: Array
    factors: Array  # X
    ages: Array  # G, which grows as the time does until its factor forgets
    clock: Array


def _lift(hurst: Array) -> tuple[Array, Array]:
    """The rates λ and the weights w.

    The rule's endless nodes below `_NODES` make one more factor, with their `Σ w` and `Σ w·λ`. Those
    above make another, with their `Σ w/λ` and `Σ w/λ²`. At H = ½ the first alone has a weight.
    """
    power, nodes = 0.5 - hurst, jnp.asarray(_NODES)
    density = jnp.sqrt(2 * hurst) * jnp.exp(-lax.lgamma(1 + power)) * nodes**power
    weights = _SPACING * power * density
    slow_weight = density[0] * jnp.exp(-_SPACING * power) / mean_decay(_SPACING * power)
    slow_rate = weights[0] * nodes[0] / jnp.expm1(_SPACING * (1 + power)) / slow_weight
    first, second = jnp.expm1(_SPACING * (1 - power)), jnp.expm1(_SPACING * (2 - power))
    rates = jnp.hstack([slow_rate + _SLOWEST, nodes, nodes[-1] * second / first])
    return rates, jnp.hstack([slow_weight, weights, weights[-1] * second / first**2])


_SLOWEST = 1e-6


def _spread(weights: Array, rates: Array, ages: Array) -> Array:
    """The variance of `Σ weights·X`."""
    pairs = weights[:, None] * weights[None] / (rates[:, None] + rates[None])
    filled = rates * ages
    return jnp.sum(filled * (2 * pairs.sum(axis=1) - pairs @ filled))


def _mean_power(start: Array, dt: Array, power: Array) -> Array:
    """The mean of `t^power` over a step, in a form that does not cancel."""
    share = jnp.minimum(dt / (start + dt), 1 - 1e-6)
    whole = -jnp.expm1((1 + power) * jnp.log1p(-share))
    return (start + dt) ** power * whole / ((1 + power) * share)


def _start(p: Params) -> RoughMarket:
    zeros = jnp.zeros(len(_NODES) + 2)
    return RoughMarket(p["spot"], p["variance"], factors=zeros, ages=zeros, clock=jnp.zeros(()))


def _step(x: RoughMarket, step: Increment, p: Params) -> RoughMarket:
    law = {name: p[name] for name in ("vol_of_vol", "hurst", "correlation")}
    return _stepped(x, step.brownian, step.dt, law, growth(p), p["variance"])


@jax.jit  # It is long, and every solve traces the step several times.
def _stepped(
    x: RoughMarket, brownian: Array, dt: Array, p: Params, drift: Array, level: Array
) -> RoughMarket:
    eta, hurst = p["vol_of_vol"], p["hurst"]
    z, root_dt = standardized(brownian, dt)
    rates, weights = _lift(hurst)
    gains = 1 / (1 + rates * dt / 2)
    factors = x.factors + gains * (brownian[1] - rates * dt * x.factors)
    ages = x.ages + gains * dt * (1 - rates * x.ages)
    exponent = eta * (weights @ factors) - eta**2 * _spread(weights, rates, ages) / 2

    known = _spread(weights * gains, rates, x.ages)  # the variance of m
    unknown = _mean_power(x.clock, root_dt**2, 2 * hurst) - known
    unknown = jnp.maximum(unknown, root_dt ** (4 * hurst) / (1 + 2 * hurst))
    slope = eta * root_dt * (weights @ gains) / 2  # η·κ
    size = jnp.exp(eta * ((weights * gains) @ x.factors) / 2 - eta**2 * known / 4)
    size *= jnp.sqrt(level + TINY) * root_dt  # √(u·dt)

    rho = no_slope_where(jnp.abs(p["correlation"]) == 1, p["correlation"])
    loading = rho * jnp.exp(-(eta**2) * unknown / 8)
    share = jnp.maximum(1 - loading**2 * (1 + slope**2 / 2), 1e-6)
    q = slope**2 * (1 + 1 / (1 + 2 * jnp.sin(math.pi * hurst)))
    import os
    V = os.environ["V"]
    if V == "3":
        r = jnp.clip((jnp.exp(q / 2) - loading**2 * (1 + slope**2 / 3)) / share, 0, 4)
        delta = 2 * slope * r / (1 + jnp.sqrt(1 + 2 * slope**2 * r))
    else:
        delta = slope * jnp.minimum((1 - loading**2 * (2 - jnp.exp(q / 4))) / share, 2)
    linear = size * loading - (slope - share * delta) * size**2 / (1 + size**2) / 2
    bend = jnp.minimum(size * loading * slope / 2, MOST_CURVATURE)
    shared = (linear + bend * z[1]) * z[1] - linear**2 / (2 - 4 * bend) + jnp.log1p(-2 * bend) / 2
    own = size * jnp.sqrt(share) * jnp.exp(delta * (z[1] - delta / 2) / 2)
    spot = x.spot * jnp.exp(drift * dt + shared + own * (z[0] - own / 2))
    return RoughMarket(spot, level * jnp.exp(exponent), factors, ages, x.clock + dt)


def rough_bergomi(
    *,
    spot: Any,
    rate: Any,
    variance: Any,
    vol_of_vol: Any,
    hurst: Any,
    correlation: Any,
    dividend: Any = 0.0,
) -> Model:
    law = dict(variance=variance, vol_of_vol=vol_of_vol, hurst=hurst, correlation=correlation)
    params = checked(spot=spot, rate=rate, dividend=dividend, **law)
    return Model(Forward(_start, _step, approximate=True), params, (2,))
