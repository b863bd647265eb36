"""The bias of an approximate forward scheme, from taking each step in two halves.

Both grids follow the same noise and pay on the same dates, so the difference of their present
values has little noise. No fit is needed: the driver is linearised around the solution at time 0.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._methods.adjoint import PresentValue, present_value, tilts
from jaxbsde._methods.statistics import Groups
from jaxbsde._methods.verdict import MOST_STEP_ERROR, NOISE_MARGIN
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._runtime.arrays import running_sum
from jaxbsde._runtime.batching import Batching
from jaxbsde._sampling.paths import Paths, offers_along, simulate
from jaxbsde._sampling.sampler import Sampler

_SHARE = 8  # one path for this many of the solve's, each at three times the steps
_FEWEST_TILES = 16

# Halving the step removes half of a first-order bias. Near a boundary, as for a square root at 0,
# Euler's scheme is slower, and this allows for an order of 3/4.
_BIAS_OVER_CHANGE = 2.5


class StepError(NamedTuple):
    size: Array
    too_large: Array


def _paid(equation: Equation, paths: Paths, present: PresentValue, every: int) -> Array:
    """The present value, for a holder who stops with hindsight after any `every` steps.

    Unlike a rule's, that value moves continuously with the path, and it needs no fit.
    """
    if equation.problem.exercise is None:
        return present.value
    stopped = running_sum(present.flows) + present.discounts * offers_along(equation, paths)
    return jnp.maximum(present.value, stopped[every - 1 :: every].max(axis=0))


def step_error(
    equation: Equation, values: Unknowns, seed: Array, batching: Batching, samples: int
) -> StepError:
    """For a solve that found these `values` on so many `samples`."""
    coarse, values = equation.held(), lax.stop_gradient(values)
    around = coarse.zeros() if coarse.is_linear else values
    fine = Equation(coarse.problem, coarse.steps, 2 * coarse.parts)
    sampler = Sampler(fine, seed, batching.tile, stratified=True)
    samples = max(samples // _SHARE, _FEWEST_TILES * batching.tile)
    groups = Groups(samples, batching.tile)

    def tile(index: Array, mask: Array, _: None) -> tuple[Array, None]:
        halves = sampler.draw(0, index)
        paid = []
        for every, grid, increments in ((1, coarse, halves.merged(2)), (2, fine, halves)):
            paths = simulate(grid, increments)
            present = present_value(grid, paths, around)
            paid.append(_paid(grid, paths, present, every))
        weight = sampler.density(halves, fine.rates)
        if fine.is_linear and fine.reads_integrands:
            weight = tilts(sampler, present.slopes, halves)[0]
        rows = jnp.stack([paid[0] - paid[1], jnp.abs(paid[1])])
        return groups.summand(index, mask, rows * weight[None]), None

    quiet = dataclasses.replace(batching, progress=False, chunk=max(batching.chunk // 3, 1))
    means = quiet.sum(tile, samples, stage=(0, 1))[0]
    (change, scale), noise = jnp.abs(groups.mean(means)), groups.stderr(means)[0]
    surely = _BIAS_OVER_CHANGE * (change - NOISE_MARGIN * noise)
    within = surely <= MOST_STEP_ERROR * jnp.maximum(scale, jnp.abs(values.y))
    return StepError(size=_BIAS_OVER_CHANGE * change, too_large=~within)
