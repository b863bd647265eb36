"""Burgers' equation, whose driver is `strength·y·z`, against the grid."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.families._case import Case, log_uniform, uniform
from experiments.references import grid
from experiments.references.processes import Process


def _front(path: jb.Path, p: Any) -> Array:
    return p["level"] + p["height"] * jnp.tanh(p["slope"] * (path.brownian[-1] - p["centre"]))


def _driver(t: Any, x: Any, y: Any, z: Any, u: Any, p: Any) -> Any:
    return p["strength"] * y * z


def value(problem: jb.BSDE) -> float:
    """Y0 with any numbers."""
    p = problem.params
    return grid.Problem(
        process=Process(),
        dates=[problem.horizon],
        terminal=lambda x: p["level"] + p["height"] * np.tanh(p["slope"] * (x - p["centre"])),
        driver=lambda t, x, y, z, u: p["strength"] * y * z,
    ).value()


def front(rng: np.random.Generator) -> Case:
    """A smooth step of either sign. The scale is the larger of |Y0| and the step's half height."""
    p = uniform(rng, level=(-0.5, 0.5), height=(0.4, 1.2), slope=(0.5, 2), centre=(-1, 1))
    p["strength"] = rng.uniform(0.3, 1.2) * rng.choice([-1, 1])
    problem = jb.BSDE(_front, _driver, horizon=log_uniform(rng, 0.25, 2), params=p)
    y0 = value(problem)
    return Case(problem=problem, y0=y0, scale=max(abs(y0), p["height"]))
