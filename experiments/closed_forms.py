"""Closed forms, in JAX so that their derivatives are known too."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, poisson

import jaxbsde as jb

_compiled = cache(jax.jit)


def in_double(formula: Callable[..., Any], horizon: float, **p: float) -> float:
    """The value of a `formula(p, horizon)` below, in double precision."""
    with jax.enable_x64():
        return float(_compiled(formula)(*jax.tree.map(float, (p, horizon))))


def black_scholes(spot: Any, strike: Any, rate: Any, sigma: Any, horizon: Any) -> Any:
    """A call's price."""
    deviation = sigma * jnp.sqrt(horizon)
    upper = (jnp.log(spot / strike) + rate * horizon) / deviation + deviation / 2
    return spot * norm.cdf(upper) - strike * jnp.exp(-rate * horizon) * norm.cdf(upper - deviation)


def merton_call(p: dict[str, Any], horizon: Any) -> Any:
    """Merton's series, with the parameters of `models.merton` and a `strike`."""
    jumps, log_mean = jnp.arange(30.0), p["jump_mean"] + p["jump_std"] ** 2 / 2
    carry = (p["intensity"] * jnp.expm1(log_mean) + p["dividend"]) * horizon
    sigma = jnp.sqrt(p["sigma"] ** 2 + jumps * p["jump_std"] ** 2 / horizon)
    spot = p["spot"] * jnp.exp(jumps * log_mean - carry)
    weights = poisson.pmf(jumps, p["intensity"] * horizon)
    return jnp.sum(weights * black_scholes(spot, p["strike"], p["rate"], sigma, horizon))


def _log_moment(p: dict[str, Any], horizon: Any, power: Any) -> Any:
    """`log E[(S/F)^power]` for the spot S at the horizon, its forward F, and a complex power.

    The Riccati equation is solved with the root that decays, so the logarithm crosses no cut.
    """
    p = {name: jnp.asarray(value, complex) for name, value in p.items()}
    horizon, square = jnp.asarray(horizon, complex), p["vol_of_vol"] ** 2
    pull = p["reversion"] - p["correlation"] * p["vol_of_vol"] * power
    root = jnp.sqrt(pull**2 - square * power * (power - 1))
    limit = power * (power - 1) / (pull + root)
    ratio, decay = square * limit / (pull + root), jnp.exp(-root * horizon)
    slope = limit * (1 - decay) / (1 - ratio * decay)
    integral = limit * horizon - 2 * jnp.log((1 - ratio * decay) / (1 - ratio)) / square
    result = p["variance"] * slope + p["reversion"] * p["long_variance"] * integral
    if "intensity" not in p:
        return result

    def jump(power: Any) -> Any:
        return jnp.exp(power * p["jump_mean"] + (power * p["jump_std"]) ** 2 / 2) - 1

    return result + p["intensity"] * horizon * (jump(power) - power * jump(1.0))


def fourier_call(p: dict[str, Any], horizon: Any) -> Any:
    """A call's price, with the parameters of `models.heston` or `models.bates` and a `strike`.

    It integrates along the powers with real part 1/2, and needs float64 and a `vol_of_vol` above
    0. The panels widen geometrically, since a low variance makes the integrand decay slowly.
    """
    edges = np.append(0, np.geomspace(0.1, 2e4, 400))[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(16)
    halves = np.diff(edges, axis=0) / 2
    u, weights = (edges[:-1] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    forward = p["spot"] * jnp.exp((p["rate"] - p["dividend"]) * horizon)
    moneyness = jnp.asarray(jnp.log(forward / p["strike"]), complex)
    integrand = jnp.exp(1j * u * moneyness + _log_moment(p, horizon, 0.5 + 1j * u)).real
    capped = jnp.sqrt(forward * p["strike"]) / np.pi * jnp.sum(weights * integrand / (u**2 + 0.25))
    return jnp.exp(-p["rate"] * horizon) * (forward - capped)


def cir_bond(p: dict[str, Any], horizon: Any) -> Any:
    """The price of 1 paid at the horizon, with the parameters of `models.cir`."""
    root = jnp.sqrt(p["reversion"] ** 2 + 2 * p["sigma"] ** 2)
    reached = -jnp.expm1(-root * horizon)
    shortfall = (p["reversion"] - root) * reached / (2 * root)
    level = (p["reversion"] - root) * horizon - 2 * jnp.log1p(shortfall)
    level *= p["reversion"] * p["long_rate"] / p["sigma"] ** 2
    return jnp.exp(level - p["rate"] * reached / (root * (1 + shortfall)))


def exponential_values(
    problem: jb.BSDE, t: Any = 0.0, brownian: Any = 0.0, counts: Any = 0.0
) -> tuple:
    """Y, Z and U of the paper's second example, for any values of its numbers."""
    p, horizon = problem.params, problem.horizon
    growth = p["alpha"] + p["b"] ** 2 / 2 + p["beta"] * p["b"]
    growth += (problem.intensity + p["gamma"]) * jnp.expm1(p["c"])
    y = jnp.exp(p["a"] * horizon + p["b"] * brownian + p["c"] * counts + growth * (horizon - t))
    return y, p["b"] * y, jnp.expm1(p["c"]) * y
