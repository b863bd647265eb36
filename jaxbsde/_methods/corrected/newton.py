"""One Newton step on a tile of fresh paths: `Y0 = y0 + E[Γ·(ξ − Y_T)]`, and so for Z0 and U0.

What is left is the time step's error, and a term of second order in the error of the fit, which
a linear driver does not have.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._chaos.basis import Basis
from jaxbsde._chaos.features import Features
from jaxbsde._methods.adjoint import tilts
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
    """What fresh samples say about a fit: a row for a tile, or means over all the samples."""

    residual_square: Array
    spread: Array  # the typical deviation of the payments and of the martingale from their means
    own_spread: Array  # the same of the payments and the driver, which a wild fit cannot inflate
    nonlinear_error: Array


class Newton:
    """The step from one fit, on so many samples in all."""

    def __init__(self, sampler: Sampler, basis: Basis, fit: Fit, samples: int) -> None:
        self.sampler, self.basis, self.fit, self.samples = sampler, basis, fit, samples
        self.equation, self.march = sampler.equation, March(sampler.equation, fit)
        integrands = (self.march.scale[0] * part for part in basis.initial(fit.coefficients))
        self.start = Unknowns(fit.y0, *integrands).stacked()

    def __call__(
        self, paths: Paths, index: Array, weights: Array | None = None
    ) -> tuple[Array, Array, Quality]:
        """For tile `index`: the stacked corrections of `start`, the tilt, and the fit's quality.

        `weights` are the result of `tilts`, where that is known without the fit.
        """
        sampler, frame, increments = self.sampler, self.fit.frame, paths.increments
        features = Features(self.basis, increments.brownian, increments.counts)
        martingale = self.march.cheapest_martingale(features)
        run, dt = self.march.run(martingale, paths), sampler.grid.dt
        residual, discount = paths.terminal - run.last, jnp.exp(matmul(dt, run.slopes.y))
        if weights is None:
            weights = tilts(sampler, run.slopes, increments)

        # Z0 and U0 also see how the rest of the driver responds to the first step's noise.
        rates = (self.equation.rates + frame.shift)[:, None]
        brownian = increments.brownian[0] - frame.drift[:, None] * dt[0]
        counts = (increments.counts[0] - rates * dt[0]) / nonzero(rates)
        response = frame_density(sampler, frame, increments) * run.rest_change / 2
        noise = Unknowns(jnp.zeros_like(residual), brownian, counts).stacked()
        corrections = weights * (discount * residual)[None] + noise * response[None]

        real_world = sampler.density(increments, self.equation.rates)
        paid = paths.terminal + paths.cash.sum(axis=0)
        deviation = jnp.abs(paid - matmul(real_world, paid) / real_world.sum())
        # Discounting shrinks the yardstick. Growth does not stretch it: the driver may cancel that.
        unit = jnp.minimum(self.march.scale[0], 1.0)
        spread = unit * (deviation + jnp.abs(martingale.increments.sum(axis=0))) / 2
        own_spread = unit * (deviation + matmul(dt / self.march.scale[:-1], jnp.abs(run.rest)))
        missed = jnp.zeros_like(residual)
        if not self.equation.is_linear:
            missed = discount * self._probe(index, run, paths, residual)
            # A wild path, whose driver may even be NaN, counts as no more than wholly wrong.
            missed = jnp.abs(weights[0]) * jnp.fmin(missed, jnp.abs(self.fit.y0) + spread)
        quality = Quality(
            residual_square=real_world * residual**2,
            spread=lax.stop_gradient(real_world * spread),
            own_spread=lax.stop_gradient(real_world * own_spread),
            nonlinear_error=lax.stop_gradient(missed * max(self.samples / _PROBED_SAMPLES, 1)),
        )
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
