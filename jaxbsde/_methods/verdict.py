"""The verdict: each estimate of an error, against the size of the problem.

That *size* is the larger of |Y0| and a measure of what is paid, which each test names. Every test
is a ratio, so the unit of money does not matter.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._methods.fit import Track
from jaxbsde._methods.time_error import TimeError
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.status import Status
from jaxbsde._runtime.arrays import at, matmul, nonzero
from jaxbsde._runtime.batching import Largest
from jaxbsde._sampling.paths import has_bad_intensity, hides_nan
from jaxbsde._sampling.sampler import Sampler

if TYPE_CHECKING:
    from jaxbsde._methods.correction import Corrected
    from jaxbsde._methods.interface import Estimate, Method

Faults = dict[Status, Array]

# Below this many sampled jumps in the first step, U0 and its error are guesses.
FEWEST_FIRST_JUMPS = 10
# Up to this probability, a NaN state that the payments hide is lost in the sampling error, and so
# is an intensity below 0, which counts as 0.
MOST_NAN_STATES = 1e-4
# The tilt's mean is known to be 1. Samples that miss it by more do not cover the tilted law.
MOST_TILT_ERROR = 0.1
# The tilt's variance says how many samples effectively count. Fewer give no standard error.
FEWEST_EFFECTIVE_SAMPLES = 100
# One sample dominates if it makes the first share of the variance, and moves Y0 by the second share
# of the payments' spread.
MOST_SHARE_OF_VARIANCE = 0.1
MOST_MOVE_BY_ONE_SAMPLE = 0.01
# Tails are heavy if the standard error is above this share of the size, and above this multiple
# of what plain Monte Carlo would have with light ones.
MOST_RELATIVE_STDERR = 0.05
MOST_EXCESS_NOISE = 5
# The time step's bias, a regression's and the gap of the bounds may each reach this share of
# the size. So may the sum of the errors.
MOST_BIAS = 0.01
STANDARD_ERRORS = 2  # So many cover the noise in 95 % of the solves.


class Spread(NamedTuple):
    """How the terms `L·value` lie around their mean. Each field is a mean over the samples."""

    level: Array  # their absolute size
    deviation: Array  # their absolute distance from the mean
    square: Array  # that distance squared
    variance: Array  # of the value under Q
    largest: Largest  # the largest distance

    @staticmethod
    def summand(values: Array, tilt: Array, shares: Array) -> tuple[Array, Largest]:
        """One tile's, with the means stacked. `shares` is each sample's weight in a mean."""
        values, tilt = lax.stop_gradient((values, tilt))
        centred = values - matmul(tilt, values) / nonzero(tilt.sum())
        distance = jnp.abs(tilt * centred)
        rows = jnp.abs(tilt * values), distance, distance**2, distance * jnp.abs(centred)
        return matmul(jnp.stack(rows), shares), Largest(jnp.where(shares > 0, distance, 0.0).max())

    @staticmethod
    def of(sums: tuple[Array, Largest]) -> Spread:
        return Spread._make([*sums[0], sums[1]])


class Coverage(NamedTuple):
    """How well the samples cover the law that matters. Each field is a mean over them."""

    tilt: Array
    tilt_square: Array
    discount: Array  # at the horizon, under Q
    overflow: Array  # the share of paths with more than `max_jumps`
    nan_states: Array  # the share on which a comparison read a NaN as "false"
    bad_intensity: Array  # the share on which an intensity that varies was out of range

    @staticmethod
    def summand(sampler: Sampler, track: Track, shares: Array) -> Array:
        """One tile's, stacked."""
        paths, tilt = track.paths, track.tilt
        own_law = sampler.own_density(paths.increments)
        hidden = own_law * hides_nan(sampler.equation, paths)
        held, states = sampler.equation.held(), at(paths.path.state, slice(1, None))
        hidden += held.decision.passes_over_nan(held.grid.each, states, track.course)
        rows = tilt, tilt**2, tilt * track.discounts[-1], sampler.overflow(paths.increments), hidden
        bad = jnp.where(has_bad_intensity(held, paths) > 0, jnp.fmin(own_law, 1.0), 0.0)
        return matmul(lax.stop_gradient(jnp.stack([*rows, bad])), shares)


def too_few_jumps(sampler: Sampler, samples: int) -> Array:
    """Whether some channel's U0 rests on a handful of jumps."""
    first_jumps = sampler.means[0] * samples
    return jnp.any((first_jumps > 0) & (first_jumps < FEWEST_FIRST_JUMPS))


def sampling_faults(sampler: Sampler, result: Corrected, spread: Array, size: Array) -> Faults:
    """Whether the samples support the estimate and its standard error."""
    coverage, samples = result.coverage, result.samples
    bad_weights = jnp.abs(coverage.tilt - 1) > MOST_TILT_ERROR
    bad_weights |= samples < FEWEST_EFFECTIVE_SAMPLES * coverage.tilt_square
    move = result.terms.largest.value / samples
    one_sample = move**2 > MOST_SHARE_OF_VARIANCE * result.terms.square / samples
    # Where the payments are certain, their spread and that move are both mere rounding.
    one_sample &= move > MOST_MOVE_BY_ONE_SAMPLE * spread + jnp.finfo(size.dtype).eps * size
    most_stderr = size * max(MOST_RELATIVE_STDERR, MOST_EXCESS_NOISE * samples**-0.5)
    noisy = bad_weights | one_sample | (result.stderrs.y > most_stderr)
    return {
        Status.INVALID_INPUT: coverage.bad_intensity > MOST_NAN_STATES,
        Status.TOO_MANY_JUMPS: coverage.overflow * samples >= 0.5,
        Status.NOT_FINITE: coverage.nan_states > MOST_NAN_STATES,
        Status.FEW_SAMPLES: noisy | too_few_jumps(sampler, samples),
    }


def is_large(bias: Array, *sizes: Array) -> Array:
    """Whether a bias is too large for all of these sizes of the problem, or is NaN."""
    return ~(bias <= MOST_BIAS * jnp.abs(jnp.stack(sizes)).max())


def with_time_faults(faults: Faults, error: TimeError | None, y0: Array) -> Faults:
    """No shorter step mends an incomplete state, so that fault is left to be the one reported."""
    if error is None:
        return faults
    too_large = is_large(error.at_least, error.scale, y0)
    mendable = ~faults.get(Status.INCOMPLETE_STATE, jnp.asarray(False))
    return either(faults, {Status.STEP_TOO_LARGE: too_large & mendable})


def sum_of_errors_fault(
    method: Method, equation: Equation, estimate: Estimate, time_error: TimeError | None
) -> Faults:
    """Errors that pass their own tests may still be too large together.

    Fewer samples than usual ask for a rough answer, so their noise counts as that of the usual
    number. A book's nearly worthless component is noisy too, and may count the mean size of all.
    """
    if estimate.stderrs is None:
        return {}
    share = min(method.y0_samples / method.usual_samples, 1.0)
    noise = STANDARD_ERRORS * share**0.5 * estimate.stderrs.y
    total, size = noise + estimate.nonlinear_error, estimate.size
    if time_error is not None:
        total, size = total + time_error.at_least, jnp.fmax(size, time_error.scale)
    sizes = estimate.values.y, size, equation.components.common(size)
    return {Status.LARGE_ERROR: is_large(total, *sizes)}


def either(*faults: Faults) -> Faults:
    """The flags of several tests together."""
    merged: Faults = {}
    for status, raised in (item for found in faults for item in found.items()):
        merged[status] = merged[status] | raised if status in merged else raised
    return merged
