"""Paths that follow the driver.

The driver's slope in z is added to the Brownian motion as a drift. No Girsanov weight is needed
then, and the samples go where Y0 is sensitive.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._features.inputs import Place
from jaxbsde._features.layer import Layer
from jaxbsde._methods.backward.valuation import Fit, Valuation
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._problem.grid import Step
from jaxbsde._runtime.arrays import at, for_all, prepend, real, row_sum
from jaxbsde._sampling.paths import Increments

# A fitted slope moves a path by at most this many deviations of one step. More would outrun the
# samples that the next layer was fitted on.
MOST_DRIFT = 1.0


def drift_of(equation: Equation, slope: Array, dt: Array) -> Array:
    """The drift for one step's slopes in z, of shape (brownians, samples)."""
    if equation.is_linear:  # the slope is then exact, and owes nothing to a fit
        return slope
    return slope * lax.rsqrt(jnp.maximum(row_sum(slope**2) * dt / MOST_DRIFT**2, 1.0))[None]


def share_held_back(drift: Array, dt: Array) -> Array:
    """For each path, the share of its steps whose drift is at that limit."""
    moves = jax.vmap(row_sum)(drift**2) * dt[:, None]
    return real(moves > 0.999 * MOST_DRIFT**2).mean(axis=0)


class Walk(NamedTuple):
    """A fit along a tile of paths. The axes are (step, [channel,] sample)."""

    drift: Array  # with no rows where the driver ignores z
    start: Unknowns  # at the start of each step, for a holder who goes on
    end: Unknowns  # at its end, before the date's cash flow and exercise
    going_on: Array  # Y after those
    lag: Any  # by how much `f − b·Z` falls over the step; `None` where the driver ignores z


def walk(
    valuation: Valuation, fit: Fit, increments: Increments, fitted: Array | bool = True
) -> Walk:
    """Follow the fit from time 0. The `increments` have no drift yet.

    A mere guess of Y is not `fitted`. Its Z and U may be far too large, and are taken as 0.
    """
    equation, samples = valuation.equation, increments.brownian.shape[-1]

    # Each layer is fetched a step ahead. Where its slicing is fused with its units, jaxlib 0.10.2
    # does not vectorise them on a CPU, and they take seven times as long.
    def one_step(
        carry: tuple[Place, Unknowns, Layer], inputs: tuple[Step, Array, Increments]
    ) -> tuple:
        (place, start, layer), (step, next_row, noise) = carry, inputs
        drift = noise.brownian[:0]
        if equation.reads_integrands:
            trusted = Unknowns(start.y, *(jnp.where(fitted, part, 0.0) for part in start[1:]))
            early, slopes = equation.linearised_tile(step.start, place.state, trusted)
            drift = drift_of(equation, slopes.z, step.dt)
            noise = noise._replace(brownian=noise.brownian + drift * step.dt)
        sides = valuation.sides(layer, fit.limits, step, place, noise)
        lag = None
        if equation.reads_integrands:
            late = jax.vmap(equation.driver, (None, -1, -1))(step.end, sides.arrival, sides.before)
            lag = early - late - row_sum(drift * (start.z - sides.before.z))
            lag = jnp.where(jnp.isfinite(lag), lag, 0.0)
        carry = sides.place, sides.after, at(fit.layers, next_row)
        return carry, (drift, sides.before, sides.after, lag)

    start = for_all(fit.start, samples)
    next_rows = jnp.asarray(np.roll(np.arange(equation.grid.steps, dtype=np.uint32), -1))
    inputs = equation.grid.each, next_rows, increments.by_step()
    first = valuation.origin(samples), start, at(fit.layers, 0)
    rows: tuple = lax.scan(one_step, first, inputs)[1]
    drift, end, after, lag = rows
    starts = jax.tree.map(lambda first, rest: prepend(first, rest[:-1]), start, after)
    return Walk(drift, starts, end, after.y, lag)
