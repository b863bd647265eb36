"""The adjoint weight Γ, with which a change at the horizon moves Y0 to first order.

`Γ = Π exp(f_y·h + f_z·ΔB − |f_z|²h/2 − Σ f_u·h) · Π (1 + f_u/κ)^ΔN`. The frame's law takes the
constant part of `f_z` and `f_u`, and the factors here are what is left relative to that law.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._arrays import first_row, nonzero, row_sum
from jaxbsde._equation import Equation
from jaxbsde._methods.corrected.guard import Point, flat
from jaxbsde._sampling.paths import Increments


def _power(base: Array, count: Array) -> Array:
    """`base ** count` for a whole count and any base, with two right derivatives at base 0."""
    magnitude = jnp.exp(count * jnp.log(jnp.abs(nonzero(base))))
    negative = (base < 0) & (count != 2 * jnp.floor(count / 2))
    many = jnp.where(base == 0, 0.0, jnp.where(negative, -magnitude, magnitude))
    few = jnp.where(count == 0, 1.0, jnp.where(count == 1, base, base * base))
    return jnp.where(count > 2, many, few)


def tilts(equation: Equation, frame: Point, slopes: Point, increments: Increments) -> Array:
    """Γ without its discount, and the same times the first step's weights for Z0 and U0: flat.

    Those weights, `ΔB/h − f_z` and `ΔN/((κ + f_u)h) − 1`, are the derivatives of the first factor
    in its slopes, over h. Taken that way they need no division by `κ + f_u`, which can be 0.
    """
    dt = equation.horizon / len(increments.brownian)
    drift, rates = frame.z[:, None], (equation.rates + frame.u)[:, None]

    def factor(f_z: Array, f_u: Array, brownian: Array, counts: Array) -> Array:
        z, u = f_z - drift, f_u - frame.u[:, None]
        exponent = row_sum(z * (brownian - (drift + z / 2) * dt)) - row_sum(u) * dt
        return jnp.exp(exponent) * jnp.prod(_power(1 + u / nonzero(rates), counts), axis=0)

    steps = slopes.z, slopes.u, increments.brownian, increments.counts
    f_z, f_u, *noise = map(first_row, steps)
    first, pullback = jax.vjp(lambda z, u: factor(z, u, *noise), f_z, f_u)
    later = jnp.ones_like(first)
    if equation.reads_integrands:
        factors = jax.vmap(factor)(*steps)
        factors = jnp.where(np.arange(len(factors))[:, None] == 0, 1.0, factors)
        later = lax.scan(lambda product, row: (product * row, None), later, factors)[0]
    for_z, for_u = pullback(later / dt)
    return flat(Point(first * later, for_z, jnp.where(rates == 0, 0.0, for_u)))
