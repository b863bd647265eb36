"""Where a barrier ends the paths that users see.

Between two rows it is met with the probability of `_sampling.crossing`. The draws that decide it
are made from the bits of the path itself, so `stops` and `exposure` need no key, and agree.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._problem.decision import Course
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.statement import Path
from jaxbsde._runtime.arrays import at, nonzero, prepend
from jaxbsde._sampling import uniforms
from jaxbsde._sampling.crossing import crossings
from jaxbsde._sampling.increments import Increments


class KnockOuts(NamedTuple):
    """The axes are (row, sample)."""

    flags: Array  # whether a barrier is met on the way to this row
    payments: Array  # the mean of what that pays

    def ending(self, course: Course) -> Course:
        """A `course` whose steps end at these rows, with no path alive after its first flag."""
        has_ended = prepend(jnp.asarray(False), jnp.cumsum(self.flags, axis=0) > 0)
        return course._replace(alive=course.alive & ~has_ended)


def _draws(noise: Increments, count: int) -> Array:
    """(steps, count, samples): independent uniforms, which depend on a path's noise alone."""
    moves = jnp.concatenate([noise.brownian, noise.counts], axis=1)
    bits = lax.bitcast_convert_type(moves.astype(jnp.float32), jnp.uint32)
    seeds = bits.sum(axis=1, dtype=jnp.uint32)
    seeds = jnp.stack([seeds[0], seeds.sum(axis=0, dtype=jnp.uint32)])
    words = jax.vmap(partial(uniforms.stream, index=0, count=len(moves) * count), -1, -1)(seeds)
    return uniforms.uniform(words).reshape(len(moves), count, -1)


def knock_outs(equation: Equation, path: Path) -> KnockOuts:
    """Of a tile on this equation's grid."""
    assert equation.domain is not None
    steps, samples = equation.grid.steps, path.counts.shape[-1]
    brownian, counts, sizes = (
        jnp.diff(x, axis=0) for x in (path.brownian, path.counts, path.jumps)
    )
    counts = counts if equation.poissons else counts[:0]
    noise = Increments(
        brownian.reshape(steps, equation.brownians, samples),
        counts.reshape(steps, equation.poissons, samples),
        sizes if equation.problem.jump_size else None,
    )
    draws = _draws(noise, 1 + equation.uniforms)
    if path.uniforms is not None:
        draws = draws.at[:, 1 : 1 + path.uniforms.shape[1]].set(path.uniforms[1:])
    noise = noise._replace(uniforms=draws[:, 1:] if equation.uniforms else None)
    met = crossings(equation, at(path.state, np.s_[:-1]), noise)
    assert met.survival is not None
    payments = met.mean(jnp.zeros_like(met.survival)) / nonzero(1 - met.survival)
    # The rows themselves count too, since a coupled step cannot be taken again without the fit.
    is_outside = jax.vmap(equation.domain.is_outside)(path.times, path.state)
    flags = is_outside | prepend(jnp.asarray(False), draws[:, 0] > met.survival)
    start = equation.domain.rebate(path.times[0], at(path.state, 0))
    return KnockOuts(flags=flags, payments=prepend(start, payments))
