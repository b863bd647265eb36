"""Jumps whose intensity λ varies, by a change of time.

A path has a Poisson process of the rate 1, whose gaps are exponential. It jumps whenever `∫ Σ λ dt`
uses up a gap, and the jump's mark picks the channel and the size. λ stays fixed over each step, so
a step's counts are Poisson given its start. The first gaps are stratified, as a default needs.

The forward process is run here to give λ. A method may then add a drift, which changes λ. So the
means that were drawn at are kept, and likelihood weights carry the difference, and all derivatives.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import Step
from jaxbsde._runtime.arrays import finite, for_all, real
from jaxbsde._runtime.batching import batch_max
from jaxbsde._sampling import uniforms
from jaxbsde._sampling.increments import Increments, JumpLaw, advance, kept_inside


class _Next(NamedTuple):
    """Each sample's next jump."""

    slot: Array  # how many came before it
    mark: Array
    wait: Array  # what is left of its gap


class Clock(NamedTuple):
    """The random numbers of one tile's jumps."""

    words: Array  # (slots, 2, samples), for the marks and the gaps
    seed: Array  # for the jumps beyond those slots
    most: int  # A path stops jumping once it has had more.

    def _jump(self, slot: Array) -> _Next:
        slots, _, samples = self.words.shape
        places = jnp.minimum(slot, slots - 1)[None, None]
        listed = jnp.take_along_axis(self.words, places, axis=0, mode="promise_in_bounds")[0]
        later = uniforms.pairs(self.seed, slot * samples + jnp.arange(samples, dtype=slot.dtype))
        mark, gap = uniforms.uniform(jnp.where((slot < slots)[None], listed, later))
        return _Next(slot, mark, -jnp.log(gap))

    def _in_step(
        self, equation: Equation, means: Array, coming: _Next, noise: Increments
    ) -> tuple[_Next, Increments]:
        """`noise`, with the jumps of a step that has these `means`."""
        edges = jnp.cumsum(means, axis=0)
        channels = real(jnp.arange(len(means)))[:, None]

        def is_due(coming: _Next) -> Array:
            return (coming.wait < 0) & (coming.slot <= self.most)

        def one_more(carry: tuple[_Next, Array, Any]) -> tuple[_Next, Array, Any]:
            coming, counts, sizes = carry
            due = is_due(coming)
            channel = real((coming.mark * edges[-1])[None] >= edges[:-1]).sum(axis=0)
            counts += real(due[None] & (channels == channel[None]))
            if sizes is not None:
                sizes += jnp.where(due, equation.jump_sizes(coming.mark), 0.0)
            then = self._jump(coming.slot + due.astype(coming.slot.dtype))
            return then._replace(wait=coming.wait + jnp.where(due, then.wait, 0.0)), counts, sizes

        start = coming._replace(wait=coming.wait - edges[-1]), noise.counts, noise.sizes
        coming, counts, sizes = lax.while_loop(lambda c: batch_max(is_due(c[0])), one_more, start)
        return coming, noise._replace(counts=counts, sizes=sizes)

    def with_jumps(self, equation: Equation, quiet: Increments, floor: Array) -> Increments:
        """The `quiet` increments with jumps, drawn at an intensity of at least `floor`."""

        def one_step(carry: tuple[Any, _Next], inputs: tuple[Step, Increments]) -> tuple[Any, Any]:
            (x, coming), (step, noise) = carry, inputs
            rates = jnp.broadcast_to(equation.rates_tile(step, x), noise.counts.shape)
            means = jnp.maximum(finite(rates), floor) * step.dt
            coming, noise = self._in_step(equation, means, coming, noise)
            if equation.rates_read_state:
                x = advance(equation, step, x, kept_inside(equation, step, x, noise))[1]
            return (x, coming), (noise.counts, noise.sizes, JumpLaw(drawn=means, rates=rates))

        samples = self.words.shape[-1]
        start = for_all(equation.initial_state, samples), self._jump(jnp.zeros(samples, jnp.int32))
        steps = equation.grid.each, lax.stop_gradient(quiet.by_step())
        counts, sizes, law = lax.scan(one_step, start, steps)[1]
        return quiet._replace(counts=counts, sizes=sizes, law=law)
