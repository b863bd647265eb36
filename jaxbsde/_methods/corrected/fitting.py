"""Picard iteration on the chaos coefficients, by projecting the residual `ξ − Y_T`."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._arrays import matmul, nonzero, real, safe_sqrt
from jaxbsde._batching import Batching
from jaxbsde._chaos.basis import Features
from jaxbsde._methods.corrected.guard import Point, enclose, extremes, unbounded
from jaxbsde._methods.corrected.march import (
    Fit,
    centred_basis,
    frame_density,
    frame_from,
    growth,
    march,
)
from jaxbsde._sampling.paths import simulate, terminal_values
from jaxbsde._sampling.sampler import Sampler

# Two passes come before the iterations. The first projects ξ. The second observes the driver's
# slopes along E_t[ξ]. So the driver is never called at 0, which may lie outside its domain.
WARM_UP = 2

_MOST_LEVERAGE = 0.25  # a sample's weight is capped here; without it, high orders diverge


class Progress(NamedTuple):
    """A row for each iteration."""

    y0: Array
    residual: Array  # of the iterate that the iteration started from
    overflow: Array


def iterate(
    sampler: Sampler, batching: Batching, order: int, blocks: int, samples: int, iterations: int
) -> tuple[Fit, Progress]:
    """Fit a solution, on new samples for each pass. Stream 0 of the sampler is left unused."""
    equation, steps = sampler.equation, sampler.steps
    frame = Point(*map(jnp.zeros, (steps, equation.brownians, equation.poissons)))

    def one_pass(fit: Fit, number: Array) -> tuple[Fit, Progress]:
        basis = centred_basis(equation, fit.frame, order, blocks)

        def tile(index: Array, mask: Array, _: None) -> tuple:
            increments = sampler.draw(1 + number, index)
            paths = simulate(equation, increments)
            terminal = terminal_values(equation, paths)
            features = Features(basis, increments.brownian, increments.counts)
            weight = frame_density(sampler, fit.frame, increments)
            leverage = weight * features.squared_norms() / samples
            weight *= mask / jnp.maximum(leverage / _MOST_LEVERAGE, 1.0)

            def follow() -> tuple:
                martingale = features.martingale(fit.coefficients, equation.reads_integrands)
                run = march(equation, fit, martingale, paths.state, number >= WARM_UP)
                y, z, u = (matmul(slope, weight) for slope in run.slopes)
                reach = extremes(Point(run.y, *run.end))
                return run.y[-1], Point(y, z.mean(axis=0), u.mean(axis=0)), reach

            def blank() -> tuple:
                return jax.tree.map(jnp.zeros_like, (terminal, fit.frame, fit.box))

            last, slopes, reach = lax.cond(number > 0, follow, blank)
            residual, total = terminal - last, weight.sum()
            mean = jnp.sum(weight * residual) / nonzero(total)
            # Uncentred, a constant in the residual would become noise in every coefficient.
            projection = features.project(weight * (residual - mean))
            overflow = jnp.sum(mask * sampler.overflow(increments.counts.sum(axis=0)))
            sums = total, total * mean, jnp.sum(weight * residual**2), slopes
            return (sums, projection, overflow), (reach, terminal.min(), terminal.max())

        stage = number, WARM_UP + iterations + 1
        ((total, *sums), projection, overflow), ranges = batching.sum(tile, samples, stage=stage)
        mean, square, slopes = jax.tree.map(lambda part: part / total, sums)
        reach, lowest, highest = batching.collect(ranges, samples)

        box = enclose(reach, lowest.min(), highest.max())
        terminal_range = fit.box._make(
            side._replace(y=edge)
            for side, edge in zip(fit.box, (lowest.min(), highest.max()), strict=True)
        )
        box = jax.tree.map(lambda a, b: jnp.where(number > 0, a, b), box, terminal_range)
        frame = frame_from(slopes, sampler)
        # Newton's step for Y0. An undriven Y0 is itself a value at the horizon, to be discounted.
        scale = growth(frame.y, equation.horizon)[0]
        y0 = scale * mean + fit.y0 * jnp.where(number >= WARM_UP, 1.0, scale)
        coefficients = jax.tree.map(
            lambda old, sum_: old + sum_ / samples, fit.coefficients, basis.masked(projection)
        )
        return Fit(y0, coefficients, frame, box), Progress(y0, safe_sqrt(square), overflow)

    zero = centred_basis(equation, frame, order, blocks).zeros()
    start = Fit(real(0), zero, frame, unbounded(equation))
    fit, progress = lax.scan(one_pass, start, jnp.arange(WARM_UP + iterations))
    return fit, jax.tree.map(lambda rows: rows[WARM_UP:], progress)
