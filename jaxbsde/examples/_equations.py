"""Equations in a few dimensions."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde import BSDE, BackwardRegression, Path, drivers
from jaxbsde.examples._example import Example, last


def _exponential(path: Path, p: Any) -> Array:
    return jnp.exp(p["a"] * path.times[-1] + p["b"] * path.brownian[-1] + p["c"] * path.counts[-1])


def _phase(t: Array, x: Any) -> Array:
    return 0.3 + t + 0.5 * x.brownian + 0.4 * x.counts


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
    return x.brownian.size + 0.2 * t + x.brownian.sum() / math.sqrt(x.brownian.size)


def _cosine_terminal(path: Path, p: Any) -> Array:
    return jnp.cos(_angle(path.times[-1], last(path)))


def cosine_example(dimension: int, horizon: float = 1.0, **more: Any) -> Example:
    """After Huré, Pham and Warin. Y is `exp((T − t)/2)·cos(angle)`."""

    def driver(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
        sine, cosine, e = jnp.sin(_angle(t, x)), jnp.cos(_angle(t, x)), jnp.exp((horizon - t) / 2)
        source = e * (cosine + 0.2 * sine) - (e**2 * sine * cosine) ** 2 / 2
        return source + (y * z.sum()) ** 2 / (2 * dimension)

    problem = BSDE(_cosine_terminal, driver, horizon=horizon, brownian_shape=(dimension,))
    y0, slope = (math.exp(horizon / 2) * wave(dimension) for wave in (math.cos, math.sin))
    return Example(
        problem, y0, -slope / dimension**0.5, hard=True, method=BackwardRegression(), **more
    )


def _logistic_wave(path: Path, p: Any) -> Array:
    return jax.nn.sigmoid(path.times[-1] + path.brownian[-1].sum())


def _burgers(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    return (y - 0.5 - 1 / z.size) * z.sum()


def burgers_example(dimension: int, **more: Any) -> Example:
    """Y is the logistic function of `t + ΣB`."""
    problem = BSDE(_logistic_wave, _burgers, horizon=0.2, brownian_shape=(dimension,))
    return Example(problem, y0=0.5, z0=0.25, **more)


def log_distance(path: Path, p: Any) -> Array:
    return jnp.log(0.5 + jnp.sum(path.brownian[-1] ** 2))


_PAPER = "exact; Geiss and Labart"

EQUATIONS = {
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
            lambda path, p: jnp.sin(_phase(path.times[-1], last(path))),
            _nonlinear_jumps,
            horizon=1.0,
            intensity=2.0,
        ),
        y0=0.295520,
        z0=0.477668,
        u0=0.348697,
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
    "burgers": burgers_example(5),
    "hjb": Example(
        BSDE(
            log_distance,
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
        method=BackwardRegression(),
    ),
    "path_maximum": Example(
        BSDE(
            lambda path, p: jnp.max(
                path.brownian - 0.4 * (path.counts - p["intensity"] * path.times)
            ),
            drivers.entropic,
            horizon=1.0,
            intensity=lambda p: p["intensity"],
            params=dict(risk_aversion=1.5, intensity=2.0),
        ),
        y0=1.267850,
        source="Cole and Hopf's formula, with Spitzer's identity",
        steps=32,
        method="auto",
    ),
    "cosine": cosine_example(5),
    "cosine_long": cosine_example(1, horizon=2.0, steps=64),
}
