"""Ready forward processes. Each brings its own noise, intensity, jump sizes and compensator.

All the numbers of a problem live in one flat dictionary, under the names of the arguments here.
The model, the driver and the payoff read the same entry, so the derivative in `rate`, say, is
whole. Drifts are risk-neutral, `rate − dividend`, unless a `drift` is given.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxbsde import BSDE, Forward, Increment, JumpSize, drivers

__all__ = ["Market", "Model", "gbm", "heston", "jump_diffusion", "kou", "merton"]

Params = dict[str, Any]


class Market(NamedTuple):
    """The state of the asset models: `path.state.spot` in a payoff, `x.spot` in a driver."""

    spot: Array
    variance: Array | None = None  # in `heston` alone


def _intensity(p: Params) -> Any:
    return p["intensity"]


@dataclass(frozen=True, eq=False)
class Model:
    """A forward process with its noise and its numbers."""

    forward: Forward
    params: Params
    brownian_shape: tuple[int, ...] = ()
    jump_size: JumpSize | None = None

    def problem(
        self,
        payoff: Callable[..., Any],
        driver: Callable[..., Any] | None = drivers.discounting,
        *,
        horizon: Any,
        **params: Any,
    ) -> BSDE:
        """The BSDE of `payoff(path, params)`. With the default driver, Y0 is its price.

        Further keywords join the model's numbers, for the payoff and the driver to read.
        """
        if shared := sorted(params.keys() & self.params.keys()):
            raise ValueError(
                f"{shared} already belong to the model. Set them there, or rename them."
            )
        return BSDE(
            payoff,
            driver,
            horizon=_numbers(horizon),
            params={**self.params, **{name: _numbers(value) for name, value in params.items()}},
            intensity=_intensity if "intensity" in self.params else None,
            brownian_shape=self.brownian_shape,
            forward=self.forward,
            jump_size=self.jump_size,
        )


def _numbers(value: Any) -> Any:
    """A list becomes an array, and a Python integer a float, which `jax.grad` needs."""
    if isinstance(value, list):
        return jnp.asarray(value, dtype=float)
    return float(value) if type(value) is int else value


_RANGES: dict[str, tuple[str, Callable[[np.ndarray], Any]]] = {
    "spot": ("above 0", lambda v: v > 0),
    "correlation": ("between −1 and 1", lambda v: abs(v) <= 1),
    "up_probability": ("between 0 and 1", lambda v: (v >= 0) & (v <= 1)),
    "up_decay": ("above 1, or the asset has no mean", lambda v: v > 1),
    "down_decay": ("above 0", lambda v: v > 0),
    **dict.fromkeys(
        ("sigma", "intensity", "jump_std", "variance", "reversion", "long_variance", "vol_of_vol"),
        ("at least 0", lambda v: v >= 0),
    ),
}


def _checked(vectors: bool = False, **given: Any) -> Params:
    params = {name: _numbers(value) for name, value in given.items() if value is not None}
    for name, value in params.items():
        if np.ndim(value) and not (vectors and name != "rate"):
            raise ValueError(f"`{name}` has shape {np.shape(value)}. Pass a scalar.")
        if not isinstance(value, jax.core.Tracer):
            words, holds = _RANGES.get(name, ("finite", np.isfinite))
            array = np.asarray(value)
            if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array) & holds(array)):
                raise ValueError(f"`{name}` must be a number that is {words}, not {value!r}.")
    return params


def _growth(p: Params) -> Any:
    return p["drift"] if "drift" in p else p["rate"] - p["dividend"]


def _start(p: Params) -> Market:
    return Market(p["spot"], p.get("variance"))


def _lognormal(x: Market, step: Increment, p: Params, jumps: Any = 0.0) -> Market:
    noise = step.brownian
    if "correlation" in p:
        noise = jnp.linalg.cholesky(p["correlation"]) @ noise
    move = (_growth(p) - p["sigma"] ** 2 / 2) * step.dt + p["sigma"] * noise
    return Market(x.spot * jnp.exp(move + jumps))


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
    """
    params = _checked(
        True,
        spot=spot,
        rate=rate,
        sigma=sigma,
        dividend=dividend,
        correlation=correlation,
        drift=drift,
    )
    shape = np.shape(params["spot"])
    for name, value in params.items():
        allowed = [shape * 2] if name == "correlation" else [(), shape[:1]]
        if np.shape(value) not in allowed:
            raise ValueError(f"`{name}` has shape {np.shape(value)}. Pass shape {allowed[-1]}.")
    if correlation is not None and not isinstance(params["correlation"], jax.core.Tracer):
        matrix = np.asarray(params["correlation"])
        valid = shape and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
        if not (valid and np.linalg.eigvalsh(matrix)[0] > 0):
            raise ValueError(
                "`correlation` must be symmetric and positive definite, with diagonal 1."
            )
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
    params = _checked(spot=spot, rate=rate, sigma=sigma, dividend=dividend, intensity=intensity)
    params |= _checked(jump_mean=jump_mean, jump_std=jump_std)
    return Model(Forward(_start, _merton_step), params, (), JumpSize(_normal_jump, bins, max_jumps))


def _double_exponential_jump(v: Array, p: Params) -> Array:
    up = p["up_probability"]
    rises = v > 1 - up
    tail = jnp.where(rises, 1 - v, v) / jnp.where(rises, up, 1 - up)
    return jnp.log(tail) / jnp.where(rises, -p["up_decay"], p["down_decay"])


def _kou_step(x: Market, step: Increment, p: Params) -> Market:
    up = p["up_probability"]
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
    params = _checked(spot=spot, rate=rate, sigma=sigma, dividend=dividend, intensity=intensity)
    params |= _checked(up_probability=up_probability, up_decay=up_decay, down_decay=down_decay)
    sizes = JumpSize(_double_exponential_jump, bins, max_jumps)
    return Model(Forward(_start, _kou_step), params, (), sizes)


def _root(value: Array) -> Array:
    """A square root with a finite derivative at 0."""
    return jnp.where(value == 0, 0.0, jnp.sqrt(jnp.where(value == 0, 1.0, value)))


def _heston_step(x: Market, step: Increment, p: Params) -> Market:
    """The next variance is lognormal, with the exact mean and variance of the square-root process.

    So it stays positive, and is smooth in the parameters. The spot is an exact martingale.
    """
    assert x.variance is not None
    pull = p["reversion"] * step.dt
    reached = -jnp.expm1(-pull)
    average = jnp.where(pull == 0, 1 - pull / 2, reached / jnp.where(pull == 0, 1.0, pull))
    gap = x.variance - p["long_variance"]
    mean = x.variance - reached * gap
    spread = step.dt * average * (x.variance * (1 - reached) + p["long_variance"] * reached / 2)
    ratio = p["vol_of_vol"] ** 2 * spread / jnp.where(mean == 0, 1.0, mean) ** 2
    log_variance = jnp.log1p(ratio)
    variance = mean * jnp.exp(_root(log_variance / step.dt) * step.brownian[1] - log_variance / 2)

    rho, expected = p["correlation"], p["long_variance"] + average * gap
    noise = _root(1 - rho**2) * step.brownian[0] + rho * step.brownian[1]
    move = (_growth(p) - expected / 2) * step.dt + _root(jnp.maximum(expected, 0)) * noise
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
    params = _checked(spot=spot, rate=rate, dividend=dividend, correlation=correlation)
    params |= _checked(variance=variance, reversion=reversion, long_variance=long_variance)
    return Model(Forward(_start, _heston_step), params | _checked(vol_of_vol=vol_of_vol), (2,))


def _initial(p: Params) -> Any:
    return p["initial"]


@dataclass(frozen=True)
class _EulerStep:
    """Equal for equal coefficients, so building a model again does not recompile."""

    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    jump: Callable[..., Any] | None
    quantile: Callable[..., Any] | None

    def __call__(self, x: Array, step: Increment, p: Params) -> Array:
        move = self.drift(step.t, x, p) * step.dt
        move += jnp.dot(self.diffusion(step.t, x, p), step.brownian)
        if self.jump is not None:
            expected = step.intensity * step.dt * self._mean_size(p)
            move += jnp.dot(self.jump(step.t, x, p), step.jumps - expected)
        return x + move

    def _mean_size(self, p: Params) -> Any:
        """By the tanh-sinh rule, which copes with a quantile function's infinite ends."""
        if self.quantile is None:
            return 1.0
        t = np.linspace(-3, 3, 385)
        nodes = (1 + np.tanh(np.pi / 2 * np.sinh(t))) / 2
        weights = np.cosh(t) * nodes * (1 - nodes)
        edge = float(jnp.finfo(jnp.result_type(float)).epsneg)
        sizes = jax.vmap(self.quantile, (0, None))(jnp.asarray(nodes.clip(edge, 1 - edge)), p)
        return jnp.sum(sizes * jnp.asarray(weights / weights.sum()))


def jump_diffusion(
    drift: Callable[..., Any],
    diffusion: Callable[..., Any],
    jump: Callable[..., Any] | None = None,
    *,
    initial: Any,
    intensity: Any = None,
    jump_size: JumpSize | None = None,
    **params: Any,
) -> Model:
    """Euler steps for `dX = drift dt + diffusion·dB + jump·(dJ − E dJ)`. The state is X itself.

    Args:
        drift: `drift(t, x, params)`, with the shape of `x`.
        diffusion: The same arguments. With the shape of `x` there is one Brownian motion; a
            further last axis of size d gives d of them.
        jump: The same arguments; with a further last axis if `intensity` is a vector.
        initial: X at time 0, a scalar or an array.
        intensity: That of the jumps of J, which are compensated here.
        jump_size: Their law; by default each is 1.
        params: The numbers that the coefficients read.
    """
    if (jump is None) != (intensity is None):
        raise ValueError("`jump` and `intensity` go together. Pass both, or neither.")
    numbers = _checked(True, initial=initial, intensity=intensity)
    numbers |= {name: _numbers(value) for name, value in params.items()}
    x = jnp.asarray(numbers["initial"], dtype=float)
    try:
        shape = jnp.shape(jax.eval_shape(diffusion, 0.0, x, numbers))
    except (TypeError, KeyError) as error:
        remedy = (
            "Write it with `jax.numpy` as `diffusion(t, x, params)`, and pass its numbers here."
        )
        raise TypeError(f"`diffusion` failed with {error!r}. {remedy}") from error
    if shape[: x.ndim] != x.shape or len(shape) > x.ndim + 1:
        raise ValueError(f"`diffusion` returned shape {shape}. Return {x.shape}, or one more axis.")
    step = _EulerStep(drift, diffusion, jump, getattr(jump_size, "quantile", None))
    return Model(Forward(_initial, step), numbers, shape[x.ndim :], jump_size)
