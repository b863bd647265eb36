"""What one long step misses of a driver's bend in y.

A step linearises the driver at its start, and takes the source as linear in time. Over a long step
y moves too far for that. The miss is measured on the equation without noise, in which x, z and u
stay as they start:

    −dy/dt = φ(t, y) = f(t, x, y, z, u) − b·z − c·u,    y(h) = Ê[G].

That is solved in many parts by the exponential Rosenbrock–Euler rule (Hochbruck, Ostermann and
Schweitzer, 2009). What the step's own rule misses of that solution is added to its payment.
Where components interact, no one of them has such an equation, and `source_terms` states the miss.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._methods.adjoint import StepWeights
from jaxbsde._methods.backward.linearisation import LinearStep
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import Step
from jaxbsde._problem.unknowns import Unknowns
from jaxbsde._runtime.arrays import real

_PARTS = 64  # of the whole horizon
_MOST_STEPS = 8  # On a finer grid the miss is small, and `source_terms` states it.


class MissedFlow(NamedTuple):
    payment: Array
    move: Array  # of y over the step, which the payment accounts for
    change: Array  # of the source, likewise


def missed_flow(
    equation: Equation, step: Step, x: Any, start: Unknowns, level: Array, linear: LinearStep
) -> MissedFlow:
    """The step starts at x and at the fit's `start`, and G has this mean `level`."""
    if equation.is_linear or equation.interacts or equation.grid.steps > _MOST_STEPS:
        return MissedFlow(*[jnp.zeros_like(level)] * 3)
    parts, a = _PARTS // equation.grid.steps, linear.slopes.y
    frozen = linear.slopes.times(start._replace(y=jnp.zeros_like(level)))

    def one_part(y: Array, place: Array) -> tuple[Array, None]:
        t = step.moment(step.start + place * step.dt)
        value, slopes = equation.linearised_tile(t, x, start._replace(y=y))
        rule = StepWeights.of(slopes.y, step.dt / parts)
        return y + (rule.early + rule.late) * (value - frozen), None

    exact = lax.scan(one_part, level, real((np.arange(parts) + 0.5) / parts), reverse=True)[0]
    late = equation.driver_tile(step.closing, x, start._replace(y=level)) - frozen - a * level
    by_the_rule = linear.discount * level + linear.early + StepWeights.of(a, step.dt).late * late
    early = linear.driver - frozen - a * start.y
    missed = exact - by_the_rule, level - start.y, late - early
    # The noise of Ê[G] may carry it out of the driver's domain.
    return MissedFlow(*(jnp.where(jnp.isnan(late), 0.0, part) for part in missed))
