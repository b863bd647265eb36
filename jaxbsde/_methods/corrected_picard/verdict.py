"""Whether the chaos iteration has come close enough for its Newton step."""

from __future__ import annotations

import jax.numpy as jnp

from jaxbsde._methods.correction import Corrected
from jaxbsde._methods.interface import History
from jaxbsde._methods.verdict import Faults, either, sampling_faults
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


def faults(sampler: Sampler, result: Corrected, history: History) -> Faults:
    """The flags of one solve."""
    y0, evidence = jnp.abs(result.values.y), result.evidence
    if sampler.equation.is_linear:  # Then no fit can spoil the estimate.
        spread = result.payments.deviation
        return either(
            history.faults, sampling_faults(sampler, result, spread, jnp.fmax(y0, spread))
        )

    spread = jnp.minimum(evidence.spread, MOST_FITTED_SPREAD * evidence.own_spread)
    size = jnp.maximum(y0, spread)
    reach = jnp.maximum(size, evidence.own_spread)
    moving = jnp.abs(result.values.y - history.y0[-1]) > STILL_MOVING * size
    limit = jnp.where(moving, MOST_NONLINEAR_ERROR_WHILE_MOVING, MOST_NONLINEAR_ERROR)
    unconverged = result.fit_error.nonlinear_error > limit * size
    growing = history.residual[-1] > GROWING_RESIDUAL * history.residual.min()
    of_the_fit = {
        Status.NOT_FINITE: ~jnp.isfinite(evidence.residual_square),
        Status.DIVERGING: growing & unconverged,
        Status.FEW_SAMPLES: growing & (history.residual[-1] > RUNAWAY_RESIDUAL * reach),
        Status.NOT_CONVERGED: unconverged,
    }
    return either(history.faults, sampling_faults(sampler, result, spread, reach), of_the_fit)
