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
_USUAL_JUMPS = 12  # the sizes of later ones are computed only in tiles that have them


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

    def _add(self, sums: Array, row: Array, slot: Array, amount: Array | float) -> Array:
        """Add to each sample's `row` of `sums`, where the sample has this jump."""
        amount = jnp.where(real(slot) < self.total, amount, 0.0)
        cells = row.astype(int) * len(amount) + jnp.arange(len(amount))
        return sums.at[cells].add(amount, unique_indices=True, mode="promise_in_bounds")

    def _step(self, slot: Array, steps: int) -> Array:
        return jnp.minimum(jnp.floor(self.times[slot] * steps), steps - 1)

    def counts(self, steps: int, means: Array) -> Array:
        """(steps, channels, samples). A mark picks each channel in proportion to `means`."""
        edges = jnp.cumsum(means)[:-1, None] / jnp.cumsum(means)[-1]

        def add(slot: Array, counts: Array) -> Array:
            channel = real(self.marks[slot][None] >= edges).sum(axis=0)
            return self._add(counts, self._step(slot, steps) * len(means) + channel, slot, 1.0)

        most = jnp.minimum(self.total.max(), len(self.times)).astype(int)
        shape = steps, len(means), len(self.total)
        return lax.fori_loop(0, most, add, jnp.zeros(math.prod(shape))).reshape(shape)

    def sizes(self, steps: int, quantile: Callable[[Array], Array]) -> Array:
        """The sum of each step's jump sizes: (steps, samples). Differentiable in both modes."""

        @jax.checkpoint
        def add(sums: Array, slot: Array) -> tuple[Array, None]:
            size = jax.vmap(quantile)(self.marks[slot])
            return self._add(sums, self._step(slot, steps), slot, size), None

        def add_range(sums: Array, start: int, stop: int) -> Array:
            return lax.scan(add, sums, jnp.arange(start, stop))[0]

        sums = add_range(jnp.zeros(steps * len(self.total)), 0, _USUAL_JUMPS)
        return lax.cond(
            self.total.max() > _USUAL_JUMPS,
            lambda: add_range(sums, _USUAL_JUMPS, len(self.times)),
            lambda: sums,
        ).reshape(steps, -1)
