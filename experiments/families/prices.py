"""European calls and bonds in the standard models, against their formulas."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments import closed_forms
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
from experiments.references import formulas


def _strike(rng: np.random.Generator, market: dict[str, Any], sigma: float, time: float) -> float:
    forward = 100 * math.exp((market["rate"] - market["dividend"]) * time)
    return near_the_money(rng, sigma * math.sqrt(time), forward)


def heston_call(rng: np.random.Generator) -> Case:
    """Up to ten years. Most of the draws break Feller's condition, as calibrations do."""
    horizon = log_uniform(rng, 0.1, 10)
    market = uniform(rng, rate=(0, 0.06), dividend=(0, 0.03), correlation=(-0.9, 0.2)) | dict(
        spot=100.0,
        variance=log_uniform(rng, 0.01, 0.2),
        long_variance=log_uniform(rng, 0.02, 0.16),
        reversion=log_uniform(rng, 0.3, 5),
        vol_of_vol=rng.uniform(0.15, 1.2),
    )
    sigma = math.sqrt(min(market["variance"], market["long_variance"]))
    terms: dict[str, Any] = dict(horizon=horizon, strike=_strike(rng, market, sigma, horizon))
    problem = jb.models.heston(**market).problem(call, **terms)
    return relative(problem, in_double(closed_forms.fourier_call, **market, **terms))


def merton_call(rng: np.random.Generator) -> Case:
    """From five weeks to five years."""
    horizon = log_uniform(rng, 0.1, 5)
    market = uniform(rng, rate=(0, 0.06), dividend=(0, 0.03), sigma=(0.1, 0.45))
    market |= merton_jumps(rng, horizon) | dict(spot=100.0)
    terms: dict[str, Any] = dict(
        horizon=horizon, strike=_strike(rng, market, market["sigma"], horizon)
    )
    problem = jb.models.merton(**market, max_jumps=32).problem(call, **terms)
    return relative(problem, in_double(closed_forms.merton_call, **market, **terms))


def _reversion(t: Array, x: Array, p: Any) -> Array:
    return p["reversion"] * (p["long_rate"] - x)


def _constant(t: Array, x: Array, p: Any) -> Array:
    return p["sigma"]


def _square_root(t: Array, x: Array, p: Any) -> Array:
    return p["sigma"] * jnp.sqrt(jnp.maximum(x, 0))


def _one(path: jb.Path, p: Any) -> float:
    return 1.0


def _short_rate(t: Array, x: Array, y: Array, z: Array, u: Array, p: Any) -> Array:
    return -x * y


def _positive_short_rate(t: Array, x: Array, y: Array, z: Array, u: Array, p: Any) -> Array:
    return -jnp.maximum(x, 0) * y


def vasicek_bond(rng: np.random.Generator) -> Case:
    """Up to thirty years, by Euler steps."""
    law = uniform(rng, initial=(-0.01, 0.08), long_rate=(0.01, 0.08), sigma=(0.004, 0.025))
    law["reversion"], horizon = log_uniform(rng, 0.03, 1), log_uniform(rng, 1, 30)
    model = jb.models.jump_diffusion(_reversion, _constant, **law)
    problem = model.problem(_one, _short_rate, horizon=horizon)
    return relative(problem, formulas.vasicek_bond(**law, horizon=horizon))


def cir_bond(rng: np.random.Generator) -> Case:
    """Up to twenty years, by Euler steps, on both sides of Feller's condition."""
    law = uniform(rng, initial=(0.005, 0.1), long_rate=(0.02, 0.1))
    law |= dict(reversion=log_uniform(rng, 0.1, 1), sigma=log_uniform(rng, 0.04, 0.5))
    horizon = log_uniform(rng, 1, 20)
    model = jb.models.jump_diffusion(_reversion, _square_root, **law)
    problem = model.problem(_one, _positive_short_rate, horizon=horizon)
    return relative(problem, in_double(closed_forms.cir_bond, horizon, rate=law["initial"], **law))
