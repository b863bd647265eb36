"""The *frame*: the linear part `a(t)·y + b·z + c·u` of the driver, which is integrated exactly.

`a` is integrated by discounting. `b` and `c` are integrated by centring the basis on the law where
B has the drift `b` and the jumps have the intensity `κ + c`. A frame is a `Point` whose `y` holds
`a` for each step.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._arrays import dot, nonzero
from jaxbsde._chaos.basis import Basis, block_lengths
from jaxbsde._equation import Equation
from jaxbsde._methods.corrected.guard import Point
from jaxbsde._sampling.paths import Increments
from jaxbsde._sampling.sampler import Sampler

_MOST_TILT = 2.0  # the log of the second moment of the weights that centring may cost
_LEAST_RATE = 0.25  # centring keeps this share of an intensity, since κ + f_u can be negative


def centred_basis(equation: Equation, frame: Point, order: int, blocks: int) -> Basis:
    """The basis that is orthonormal under the frame's law."""
    steps = len(frame.y)
    lengths = block_lengths(steps, blocks)
    return Basis(order, lengths, equation.horizon / steps, frame.z, equation.rates + frame.u)


def frame_density(sampler: Sampler, frame: Point, increments: Increments) -> Array:
    """For each sample, the density of the frame's law against the sampler's."""
    equation = sampler.equation
    drift = dot(frame.z, increments.brownian.sum(axis=0))
    girsanov = jnp.exp(drift - jnp.sum(frame.z**2) * equation.horizon / 2)
    return girsanov * sampler.density(increments, equation.rates + frame.u)


def frame_from(slopes: Point, sampler: Sampler) -> Point:
    """The frame nearest to these mean slopes whose law the samples still cover."""
    equation = sampler.equation
    shift = jnp.maximum(slopes.u, (_LEAST_RATE - 1) * equation.rates)
    sampled = nonzero(jnp.maximum(equation.rates, sampler.means / sampler.dt))
    tilt = equation.horizon * (jnp.sum(slopes.z**2) + jnp.sum(shift**2 / sampled))
    shrink = lax.rsqrt(jnp.maximum(tilt / _MOST_TILT, 1.0))
    return Point(slopes.y, shrink * slopes.z, shrink * shift)


def growth(rates: Array, horizon: Array) -> Array:
    """`s(t) = exp ∫_t^T a`, at every date."""
    return jnp.exp(jnp.append(lax.cumsum(rates, reverse=True), 0.0) * (horizon / len(rates)))
