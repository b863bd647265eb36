"""Payoffs of the whole path under the entropic driver, against Cole and Hopf's formula.

No problem here has a `forward`: `terminal` reads the rows of the noise. ξ's law comes from
`references.walks`. The scale is the larger of |Y0| and ξ's standard deviation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.families._case import (
    Case,
    intensity,
    memory_weights,
    of_whole_path,
    on_walk,
    random_walk,
    walk_rows,
)
from experiments.references import walks
from experiments.references.walks import Law, Walk

# The aversion times ξ's deviation lies in this range, with either sign.
STRENGTHS = 0.3, 1.2
# |Y0 − E ξ| is at most this many deviations. A normal ξ has 0.6 at the greatest strength, but a
# heavy tail can have many, and then paths that no sample holds decide Y0.
LARGEST_PREMIUM = 0.75


def _aversion(rng: np.random.Generator, law: Law) -> float:
    aversion = float(rng.choice([-1, 1])) * rng.uniform(*STRENGTHS) / law.deviation
    while abs(law.entropic(aversion) - law.mean) > LARGEST_PREMIUM * law.deviation:
        aversion *= 0.9
    return aversion


def _case(
    rng: np.random.Generator, walk: Walk, terminal: Callable[..., Array], law: Law, **params: Any
) -> Case:
    aversion = _aversion(rng, law)
    problem = on_walk(walk, terminal, jb.drivers.entropic, risk_aversion=aversion, **params)
    return of_whole_path(problem, law.entropic(aversion), law.deviation)


def call_on_average(path: jb.Path, p: Any) -> Array:
    return p["amount"] * jnp.maximum(walk_rows(path, p)[1:].mean() - p["strike"], 0)


def path_average(rng: np.random.Generator) -> Case:
    """A call on the mean of the rows, bought or sold, with jumps."""
    walk, amount = random_walk(rng), float(rng.choice([-1, 1]))
    mean = walks.average(walk)
    strike = rng.uniform(-0.75, 0.5) * mean.deviation
    law = mean.of(lambda x: amount * np.maximum(x - strike, 0))
    return _case(rng, walk, call_on_average, law, amount=amount, strike=strike)


def largest_row(path: jb.Path, p: Any) -> Array:
    return walk_rows(path, p).max()


def path_largest(rng: np.random.Generator) -> Case:
    """The largest row, with jumps."""
    walk = random_walk(rng)
    return _case(rng, walk, largest_row, walks.largest(walk))


def _drawdown(path: jb.Path, p: Any) -> Array:
    x = walk_rows(path, p)
    return jnp.max(jnp.maximum.accumulate(x) - x)


def path_drawdown(rng: np.random.Generator) -> Case:
    """The largest fall from one row to a later one, without jumps."""
    walk = random_walk(rng, jumps=False)
    return _case(rng, walk, _drawdown, walks.drawdown(walk))


def clipped_moves(path: jb.Path, p: Any, periods: int) -> Array:
    x = walk_rows(path, p)
    return jnp.clip(jnp.diff(x[:: (len(x) - 1) // periods]), p["floor"], p["cap"]).sum()


_eight_clipped_moves = partial(clipped_moves, periods=8)


def path_clipped(rng: np.random.Generator) -> Case:
    """The sum of eight periods' moves, each with a floor and a cap, with jumps."""
    walk = random_walk(rng)
    floor, cap = rng.uniform(0.4, 1.3, 2) * [-1, 1] * walk.deviation / math.sqrt(8)
    law = walks.clipped_sum(replace(walk, steps=8), floor, cap)
    return _case(rng, walk, _eight_clipped_moves, law, floor=float(floor), cap=float(cap))


def _share_in_range(path: jb.Path, p: Any) -> Array:
    x = walk_rows(path, p)[1:]
    return jnp.mean(jnp.where((p["low"] < x) & (x < p["high"]), 1.0, 0.0))


def path_range(rng: np.random.Generator) -> Case:
    """The share of the rows that lie in a range, with jumps. It is discontinuous in every row."""
    walk = random_walk(rng)
    centre, half = rng.uniform(-0.5, 0.5) * walk.deviation, rng.uniform(0.3, 0.8) * walk.deviation
    ends = dict(low=centre - half, high=centre + half)
    return _case(rng, walk, _share_in_range, walks.share_in_range(walk, **ends), **ends)


def _saturated_memory(path: jb.Path, p: Any) -> Array:
    total = memory_weights(path.times, p["power"]) @ jnp.diff(walk_rows(path, p))
    return jnp.tanh((total - p["centre"]) / p["width"])


def path_memory(rng: np.random.Generator) -> Case:
    """A saturating function of the steps' sum under weights that are a power of their age."""
    walk, power = random_walk(rng), float(rng.choice([-1, 1])) * rng.uniform(0.15, 0.45)
    total = walks.weighted_sum(walk, memory_weights(np.arange(walk.steps + 1), power))
    centre, width = rng.uniform(-0.7, 0.7) * total.deviation, rng.uniform(0.5, 2) * total.deviation
    law = total.of(lambda x: np.tanh((x - centre) / width))
    return _case(rng, walk, _saturated_memory, law, power=power, centre=centre, width=width)


def _best_of_two(path: jb.Path, p: Any) -> Array:
    compensated = path.counts - jnp.outer(path.times, p["intensity"])
    x = path.brownian @ p["loadings"] + compensated * p["sizes"][None]
    return jnp.maximum(x[:, 0].max(), x[1:, 1].mean() + p["lead"])


def path_channels(rng: np.random.Generator) -> Case:
    """The larger of one walk's largest row and another's mean.

    Each walk has its own jumps, and they lie along orthogonal axes of three Brownian motions.
    """
    first = random_walk(rng)
    second = replace(random_walk(rng), horizon=first.horizon)
    axes = np.linalg.qr(rng.normal(size=(3, 2)))[0]
    highest = walks.largest(first)
    lead = rng.uniform(0.5, 1.2) * highest.mean
    law = walks.larger(highest, walks.average(second).of(lambda x: x + lead))
    aversion = _aversion(rng, law)
    params = dict(
        loadings=axes * [first.sigma, second.sigma],
        sizes=np.array([first.size, second.size]),
        intensity=np.array([first.intensity, second.intensity]),
        lead=lead,
        risk_aversion=aversion,
    )
    problem = jb.BSDE(
        _best_of_two,
        jb.drivers.entropic,
        horizon=first.horizon,
        params=params,
        intensity=intensity,
        brownian_shape=(3,),
    )
    return of_whole_path(problem, law.entropic(aversion), law.deviation)
