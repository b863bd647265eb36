"""The *frame*: the linear part `a(t)·y + b·z + c·u` of the driver, which is integrated exactly.

`a` is integrated by discounting. `b` and `c` are integrated by centring the basis on the law where
B has the drift `b` and the jumps have the intensity `κ + c`. A frame is a `Point` whose `y` holds
`a` for each step.
"""

from __future__ import annotations

from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._arrays import dot, nonzero
from jaxbsde._chaos.basis import Basis, block_lengths
from jaxbsde._equation import Equation
from jaxbsde._methods.corrected.guard import Point
from jaxbsde._sampling.paths import Increments
from jaxbsde._sampling.sampler import Sampler

T = TypeVar("T")

_MOST_TILT = 2.0  # the log of the second moment of the weights that centring may cost
_LEAST_RATE = 0.25  # centring keeps this share of an intensity, since κ + f_u can be negative


def tuning(value: T) -> T:
    """Mark what only tunes the method, such as the frame: Y0 is right for any value of it.

    Its share of a derivative is therefore within the method's own error, yet half the cost. Single
    precision drops that share. Double precision keeps it, so that autodiff equals finite
    differences on the same key.
    """
    return value if _keeps_tuning() else lax.stop_gradient(value)


def _keeps_tuning() -> bool:
    return jnp.result_type(float) == jnp.float64


def _law_is_fixed(equation: Equation) -> bool:
    """Whether the frame's law, per unit of the horizon, has no derivative: see `frame_from`."""
    return equation.reads_integrands and not _keeps_tuning()


def centred_basis(equation: Equation, frame: Point, order: int, blocks: int) -> Basis:
    """The basis that is orthonormal under the frame's law."""
    steps = len(frame.y)
    lengths = block_lengths(steps, blocks)
    law = equation.horizon / steps, frame.z, equation.rates + frame.u
    return Basis(order, lengths, *law, fixed=_law_is_fixed(equation))


def frame_density(sampler: Sampler, frame: Point, increments: Increments) -> Array:
    """For each sample, the density of the frame's law against the sampler's."""
    equation = sampler.equation
    drift = dot(frame.z, increments.brownian.sum(axis=0))
    girsanov = jnp.exp(drift - jnp.sum(frame.z**2) * equation.horizon / 2)
    density = girsanov * sampler.density(increments, equation.rates + frame.u)
    return lax.stop_gradient(density) if _law_is_fixed(equation) else density


def frame_from(slopes: Point, sampler: Sampler) -> Point:
    """The frame nearest to these mean slopes whose law the samples still cover."""
    equation = sampler.equation
    shift = jnp.maximum(slopes.u, (_LEAST_RATE - 1) * equation.rates)
    sampled = nonzero(jnp.maximum(equation.rates, sampler.means / sampler.dt))
    tilt = equation.horizon * (jnp.sum(slopes.z**2) + jnp.sum(shift**2 / sampled))
    shrink = lax.rsqrt(jnp.maximum(tilt / _MOST_TILT, 1.0))
    if not equation.reads_integrands:
        return Point(tuning(slopes.y), jnp.zeros_like(slopes.z), jnp.zeros_like(shift))
    # What is tuned is the law of the standardised noise. A change of the intensity or the horizon
    # then moves the rest of the driver, and neither the polynomials nor the weights.
    root, shift = jnp.sqrt(equation.horizon), tuning(shrink * shift)
    means = (equation.rates + shift) * equation.horizon
    shift += (tuning(means) - means) / equation.horizon
    return Point(tuning(slopes.y), tuning(shrink * slopes.z * root) / root, shift)


def growth(rates: Array, horizon: Array) -> Array:
    """`s(t) = exp ∫_t^T a`, at every date."""
    return jnp.exp(jnp.append(lax.cumsum(rates, reverse=True), 0.0) * (horizon / len(rates)))
