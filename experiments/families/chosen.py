"""Nonlinear equations that are built around a chosen solution.

The solution is a level plus a few sine waves in time, B and N. The driver is a nonlinear function
of y, z and u, less its value on that solution, less the solution's drift. Y0 may be near 0, so the
scale is the larger of |Y0| and the root of the sum of the waves' squared amplitudes.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.families._case import Case, directions, intensity, log_uniform, uniform


def _solution(t: Array, x: Any, p: Any) -> tuple[Array, Array, Array, Array]:
    """Y, Z, U and the drift of Y."""
    angles = p["phases"] + p["speeds"] * t + p["ridges"] @ x.brownian + p["shifts"] * x.counts
    sines, cosines = p["amplitudes"] * jnp.sin(angles), p["amplitudes"] * jnp.cos(angles)
    u = jnp.sum(sines * (jnp.cos(p["shifts"]) - 1) + cosines * jnp.sin(p["shifts"]))
    drift = cosines @ p["speeds"] - sines @ jnp.sum(p["ridges"] ** 2, axis=1) / 2
    return p["level"] + sines.sum(), cosines @ p["ridges"], u, drift + p["intensity"] * u


def _terminal(path: jb.Path, p: Any) -> Array:
    return _solution(path.times[-1], jax.tree.map(lambda rows: rows[-1], path.state), p)[0]


def _nonlinearity(y: Array, z: Array, u: Array, p: Any) -> Array:
    along = z @ p["direction"]
    in_y = p["linear"] * y + p["cosine"] * jnp.cos(2 * y) - p["cubic"] * y**3
    in_z = p["sine"] * jnp.sin(2 * along) + p["product"] * y * along + p["square"] * z @ z / 2
    in_u = p["kink"] * jnp.abs(u) + p["coupling"] * jnp.sin(y + 2 * u) / 2
    return in_y + in_z + p["intensity"] * in_u


def _driver(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    chosen_y, chosen_z, chosen_u, drift = _solution(t, x, p)
    return _nonlinearity(y, z, u, p) - _nonlinearity(chosen_y, chosen_z, chosen_u, p) - drift


def _waves(rng: np.random.Generator, dimension: int, waves: int, jumps: bool = False) -> Case:
    horizon = log_uniform(rng, 0.25, 2)
    ridges = directions(rng, waves, dimension) * rng.uniform(0.4, 1.4, (waves, 1))
    # A direction at random would be nearly orthogonal to Z in many dimensions.
    direction = rng.normal(size=waves) @ ridges + 0.5 * directions(rng, 1, dimension)[0]
    p = uniform(rng, level=(-1, 1), linear=(-1.5, 1.5), cosine=(-0.7, 0.7), cubic=(0, 0.4))
    p |= uniform(rng, sine=(-0.5, 0.5), product=(-1, 1), square=(-1, 1))
    # The slope in u stays above minus the intensity, so that solutions can be compared.
    p |= uniform(rng, kink=(-0.5, 0.5), coupling=(-0.45, 0.45))
    p |= dict(
        ridges=ridges,
        direction=direction / np.linalg.norm(direction),
        amplitudes=rng.uniform(0.4, 1.2, waves) / np.sqrt(waves),
        phases=rng.uniform(0, 2 * np.pi, waves),
        speeds=rng.uniform(-1.5, 1.5, waves),
        shifts=rng.uniform(-1, 1, waves) * jumps,
        intensity=log_uniform(rng, 0.2, 4) * jumps,
    )
    problem = jb.BSDE(
        _terminal,
        _driver,
        horizon=horizon,
        params=p,
        intensity=intensity if jumps else None,
        brownian_shape=(dimension,),
    )
    y0 = float(p["level"] + p["amplitudes"] @ np.sin(p["phases"]))
    return Case(problem=problem, y0=y0, scale=max(abs(y0), float(np.linalg.norm(p["amplitudes"]))))


def wave(rng: np.random.Generator) -> Case:
    """One wave in one Brownian motion."""
    return _waves(rng, dimension=1, waves=1)


def wave_with_jumps(rng: np.random.Generator) -> Case:
    """One wave in one Brownian motion and one Poisson process."""
    return _waves(rng, dimension=1, waves=1, jumps=True)


def ridges_20(rng: np.random.Generator) -> Case:
    """Three waves along random directions in 20 dimensions."""
    return _waves(rng, dimension=20, waves=3)


def ridges_50(rng: np.random.Generator) -> Case:
    """Four waves along random directions in 50 dimensions."""
    return _waves(rng, dimension=50, waves=4)
