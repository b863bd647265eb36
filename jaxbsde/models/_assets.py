"""The standard models of an asset's price."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxbsde import Forward, Increment, JumpSize
from jaxbsde.drivers import Params
from jaxbsde.models._model import Model
from jaxbsde.models._numbers import checked, nan_unless


class Market(NamedTuple):
    """The state of the asset models: `path.state.spot` in a payoff, `x.spot` in a driver."""

    spot: Array
    variance: Array | None = None  # in `heston` alone


def _growth(p: Params) -> Any:
    return p["drift"] if "drift" in p else p["rate"] - p["dividend"]


def _start(p: Params) -> Market:
    return Market(p["spot"], p.get("variance"))


def _no_slope_where(edge: Any, value: Any) -> Array:
    """`value`, whose derivative overflows at an `edge`.

    A factor of NaN would spoil the zero tangents of forward mode, and so every other derivative.
    """
    huge = jnp.where(edge, float(jnp.finfo(jnp.result_type(float)).max), 0.0)
    return value + (value - jax.lax.stop_gradient(value)) * huge * huge


def _lognormal(x: Market, step: Increment, p: Params, jumps: Any = 0.0) -> Market:
    noise = step.brownian
    if "correlation" in p:
        noise = jnp.linalg.cholesky(p["correlation"]) @ noise
    move = (_growth(p) - p["sigma"] ** 2 / 2) * step.dt + p["sigma"] * noise
    return Market(x.spot * jnp.exp(move + jumps))


def _correlation(matrix: Any) -> Any:
    xp: Any = jnp if isinstance(matrix, jax.core.Tracer) else np
    valid = np.ndim(matrix) == 2 and xp.allclose(matrix, matrix.T) & xp.allclose(xp.diag(matrix), 1)
    if xp is jnp:
        return nan_unless(valid, matrix)  # Cholesky's factor is NaN unless it is positive definite
    if not (valid and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError("`correlation` must be symmetric and positive definite, with diagonal 1.")
    return matrix


def gbm(
    *,
    spot: Any,
    rate: Any,
    sigma: Any,
    dividend: Any = 0.0,
    correlation: Any = None,
    drift: Any = None,
) -> Model:
    """Geometric Brownian motion, exact at any step.

    For d assets, `spot` has shape `(d,)`, `sigma`, `dividend` and `drift` are scalars or have
    that shape, and `correlation` is a positive definite `(d, d)` matrix, by default the identity.
    `z` is then in independent Brownian motions: `L.T @ (sigma·spot·Δ)`, for Cholesky's factor L.

    A real-world `drift` is for a driver that hedges, such as `drivers.two_rates`. With the default
    driver it gives a discounted expectation, which is not the price.
    """
    each = dict(spot=spot, sigma=sigma, dividend=dividend, correlation=correlation, drift=drift)
    params = checked(each.keys(), rate=rate, **each)
    shape = np.shape(params["spot"])
    for name, value in params.items():
        allowed = [shape * 2] if name == "correlation" else [(), shape[:1]]
        if np.shape(value) not in allowed:
            raise ValueError(f"`{name}` has shape {np.shape(value)}. Pass shape {allowed[-1]}.")
    if correlation is not None:
        params["correlation"] = _correlation(params["correlation"])
    return Model(Forward(_start, _lognormal), params, shape)


def _normal_jump(v: Array, p: Params) -> Array:
    return p["jump_mean"] + p["jump_std"] * ndtri(v)


def _merton_step(x: Market, step: Increment, p: Params) -> Market:
    mean_return = jnp.expm1(p["jump_mean"] + p["jump_std"] ** 2 / 2)
    return _lognormal(x, step, p, step.jumps - step.intensity * mean_return * step.dt)


def merton(
    *,
    spot: Any,
    rate: Any,
    sigma: Any,
    intensity: Any,
    jump_mean: Any,
    jump_std: Any,
    dividend: Any = 0.0,
    bins: int = 4,
    max_jumps: int | None = None,
) -> Model:
    """Merton's model, exact at any step: the log-price has normal jumps.

    `bins` and `max_jumps` are those of `JumpSize`.
    """
    jumps = dict(intensity=intensity, jump_mean=jump_mean, jump_std=jump_std)
    params = checked(spot=spot, rate=rate, sigma=sigma, dividend=dividend, **jumps)
    return Model(Forward(_start, _merton_step), params, (), JumpSize(_normal_jump, bins, max_jumps))


def _double_exponential_jump(v: Array, p: Params) -> Array:
    up = p["up_probability"]
    rises = v > 1 - up
    tail = jnp.where(rises, 1 - v, v) / jnp.where(rises, up, 1 - up)
    return jnp.log(tail) / jnp.where(rises, -p["up_decay"], p["down_decay"])


def _kou_step(x: Market, step: Increment, p: Params) -> Market:
    up = p["up_probability"]
    up = _no_slope_where((up == 0) | (up == 1), up)  # no sample shows the other kind of jump
    mean_return = up / (p["up_decay"] - 1) - (1 - up) / (p["down_decay"] + 1)
    return _lognormal(x, step, p, step.jumps - step.intensity * mean_return * step.dt)


def kou(
    *,
    spot: Any,
    rate: Any,
    sigma: Any,
    intensity: Any,
    up_probability: Any,
    up_decay: Any,
    down_decay: Any,
    dividend: Any = 0.0,
    bins: int = 4,
    max_jumps: int | None = None,
) -> Model:
    """Kou's model, exact at any step: log-jumps are +Exp(`up_decay`) or −Exp(`down_decay`).

    `bins` and `max_jumps` are those of `JumpSize`.
    """
    jumps = dict(intensity=intensity, up_probability=up_probability)
    jumps |= dict(up_decay=up_decay, down_decay=down_decay)
    params = checked(spot=spot, rate=rate, sigma=sigma, dividend=dividend, **jumps)
    sizes = JumpSize(_double_exponential_jump, bins, max_jumps)
    return Model(Forward(_start, _kou_step), params, (), sizes)


def _ratio(numerator: Array, denominator: Array, at_zero: Any) -> Array:
    zero = denominator == 0
    return jnp.where(zero, at_zero, numerator / jnp.where(zero, 1.0, denominator))


def _root(variance: Array) -> Array:
    """With a floor, so that the derivative at 0 is finite."""
    return jnp.sqrt(jnp.maximum(variance, 1e-20))


def _heston_step(x: Market, step: Increment, p: Params) -> Market:
    """The next variance is lognormal, with the exact mean and variance of the square-root process.

    So it stays positive, and is smooth in the parameters. The spot is an exact martingale.
    """
    assert x.variance is not None
    pull = p["reversion"] * step.dt
    reached = -jnp.expm1(-pull)
    average = _ratio(reached, pull, 1 - pull / 2)
    gap = x.variance - p["long_variance"]
    mean = x.variance - reached * gap
    spread = step.dt * average * (x.variance * (1 - reached) + p["long_variance"] * reached / 2)
    # `vol_of_vol` stays outside the root, which would hide its derivative at 0.
    relative = _ratio(spread, mean**2, 0.0)
    square = p["vol_of_vol"] ** 2 * relative
    loading = p["vol_of_vol"] * _root(relative * _ratio(jnp.log1p(square), square, 1.0) / step.dt)
    variance = mean * jnp.exp(loading * step.brownian[1] - loading**2 * step.dt / 2)

    whole, expected = jnp.abs(p["correlation"]) == 1, p["long_variance"] + average * gap
    rho = _no_slope_where(whole, p["correlation"])  # no sample shows the spot's own noise
    own = jnp.sqrt(jnp.where(whole, 1e-30, 1 - p["correlation"] ** 2))
    noise = own * step.brownian[0] + rho * step.brownian[1]
    move = (_growth(p) - expected / 2) * step.dt + _root(expected) * noise
    return Market(x.spot * jnp.exp(move), variance)


def heston(
    *,
    spot: Any,
    rate: Any,
    variance: Any,
    reversion: Any,
    long_variance: Any,
    vol_of_vol: Any,
    correlation: Any,
    dividend: Any = 0.0,
) -> Model:
    """Heston's model: `dv = reversion·(long_variance − v) dt + vol_of_vol·√v dB[1]`.

    `variance` is v at time 0. The scheme's error is of first order in the step.
    """
    law = dict(reversion=reversion, long_variance=long_variance, vol_of_vol=vol_of_vol)
    law |= dict(variance=variance, correlation=correlation)
    params = checked(spot=spot, rate=rate, dividend=dividend, **law)
    return Model(Forward(_start, _heston_step), params, (2,))
