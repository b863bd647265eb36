"""An asset's highest and lowest price in continuous time.

Given its two ends, the log-price over a step is a Brownian bridge. If it moves by m, and the step
has the variance v, its largest rise is exactly `(m + √(m² − 2·v·log U))/2` for a uniform U. The
largest fall is drawn likewise, with a uniform of its own.

v comes from the slope of the model's step in the Brownian increment, so any model serves. A step's
jumps come together at a uniform time, and leave a bridge on each side.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde import Forward, Increment
from jaxbsde.drivers import Params

_TINY = 1e-20  # It keeps a root's derivative finite where the spot does not move.


def _reach(move: Array, variance: Array, uniforms: Array) -> Array:
    """The largest rise and the largest fall of a bridge, as two rows."""
    roots = jnp.sqrt(move[None] ** 2 - 2 * variance[None] * jnp.log(uniforms) + _TINY)
    return jnp.stack([move + roots[0], move - roots[1]]) / 2


def _reach_with_jumps(move: Array, jump: Array, variance: Array, uniforms: Array) -> Array:
    """The same, where the bridge makes this `move` and there is a `jump` too."""
    time, normal = uniforms[4], math.sqrt(2) * lax.erf_inv(2 * uniforms[5] - 1)
    before = time * move + jnp.sqrt(time * (1 - time) * variance + _TINY) * normal
    first = _reach(before, time * variance, uniforms[:2])
    second = (before + jump)[None] + _reach(move - before, (1 - time) * variance, uniforms[2:4])
    return jnp.stack([jnp.maximum(first[0], second[0]), jnp.minimum(first[1], second[1])])


@dataclass(frozen=True, eq=False)
class _Extremes:
    """Around a `model` whose state has the two fields, and whose step leaves them alone."""

    model: Forward
    jumps: bool

    def step(self, x: Any, step: Increment, p: Params) -> Any:
        assert step.uniforms is not None
        own, uniforms = jnp.split(step.uniforms, [self.model.uniforms])
        step = replace(step, uniforms=own if self.model.uniforms else None)
        uniforms = uniforms.reshape(-1, *jnp.shape(x.spot))
        # With a spot of 1, the step gives the return even where the real spot is 0.
        start = x._replace(spot=jnp.where(x.spot > 0, x.spot, 1.0))
        smooth = replace(step, counts=jnp.zeros_like(step.counts), jumps=jnp.zeros_like(step.jumps))

        def log_return(brownian: Array) -> tuple[Array, Array]:
            spot = self.model.step(start, replace(smooth, brownian=brownian), p).spot
            return (jnp.log(spot / start.spot),) * 2

        slopes, move = jax.jacfwd(log_return, has_aux=True)(step.brownian)
        variance = step.dt * jnp.sum(slopes.reshape(*move.shape, -1) ** 2, axis=-1)
        end = self.model.step(x, step, p)
        if self.jumps:
            jump = jnp.log(jnp.maximum(end.spot / start.spot, _TINY)) - move
            reach = _reach_with_jumps(move, jump, variance, uniforms)
        else:
            reach = _reach(move, variance, uniforms)
        high, low = x.spot[None] * jnp.exp(reach)
        high, low = jnp.maximum(high, end.spot), jnp.minimum(low, end.spot)  # against rounding
        return end._replace(high=jnp.maximum(x.high, high), low=jnp.minimum(x.low, low))


@functools.lru_cache(maxsize=256)  # so that a user's own `jit` knows a model that is built again
def following_extremes(model: Forward, assets: int, jumps: bool) -> Forward:
    """`model`, with a step that moves `high` and `low` too.

    Several jumps in one step, and the joint extremes of several assets, are not exact.
    """
    closer = _Extremes(replace(model, step=model.closer), jumps).step if model.closer else None
    return Forward(
        model.init,
        _Extremes(model, jumps).step,
        approximate=model.approximate or jumps or assets > 1,
        uniforms=model.uniforms + assets * (6 if jumps else 2),
        closer=closer,
    )
