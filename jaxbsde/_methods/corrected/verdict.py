"""Whether the fit of `CorrectedPicard` is close enough for its Newton step."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxbsde._methods.corrected.correction import Corrected
from jaxbsde._methods.corrected.fitting import History
from jaxbsde._methods.verdict import either, sampling_faults, too_few_jumps
from jaxbsde._problem.status import Status
from jaxbsde._sampling.sampler import Sampler

# The fitted martingale counts towards the problem's size, up to this multiple of the spread that
# is known without it. A wild fit is no yardstick for itself.
MOST_FITTED_SPREAD = 3
# `nonlinear_error` may reach this share of the size. The bias is seldom a third above it.
MOST_NONLINEAR_ERROR = 0.0075
# It is local, and runs several times too low while the correction still moves Y0 by this share.
# Then the stricter limit applies.
STILL_MOVING = 0.05
MOST_NONLINEAR_ERROR_WHILE_MOVING = 0.003
# The iteration is moving away if its residual is this many times the least that it had.
GROWING_RESIDUAL = 3
# It has then run off in the tails if the residual is this many times the size.
RUNAWAY_RESIDUAL = 10


def faults(
    sampler: Sampler, samples: int, corrected: Corrected, history: History
) -> dict[Status, Array]:
    """The flags of one solve."""
    y0, quality = jnp.abs(corrected.values.y), corrected.quality
    evidence = corrected.coverage, corrected.terms, samples, corrected.stderrs.y
    always = {
        Status.TOO_MANY_JUMPS: history.overflow.sum() >= 0.5,
        Status.FEW_SAMPLES: too_few_jumps(sampler, samples),
    }
    if (spread := corrected.plain_spread) is not None:  # then no fit can spoil the estimate
        return either(always, sampling_faults(*evidence, spread, jnp.maximum(y0, spread)))

    assert quality is not None
    spread = jnp.minimum(quality.spread, MOST_FITTED_SPREAD * quality.own_spread)
    size = jnp.maximum(y0, spread)
    reach = jnp.maximum(size, quality.own_spread)
    moving = jnp.abs(corrected.values.y - history.y0[-1]) > STILL_MOVING * size
    limit = jnp.where(moving, MOST_NONLINEAR_ERROR_WHILE_MOVING, MOST_NONLINEAR_ERROR)
    unconverged = quality.nonlinear_error > limit * size
    growing = history.residual[-1] > GROWING_RESIDUAL * history.residual.min()
    of_the_fit = {
        Status.NOT_FINITE: ~jnp.isfinite(quality.residual_square),
        Status.DIVERGING: growing & unconverged,
        Status.FEW_SAMPLES: growing & (history.residual[-1] > RUNAWAY_RESIDUAL * reach),
        Status.NOT_CONVERGED: unconverged,
    }
    return either(always, sampling_faults(*evidence, spread, reach), of_the_fit)
