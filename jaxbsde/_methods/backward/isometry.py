"""What the trapezoid rule misses of a driver's bend in z, where the next value is rough.

Within a step, Z moves from its start z to the gradient G′ at the end. A driver with the second
derivative κ in z adds `κ/2·E∫|Z − z|² dt` for that, and the trapezoid rule takes the integral as
`h/2·E|G′ − z|²`. That is right for a smooth G. It is 38 % too large at a kink, as a running maximum
has at every step, and it sees nothing of a discontinuity. By Itô's isometry the integral is

    E∫|Z − z|² dt = Var[G − z·ΔW],

which the inner draws measure. The difference of the two is added to the step's payment.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._problem.grid import Step
from jaxbsde._runtime.arrays import finite, nonzero, row_sum, unit
from jaxbsde._sampling.inner import Means
from jaxbsde._sampling.paths import Increments

_FURTHER = 3.0  # times the reach, over which κ is taken again to see whether it is a constant


class Ends(NamedTuple):
    """A tile over one step."""

    x: Any  # the state at the start
    start: Unknowns  # the fit there
    end: Unknowns  # and at the end
    value: Array  # G there
    noise: Increments  # ΔW and the jumps


class MissedBend(NamedTuple):
    payment: Array
    doubt: Array  # the share of `Var[G − z·ΔW]` that one κ may fail to account for


def _bend(equation: Equation, t: Array, ends: Ends, direction: Array, reach: Array) -> Array:
    """κ in this direction, as a second difference over this `reach`, so that a kink counts too."""
    along, start = unit(jnp.where(row_sum(direction**2)[None] == 0, 1.0, direction)), ends.start
    below, here, above = (
        equation.driver_tile(t, ends.x, start._replace(z=start.z + side * reach * along))
        for side in (-1, 0, 1)
    )
    return finite(below - 2 * here + above) / nonzero(reach**2)


def missed_bend(equation: Equation, step: Step, ends: Ends, means: Means) -> MissedBend:
    """The inner draws gave these `means`. A driver that is linear, or ignores z, misses nothing."""
    if equation.is_linear or not (equation.reads_integrands and equation.brownians):
        return MissedBend(jnp.zeros_like(ends.value), jnp.ones_like(ends.value))
    dt, z, move = lax.stop_gradient(step.dt), ends.start.z, ends.end.z - ends.start.z
    # The path's own step is independent of the inner draws, so their product has no bias.
    own = ends.value - row_sum(z * ends.noise.brownian)
    square = means.odd_variance + means.even_square
    variance = square - (means.level - means.centre) * (own - means.centre)
    # Z typically moves by this much, on the paths where it moves most.
    reach = jnp.sqrt(jnp.sum(square**2) / nonzero(jnp.sum(square) * dt))
    bend = _bend(equation, step.start, ends, z, reach)
    payment = bend / 2 * (variance - dt / 2 * row_sum(move**2))

    # The next order is smaller by the change of the drift over the step, in the step's deviations.
    other = _bend(equation, step.start, ends, move, _FURTHER * reach)
    both = jnp.abs(bend) + jnp.abs(other)
    doubt = jnp.abs(bend - other) / nonzero(both) + jnp.abs(bend) * reach * jnp.sqrt(dt)
    # The variance is that without a jump, and after one the trapezoid rule stands.
    return MissedBend(
        payment=jnp.where(row_sum(ends.noise.counts) == 0, payment, 0.0),
        doubt=jnp.where(both == 0, 1.0, jnp.fmin(doubt, 1.0)),
    )
