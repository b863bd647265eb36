"""Linear drivers whose slopes in y, z and u vary strongly with the state, against the grid."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.families._case import Case, intensity, log_uniform, relative, uniform
from experiments.references import grid
from experiments.references.processes import Process, fixed_jumps


def _terminal(path: jb.Path, p: Any) -> Array:
    return 1 + 0.8 * jnp.sin(path.brownian[-1] + p["size"] * path.counts[-1] + p["phase"])


def _driver(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    waves = jnp.sin(p["frequencies"] * (x.brownian + p["size"] * x.counts) + p["phases"])
    slopes = p["amplitudes"] * waves
    return (slopes[0] - p["rate"]) * y + slopes[1] * z + p["intensity"] * slopes[2] * u


def varying_slopes(rng: np.random.Generator) -> Case:
    """Each slope is a sine of the state. That in u stays above minus the intensity, so Y > 0."""
    horizon = log_uniform(rng, 0.25, 3)
    p = uniform(rng, rate=(-0.2, 0.5), size=(-1, 1), phase=(0, 2 * np.pi))
    p |= dict(
        intensity=log_uniform(rng, 0.2, 3),
        amplitudes=rng.uniform(0.2, [1.5, 1.5, 0.9]),
        frequencies=rng.uniform(0.5, 2.5, 3),
        phases=rng.uniform(0, 2 * np.pi, 3),
    )

    def driver(t: float, x: Any, y: Any, z: Any, u: Any) -> Any:
        slopes = (p["amplitudes"] * np.sin(np.outer(x, p["frequencies"]) + p["phases"])).T
        return (slopes[0] - p["rate"]) * y + slopes[1] * z + p["intensity"] * slopes[2] * u[0]

    process = Process(jumps=fixed_jumps(p["intensity"], p["size"]))
    reference = grid.Problem(process, [horizon], lambda x: 1 + 0.8 * np.sin(x + p["phase"]), driver)
    problem = jb.BSDE(_terminal, _driver, horizon=horizon, params=p, intensity=intensity)
    return relative(problem, reference.value(steps=60))
