"""Jumps drawn one by one: a path's total first, then a step and a mark for each jump.

Given the total, the times are independent and uniform, so this is the Poisson law exactly. It
lets the total be stratified, and gives each jump a size of its own. A *slot* is the place of one
jump in a path's list. Only the slots that a tile uses are worked on.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._problem.grid import Grid
from jaxbsde._runtime.arrays import real
from jaxbsde._sampling.uniforms import uniform

SLOTS = 64  # without jump sizes, paths that may need more are drawn step by step
DEFAULT_MAX_JUMPS = 256
_GROUP = 8  # sizes are computed for this many slots at a time


def likely_most(mean: Array | float) -> Array | float:
    """A count that a Poisson variate with this mean exceeds with probability below 1e-12."""
    return mean + 7.5 * mean**0.5 + 8


def slots_for(mean: float) -> int:
    """Room for a path's jumps, in powers of two so that a new intensity seldom recompiles."""
    return max(DEFAULT_MAX_JUMPS, 2 ** math.ceil(math.log2(likely_most(mean))))


class Arrivals(NamedTuple):
    """The jumps of a tile. Slot j is used where `total` > j."""

    grid: Grid
    total: Array  # (samples,)
    most: Array  # the slots that any sample uses
    table: Array  # (slots, 2, samples): the design's words for the marks and the times
    shift: Array  # (slots, 2, 1)

    def _slot(self, slot: Array) -> tuple[Array, Array]:
        """The mark and the step of each sample's jump in this slot."""
        mark, time = uniform(self.table[slot] ^ self.shift[slot])
        if self.grid.is_even:
            return mark, jnp.minimum(jnp.floor(time * self.grid.steps), self.grid.steps - 1)
        edges = lax.stop_gradient(self.grid.times[1:-1] / self.grid.horizon)
        return mark, real(jnp.searchsorted(edges, time, method="scan_unrolled"))

    def _add(self, sums: Array, row: Array, slot: Array, amount: Array | float) -> Array:
        """Add to each sample's `row` of `sums`, where the sample has this jump."""
        amount = jnp.where(real(slot) < jnp.minimum(self.total, len(self.table)), amount, 0.0)
        cells = row.astype(int) * len(amount) + jnp.arange(len(amount))
        return sums.at[cells].add(amount, unique_indices=True, mode="promise_in_bounds")

    def counts(self, rates: Array) -> Array:
        """(steps, channels, samples). A mark picks each channel in proportion to `rates`."""
        edges = jnp.cumsum(rates)[:-1, None] / jnp.cumsum(rates)[-1]

        def add(slot: Array, counts: Array) -> Array:
            mark, step = self._slot(slot)
            channel = real(mark[None] >= edges).sum(axis=0)
            return self._add(counts, step * len(rates) + channel, slot, 1.0)

        shape = self.grid.steps, len(rates), len(self.total)
        none = jnp.zeros(math.prod(shape))
        return lax.fori_loop(jnp.int32(0), self.most, add, none).reshape(shape)

    def sizes(self, quantile: Callable[[Array], Array]) -> Array:
        """The sum of each step's jump sizes: (steps, samples). Differentiable in both modes."""

        def add_group(sums: Array, first: Array | int) -> Array:
            slots = first + jnp.arange(_GROUP)
            marks, steps = jax.vmap(self._slot)(slots)
            sizes = jax.vmap(quantile)(marks.ravel()).reshape(marks.shape)
            jumps = steps, slots, sizes
            return lax.scan(lambda sums, jump: (self._add(sums, *jump), None), sums, jumps)[0]

        @jax.checkpoint
        def if_used(sums: Array, first: Array) -> tuple[Array, None]:
            return lax.cond(self.most > first, add_group, lambda sums, _: sums, sums, first), None

        # Reverse mode needs loops of a fixed length, so the later groups are skipped by branches.
        sums = add_group(jnp.zeros(self.grid.steps * len(self.total)), 0)
        later = np.arange(_GROUP, len(self.table), _GROUP)
        sums = lax.cond(self.most > _GROUP, lambda: lax.scan(if_used, sums, later)[0], lambda: sums)
        return sums.reshape(self.grid.steps, -1)
