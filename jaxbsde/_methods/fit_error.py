"""What an imperfect fit leaves in Y0: the Newton step's remainder, and the gaps of `duality`.

If the fit is off by δ = (δy, δz, δu), linearising the driver misses

    E[L·∫ D·(f(fit + δ) − f(fit) − slopes·δ) dt].

δ is not known, but its size is. By Itô's isometry, the mean square of a path's total residual is
`∫ D²·(|δz|² + Σ (κ + c)·δu²) dt` under Q. So each path's total is spread evenly over the steps and
the channels, and the driver's arguments are moved both ways by that much. The *remainder* is the
integral of the absolute misses, so it is a size and has no sign.

Part of that mean square is no error of the fit, but noise from taking the source at one point of
each step's end. The remainder is lowered by that part's share.

A fit's error that changes within one step is also in the part X of its martingale that is not
linear in the noise, and the step is paid for X's variance. What is then missed goes with
`Var(total + ΣX) − Var(ΣX)`, so a negative covariance of the two lowers the remainder, or turns it
around.

Where components interact, the fit's error is that of `coupling`, and every component's misses
count by their influence. Coupled paths add those of `path_error`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._methods.duality import gaps
from jaxbsde._methods.fit import Linearised, Probe, Track
from jaxbsde._methods.path_error import Deviations, path_remainder
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import Moment, Step
from jaxbsde._problem.unknowns import Unknowns
from jaxbsde._runtime.arrays import finite, fixed_signs, matmul, nonzero, row_sum, unit
from jaxbsde._sampling.tilts import unit_moves_of_u

# So much of the source's noise is taken off. Its estimate is too rough to take off all of it.
NOISE_TAKEN_OFF = 0.9
# The covariance leaves at least this share, since errors of two kinds cancel in it.
LEAST_LEFT = 0.4


class FitError(NamedTuple):
    """Means under Q, in money of time 0."""

    remainder: Array  # of the Newton step, if all of the residual were the fit's error
    residual_square: Array  # of a path's total residual
    noise_square: Array  # of the part of it that is the source's noise
    covariance: Array  # of the total residual and ΣX
    above: Array  # the gap from Y0 to the upper bound
    below: Array  # and to the lower one

    def at_its_worst(self, stderrs: FitError) -> FitError:
        """With the covariance, within two standard errors, that takes off the least."""
        side = jnp.where(self.residual_square + 2 * self.covariance < 0, -1.0, 1.0)
        return self._replace(covariance=self.covariance + 2 * side * stderrs.covariance)

    @property
    def nonlinear_error(self) -> Array:
        noise_share = jnp.minimum(self.noise_square / nonzero(self.residual_square), 1.0)
        left = jnp.abs(1 + 2 * finite(self.covariance / self.residual_square))
        left = jnp.minimum(1 - NOISE_TAKEN_OFF * noise_share, jnp.maximum(left, LEAST_LEFT))
        return self.remainder * left


def _move(
    equation: Equation, rates: Array, signs: Array, around: Linearised, size: Array, unseen_z: Array
) -> Unknowns:
    """δ over one step with these jump `rates`, for a total residual of this `size` in its money."""
    z, u = jnp.split(signs[:, None] * max(equation.channels, 1) ** -0.5, [equation.brownians])
    if equation.brownians > 1:
        # A move at random would miss the few directions that matter, so half of it goes along Z.
        along = unit(around.start.z)
        along *= jnp.sign(row_sum(along * z))[None]
        z = unit(unit(z) + along) * (equation.brownians / equation.channels) ** 0.5
    # The sampler draws at least the typical rate, so U is no less well known where jumps are rarer.
    u *= unit_moves_of_u(jnp.maximum(rates, equation.rates[:, None]), around.slopes.u)
    per_root_time = size * lax.rsqrt(equation.grid.horizon)  # so that ∫ δ² dt = size²
    z_length = jnp.copysign(jnp.sqrt(per_root_time**2 + unseen_z), size)
    # On average over time, half of the residual's variance lies ahead, and is an error in y.
    return Unknowns(size * 0.5**0.5, z * z_length[None], u * per_root_time[None])


def _misses(equation: Equation, t: Moment, x: Any, around: Linearised, move: Unknowns) -> Array:
    """The sum of the linearisation's absolute misses, with this move and its opposite."""
    up, down = (
        equation.driver_tile(t, x, jax.tree.map(side, around.start, move)) - around.driver
        for side in (jnp.add, jnp.subtract)
    )
    linear = equation.linear_change(t, x, around.start, around.slopes, move)
    return jnp.abs(up - linear) + jnp.abs(down + linear)


def _remainder(equation: Equation, track: Track, probe: Probe, total: Array) -> Array:
    """The remainder, for the probed paths, whose residuals have this `total`."""

    def one_step(step: Step, signs: Array, unseen_z: Array, along: tuple) -> Array:
        x, around, discount = along
        rates = equation.rates_tile(step, x)
        move = _move(equation, rates, signs, around, total / discount, unseen_z)
        return _misses(equation, step.opening, x, around, move) / 2

    grid, signs = equation.grid, fixed_signs(equation.grid.steps, equation.channels)
    along = track.paths.departures, track.linearised, track.discounts[:-1]
    along, course = probe.few.of((along, track.course))
    if course.survival is not None:  # The total has gathered its terms with these weights.
        total *= lax.rsqrt(jnp.mean(course.survival[:-1] ** 2, axis=0))
    misses = jax.vmap(one_step)(grid.each, signs, probe.unseen_z, along)
    return matmul(grid.dt, course.while_alive(misses, along[2]))


def _coupled_remainder(equation: Equation, track: Track, probe: Probe) -> Array:
    """The mean remainder of the probed paths, where the equation `interacts`."""
    assert track.coupling is not None and track.linearised is not None
    few, errors = probe.few, track.coupling.errors
    deviations = Deviations.of(track.paths, track.linearised.start.y)

    def one_step(step: Step, signs: Array, unseen_z: Array, along: tuple) -> Array:
        x, around, noise, later = along
        # An error may die out on its way to time 0, and still be large at its own time.
        size = jnp.copysign(jnp.maximum(jnp.abs(errors[0]), jnp.abs(later)), errors[0])
        move = _move(equation, equation.rates_tile(step, x), signs, around, size, unseen_z)
        misses = step.dt * _misses(equation, step.opening, x, around, move) / 2
        if equation.is_coupled:
            misses += path_remainder(equation, step, x, noise, move, deviations)
        return jnp.fmin(misses, jnp.abs(around.start.y) + jnp.abs(size))

    grid, signs = equation.grid, fixed_signs(equation.grid.steps, equation.channels)
    along = track.paths.departures, track.linearised, track.paths.increments.by_step()
    misses = jax.vmap(one_step)(grid.each, signs, probe.unseen_z, (*few.of(along), errors))
    means = matmul(misses, jnp.abs(few.of(track.tilt)) * few.shares)
    return jnp.add(*track.coupling.influence.at_most.of(equation, means))


def fit_error(equation: Equation, y0: Array, track: Track) -> Array | None:
    """One tile's `FitError`, stacked, from the samples that the fit has probed, if any."""
    if track.probe is None:
        return None
    y0, probe, track = lax.stop_gradient((y0, track.probe, track))
    few = track.of_few(probe.few)
    total, remainder = few.total(probe.residual), jnp.zeros_like(few.tilt)
    if track.linearised is not None and track.coupling is None:
        # A wild path, whose driver may even be NaN, counts for no more than its whole value.
        value = jnp.abs(y0) + jnp.abs(total)
        remainder = jnp.fmin(_remainder(equation.held(), track, probe, total), value)
    # The noise has a mean too, which changes little from one step to the next. Differences take
    # that out, and double the variance.
    noise = few.course.while_alive(jnp.diff(probe.source_noise, axis=0), few.discounts[1:-1], 1)
    within = few.course.while_alive(probe.within, few.discounts[:-1])
    by_path = remainder, total**2, row_sum(noise**2) / 2, total * row_sum(within)
    means = matmul(jnp.stack(by_path), jnp.abs(few.tilt) * probe.few.shares)
    above, below = gaps(equation.held(), track, probe)
    found = FitError._make([*means, above, below])
    if track.coupling is None:
        return jnp.stack(found)
    # A poor rule in one component moves the others too.
    reach = jnp.abs(track.coupling.influence.weights).max(axis=0)
    above, below = matmul(reach, equation.components.listed(jnp.stack([above, below])))
    remainder = _coupled_remainder(equation.held(), track, probe)
    return jnp.stack(found._replace(remainder=remainder, above=above, below=below))
