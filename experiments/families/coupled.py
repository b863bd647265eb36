"""Coupled equations with jumps that are built around a chosen solution.

Each component of the solution is a level plus one sine wave in time and the state. The drift reads
y, z and u, and the volatility and the jump read y. The volatility also reads how far z is from the
chosen one, and the jump how far u is, since Z and U would otherwise have no formula. The driver is
a nonlinear function, less its value on the solution, less the solution's drift along its own paths.
The scale is that of `systems`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.families._case import Case, directions, intensity, log_uniform, uniform

# Euler's step leaves about 1 % on 32 steps. A horizon beyond a year takes twice as many as these.
_STEPS = 128


class _Chosen(NamedTuple):
    """The solution at one time and state. A scalar Y has the components' axis too."""

    y: Array
    z: Array
    u: Array
    drift: Array  # of Y


def _drift(x: Array, y: Array, z: Array, u: Array, p: Any) -> Array:
    return y @ p["steering"] + p["of_z"] * z.mean(axis=0) + u @ p["of_u"] - p["pull"] * x


def _volatility(y: Array, p: Any) -> Array:
    return p["sigma"] * (1 + jnp.sin(y @ p["y_in_sigma"]) / 2)


def _jump(y: Array, p: Any) -> Array:
    return p["jump"] + jnp.tanh(y @ p["y_in_jump"]) / 4


def _chosen(t: Array, x: Array, p: Any) -> _Chosen:
    angles, amplitudes = p["phases"] + p["speeds"] * t + p["ridges"] @ x, p["amplitudes"]
    y, slopes = p["levels"] + amplitudes * jnp.sin(angles), amplitudes * jnp.cos(angles)
    spreads, shifts = p["ridges"] * _volatility(y, p)[None], p["ridges"] @ _jump(y, p)
    z, u = slopes[:, None] * spreads, amplitudes * (jnp.sin(angles + shifts) - jnp.sin(angles))
    drift = slopes * (p["speeds"] + p["ridges"] @ _drift(x, y, z, u, p))
    drift -= (y - p["levels"]) * jnp.sum(spreads**2, axis=1) / 2
    return _Chosen(y, z, u, drift + p["intensity"] * (u - slopes * shifts))


def _listed(x: Array, y: Array, z: Array, u: Array) -> tuple[Array, Array, Array]:
    return y.reshape(-1), z.reshape(-1, len(x)), u.reshape(-1)


def _step(x: Array, y: Array, z: Array, u: Array, step: jb.Increment, p: Any) -> Array:
    (y, z, u), chosen = _listed(x, y, z, u), _chosen(step.t, x, p)
    volatility = _volatility(y, p) + p["z_in_sigma"] * jnp.tanh(z - chosen.z).mean(axis=0)
    jump = _jump(y, p) + p["u_in_jump"] * jnp.tanh(u - chosen.u).mean()
    noise = volatility * step.brownian + jump * (step.counts - step.intensity * step.dt)
    return x + _drift(x, y, z, u, p) * step.dt + noise


def _nonlinearity(y: Array, z: Array, u: Array, p: Any) -> Array:
    in_y = p["linear"] * y[::-1] + p["cosine"] * jnp.cos(2 * y)
    in_z = p["product"] * jnp.tanh(y) * z[:, 0] + p["square"] * jnp.sum(z**2, axis=1) / 2
    return in_y + in_z + p["intensity"] * p["joint"] * jnp.sin(y + 2 * u) / 2


def _driver(t: Array, x: Array, y: Array, z: Array, u: Array, p: Any) -> Array:
    *chosen, drift = _chosen(t, x, p)
    f = _nonlinearity(*_listed(x, y, z, u), p) - _nonlinearity(*chosen, p) - drift  # type: ignore[call-arg]
    return f.reshape(y.shape)


def _terminal(path: jb.Path, p: Any) -> Array:
    return _chosen(path.times[-1], path.state[-1], p).y.squeeze()


def _start(p: Any) -> Array:
    return jnp.zeros_like(p["sigma"])


def _coupled(rng: np.random.Generator, m: int, dimension: int) -> Case:
    def mixing(most: float) -> np.ndarray:
        return rng.uniform(-most, most, (m, dimension)) / np.sqrt(m * dimension)

    p = uniform(rng, linear=(-1, 1), cosine=(-0.5, 0.5), product=(-0.7, 0.7), square=(-0.7, 0.7))
    p |= uniform(rng, joint=(-0.4, 0.4), pull=(0, 1), of_z=(-0.7, 0.7))
    p |= uniform(rng, z_in_sigma=(-0.3, 0.3), u_in_jump=(-0.3, 0.3))
    p |= dict(
        steering=mixing(1.5),
        of_u=mixing(1.0),
        y_in_sigma=mixing(1.0),
        y_in_jump=mixing(1.0),
        sigma=rng.uniform(0.3, 0.9, dimension),
        jump=rng.uniform(-0.5, 0.5, dimension),
        ridges=directions(rng, m, dimension) * rng.uniform(0.5, 1.3, (m, 1)),
        levels=rng.uniform(-1, 1, m),
        amplitudes=rng.uniform(0.4, 1.1, m),
        phases=rng.uniform(0, 2 * np.pi, m),
        speeds=rng.uniform(-1, 1, m),
        intensity=log_uniform(rng, 0.2, 3),
    )
    horizon = log_uniform(rng, 0.25, 1.5)
    problem = jb.BSDE(
        _terminal,
        _driver,
        horizon=horizon,
        params=p,
        intensity=intensity,
        brownian_shape=(dimension,),
        forward=jb.CoupledForward(_start, _step),
        value_shape=(m,) if m > 1 else (),
    )
    y0 = (p["levels"] + p["amplitudes"] * np.sin(p["phases"])).squeeze()
    scale = np.maximum(np.abs(y0), p["amplitudes"].squeeze())
    return Case(problem=problem, y0=y0, scale=scale, steps=_STEPS * math.ceil(horizon))


def coupled_1(rng: np.random.Generator) -> Case:
    """A scalar Y on one number."""
    return _coupled(rng, m=1, dimension=1)


def coupled_3(rng: np.random.Generator) -> Case:
    """A scalar Y on three numbers."""
    return _coupled(rng, m=1, dimension=3)


def coupled_system(rng: np.random.Generator) -> Case:
    """Two components on two numbers."""
    return _coupled(rng, m=2, dimension=2)
