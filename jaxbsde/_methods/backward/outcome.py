"""From the corrected estimates to the result: the choice at time 0, the bounds and the verdict."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._features.readout import hedge_of_the_offer
from jaxbsde._features.valuation import Valuation
from jaxbsde._methods.correction import Corrected
from jaxbsde._methods.interface import Bounds
from jaxbsde._methods.verdict import Faults, either, is_large, sampling_faults
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import time_zero
from jaxbsde._problem.status import Status
from jaxbsde._problem.unknowns import Unknowns
from jaxbsde._sampling.sampler import Sampler

# The drift may fall short of the driver's slope on this share of the steps. Beyond that, the
# correction is no Newton step, and the grid is too coarse for the driver.
MOST_CAPPED = 0.1
# Where ξ reads the past, the inputs are blamed for a poor fit if its residual is above this share
# of the problem's size. Inputs that sum up the past seldom leave more than half of that.
MOST_MISFIT = 0.3

# The z and u that a coupled step reads may miss those that it produces by this share of their size.
MOST_UNSETTLED = 0.02


class Outcome(NamedTuple):
    values: Unknowns
    stderrs: Unknowns
    bounds: Bounds | None


def outcome(valuation: Valuation, equation: Equation, result: Corrected) -> Outcome:
    """Once a holder who may stop at time 0 has chosen. `equation` has the derivatives."""
    values, stderrs, decision = result.values, result.stderrs, equation.decision
    if not decision.has_choices:
        return Outcome(values, stderrs, None)
    upper, upper_stderr = values.y + result.fit_error.gap, jnp.hypot(stderrs.y, result.gap_stderr)
    if decision.at_any_time:
        ends, payment = decision.choose(time_zero(), equation.initial_state, values.y)
        stopped = hedge_of_the_offer(valuation, jax.lax.stop_gradient(values))._replace(y=payment)
        values = jax.tree.map(lambda a, b: jnp.where(ends, a, b), stopped, values)
        stderrs = jax.tree.map(lambda part: jnp.where(ends, 0.0, part), stderrs)
        upper_stderr = jnp.where(values.y > upper + 3 * upper_stderr, 0.0, upper_stderr)
        upper = jnp.maximum(upper, values.y)
    bounds = Bounds(lower=values.y, upper=upper, lower_stderr=stderrs.y, upper_stderr=upper_stderr)
    return Outcome(values, stderrs, bounds)


def size_of(result: Corrected) -> tuple[Array, Array]:
    """The spread of the payments, and the larger of that and |Y0|."""
    # Discounting shrinks the spread. Growth does not stretch it: the driver may cancel that.
    spread = result.payments.deviation / jnp.maximum(result.coverage.discount, 1.0)
    return spread, jnp.maximum(jnp.abs(result.values.y), spread)


def faults(sampler: Sampler, result: Corrected, bounds: Bounds | None) -> Faults:
    """Whether the fit is close enough for its correction and its bounds."""
    error, (spread, size) = result.fit_error, size_of(result)
    gap = error.gap if bounds is None else bounds.upper - bounds.lower
    unconverged = is_large(error.nonlinear_error, size)
    wide = is_large(gap, result.values.y, result.payments.level)
    hidden = error.residual_square > (MOST_MISFIT * size) ** 2
    hidden &= sampler.equation.reads_past
    evidence = result.evidence
    too_strong = evidence.capped > MOST_CAPPED
    if evidence.unsettled is not None:
        too_strong |= evidence.unsettled > MOST_UNSETTLED * evidence.feedback
    of_the_fit = {
        Status.NOT_FINITE: ~jnp.isfinite(gap),
        Status.NOT_CONVERGED: (unconverged & ~hidden) | too_strong,
        Status.WIDE_GAP: wide & ~hidden,
        Status.INCOMPLETE_STATE: (unconverged | wide) & hidden,
    }
    return either(sampling_faults(sampler, result, spread, size), of_the_fit)
