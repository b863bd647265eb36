"""The bounds, and the choice of a holder who may stop at time 0."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._methods.backward.correction import Corrected
from jaxbsde._methods.backward.valuation import Valuation
from jaxbsde._methods.interface import Bounds
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._runtime.arrays import at
from jaxbsde._sampling.paths import Increments


def _if_stopped(valuation: Valuation, equation: Equation) -> Unknowns:
    """The exercise value at time 0, with its hedge."""
    step = at(valuation.equation.grid.each, 0)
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
