"""The bounds and the choice at time 0, and the verdict of `BackwardRegression`."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._methods.backward.correction import Corrected
from jaxbsde._methods.backward.sweep import History
from jaxbsde._methods.backward.valuation import Valuation
from jaxbsde._methods.interface import Bounds
from jaxbsde._methods.verdict import either, sampling_faults, too_few_jumps
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._problem.status import Status
from jaxbsde._runtime.arrays import real
from jaxbsde._sampling.paths import Increments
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


def _if_stopped(valuation: Valuation, equation: Equation) -> Unknowns:
    """The exercise value at time 0, with its hedge."""
    step = jax.tree.map(lambda rows: rows[0], valuation.equation.grid.each)
    instant = step._replace(dt=step.dt * 1e-4, at_date=jnp.asarray(False))

    def value(increments: Increments) -> Array:
        state = valuation.moved(instant, valuation.origin(1), increments)[1].state
        return jax.vmap(valuation.equation.first_offer, -1)(state)

    _, z, u = equation.zeros(1)
    sizes = None if equation.problem.jump_size is None else jnp.zeros(1)
    _, z, u = valuation.unknowns(value, Increments(z, u, sizes, None))
    return Unknowns(equation.first_offer(equation.initial_state), z[:, 0], u[:, 0])


def at_time_zero(
    valuation: Valuation, equation: Equation, corrected: Corrected
) -> tuple[Unknowns, Unknowns, Bounds | None]:
    """The values, their standard errors and the bounds, once a holder who may stop has chosen."""
    values, stderrs = corrected.values, corrected.stderrs
    if equation.problem.exercise is None:
        return values, stderrs, None
    upper, upper_stderr = (
        values.y + corrected.quality.gap,
        jnp.hypot(stderrs.y, corrected.gap_stderr),
    )
    if equation.may_stop_at_once:
        stopped = _if_stopped(valuation, equation)
        stops = stopped.y > values.y
        values = jax.tree.map(lambda a, b: jnp.where(stops, a, b), stopped, values)
        stderrs = jax.tree.map(lambda part: jnp.where(stops, 0.0, part), stderrs)
        upper_stderr = jnp.where(stopped.y > upper + 3 * upper_stderr, 0.0, upper_stderr)
        upper = jnp.maximum(upper, values.y)
    bounds = Bounds(lower=values.y, upper=upper, lower_stderr=stderrs.y, upper_stderr=upper_stderr)
    return values, stderrs, bounds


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
    evidence = corrected.coverage, corrected.terms, samples, corrected.stderrs.y, corrected.spread
    return either(
        sampling_faults(*evidence, size),
        {
            Status.TOO_MANY_JUMPS: history.overflow.sum() >= 0.5,
            Status.NOT_FINITE: ~jnp.isfinite(gap),
            Status.FEW_SAMPLES: too_few_jumps(sampler, samples),
            Status.NOT_CONVERGED: (unconverged & ~hidden) | (quality.held_back > MOST_HELD_BACK),
            Status.WIDE_GAP: wide & ~hidden,
            Status.INCOMPLETE_STATE: (unconverged | wide) & hidden,
        },
    )
