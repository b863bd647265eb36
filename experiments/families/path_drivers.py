"""Payoffs of the whole path under drivers in |z| and in y·z, against a grid on the true state.

No problem here has a `forward`. The scale is the larger of |Y0| and ξ's standard deviation.
"""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.families._case import (
    Case,
    memory_weights,
    of_whole_path,
    on_walk,
    random_walk,
    walk_rows,
)
from experiments.references import recursions, walks

# Each row interpolates on the grid, so it is finer than the default.
_GRID = dict(steps=128, resolution=300)


def _fall_from_target(path: jb.Path, p: Any) -> Array:
    x = walk_rows(path, p)
    return jnp.abs(x.max() - x[-1] - p["target"])


def _ambiguity(t: Any, x: Any, y: Any, z: Any, u: Any, p: Any) -> Any:
    """The most, or the least, that a change of drift up to this size can add, with discounting."""
    return p["ambiguity"] * abs(z) - p["rate"] * y


def path_ambiguity(rng: np.random.Generator) -> Case:
    """How far the last row's fall from the largest is from a target, so that Z has both signs."""
    walk = random_walk(rng, jumps=False)
    # By reversing the steps, the fall has the law of the largest row of −X, which is that of X.
    fall = walks.largest(walk)
    target = rng.uniform(0.6, 1.4) * fall.mean
    ambiguity = float(rng.choice([-1, 1])) * rng.uniform(0.2, 0.6) / math.sqrt(walk.horizon)
    p = dict(ambiguity=ambiguity, rate=rng.uniform(0, 0.1))

    def payoff(x: np.ndarray) -> np.ndarray:
        return np.abs(x - target)

    y0 = recursions.of_fall(walk, payoff, lambda *values: _ambiguity(*values, p)).value(**_GRID)
    problem = on_walk(walk, _fall_from_target, _ambiguity, target=target, **p)
    return of_whole_path(problem, y0, fall.of(payoff).deviation)


def _wave_of_memory(path: jb.Path, p: Any) -> Array:
    total = memory_weights(path.times, p["power"]) @ jnp.diff(walk_rows(path, p))
    return jnp.sin(p["phase"] + p["frequency"] * total)


def _product(t: Any, x: Any, y: Any, z: Any, u: Any, p: Any) -> Any:
    return p["product"] * y * z + p["kink"] * p["intensity"] * abs(u)


def path_product(rng: np.random.Generator) -> Case:
    """A wave in the steps' sum under weights that fade as a power of their age, with jumps.

    The driver has terms in y·z and in |u|.
    """
    walk, power = random_walk(rng), -rng.uniform(0.3, 0.6)
    weights = memory_weights(np.arange(walk.steps + 1), power)
    total = walks.weighted_sum(walk, weights)
    phase, frequency = rng.uniform(0, 2 * np.pi), rng.uniform(0.6, 1.3) / total.deviation
    product = float(rng.choice([-1, 1])) * rng.uniform(0.4, 1.2) / math.sqrt(walk.horizon)
    p = dict(product=product, kink=rng.uniform(-0.4, 0.4), intensity=walk.intensity)

    def payoff(x: np.ndarray) -> np.ndarray:
        return np.sin(phase + frequency * x)

    def driver(t: float, x: Any, y: Any, z: Any, u: Any) -> Any:
        return _product(t, x, y, z, u[0], p)

    y0 = recursions.of_weighted_sum(walk, weights, payoff, driver).value(**_GRID)
    wave = dict(power=power, phase=phase, frequency=frequency)
    problem = on_walk(walk, _wave_of_memory, _product, **wave, **p)
    return of_whole_path(problem, y0, total.of(payoff).deviation)
