"""Ready drivers. Pass one as `driver`; it reads its numbers from `params` by name.

The signs are those of `Y_t = ξ + ∫ f ds − …`, so discounting is `f = −rate·y`.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

__all__ = ["discounting", "entropic", "linear", "two_rates", "xva"]

Params = dict[str, Any]


def discounting(t: Array, x: Any, y: Array, z: Array, u: Array, p: Params) -> Array:
    """`f = −rate·y`."""
    return -p["rate"] * y


def linear(t: Array, x: Any, y: Array, z: Array, u: Array, p: Params) -> Array:
    """`f = alpha·y + beta·z + gamma·u`. `beta` and `gamma` are scalars or shaped like z and u."""
    return (
        p["alpha"] * y + jnp.sum(jnp.asarray(p["beta"]) * z) + jnp.sum(jnp.asarray(p["gamma"]) * u)
    )


def two_rates(t: Array, x: Any, y: Array, z: Array, u: Array, p: Params) -> Array:
    """The cost of replication when cash earns `rate` and is borrowed at `borrowing_rate`.

    For `models.gbm`, with one asset or several: it reads that model's `sigma`, `dividend`,
    `correlation` and `drift`. The money held in the assets is z over their volatility.
    """
    if "correlation" in p:
        z = jnp.linalg.solve(jnp.linalg.cholesky(p["correlation"]).T, z)
    holdings = z / p["sigma"]
    excess = p["drift"] + p.get("dividend", 0.0) - p["rate"] if "drift" in p else 0.0
    borrowed = jnp.maximum(jnp.sum(holdings) - y, 0)
    return (
        -p["rate"] * y - jnp.sum(excess * holdings) + (p["borrowing_rate"] - p["rate"]) * borrowed
    )


def xva(t: Array, x: Any, y: Array, z: Array, u: Array, p: Params) -> Array:
    """Discounting with counterparty and funding adjustments, closing out at the adjusted value.

    `f = −rate·y − (counterparty_spread + funding_spread)·y⁺ + own_spread·y⁻`. A credit spread is
    the default intensity times the loss given default.
    """
    asset_spread = p["counterparty_spread"] + p["funding_spread"]
    return -(p["rate"] + jnp.where(y > 0, asset_spread, p["own_spread"])) * y


def entropic(t: Array, x: Any, y: Array, z: Array, u: Array, p: Params) -> Array:
    """The entropic risk of the loss ξ: `Y0 = log E[exp(a·ξ)]/a`, with `a = risk_aversion`.

    `f = a|z|²/2 + Σ κ·(exp(a·u) − 1 − a·u)/a`, where κ is `params["intensity"]`: 0 without jumps.
    With `JumpSize` it sees each bin's mean of U, so it is exact only as the bins grow.
    """
    if "intensity" not in p:
        raise ValueError("`entropic` needs the `intensity` in `params`. Pass 0 without jumps.")
    a, rates = p["risk_aversion"], jnp.asarray(p["intensity"])
    rates = rates if rates.ndim else rates / u.size
    return a * jnp.sum(z**2) / 2 + jnp.sum(rates * (jnp.expm1(a * u) - a * u)) / a
