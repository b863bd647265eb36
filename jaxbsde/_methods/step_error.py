"""The bias of an approximate forward scheme, from taking each step in two halves.

Both grids follow the same noise and pay on the same dates, so the difference of their present
values has little noise. No fit is needed: the driver is linearised around the solution at time 0.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._methods.adjoint import present_value
from jaxbsde._methods.statistics import Groups
from jaxbsde._methods.verdict import MOST_STEP_ERROR
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._runtime.batching import Batching
from jaxbsde._sampling.paths import Paths, simulate
from jaxbsde._sampling.sampler import Sampler

_SHARE = 8  # one path for this many of the solve's, each at three times the steps
_FEWEST_TILES = 16
_NOISE_MARGIN = 2.5  # standard errors by which a bias must clear its threshold

# Halving the step removes half of a first-order bias. Near a boundary, as for a square root at 0,
# Euler's scheme is slower, and this allows for an order of 3/4.
_BIAS_OVER_CHANGE = 2.5


class StepError(NamedTuple):
    size: Array
    too_large: Array


def _held_to_the_end(equation: Equation, paths: Paths) -> Paths:
    """Early exercise is left out, but for the choice at the horizon."""
    step, state = jax.tree.map(lambda rows: rows[-1], (equation.grid.each, paths.path.state))
    offer = jax.vmap(equation.offer, (None, -1))(step, state)
    return paths._replace(terminal=jnp.maximum(paths.terminal, offer))


def step_error(
    equation: Equation, values: Unknowns, seed: Array, batching: Batching, samples: int
) -> StepError:
    """For a solve that found these `values` on so many `samples`."""
    coarse, values = equation.held(), lax.stop_gradient(values)
    fine = Equation(coarse.problem, coarse.steps, 2 * coarse.parts)
    sampler = Sampler(fine, seed, batching.tile, stratified=True)
    samples = max(samples // _SHARE, _FEWEST_TILES * batching.tile)
    groups = Groups(samples, batching.tile)

    def tile(index: Array, mask: Array, _: None) -> tuple[Array, None]:
        halves = sampler.draw(0, index)
        whole, halved = (
            present_value(grid, _held_to_the_end(grid, simulate(grid, increments)), values).value
            for grid, increments in ((coarse, halves.merged(2)), (fine, halves))
        )
        rows = jnp.stack([whole - halved, jnp.abs(halved)])
        return groups.summand(index, mask, rows * sampler.density(halves, fine.rates)[None]), None

    quiet = dataclasses.replace(batching, progress=False, chunk=max(batching.chunk // 3, 1))
    means = quiet.sum(tile, samples, stage=(0, 1))[0]
    (change, scale), noise = jnp.abs(groups.mean(means)), groups.stderr(means)[0]
    surely = _BIAS_OVER_CHANGE * (change - _NOISE_MARGIN * noise)
    within = surely <= MOST_STEP_ERROR * jnp.maximum(scale, jnp.abs(values.y))
    return StepError(size=_BIAS_OVER_CHANGE * change, too_large=~within)
