"""Whether the fit of `BackwardRegression` is close enough for its correction and its bounds."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxbsde._methods.backward.correction import Corrected
from jaxbsde._methods.backward.sweep import History
from jaxbsde._methods.interface import Bounds
from jaxbsde._methods.verdict import MOST_STEP_ERROR, either, sampling_faults, too_few_jumps
from jaxbsde._problem.status import Status
from jaxbsde._runtime.arrays import real
from jaxbsde._sampling.sampler import Sampler

# `nonlinear_error` may reach this share of the size. It tends to overstate.
MOST_NONLINEAR_ERROR = 0.01
# The drift may fall short of the driver's slope on this share of the steps. Beyond that, the
# correction is no Newton step, and the grid is too coarse for the driver.
MOST_HELD_BACK = 0.1
# The bounds may lie this share of the mean absolute present value apart.
MOST_GAP = 0.01
# The state is to blame for either if the last layer's miss of ξ makes this share of the residual's
# variance. With ξ among its inputs, that layer is exact for a function of the state.
MOST_TERMINAL_SHARE = 0.5


def faults(
    sampler: Sampler, samples: int, corrected: Corrected, history: History, bounds: Bounds | None
) -> dict[Status, Array]:
    """The flags of one solve."""
    quality, y0 = corrected.quality, jnp.abs(corrected.values.y)
    size = jnp.maximum(y0, corrected.spread)
    unconverged = ~(quality.nonlinear_error <= MOST_NONLINEAR_ERROR * size)
    gap = real(0) if bounds is None else bounds.upper - bounds.lower
    wide = gap > MOST_GAP * jnp.maximum(y0, corrected.level)
    hidden = quality.terminal_square > MOST_TERMINAL_SHARE * quality.residual_square
    coarse = jnp.asarray(False)
    if (in_time := corrected.time_error) is not None:
        coarse = ~(in_time.surely <= MOST_STEP_ERROR * jnp.maximum(size, in_time.height))
    evidence = corrected.coverage, corrected.terms, samples, corrected.stderrs.y, corrected.spread
    return either(
        sampling_faults(*evidence, size),
        {
            Status.TOO_MANY_JUMPS: history.overflow.sum() >= 0.5,
            Status.NOT_FINITE: ~jnp.isfinite(gap),
            Status.FEW_SAMPLES: too_few_jumps(sampler, samples),
            Status.NOT_CONVERGED: (unconverged & ~hidden) | (quality.held_back > MOST_HELD_BACK),
            Status.STEP_TOO_LARGE: coarse,
            Status.WIDE_GAP: wide & ~hidden,
            Status.INCOMPLETE_STATE: (unconverged | wide) & hidden,
        },
    )
