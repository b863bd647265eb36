"""Picard iteration on the chaos coefficients, by projecting the residual `ξ − Y_T`."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._arrays import matmul, nonzero, real, safe_sqrt
from jaxbsde._batching import Batching
from jaxbsde._chaos.basis import Basis, Coefficients
from jaxbsde._chaos.features import Features
from jaxbsde._methods.corrected.frame import (
    centred_basis,
    frame_density,
    frame_from,
    growth,
    tuning,
)
from jaxbsde._methods.corrected.guard import Point, empty, enclose, extremes
from jaxbsde._methods.corrected.march import Fit, March
from jaxbsde._sampling.paths import simulate, terminal_values
from jaxbsde._sampling.sampler import Sampler

# Two passes come before the iterations. The first projects ξ. The second observes the driver's
# slopes along E_t[ξ]. So the driver is never called at 0, which may lie outside its domain.
WARM_UP = 2

_MOST_LEVERAGE = 0.25  # a sample's weight is capped here; without it, high orders diverge

# The order rises over this many passes. A high degree lives in tails that few samples reach, so it
# would never shed the noise of a large early residual.
_RAMP = 4


class Progress(NamedTuple):
    """A row for each iteration."""

    y0: Array
    residual: Array  # of the iterate that the iteration started from
    overflow: Array


class _Sums(NamedTuple):
    """Weighted sums over the samples of one pass."""

    moments: Array  # of the residual, of orders 0, 1 and 2
    driver: Array  # (steps,)
    slopes: Point
    projection: Coefficients
    overflow: Array


def _observe(
    sampler: Sampler,
    basis: Basis,
    march: March,
    number: Array,
    order: Array,
    samples: int,
    index: Array,
    mask: Array,
) -> tuple[_Sums, tuple[Array, Array]]:
    """One tile of pass `number`, which fits up to `order`: its sums, and what it reaches."""
    equation, fit, driven = sampler.equation, march.fit, number >= WARM_UP
    increments = sampler.draw(1 + number, index)
    paths = simulate(equation, increments)
    terminal = terminal_values(equation, paths)
    features = Features(basis, increments.brownian, increments.counts)
    density = frame_density(sampler, fit.frame, increments)
    leverage = density * features.squared_norms(order) / samples
    weight = mask * density * tuning(1 / jnp.maximum(leverage / _MOST_LEVERAGE, 1.0))

    def follow() -> tuple[Array, Array, Point, Array]:
        run = march.run(march.cheapest_martingale(features), paths.state)
        # Where f_y is below the frame's, the march has magnified the errors. Undo that.
        excess = sampler.dt * (run.slopes.y.sum(axis=0) - fit.frame.y.sum())
        shrink = tuning(jnp.exp(jnp.where(driven & (excess < 0), excess, 0.0)))
        y, z, u = (matmul(slope, weight) for slope in run.slopes)
        slopes = Point(y, z.mean(axis=0), u.mean(axis=0))
        driver = matmul(run.driver, weight)
        return (terminal - run.last) * shrink, driver, slopes, extremes(run.end, density)

    nothing = jax.tree.map(jnp.zeros_like, fit.frame)
    residual, driver, slopes, reach = lax.cond(
        number > 0, follow, lambda: (terminal, nothing.y, nothing, fit.box)
    )
    moments = matmul(jnp.stack([jnp.ones_like(residual), residual, residual**2]), weight)
    # Uncentred, a constant in the residual would become noise in every coefficient.
    projection = features.project(weight * (residual - moments[1] / nonzero(moments[0])))
    overflow = jnp.sum(mask * sampler.overflow(increments))
    sums = _Sums(moments, driver, slopes, projection, overflow)
    return sums, (reach, jnp.stack([terminal, -terminal]).max(axis=1))


def _next_y0(march: March, frame: Point, residual: Array, driver: Array, driven: Array) -> Array:
    """Newton's step, from the means of the residual and of each step's driver."""
    y0, horizon = march.fit.y0, march.equation.horizon
    scale = growth(frame.y, horizon)
    # An undriven Y is E_t[ξ]. Discount its mean, and add what the frame leaves of the driver.
    mean = y0 + residual
    rest = jnp.mean((driver - frame.y * mean) * (1 / scale[:-1] + 1 / scale[1:]) / 2) * horizon
    start = scale[0] * (mean + tuning(rest))
    # A step longer than the residual needs the last pass to agree, or it can overshoot and cycle.
    length = jnp.minimum(scale[0], jnp.maximum(march.scale[0], 1.0))
    return jnp.where(driven, y0 + length * residual, start)


def iterate(
    sampler: Sampler, batching: Batching, order: int, blocks: int, samples: int, iterations: int
) -> tuple[Fit, Progress]:
    """Fit a solution, on new samples for each pass. Stream 0 of the sampler is left unused."""
    equation, passes = sampler.equation, WARM_UP + iterations

    def one_pass(fit: Fit, number: Array) -> tuple[Fit, Progress]:
        basis = centred_basis(equation, fit.frame, order, blocks)
        march = March(equation, fit, sampler.steps, number >= WARM_UP)
        active = jnp.minimum(order, -(-order * (number + 1) // min(_RAMP, passes)))
        sums, ranges = batching.sum(
            lambda index, mask, _: _observe(
                sampler, basis, march, number, active, samples, index, mask
            ),
            samples,
            stage=(number, passes + 1),
        )
        update = basis.truncated(sums.projection, active)
        coefficients = jax.tree.map(lambda old, new: old + new / samples, fit.coefficients, update)
        total, first, second = sums.moments
        frame = frame_from(jax.tree.map(lambda part: part / total, sums.slopes), sampler)
        y0 = _next_y0(march, frame, first / total, sums.driver / total, number >= WARM_UP)
        box = tuning(enclose(equation, *batching.collect(ranges, samples)))
        progress = Progress(y0, safe_sqrt(second / total), sums.overflow)
        return Fit(y0, coefficients, frame, box), progress

    frame = Point(*map(jnp.zeros, (sampler.steps, equation.brownians, equation.poissons)))
    zero = centred_basis(equation, frame, order, blocks).zeros()
    start = Fit(real(0), zero, frame, empty(equation))
    fit, progress = lax.scan(one_pass, start, jnp.arange(passes))
    return fit, jax.tree.map(lambda rows: rows[WARM_UP:], progress)
