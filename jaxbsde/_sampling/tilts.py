"""The *tilt* L: the density of a law Q with the drift b and the jump intensity κ + c (Girsanov).

    L = Π exp(b·ΔB − |b|²h/2) · Π exp(−c·h)·(1 + c/κ)^ΔN.

b and c may differ from step to step and path to path, but must be known when their step starts.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._problem.equation import Equation
from jaxbsde._problem.unknowns import Slopes, Unknowns
from jaxbsde._runtime.arrays import at, first_row, nonzero, real, row_sum
from jaxbsde._sampling.counts import count_density
from jaxbsde._sampling.increments import Increments
from jaxbsde._sampling.sampler import Sampler

# κ + c may be 0 or less. What needs a true law of jumps keeps this share of κ instead.
LEAST_RATE = 0.25


def expected_jumps(rates: Array, c: Array, dt: Array) -> Array:
    """`(κ + c)·h`: each channel's mean count over one step under Q."""
    return (rates + c if len(c) else rates) * dt


def unit_moves_of_u(rates: Array, c: Array) -> Array:
    """Each channel's δu with `(κ + c)·δu² = 1`, or 0 for a channel that never jumps."""
    rates = jnp.maximum(expected_jumps(rates, c, real(1)), LEAST_RATE * rates)
    return jnp.where(rates == 0, 0.0, lax.rsqrt(nonzero(rates)))


def brownian_tilt(b: Array, dt: Array, brownian: Array) -> Array:
    """One step's factor of L for the Brownian motion."""
    return jnp.exp(row_sum(b * (brownian[: len(b)] - b * (dt / 2))))


def step_tilt(
    equation: Equation, dt: Array, drawn: Array, b: Array, c: Array, noise: Increments
) -> Array:
    """One step's factor of L, against a sampler that expects the `drawn` jumps in each channel.

    A `noise` that has its own `law` knows better what was drawn.
    """
    drawn = drawn[:, None] if noise.law is None else noise.law.drawn
    jumps = count_density(expected_jumps(noise.rates(equation), c, dt), drawn, noise.counts)
    return jumps * brownian_tilt(b, dt, noise.brownian)


def weights(sampler: Sampler, slopes: Slopes, increments: Increments) -> Array:
    """L against the sampler's law, and below it the rows that give Z0 and U0 in place of Y0.

    Those are L times the first step's Malliavin weights, `ΔB/h − b` and `ΔN/((κ + c)h) − 1`. They
    are taken as the derivatives of L in that step's slopes, over h, since κ + c can be 0.
    """
    equation, dt = sampler.equation, sampler.grid.dt
    noise = Increments(increments.brownian, increments.counts, weight=None, law=increments.law)
    rates = at(noise, 0).rates(equation)
    if not slopes.z.size + slopes.u.size:  # Then Q is the problem's own law.
        tilt = sampler.own_density(increments)
        for_u = jnp.where(rates == 0, 0.0, increments.counts[0] / nonzero(rates * dt[0]) - 1)
        malliavin = Unknowns(jnp.ones_like(tilt), first_row(increments.brownian) / dt[0], for_u)
        return malliavin.stacked() * tilt[None]

    def factor(b: Array, c: Array, dt: Array, drawn: Array, noise: Increments) -> Array:
        return step_tilt(equation, dt, drawn, b, c, noise)

    drawn = jnp.broadcast_to(sampler.means, increments.counts.shape[:2])
    steps = slopes.z, slopes.u, dt, drawn, noise
    b, c, *others = jax.tree.map(first_row, steps)
    first, pullback = jax.vjp(lambda b, c: factor(b, c, *others), b, c)
    factors = jnp.where(np.arange(len(dt))[:, None] == 0, 1.0, jax.vmap(factor)(*steps))
    later = lax.scan(lambda product, row: (product * row, None), increments.weight, factors)[0]
    for_z, for_u = pullback(later / dt[0])
    return Unknowns(first * later, for_z, jnp.where(rates == 0, 0.0, for_u)).stacked()
