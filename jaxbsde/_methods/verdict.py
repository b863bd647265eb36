"""Whether the samples support an estimate. Every test is a ratio, so money's unit is no matter.

The *size* of a problem is the larger of |Y0| and the spread of what is paid.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._problem.status import Status
from jaxbsde._runtime.arrays import matmul
from jaxbsde._runtime.batching import Largest
from jaxbsde._sampling.paths import Paths, hides_nan
from jaxbsde._sampling.sampler import Sampler

# Below this many sampled jumps in the first step, U0 and its error are guesses.
FEWEST_FIRST_JUMPS = 10
# Up to this probability, a NaN state that the payments hide is lost in the sampling error.
MOST_NAN_STATES = 1e-4
# The tilt's mean is known to be 1. Samples that miss it by more do not cover the tilted law.
MOST_TILT_ERROR = 0.1
# The tilt's variance says how many samples effectively count. Fewer give no standard error.
FEWEST_EFFECTIVE_SAMPLES = 100
# One sample dominates if it makes this share of the variance, and moves Y0 by this of the spread.
MOST_SHARE_OF_VARIANCE = 0.1
MOST_MOVE_BY_ONE_SAMPLE = 0.01
# Tails are heavy if the standard error is above this share of the size, and above this multiple
# of what plain Monte Carlo would have with light ones.
MOST_RELATIVE_STDERR = 0.05
MOST_EXCESS_NOISE = 5
# The time step's bias is a fault above this share of the mean absolute present value.
MOST_STEP_ERROR = 0.01
# Its estimate must clear that by so many of its own standard errors.
NOISE_MARGIN = 2.5


class Terms(NamedTuple):
    """Of the terms whose mean is Y0's estimate, centred: their mean square and largest share."""

    square: Array
    largest: Largest

    @staticmethod
    def of(terms: Array, shares: Array) -> Terms:
        terms = lax.stop_gradient(terms)
        return Terms(matmul(terms**2, shares), Largest(jnp.max(shares * jnp.abs(terms))))


class Coverage(NamedTuple):
    """How well the samples cover the law that matters. Means over all the samples."""

    tilt: Array
    tilt_square: Array
    overflow: Array
    nan_states: Array

    @staticmethod
    def of(sampler: Sampler, paths: Paths, tilt: Array, shares: Array) -> Coverage:
        """One tile's summand. `shares` is each sample's weight in a mean."""
        real_world = sampler.density(paths.increments, sampler.equation.rates)
        hidden = real_world * hides_nan(sampler.equation, paths)
        rows = jnp.stack([tilt, tilt**2, sampler.overflow(paths.increments), hidden])
        return Coverage(*matmul(lax.stop_gradient(rows), shares))


def too_few_jumps(sampler: Sampler, samples: int) -> Array:
    """Whether some channel's U0 rests on a handful of jumps."""
    first_jumps = sampler.means[0] * samples
    return jnp.any((first_jumps > 0) & (first_jumps < FEWEST_FIRST_JUMPS))


def sampling_faults(
    coverage: Coverage, terms: Terms, samples: int, stderr: Array, spread: Array, size: Array
) -> dict[Status, Array]:
    """The faults that any estimate on stratified tiles can have."""
    bad_weights = jnp.abs(coverage.tilt - 1) > MOST_TILT_ERROR
    bad_weights |= samples < FEWEST_EFFECTIVE_SAMPLES * coverage.tilt_square
    largest = terms.largest.value
    one_sample = largest**2 > MOST_SHARE_OF_VARIANCE * terms.square / samples
    one_sample &= largest > MOST_MOVE_BY_ONE_SAMPLE * spread
    heavy_tails = stderr > size * max(MOST_RELATIVE_STDERR, MOST_EXCESS_NOISE * samples**-0.5)
    return {
        Status.TOO_MANY_JUMPS: coverage.overflow * samples >= 0.5,
        Status.NOT_FINITE: coverage.nan_states > MOST_NAN_STATES,
        Status.FEW_SAMPLES: bad_weights | one_sample | heavy_tails,
    }


def either(*faults: dict[Status, Array]) -> dict[Status, Array]:
    """The flags of several tests together."""
    merged: dict[Status, Array] = {}
    for status, raised in (item for found in faults for item in found.items()):
        merged[status] = merged[status] | raised if status in merged else raised
    return merged
