"""The fitted Z and U, cut off where the driver's slopes in them outrun the grid or the box.

A polynomial grows where the payoff has levelled off. Under a superlinear driver the tilt then leads
the samples further that way, at a speed that no step can follow. Any martingale serves the
correction, so such a step keeps the nearest Z and U that the grid resolves.

How far the slopes b and c move the law of one step from that at time 0 is measured as

    h·(|b − b_0|² + 4·|√(κ + c) − √(κ + c_0)|²),

which is its Hellinger distance, in squared deviations of the step's noise.

A driver that still bends at the edge of the box of `guard` has them cut there at the latest. It is
linearised at that edge, and a martingale that went further would put a variance into the residual
that is no error of that point. `second_order` would take it for one, and add a bias.

*Limits* hold each channel's upper level and its lower one negated, in the money of their own time:
(2, channels).
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._chaos.basis import Integrands
from jaxbsde._chaos.features import Martingale
from jaxbsde._methods.corrected_picard.frame import Frame
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.unknowns import Unknowns
from jaxbsde._runtime.arrays import for_all, real, row_sum, safe_sqrt
from jaxbsde._sampling.increments import Increments

_MOST_DISTANCE = 0.5
# The levels that are tried lie at these shares of the way from time 0's value to the box's edge.
_SHARES = 2.0 ** (-np.arange(16) / 4)
_ROUNDING = 1e-3  # Two distances that differ by less than this share come from the same slopes.


def limits(equation: Equation, first: Unknowns, box: Array) -> Array:
    """For a fit that starts at `first`, and has this `box` of `guard`."""
    equation, (first, box) = equation.held(), lax.stop_gradient((first, box))
    centre, sides = first.stacked(), real([[1], [-1]])
    reach = sides * jnp.maximum(box[:, 1:] - sides * centre[None, 1:], 0.0)
    moves = real(_SHARES)[:, None, None] * reach[None]  # (levels, sides, channels)
    # Each column moves one channel alone, and a last one moves none.
    columns = jnp.eye(equation.channels)[:, None, None] * moves[None]
    points = centre[:, None] + jnp.pad(lax.collapse(columns, 1), ((1, 0), (0, 1)))
    states = for_all(equation.initial_state, points.shape[1])
    _, b, c = equation.linearised_tile(real(0), states, equation.unstacked(points))[1]
    law = jnp.concatenate([b, 2 * safe_sqrt(equation.rates[:, None] + c)])
    distance = row_sum((law[:, :-1] - law[:, -1:]) ** 2).reshape(moves.shape)
    distance *= equation.grid.horizon / equation.grid.steps
    # A cut gains nothing where the slopes have stopped growing, as beyond a kink.
    too_far = (distance > _MOST_DISTANCE) & (distance < distance[:1])
    bends = jnp.abs(distance[:1] - distance[1:2]) > _ROUNDING * distance[:1]
    too_far = jnp.concatenate([bends, too_far[1:]])
    return jnp.where(too_far, sides[None] * (centre[None, None, 1:] + moves), jnp.inf).min(axis=0)


def truncated(
    equation: Equation, frame: Frame, limits: Array, martingale: Martingale, noise: Increments
) -> Martingale:
    """A step that starts beyond the `limits` keeps the nearest integrands within them throughout.

    Here the limits have a row for each step, in the martingale's own money.
    """
    start, end = (jnp.concatenate(side, axis=1) for side in martingale[1:])
    high, low = limits[:, 0, :, None], -limits[:, 1, :, None]
    cut = jnp.where(start > high, high, jnp.where(start < low, low, start))
    beyond = jax.vmap(row_sum)(real((start > high) | (start < low))) > 0
    # The martingale is one under the frame's law.
    means = equation.grid.dt[:, None] * jnp.append(frame.drift, equation.rates + frame.shift)[None]
    moves = jax.vmap(row_sum)(cut * (jnp.concatenate(noise[:2], axis=1) - means[..., None]))
    sides = cut, jnp.where(beyond[:, None], cut, end)
    return Martingale(
        jnp.where(beyond, moves, martingale.increments),
        *(Integrands(*jnp.split(side, [equation.brownians], axis=1)) for side in sides),
    )
