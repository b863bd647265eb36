"""The time step's bias, from taking each step in two halves.

That is the bias of an approximate forward scheme, and of integrating a linear driver over time.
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
from jaxbsde._runtime.arrays import at, running_sum
from jaxbsde._runtime.batching import Batching
from jaxbsde._sampling.paths import Paths, along, offers_along, simulate
from jaxbsde._sampling.sampler import Sampler

_SHARE = 8  # one path for this many of the solve's, each at three times the steps
_FEWEST_TILES = 16

# Halving the step removes half of a first-order bias. Near a boundary, as for a square root at 0,
# Euler's scheme is slower, and this allows for an order of 3/4.
_BIAS_OVER_CHANGE = 2.5


class StepError(NamedTuple):
    size: Array
    too_large: Array


def _whole_steps(coarse: Equation, halves: Paths) -> Paths:
    """The same paths on the `coarse` grid. Only an approximate scheme takes its steps again."""
    increments = halves.increments.merged(2)
    if coarse.is_approximate:
        return simulate(coarse, increments)
    path, arrivals = at(halves.path, slice(None, None, 2)), at(halves.arrivals, slice(1, None, 2))
    return along(coarse, increments, path, arrivals)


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
    wholes, sampler = (Sampler(e, seed, batching.tile, stratified=True) for e in (coarse, fine))
    # Two tilts that follow the state differ far more on one path than in the mean. That takes all
    # the samples, and what noise is left counts as a fault: it too comes from long steps.
    noisy = fine.is_linear and not fine.has_fixed_tilt
    samples = max(samples if noisy else samples // _SHARE, _FEWEST_TILES * batching.tile)
    groups = Groups(samples, batching.tile)

    def tile(index: Array, mask: Array, _: None) -> tuple[Array, None]:
        halves = simulate(fine, sampler.draw(0, index))
        paid = []
        for every, own, paths in ((1, wholes, _whole_steps(coarse, halves)), (2, sampler, halves)):
            present = present_value(own.equation, paths, around)
            if fine.is_linear and fine.reads_integrands:
                weight = tilts(own, present.slopes, paths.increments)[0]
            else:
                weight = sampler.density(halves.increments, fine.rates)
            paid.append(weight * _paid(own.equation, paths, present, every))
        return groups.summand(index, mask, jnp.stack([paid[0] - paid[1], jnp.abs(paid[1])])), None

    quiet = dataclasses.replace(batching, progress=False, chunk=max(batching.chunk // 3, 1))
    means = quiet.sum(tile, samples, stage=(0, 1))[0]
    (change, scale), noise = jnp.abs(groups.mean(means)), groups.stderr(means)[0]
    surely = _BIAS_OVER_CHANGE * (change if noisy else change - NOISE_MARGIN * noise)
    within = surely <= MOST_STEP_ERROR * jnp.maximum(scale, jnp.abs(values.y))
    return StepError(size=_BIAS_OVER_CHANGE * change, too_large=~within)
