"""One Newton step on a tile of fresh paths: `Y0 = y0 + E[Γ·(ξ − Y_T)]`, and so for Z0 and U0.

What is left is the time step's error, and a term of second order in the error of the fit, which
a linear driver does not have.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._chaos.basis import Basis
from jaxbsde._chaos.features import Features
from jaxbsde._methods.adjoint import held_slopes, tilts
from jaxbsde._methods.corrected.frame import frame_density
from jaxbsde._methods.corrected.march import Fit, March, Marched
from jaxbsde._methods.curvature import probe_signs, second_difference
from jaxbsde._problem.equation import Unknowns
from jaxbsde._runtime.arrays import matmul, nonzero, real
from jaxbsde._runtime.batching import batch_max
from jaxbsde._sampling.paths import Paths
from jaxbsde._sampling.sampler import Sampler

_PROBED_SAMPLES = 16_384  # enough for the order of magnitude of the second-order term


class Quality(NamedTuple):
    """What fresh samples say about a fit: means over them. A linear driver needs the first two."""

    residual_square: Array
    payments_variance: Array
    spread: Any = 0.0  # the typical deviation of the payments and the martingale from their means
    own_spread: Any = 0.0  # the same of the payments and the driver, which no wild fit inflates
    nonlinear_error: Any = 0.0

    @property
    def misfit(self) -> Array:
        """The residual over the payments' standard deviation, or 0 where those are certain."""
        square, variance = lax.stop_gradient((self.residual_square, self.payments_variance))
        return jnp.where(variance > 0, jnp.sqrt(square / nonzero(variance)), 0.0)


class Newton:
    """The step from one fit, on so many samples in all."""

    def __init__(self, sampler: Sampler, basis: Basis, fit: Fit, samples: int) -> None:
        self.sampler, self.basis, self.fit, self.samples = sampler, basis, fit, samples
        self.equation, self.march = sampler.equation, March(sampler.equation, fit)
        integrands = (self.march.scale[0] * part for part in basis.initial(fit.coefficients))
        self.start = Unknowns(fit.y0, *integrands).stacked()

    def __call__(
        self, paths: Paths, index: Array, weights: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """For tile `index`: the stacked corrections of `start`, the tilt, and `Quality`'s rows.

        `weights` are the result of `tilts`, where that is known without the fit.
        """
        sampler, frame, increments = self.sampler, self.fit.frame, paths.increments
        features = Features(self.basis, increments.brownian, increments.counts)
        martingale = self.march.cheapest_martingale(features)
        run, dt = self.march.run(martingale, paths), sampler.grid.dt
        residual, discount = paths.terminal - run.last, jnp.exp(matmul(dt, run.slopes.y))
        if weights is None:
            slopes = held_slopes(self.equation, run.slopes, run.end_slopes)
            weights = tilts(sampler, slopes, increments)

        # Z0 and U0 also see how the rest of the driver responds to the first step's noise.
        rates = (self.equation.rates + frame.shift)[:, None]
        brownian = increments.brownian[0] - frame.drift[:, None] * dt[0]
        counts = (increments.counts[0] - rates * dt[0]) / nonzero(rates)
        response = frame_density(sampler, frame, increments) * run.rest_change / 2
        noise = Unknowns(jnp.zeros_like(residual), brownian, counts).stacked()
        corrections = weights * (discount * residual)[None] + noise * response[None]

        real_world = sampler.density(increments, self.equation.rates)
        paid = lax.stop_gradient(paths.terminal + paths.cash.sum(axis=0))
        paid -= paid[0]  # so that rounding gives certain payments no variance
        deviation = jnp.abs(paid - matmul(real_world, paid) / real_world.sum())
        evidence = [real_world * deviation**2]
        if not self.equation.is_linear:
            # Discounting shrinks the yardstick. Growth does not stretch it: the driver may cancel
            # that.
            unit = jnp.minimum(self.march.scale[0], 1.0)
            spread = unit * (deviation + jnp.abs(martingale.increments.sum(axis=0))) / 2
            own_spread = unit * (deviation + matmul(dt / self.march.scale[:-1], jnp.abs(run.rest)))
            missed = discount * self._probe(index, run, paths, residual)
            # A wild path, whose driver may even be NaN, counts as no more than wholly wrong.
            missed = jnp.abs(weights[0]) * jnp.fmin(missed, jnp.abs(self.fit.y0) + spread)
            missed *= max(self.samples / _PROBED_SAMPLES, 1)
            evidence += [real_world * spread, real_world * own_spread, missed]
        quality = jnp.stack([real_world * residual**2, *lax.stop_gradient(evidence)])
        return corrections, weights[0], quality

    def _probe(self, index: Array, run: Marched, paths: Paths, residual: Array) -> Array:
        """For each sample, what linearising the driver may have missed, in money at the horizon.

        By Itô's isometry the residual's variance is the squared error of Z and U, integrated over
        time. Spread it evenly over the steps and channels, move the driver's arguments both ways
        by that much, and take the second difference. The unguarded driver is used for the moves,
        so what the guard changed counts too. Only the first tiles are probed.
        """
        equation = self.equation.held()
        grid, shift = equation.grid, lax.stop_gradient(self.fit.frame.shift)
        scale, residual = lax.stop_gradient((self.march.scale[:-1], residual))
        signs = probe_signs(equation, equation.rates + shift)
        share = scale[:, None] * lax.rsqrt(grid.horizon)
        moves = Unknowns(scale * real(0.5**0.5), share * signs.z, share * signs.u)

        def one_step(total: Array, inputs: tuple) -> tuple[Array, None]:
            t, x, at, value, move, weight = inputs
            move = jax.vmap(lambda r: jax.tree.map(lambda m: m * r, move), out_axes=-1)(residual)
            missed = second_difference(equation, t, x, at, value, move)
            return total + weight * jnp.abs(missed), None

        along = lax.stop_gradient((paths.departures, run.start, run.driver))
        inputs, zeros = (grid.times[:-1], *along, moves, grid.dt / scale), jnp.zeros_like(residual)
        probed = index < _PROBED_SAMPLES // self.sampler.tile
        missed = lax.cond(
            batch_max(probed), lambda: lax.scan(one_step, zeros, inputs)[0], lambda: zeros
        )
        return jnp.where(probed, missed, 0.0)
