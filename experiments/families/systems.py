"""Systems with jumps that are built around a chosen solution, as in `chosen`.

Each component is a level plus one sine wave in time, B and N. Its driver reads random mixtures of
all the components' y, z and u, nonlinearly. Each component is judged against the larger of its own
|Y0| and its wave's amplitude, and the worst of them counts.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.families._case import Case, directions, intensity, log_uniform

# Each is a matrix that mixes the components, whose rows have at most this length.
_STRENGTHS = dict(linear=1.5, cosine=0.7, sine=0.5, product=1.0, square=0.7, kink=0.4, joint=0.4)


def solution(t: Array, x: Any, p: Any) -> tuple[Array, Array, Array, Array]:
    """Y, Z, U and the drift of Y."""
    angles = p["phases"] + p["speeds"] * t + p["ridges"] @ x.brownian + p["shifts"] * x.counts
    sines, cosines = p["amplitudes"] * jnp.sin(angles), p["amplitudes"] * jnp.cos(angles)
    u = sines * (jnp.cos(p["shifts"]) - 1) + cosines * jnp.sin(p["shifts"])
    drift = cosines * p["speeds"] - sines * jnp.sum(p["ridges"] ** 2, axis=1) / 2
    return p["levels"] + sines, cosines[:, None] * p["ridges"], u, drift + p["intensity"] * u


def _terminal(path: jb.Path, p: Any) -> Array:
    return solution(path.times[-1], jax.tree.map(lambda rows: rows[-1], path.state), p)[0]


def _nonlinearity(y: Array, z: Array, u: Array, p: Any) -> Array:
    along = z @ p["direction"]
    in_y = p["linear"] @ y + p["cosine"] @ jnp.cos(2 * y) - p["cubic"] * y**3
    in_z = p["sine"] @ jnp.sin(2 * along) + jnp.tanh(y) * (p["product"] @ along)
    in_z += p["square"] @ jnp.sum(z**2, axis=1) / 2
    in_u = p["kink"] @ jnp.abs(u) + p["joint"] @ jnp.sin(y + 2 * u) / 2
    return in_y + in_z + p["intensity"] * in_u


def _driver(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    *chosen, drift = solution(t, x, p)
    return _nonlinearity(y, z, u, p) - _nonlinearity(*chosen, p) - drift  # type: ignore[call-arg]


def _system(rng: np.random.Generator, m: int, dimension: int) -> Case:
    p = {
        name: directions(rng, m, m) * rng.uniform(0, most, (m, 1))
        for name, most in _STRENGTHS.items()
    }
    p |= dict(
        ridges=directions(rng, m, dimension) * rng.uniform(0.4, 1.4, (m, 1)),
        direction=directions(rng, 1, dimension)[0],
        levels=rng.uniform(-1, 1, m),
        cubic=rng.uniform(0, 0.4, m),
        amplitudes=rng.uniform(0.4, 1.2, m),
        phases=rng.uniform(0, 2 * np.pi, m),
        speeds=rng.uniform(-1.5, 1.5, m),
        shifts=rng.uniform(-1, 1, m),
        intensity=np.array(log_uniform(rng, 0.2, 3)),
    )
    problem = jb.BSDE(
        _terminal,
        _driver,
        horizon=log_uniform(rng, 0.25, 1.5),
        params=p,
        intensity=intensity,
        brownian_shape=(dimension,),
        value_shape=(m,),
    )
    y0 = p["levels"] + p["amplitudes"] * np.sin(p["phases"])
    return Case(problem=problem, y0=y0, scale=np.maximum(np.abs(y0), p["amplitudes"]))


def system_2(rng: np.random.Generator) -> Case:
    """Two components in one Brownian motion."""
    return _system(rng, m=2, dimension=1)


def system_4(rng: np.random.Generator) -> Case:
    """Four components in three Brownian motions."""
    return _system(rng, m=4, dimension=3)


def system_10(rng: np.random.Generator) -> Case:
    """Ten components in two Brownian motions."""
    return _system(rng, m=10, dimension=2)
