"""Entropic risk, against Cole and Hopf's formula. The aversion has either sign."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit
from scipy.stats import poisson

import jaxbsde as jb
from experiments.families._case import Case, directions, intensity, log_uniform, relative
from experiments.references.formulas import cole_hopf, normal_rule, squared_distance_rule


def _aversion(rng: np.random.Generator, largest: float) -> float:
    return float(rng.choice([-1, 1])) * log_uniform(rng, 0.1, largest)


def _ramps(path: jb.Path, p: Any) -> Array:
    factors = p["axes"] @ path.brownian[-1] + p["sizes"] * path.counts[-1]
    return p["heights"] @ jax.nn.sigmoid(p["slopes"] * (factors - p["centres"]))


def _ramps_case(rng: np.random.Generator, dimension: int, jumps: bool = False) -> Case:
    """A sum of logistic ramps along orthogonal axes, which are independent given the jumps."""
    horizon, aversion = log_uniform(rng, 0.25, 3), _aversion(rng, 8)
    p: dict[str, Any] = dict(
        axes=np.linalg.qr(rng.normal(size=(dimension, dimension)))[0],
        heights=rng.uniform(0.5, 1.5, dimension),
        slopes=rng.uniform(0.5, 3, dimension),
        centres=rng.uniform(-1, 1, dimension) * np.sqrt(horizon),
        sizes=rng.uniform(-0.7, 0.7, dimension) * jumps,
        intensity=log_uniform(rng, 0.2, 2) * jumps,
        risk_aversion=aversion,
    )
    problem = jb.BSDE(
        _ramps,
        jb.drivers.entropic,
        horizon=horizon,
        params=p,
        intensity=intensity if jumps else None,
        brownian_shape=(dimension,),
    )
    (nodes, weights), counts = normal_rule(horizon), np.arange(40 if jumps else 1)
    given_counts = np.zeros(len(counts))
    for count, axis in np.ndindex(len(counts), dimension):
        factor = nodes + p["sizes"][axis] * count - p["centres"][axis]
        ramp = p["heights"][axis] * expit(p["slopes"][axis] * factor)
        given_counts[count] += cole_hopf(ramp, weights, aversion)
    masses = poisson.pmf(counts, p["intensity"] * horizon)
    return relative(problem, cole_hopf(given_counts, masses, aversion))


def entropic_1(rng: np.random.Generator) -> Case:
    """One ramp, with an aversion of size 0.1 to 8."""
    return _ramps_case(rng, dimension=1)


def entropic_3(rng: np.random.Generator) -> Case:
    """Three ramps along rotated axes."""
    return _ramps_case(rng, dimension=3)


def entropic_with_jumps(rng: np.random.Generator) -> Case:
    """One ramp in a Brownian motion with jumps."""
    return _ramps_case(rng, dimension=1, jumps=True)


def _log_distance(path: jb.Path, p: Any) -> Array:
    return jnp.log(p["floor"] + jnp.sum((path.brownian[-1] - p["target"]) ** 2))


def entropic_20(rng: np.random.Generator) -> Case:
    """The logarithm of the squared distance to a target, with an aversion of size 0.1 to 15."""
    horizon, aversion, floor = log_uniform(rng, 0.25, 2), _aversion(rng, 15), rng.uniform(1, 3)
    target = rng.uniform(0, 4) * directions(rng, 1, 20)[0]
    params = dict(floor=floor, target=target, risk_aversion=aversion, intensity=0.0)
    problem = jb.BSDE(
        _log_distance, jb.drivers.entropic, horizon=horizon, params=params, brownian_shape=(20,)
    )
    nodes, weights = squared_distance_rule(target, horizon)
    return relative(problem, cole_hopf(np.log(floor + nodes), weights, aversion))
