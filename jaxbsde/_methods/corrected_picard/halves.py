"""What the time step leaves in the correction under a nonlinear driver.

The march's quadrature and the tilt both take the driver at the ends of each step alone. A chaos
martingale is known at every time, so some of the correction's own paths are followed again, with a
bridge through the middle of each step. The change in Y0 states the time step's error. As far as it
is no mere noise it is also added, which gives the finer grid's value (Giles, 2008).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._methods.corrected_picard.fit import ChaosFit
from jaxbsde._methods.correction import Corrected, Sums
from jaxbsde._methods.time_error import BIAS_OVER_CHANGE, FEWEST_TILES, HALVE_EVERY, TimeError
from jaxbsde._problem.equation import Equation
from jaxbsde._runtime.arrays import finite
from jaxbsde._runtime.batching import Batching
from jaxbsde._runtime.fusion import unhoisted
from jaxbsde._sampling import uniforms
from jaxbsde._sampling.bridge import through_midpoints
from jaxbsde._sampling.paths import simulate
from jaxbsde._sampling.sampler import Sampler
from jaxbsde._sampling.statistics import Groups

_NOISE_MARGIN = 2.0  # Nothing is added of a change within so many of its standard errors.


def _on_halves(
    fit_for: Callable[[Sampler], ChaosFit],
    sampler: Sampler,
    seed: Array,
    batching: Batching,
    groups: Groups,
    count: int,
) -> Array:
    """The means of L, and of L times the total residual, in the first `count` of the `groups`."""
    coarse = sampler.equation
    fine = Equation(coarse.problem, coarse.steps, 2 * coarse.parts)
    fit = fit_for(Sampler(fine, seed, sampler.tile, stratified=True))

    def tile(number: Array, *_: object) -> tuple[Array, None]:
        index = number // count * groups.count + number % count
        paths = simulate(coarse, sampler.draw(0, index))
        track = fit.on(through_midpoints(fine, paths, uniforms.derived(seed, 2**32 - 3), index))
        own = index * sampler.tile + jnp.arange(sampler.tile, dtype=index.dtype) < groups.samples
        terms = jnp.stack([track.tilt, track.tilt * track.total(track.residual)])
        return groups.summand(index, jnp.where(own[None], terms, 0.0).sum(axis=1))[:count], None

    quiet = dataclasses.replace(batching, progress=False, chunk=max(batching.chunk // 2, 1))
    tiles = count * -(-groups.tiles // groups.count)
    return quiet.sum(unhoisted(tile), tiles * sampler.tile, stage=(0, 1))[0]


def with_halves(
    result: Corrected,
    sums: Sums,
    fit_for: Callable[[Sampler], ChaosFit],
    sampler: Sampler,
    seed: Array,
    batching: Batching,
) -> Corrected:
    """`result` with its time error. `fit_for` gives the fit of `sums` on another sampler's grid."""
    count = min(max(sums.groups.count // HALVE_EVERY, FEWEST_TILES), sums.groups.count)
    whole = jnp.stack([sums.by_group.weights[:count, 0], sums.by_group.fitted[:count, 0]], axis=1)
    halves = _on_halves(fit_for, sampler.held(), seed, batching, sums.groups, count)
    groups, changes = Groups(sums.groups.sizes[:count], count), lax.stop_gradient(halves - whole)
    changes = groups.controlled(changes[:, 1:], changes[:, :1])
    change, noise = groups.mean(changes)[0], groups.stderr(changes)[0]
    share = finite(jnp.maximum(1 - (_NOISE_MARGIN * noise / change) ** 2, 0.0))
    scale = jnp.full_like(changes, result.evidence.own_spread)
    return result._replace(
        values=result.values._replace(y=result.values.y + finite(share * change)),
        stderrs=result.stderrs._replace(y=jnp.hypot(result.stderrs.y, finite(share * noise))),
        time_error=TimeError.of(groups, jnp.hstack([changes, scale]), BIAS_OVER_CHANGE - share),
    )
