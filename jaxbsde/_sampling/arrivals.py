"""Jumps drawn one by one: a path's total first, then a step and a mark for each jump.

Given the total, the times are independent and uniform, so this is the Poisson law exactly. It
lets the total be stratified, and gives each jump a size of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._arrays import real

SLOTS = 64  # jumps that a path has room for, at the least
FIRST_JUMPS = 8  # these are stratified, and are all that most problems ever use


def likely_most(mean: Array | float) -> Array | float:
    """A count that a Poisson variate with this mean exceeds with probability below 1e-12."""
    return mean + 7.5 * mean**0.5 + 8


def slots_for(mean: float) -> int:
    """Room for a path's jumps, in powers of two so that a new intensity seldom recompiles."""
    return max(SLOTS, 2 ** math.ceil(math.log2(likely_most(mean))))


class Arrivals(NamedTuple):
    """The jumps of a tile. Row j of `times` and `marks` is used where `total` > j."""

    total: Array  # (samples,)
    times: Array  # (slots, samples), uniform
    marks: Array  # (slots, samples), uniform

    def _in_step(self, slot: Array, steps: int) -> Array:
        """Whether this jump falls in each step: (steps, samples)."""
        step = jnp.where(real(slot) < self.total, jnp.floor(self.times[slot] * steps), -1.0)
        return step[None] == real(jnp.arange(steps))[:, None]

    def counts(self, steps: int, means: Array) -> Array:
        """(steps, channels, samples). A mark picks each channel in proportion to `means`."""
        upper = jnp.cumsum(means)[:, None] / jnp.cumsum(means)[-1]
        lower = jnp.pad(upper[:-1], ((1, 0), (0, 0)))

        def add(slot: Array, counts: Array) -> Array:
            mark = self.marks[slot][None]
            channel = (lower <= mark) & (mark < upper)
            return counts + real(self._in_step(slot, steps)[:, None] & channel[None])

        most = jnp.minimum(self.total.max(), len(self.times)).astype(int)
        return lax.fori_loop(0, most, add, jnp.zeros((steps, len(means), len(self.total))))

    def sizes(self, steps: int, quantile: Callable[[Array], Array]) -> Array:
        """The sum of each step's jump sizes: (steps, samples). Differentiable in both modes."""

        @jax.checkpoint
        def add(sums: Array, slot: Array) -> tuple[Array, None]:
            size = jax.vmap(quantile)(self.marks[slot])
            return sums + jnp.where(self._in_step(slot, steps), size[None], 0.0), None

        def add_range(sums: Array, start: int, stop: int) -> Array:
            return lax.scan(add, sums, jnp.arange(start, stop))[0]

        sums = add_range(jnp.zeros((steps, len(self.total))), 0, FIRST_JUMPS)
        return lax.cond(
            self.total.max() > FIRST_JUMPS,
            lambda: add_range(sums, FIRST_JUMPS, len(self.times)),
            lambda: sums,
        )
