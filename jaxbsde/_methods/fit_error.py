"""What an imperfect fit leaves in Y0: the Newton step's remainder, and the gap of the bounds.

If the fit is off by δ = (δy, δz, δu), linearising the driver misses

    E[L·∫ D·(f(fit + δ) − f(fit) − slopes·δ) dt].

δ is not known, but its size is. By Itô's isometry, the mean square of a path's total residual is
`∫ D²·(|δz|² + Σ (κ + c)·δu²) dt` under Q. So each path's total is spread evenly over the steps and
the channels, and the driver's arguments are moved both ways by that much.

Part of that mean square is no error of the fit, but noise from taking the source at one point of
each step's end. The remainder is lowered by that part's share.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._methods.adjoint import expected_jumps
from jaxbsde._methods.fit import Probe, Track
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._runtime.arrays import at, fixed_signs, matmul, nonzero, real, row_sum, unit

# κ + c may be 0 or less, where it would call for an endless δu. It counts as this share of κ.
LEAST_RATE = 0.25
# So much of the source's noise is taken off. Its estimate is too rough to take off all of it.
NOISE_TAKEN_OFF = 0.9


class FitError(NamedTuple):
    """Means under Q, in money of time 0."""

    remainder: Array  # of the Newton step, if all of the residual were the fit's error
    gap: Array  # between the bounds
    residual_square: Array  # of a path's total residual
    terminal_square: Array  # of the part of it that comes from missing ξ
    noise_square: Array  # of the part that is the source's noise

    @property
    def nonlinear_error(self) -> Array:
        noise_share = jnp.minimum(self.noise_square / nonzero(self.residual_square), 1.0)
        return self.remainder * (1 - NOISE_TAKEN_OFF * noise_share)


def _move(equation: Equation, signs: Array, probe: Probe, size: Array) -> Unknowns:
    """δ over one step, for a total residual of this `size` in that step's money."""
    z, u = jnp.split(signs[:, None] * max(equation.channels, 1) ** -0.5, [equation.brownians])
    if equation.brownians > 1:
        # A move at random would miss the few directions that matter, so half of it goes along Z.
        along = unit(probe.start.z)
        along *= jnp.sign(row_sum(along * z))[None]
        z = unit(unit(z) + along) * (equation.brownians / equation.channels) ** 0.5
    rates = expected_jumps(equation, probe.slopes.u, real(1))
    rates = jnp.maximum(rates, LEAST_RATE * equation.rates[:, None])
    u *= jnp.where(rates == 0, 0.0, lax.rsqrt(nonzero(rates)))
    speed = size * lax.rsqrt(equation.grid.horizon)
    z_speed = jnp.copysign(jnp.sqrt(speed**2 + probe.unseen_z), speed)
    # On average over time, half of the residual's variance lies ahead, and is an error in y.
    return Unknowns(size * 0.5**0.5, z * z_speed[None], u * speed[None])


def _remainder(equation: Equation, few: Track, probe: Probe, states: Any, total: Array) -> Array:
    """The integral above, for each path."""

    def one_step(t: Array, x: Any, signs: Array, probe: Probe, discount: Array) -> Array:
        move = _move(equation, signs, probe, total / discount)
        up, down = (
            equation.driver_tile(t, x, jax.tree.map(side, probe.start, move)) - probe.driver
            for side in (jnp.add, jnp.subtract)
        )
        linear = probe.slopes.times(move)
        return discount * (jnp.abs(up - linear) + jnp.abs(down + linear)) / 2

    grid, probe = equation.grid, probe._replace(residual=None, for_bounds=None)  # type: ignore
    signs = fixed_signs(grid.steps, equation.channels)
    missed = jax.vmap(one_step)(grid.times[:-1], states, signs, probe, few.discounts[:-1])
    return matmul(grid.dt, jnp.where(few.ending.alive[:-1], missed, 0.0))


def fit_error(equation: Equation, y0: Array, track: Track) -> Array | None:
    """One tile's `FitError`, stacked, from the samples that the fit has probed, if any."""
    if track.probe is None:
        return None
    y0, probe, track = lax.stop_gradient((y0, track.probe, track))
    samples = probe.driver.shape[-1]
    few, states = track.first(samples), at(track.paths.departures, ..., slice(samples))
    total = few.total(probe.residual)
    remainder = jnp.zeros_like(total)
    if not equation.is_linear:
        # A wild path, whose driver may even be NaN, counts as no more than wholly wrong.
        wholly = jnp.abs(y0) + jnp.abs(total)
        remainder = jnp.fmin(_remainder(equation.held(), few, probe, states, total), wholly)
    # Differences from step to step leave out the noise's slow mean, and double its variance.
    noise = few.discounts[1:-1] * jnp.diff(probe.source_noise, axis=0)
    errors = FitError(
        remainder=remainder,
        gap=jnp.maximum(few.best_total(probe.for_bounds) - few.total(probe.for_bounds), 0.0),
        residual_square=total**2,
        terminal_square=few.terminal_miss(probe.residual) ** 2,
        noise_square=row_sum(jnp.where(few.ending.alive[1:-1], noise, 0.0) ** 2) / 2,
    )
    return matmul(jnp.stack(errors), jnp.abs(few.tilts[0])) / samples
