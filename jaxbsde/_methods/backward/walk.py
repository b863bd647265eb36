"""Paths that follow the driver.

The driver's slope in z is added to the Brownian motion as a drift. No Girsanov weight is needed
then, and the samples go where Y0 is sensitive.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._features.inputs import Place
from jaxbsde._features.layer import Layer
from jaxbsde._methods.backward.valuation import Fit, Valuation
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._problem.grid import Step
from jaxbsde._runtime.arrays import prepend, row_sum
from jaxbsde._sampling.paths import Increments

# A fitted slope moves a path by at most this many deviations of one step. More would outrun the
# samples that the next layer was fitted on.
MOST_DRIFT = 1.0


def drift_of(equation: Equation, slope: Array, dt: Array) -> Array:
    """The drift for one step's slopes in z, of shape (brownians, samples)."""
    if equation.is_linear:  # the slope is then exact, and owes nothing to a fit
        return slope
    return slope * lax.rsqrt(jnp.maximum(row_sum(slope**2) * dt / MOST_DRIFT**2, 1.0))[None]


class Walk(NamedTuple):
    """A fit along a tile of paths. The axes are (step, [channel,] sample)."""

    drift: Array
    start: Unknowns  # at the start of each step, for a holder who goes on
    end: Unknowns  # at its end, before the date's cash flow and exercise
    going_on: Array  # Y after those


def walk(valuation: Valuation, fit: Fit, increments: Increments) -> Walk:
    """Follow the fit from time 0. The `increments` have no drift yet."""
    equation, samples = valuation.equation, increments.brownian.shape[-1]
    linearised = jax.vmap(equation.linearised, (None, -1, -1), -1)

    def one_step(carry: tuple[Place, Unknowns], inputs: tuple[Step, Layer, Increments]) -> tuple:
        (place, start), (step, layer, noise) = carry, inputs
        drift = jnp.zeros_like(noise.brownian)
        if equation.reads_integrands:
            drift = drift_of(equation, linearised(step.start, place.state, start)[1].z, step.dt)
        noise = noise._replace(brownian=noise.brownian + drift * step.dt)
        sides = valuation.sides(layer, fit.limits, step, place, noise)
        return (sides.place, sides.after), (drift, sides.before, sides.after)

    start = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, samples)), fit.start)
    inputs = equation.grid.each, fit.layers, increments.by_step()
    drift, end, after = lax.scan(one_step, (valuation.origin(samples), start), inputs)[1]
    starts = jax.tree.map(lambda first, rest: prepend(first, rest[:-1]), start, after)
    return Walk(drift, starts, end, after.y)
