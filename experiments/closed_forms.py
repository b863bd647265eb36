"""Closed forms, in JAX so that their derivatives are known too."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax.scipy.stats import norm, poisson

import jaxbsde as jb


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


def exponential_values(
    problem: jb.BSDE, t: Any = 0.0, brownian: Any = 0.0, counts: Any = 0.0
) -> tuple:
    """Y, Z and U of the paper's second example, for any values of its numbers."""
    p, horizon = problem.params, problem.horizon
    growth = p["alpha"] + p["b"] ** 2 / 2 + p["beta"] * p["b"]
    growth += (problem.intensity + p["gamma"]) * jnp.expm1(p["c"])
    y = jnp.exp(p["a"] * horizon + p["b"] * brownian + p["c"] * counts + growth * (horizon - t))
    return y, p["b"] * y, jnp.expm1(p["c"]) * y
