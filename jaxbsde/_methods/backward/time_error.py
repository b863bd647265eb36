"""What the correction misses by taking `g` as linear in time over each step.

A step of length h misses `h³/12` times the second derivative of g's mean, under the slopes that
were frozen at its start. The step after it shows that derivative, once it is given those slopes.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._methods.adjoint import step_tilt
from jaxbsde._methods.backward.ledger import Ledger
from jaxbsde._methods.backward.linearised import Linearised
from jaxbsde._methods.backward.walk import Walk
from jaxbsde._methods.statistics import Groups
from jaxbsde._methods.verdict import NOISE_MARGIN
from jaxbsde._problem.equation import Equation
from jaxbsde._runtime.arrays import at, matmul, row_sum
from jaxbsde._sampling.paths import Increments
from jaxbsde._sampling.sampler import Sampler

_MARGIN = 1.5  # on the error's leading term, for the others
_LEAST_SHARE = 16  # in many dimensions, only one path in so many is looked at


class TimeError(NamedTuple):
    """The bias of Y0."""

    size: Array  # with the noise of its estimate
    surely: Array  # without it
    height: Array  # the mean of the discounted |Y| over time: a yardstick where Y0 is near 0

    @staticmethod
    def of(groups: Groups, means: Array) -> TimeError:
        """From the groups' means of `time_misses`."""
        (bias, height), noise = jnp.abs(groups.mean(means)), groups.stderr(means)[0]
        return TimeError(_MARGIN * bias, _MARGIN * (bias - NOISE_MARGIN * noise), height)


def is_assessed(equation: Equation) -> bool:
    """A linear driver's slopes are not frozen, and one step has no other to compare with."""
    return not equation.is_linear and equation.grid.steps > 1


def time_misses(
    sampler: Sampler, walk: Walk, linear: Linearised, ledger: Ledger, noise: Increments
) -> Array:
    """One tile's estimates of the bias and of the height. Its `noise` has no drift."""
    equation = sampler.equation.held()
    paths = max(sampler.tile // min(max(equation.brownians, 1), _LEAST_SHARE), 1)
    chances = lax.stop_gradient(noise.weight[:paths]) / paths
    along = walk.start, walk.end, walk.drift, linear.slopes, linear.rest_change, noise.by_step()
    start, end, drift, slopes, change, noise = at(lax.stop_gradient(along), ..., slice(paths))
    accounts = ledger.starts * linear.tilt[:1], ledger.discounts, ledger.alive
    weights, discounts, alive = at(lax.stop_gradient(accounts), ..., slice(paths))
    dt, own, later = equation.grid.dt, slice(-1), slice(1, None)

    frozen = at(slopes, own)
    y, z, u = (
        (slope[later] - slope[own]) * (after - before)[later]
        for slope, before, after in zip(slopes, start, end, strict=True)
    )
    later_change = change[later] + y + jax.vmap(row_sum)(z) + jax.vmap(row_sum)(u)
    excess = frozen.z - drift[later] if equation.reads_integrands else drift[later]
    drawn = jnp.broadcast_to(lax.stop_gradient(sampler.means), noise.counts.shape[:2])
    tilt = jax.vmap(partial(step_tilt, equation))(
        dt[later], drawn[later], excess, frozen.u, at(noise, later)
    )
    turn = tilt * later_change / dt[later, None] - change[own] / dt[own, None]
    # Each pair of steps stands for half of both, and the first and the last step are in one alone.
    misses = dt**3 / 12 * np.r_[1.0, np.full(len(dt) - 2, 0.5), 1.0]
    shares = (misses[own] + misses[later]) * 2 / (dt[own] + dt[later])
    bias = matmul(shares, jnp.where(alive[later], weights[later] * turn, 0.0))
    height = matmul(dt / equation.grid.horizon, jnp.minimum(discounts, 1.0) * jnp.abs(start.y))
    return matmul(jnp.stack([bias, height]), chances)
