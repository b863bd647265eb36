"""Equations with a vector Y, and with a forward process that reads the solution."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde import BSDE, CoupledForward, Increment, Path
from jaxbsde.examples._example import Example, last


def _radial_pair(path: Path, p: Any) -> Array:
    square = jnp.sum(path.brownian[-1] ** 2)
    return jnp.stack([1 / (2 + 0.8 * square), jnp.log(0.5 + square)])


def _each_others(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    return jnp.stack([y[1] / (1 + y[1] ** 2), 2 * y[0] / 3])


def _start(p: Any) -> Array:
    return p["start"]


def _sines(path: Path, p: Any) -> Array:
    return jnp.sum(jnp.sin(last(path)))


def _cube_of_sines(t: Array, x: Array, y: Array, z: Array, u: Array, p: Any) -> Array:
    return p["sigma"] ** 2 / 2 * jnp.sum(jnp.sin(x)) ** 3


def _y_as_volatility(x: Array, y: Array, z: Array, u: Array, step: Increment, p: Any) -> Array:
    return x + p["sigma"] * y * step.brownian


def _wave(path: Path, p: Any) -> Array:
    return jnp.sin(path.times[-1] + last(path))


def _product_less_cosine(t: Array, x: Array, y: Array, z: Array, u: Array, p: Any) -> Array:
    return y * z - jnp.cos(t + x)


def _reading_y_and_z(x: Array, y: Array, z: Array, u: Array, step: Increment, p: Any) -> Array:
    angle = step.t + x
    drift = -jnp.sin(2 * angle) * (y**2 + z) / 4
    return x + drift * step.dt + jnp.cos(angle) * (y * jnp.sin(angle) + z + 1) / 2 * step.brownian


def _final_state(path: Path, p: Any) -> Array:
    return last(path)


def _running_cost(t: Array, x: Array, y: Array, z: Array, u: Array, p: Any) -> Array:
    return p["cost"] * x


def _steered(x: Array, y: Array, z: Array, u: Array, step: Increment, p: Any) -> Array:
    noise = p["sigma"] * step.brownian + p["jump"] * (step.counts - step.intensity * step.dt)
    return x - p["gain"] * y * step.dt + noise


# Y = k·X, where k′ = 2k² − 1/2 and k(2) = 1.
_RICCATI = 0.5 / math.tanh(2 + math.atanh(0.5))

SYSTEMS = {
    "system": Example(
        BSDE(_radial_pair, _each_others, horizon=1.0, brownian_shape=(10,), value_shape=(2,)),
        y0=np.array([0.47621, 2.4573]),
        z0=0.0,
        source="radial finite differences, for a problem after Becker and others (2020)",
        method="auto",
    ),
    "coupled_volatility": Example(
        BSDE(
            _sines,
            _cube_of_sines,
            horizon=1.0,
            params=dict(start=np.full(4, math.pi / 2), sigma=0.4),
            brownian_shape=(4,),
            forward=CoupledForward(_start, _y_as_volatility),
        ),
        y0=4.0,
        z0=0.0,
        source="exact, from Bender and Zhang (2008)",
        steps=256,
        method="auto",
    ),
    "coupled_hedge": Example(
        BSDE(
            _wave,
            _product_less_cosine,
            horizon=1.0,
            params=dict(start=1.0),
            forward=CoupledForward(_start, _reading_y_and_z),
        ),
        y0=math.sin(1),
        z0=math.cos(1) ** 2,
        source="exact, from Zhao, Fu and Zhou (2014)",
        steps=256,
        method="auto",
    ),
    "coupled_riccati": Example(
        BSDE(
            _final_state,
            _running_cost,
            horizon=2.0,
            params=dict(start=1.0, gain=2.0, cost=0.5, sigma=0.3, jump=0.2),
            intensity=1.0,
            forward=CoupledForward(_start, _steered),
        ),
        y0=_RICCATI,
        z0=0.3 * _RICCATI,
        u0=0.2 * _RICCATI,
        source="exact, by Riccati's equation",
        steps=256,
        method="auto",
    ),
}
