"""One Newton step on fresh samples: `Y0 = y0 + E[Γ·(ξ − Y_T)]`, and the like for Z0 and U0.

What is left is the time step's error, and a term of second order in the error of the fit, which
a linear driver does not have.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._arrays import matmul, nonzero, real, safe_sqrt
from jaxbsde._batching import Batching
from jaxbsde._chaos.basis import Basis
from jaxbsde._chaos.features import Features
from jaxbsde._methods.corrected.adjoint import tilts
from jaxbsde._methods.corrected.frame import frame_density
from jaxbsde._methods.corrected.guard import Point, flat, unflat
from jaxbsde._methods.corrected.march import Fit, March, Run
from jaxbsde._sampling.paths import hides_nan, simulate, terminal_values
from jaxbsde._sampling.sampler import Sampler

_PROBED_SAMPLES = 16_384  # enough for the order of magnitude of the second-order term


class Evidence(NamedTuple):
    """What the fresh samples say about the correction. Means, but for `overflow` and the last."""

    tilt: Array  # Γ without its discount; the true mean is 1
    tilt_square: Array
    correction_square: Array
    residual_square: Array
    spread: Array  # the typical deviation of ξ and of the martingale from their means
    own_spread: Array  # the same of ξ and the rest of the driver, which a wild fit cannot inflate
    overflow: Array
    nan_states: Array
    nonlinear_error: Array
    largest_correction: Any = None


def _second_order(march: March, run: Run, states: Any, residual: Array) -> Array:
    """For each sample, what linearising the driver may have missed, in money at the horizon.

    By Itô's isometry the residual's variance is the squared error of Z and U, integrated over
    time. Spread it evenly over the steps and channels, move the driver's arguments both ways by
    that much, and take the second difference. The unguarded driver is used for the moves, so
    what the guard changed counts too.
    """
    equation, steps, scale = march.equation, len(run.driver), march.scale[:-1]
    # Fixed signs, unrelated from step to step, so that mixed derivatives are probed as well.
    signs = real(np.random.default_rng(0).choice([-1, 1], (steps, equation.channels)))
    for_z, for_u = jnp.split(signs, [equation.brownians], axis=1)
    rates = equation.rates + march.fit.frame.u
    for_u *= jnp.where(rates == 0, 0.0, lax.rsqrt(nonzero(rates)))[None]
    share = scale[:, None] * lax.rsqrt(equation.horizon * max(equation.channels, 1))
    moves = Point(scale * real(0.5**0.5), share * for_z, share * for_u)

    def one_step(total: Array, inputs: tuple) -> tuple[Array, None]:
        t, x, point, move, value, scale = inputs
        driver = jax.vmap(equation.driver, (None, -1, -1, -1, -1))

        def moved(size: Array) -> Array:
            along = jax.vmap(lambda r: jax.tree.map(lambda m: m * r, move), out_axes=-1)(size)
            return driver(t, x, *jax.tree.map(jnp.add, point, along))

        return total + jnp.abs((moved(residual) + moved(-residual)) / 2 - value) / scale, None

    states = jax.tree.map(lambda leaf: leaf[:-1], states)
    inputs = equation.times(steps)[:-1], states, run.start, moves, run.driver, scale
    return lax.scan(one_step, jnp.zeros_like(residual), inputs)[0] * (equation.horizon / steps)


def correct(
    sampler: Sampler, batching: Batching, basis: Basis, fit: Fit, samples: int, passes: int
) -> tuple[Point, Point, Evidence]:
    """The corrected values at time 0, their standard errors, and the evidence on them."""
    equation, dt = sampler.equation, sampler.dt
    march = March(equation, fit, sampler.steps)
    scale, rates = march.scale[0], equation.rates + fit.frame.u
    probed = min(samples, _PROBED_SAMPLES)

    def tile(index: Array, mask: Array, _: None) -> tuple:
        increments = sampler.draw(0, index)
        paths = simulate(equation, increments)
        terminal = terminal_values(equation, paths)
        features = Features(basis, increments.brownian, increments.counts)
        martingale = march.cheapest_martingale(features)
        run = march.run(martingale, paths.state)
        residual = terminal - run.last

        weight = frame_density(sampler, fit.frame, increments)
        discount = jnp.exp(dt * run.slopes.y.sum(axis=0))
        gamma = weight[None] * tilts(equation, fit.frame, run.slopes, increments)
        # Z0 and U0 also see how the rest of the driver responds to the first step's noise.
        brownian = increments.brownian[0] - fit.frame.z[:, None] * dt
        counts = (increments.counts[0] - rates[:, None] * dt) / nonzero(rates)[:, None]
        noise = flat(Point(jnp.zeros_like(weight), brownian, counts))
        corrections = (
            gamma * (discount * residual)[None] + noise * (weight * run.rest_change / 2)[None]
        )

        real_world = sampler.density(increments, equation.rates)
        centre = matmul(real_world, terminal) / real_world.sum()
        # Discounting shrinks the yardstick. Growth does not stretch it: the driver may cancel that.
        unit, deviation = jnp.minimum(scale, 1.0), jnp.abs(terminal - centre)
        spread = unit * (deviation + jnp.abs(martingale.increments.sum(axis=0))) / 2
        own_spread = unit * (deviation + matmul(dt / march.scale[:-1], jnp.abs(run.rest)))
        missed = jnp.zeros_like(residual)
        if not equation.only_discounts:
            missed = discount * lax.cond(
                index * batching.tile < probed,
                lambda: _second_order(march, run, paths.state, residual),
                lambda: jnp.zeros_like(residual),
            )
        # A wild path, whose driver may even be NaN, counts as no more than wholly wrong.
        missed = jnp.fmin(missed, jnp.abs(fit.y0) + spread)
        evidence = Evidence(
            tilt=gamma[0],
            tilt_square=gamma[0] ** 2,
            correction_square=corrections[0] ** 2,
            residual_square=real_world * residual**2,
            spread=real_world * spread,
            own_spread=real_world * own_spread,
            overflow=sampler.overflow(increments) * samples,
            nan_states=real_world * hides_nan(equation, paths, terminal),
            nonlinear_error=jnp.abs(gamma[0]) * missed * (samples / probed),
        )
        largest = jnp.max(mask * jnp.abs(corrections[0]))
        return matmul(jnp.stack(evidence[:-1]), mask), (matmul(corrections, mask), largest)

    sums, outputs = batching.sum(tile, samples, stage=(passes - 1, passes))
    corrections, largest = batching.collect(outputs, samples)
    evidence = Evidence._make([*(sums / samples), largest.max()])

    # Samples within a tile are stratified, so the error comes from the spread between tiles.
    tiles, means = len(corrections), corrections.sum(axis=0) / samples
    deviations = (corrections - real(batching.sizes(samples))[:, None] * means[None]) / samples
    stderrs = safe_sqrt(jnp.sum(deviations**2, axis=0) * tiles / max(tiles - 1, 1))
    start = flat(Point(fit.y0, *(scale * part for part in basis.initial(fit.coefficients))))
    return unflat(equation, start + means), unflat(equation, stderrs), evidence
