"""The adjoint weight Γ, with which a payment moves Y0 to first order in the driver.

`Γ = Π exp(f_y·h + f_z·ΔB − |f_z|²h/2 − Σ f_u·h) · Π (1 + f_u/κ)^ΔN`. Its first factor is the
*discount*. The rest is the *tilt*, a change of the noise's law, whose mean is 1.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._problem.equation import Equation, Slopes, Unknowns
from jaxbsde._runtime.arrays import first_row, mixed, nonzero, partial_sums, prepend, real, row_sum
from jaxbsde._sampling.paths import Increments, Paths
from jaxbsde._sampling.sampler import Sampler


def _power(base: Array, count: Array) -> Array:
    """`base ** count` for a whole count and any base, with two right derivatives at base 0."""
    magnitude = jnp.exp(count * jnp.log(jnp.abs(nonzero(base))))
    negative = (base < 0) & (count != 2 * jnp.floor(count / 2))
    many = jnp.where(base == 0, 0.0, jnp.where(negative, -magnitude, magnitude))
    few = jnp.where(count == 0, 1.0, jnp.where(count == 1, base, base * base))
    return jnp.where(count > 2, many, few)


def count_density(means: Array, drawn: Array, counts: Array) -> Array:
    """For one step, the density of Poisson counts with these `means` against those `drawn`.

    The axes are (channel, sample). A mean may be negative, which makes the law a signed one.
    """
    ratios = _power(jnp.broadcast_to(means / nonzero(drawn), counts.shape), counts)
    return jnp.exp(-row_sum(jnp.broadcast_to(means - drawn, counts.shape))) * ratios.prod(axis=0)


def step_tilt(
    equation: Equation, dt: Array, drawn: Array, drift: Array, shift: Array, noise: Increments
) -> Array:
    """One step's factor of the tilt, for a `drift` of B and a `shift` of the intensities.

    `drawn` holds the expected jumps under the sampler's law.
    """
    tilt = count_density((equation.rates[:, None] + shift) * dt, drawn[:, None], noise.counts)
    if not equation.reads_integrands:
        return tilt
    return tilt * jnp.exp(row_sum(drift * (noise.brownian - drift * (dt / 2))))


def tilts(sampler: Sampler, slopes: Slopes, increments: Increments) -> Array:
    """The tilt against the sampler's law, then that times the first step's weights for Z0 and U0.

    Those weights, `ΔB/h − f_z` and `ΔN/((κ + f_u)h) − 1`, are the derivatives of the first factor
    in its slopes, over h. Taken that way they need no division by `κ + f_u`, which can be 0.
    """
    equation, dt = sampler.equation, sampler.grid.dt
    rates = equation.rates[:, None]
    if not equation.reads_integrands:
        tilt = sampler.density(increments, equation.rates)
        for_u = jnp.where(rates == 0, 0.0, increments.counts[0] / nonzero(rates * dt[0]) - 1)
        weights = Unknowns(jnp.ones_like(tilt), first_row(increments.brownian) / dt[0], for_u)
        return weights.stacked() * tilt[None]

    def factor(f_z: Array, f_u: Array, dt: Array, drawn: Array, *noise: Array) -> Array:
        return step_tilt(equation, dt, drawn, f_z, f_u, Increments(*noise))

    drawn = jnp.broadcast_to(sampler.means, increments.counts.shape[:2])
    steps = slopes.z, slopes.u, dt, drawn, increments.brownian, increments.counts
    f_z, f_u, *others = map(first_row, steps)
    first, pullback = jax.vjp(lambda z, u: factor(z, u, *others), f_z, f_u)
    factors = jnp.where(np.arange(len(dt))[:, None] == 0, 1.0, jax.vmap(factor)(*steps))
    later = lax.scan(lambda product, row: (product * row, None), increments.weight, factors)[0]
    for_z, for_u = pullback(later / dt[0])
    return Unknowns(first * later, for_z, jnp.where(rates == 0, 0.0, for_u)).stacked()


def trapezoid_weight(exponent: Array) -> Array:
    """`tanh(x/2)/x`: each end's weight in `∫ exp(xv)·g dv` over (0, 1), exact for a constant g."""
    small = jnp.abs(exponent) < 0.03
    safe = jnp.where(small, 1.0, exponent)
    return jnp.where(small, 0.5 - exponent**2 / 24, jnp.tanh(safe / 2) / safe)


class PresentValue(NamedTuple):
    """A tile of paths under a linear driver. `Y0 = E[tilt · value]`."""

    value: Array  # the discounted sum of ξ, the cash flows and the driver's constant part
    slopes: Slopes  # to hold over each step
    flows: Array  # what each step adds to `value`, but for ξ
    discounts: Array  # at the end of each step


def held_slopes(equation: Equation, early: Slopes, late: Slopes) -> Slopes:
    """Each step's slopes in z and u at its middle, guessed from their move over the step before.

    A tilt must be known when its step starts. Adams and Bashforth's rule keeps it so, and lowers
    its error to the second order. After a far shorter step, the guess would be mostly noise.
    """
    if not equation.reads_integrands or (equation.is_linear and equation.has_fixed_tilt):
        return early
    dt = equation.grid.dt
    reach = jnp.minimum(dt[1:] / dt[:-1], 2.0)[:, None, None] / 2
    ends = zip(early[1:], late[1:], strict=True)
    return Slopes(early.y, *(a + prepend(real(0), reach * (b - a)[:-1]) for a, b in ends))


def present_value(equation: Equation, paths: Paths, around: Unknowns) -> PresentValue:
    """Under the driver's linearisation `around` one point, which for a linear driver is itself."""
    steps, dt = equation.grid.each, equation.grid.dt[:, None]
    of_tile = jax.vmap(equation.linearised, (None, -1, None), -1, axis_size=len(paths.terminal))
    linearised = jax.vmap(of_tile, (0, 0, None))
    (early, slopes), (late, end_slopes) = (
        linearised(times, states, around)
        for times, states in ((steps.start, paths.departures), (steps.end, paths.arrivals))
    )
    rates = slopes.y, end_slopes.y
    if equation.has_fixed_discount:  # so the discount is worked out once, and not for each path
        slope = jax.vmap(lambda t: equation.linearised(t, equation.initial_state, around)[1].y)
        rates = slope(steps.start)[:, None], slope(steps.end)[:, None]
    exponents = dt * (rates[0] + rates[1]) / 2
    discounts = jnp.exp(mixed(partial_sums, exponents))
    sources = discounts[:-1] * (early - rates[0] * around.y)
    sources += discounts[1:] * (late - rates[1] * around.y)
    flows = sources * (dt * trapezoid_weight(exponents)) + discounts[1:] * paths.cash
    slopes = held_slopes(equation, slopes, end_slopes)
    return PresentValue(
        discounts[-1] * paths.terminal + row_sum(flows), slopes, flows, discounts[1:]
    )
