"""The mean of the next fitted value over one step, without bias, from a few *inner* draws.

Brownian draws come in antithetic pairs from a Sobol net, which is shifted anew for each path and
step. Each pair is stretched and weighted by Genz and Monahan's stochastic spherical-radial rule,
which is exact for a quadratic in one dimension, and for a round one in many. Jumps are stratified:
none, exactly one, or more, where the path's own step stands in.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._features.inputs import Place
from jaxbsde._features.layer import Layer
from jaxbsde._methods.backward.valuation import Fit, Valuation
from jaxbsde._problem.equation import Unknowns
from jaxbsde._problem.grid import Step
from jaxbsde._runtime.arrays import matmul, nonzero, real, row_sum
from jaxbsde._sampling import uniforms
from jaxbsde._sampling.paths import Increments

_COLUMNS = 2048  # pairs × samples that are evaluated at once, so that they stay in a CPU's cache


class Departures(NamedTuple):
    """A tile at the start of each step, and what its own step did. Time is the first axis."""

    place: Place
    start: Unknowns
    drift: Array
    means: Array  # the expected jumps in each channel, under the tilted law
    many: Array  # the step's share of the mean if it had two jumps or more, less its linear part


class Inner:
    """Takes `pairs` pairs of draws for each of a tile's first `samples`."""

    def __init__(self, valuation: Valuation, fit: Fit, seed: Array, pairs: int, samples: int):
        self.valuation, self.equation, self.fit = valuation, valuation.equation, fit
        self.pairs, self.samples = pairs, samples
        self._at_once = min(pairs, max(_COLUMNS // samples, 2))
        # The rows are the radius, the mark of a jump, and the Brownian motions.
        self._jumps = min(self.equation.poissons, 1)
        rows = 1 + self._jumps + self.equation.brownians
        design = uniforms.Design.of(seed, rows, pairs + samples, 0)
        self._seed, self._own = seed, design.table[:, pairs:]
        self._net = uniforms.in_net(design.table[:, :pairs], rows)

    def _draws(self, words: Array, step: Step, at: Departures) -> tuple[Increments, Array, Array]:
        """The centre, the pairs, and the pairs with a jump, along the sample axis. Also the radial
        weights, and each jump's channel."""
        equation, count = self.equation, words.shape[1]
        normals = uniforms.normal(words[1 + self._jumps :])
        length = jnp.sum(normals**2, axis=0)
        radius = length - 2 * jnp.log(uniforms.uniform(words[0]))
        stretched = normals * jnp.sqrt(radius / nonzero(length))[None]
        moves = [jnp.zeros_like(normals[:, :1]), stretched, -stretched]
        counts, sizes = jnp.zeros((equation.poissons, 1 + 2 * count, self.samples)), None
        channel = jnp.zeros((0, count, self.samples))
        if self._jumps:
            marks, moves = uniforms.uniform(words[1]), [*moves, normals, -normals]
            edges = (jnp.cumsum(equation.rates) / nonzero(equation.rates.sum()))[:-1, None, None]
            chosen = real(marks[None] >= edges).sum(axis=0)[None]
            channel = real(real(jnp.arange(equation.poissons))[:, None, None] == chosen)
            counts = jnp.concatenate([counts, channel, channel], axis=1)
            if (size := self.valuation.jump_sizes(marks.ravel())) is not None:
                sizes = jnp.concatenate([jnp.zeros((1 + 2 * count) * self.samples), size, size])
        brownian = at.drift[:, None] * step.dt + jnp.sqrt(step.dt) * jnp.concatenate(moves, axis=1)
        flat = (lax.collapse(part, 1, 3) for part in (brownian, counts))
        return Increments(*flat, sizes, None), equation.brownians / radius, channel

    def _some(self, words: Array, step: Step, layer: Layer, at: Departures) -> Array:
        """The strata of no jump and of one, less the linear part, from these pairs."""
        valuation, rates, count = self.valuation, self.equation.rates, words.shape[1]
        increments, weights, channel = self._draws(words, step, at)
        copies = increments.brownian.shape[-1] // self.samples
        origin = jax.tree.map(lambda x: jnp.tile(x, (1,) * (x.ndim - 1) + (copies,)), at.place)
        place = valuation.moved(step, origin, increments)[1]
        values = valuation.going_on(layer, self.fit.limits, step, place)
        values = valuation.with_events(step, place, values).reshape(copies, -1) - at.start.y[None]
        centre, pairs = values[0], values[1:].reshape(-1, 2, count, self.samples).mean(axis=1)
        total = centre + jnp.mean(weights * (pairs[0] - centre[None]), axis=0)
        if self._jumps:
            # A channel is drawn in proportion to its intensity, and counts by its tilted mean.
            ratios = channel * (at.means * (rates.sum() / nonzero(rates))[:, None])[:, None]
            total += jnp.sum(ratios * (pairs[1][None] - at.start.u[:, None]), axis=0).mean(axis=0)
        return total * jnp.exp(-row_sum(at.means))

    def means(self, departures: Departures, index: Array) -> Array:
        """For tile `index`: (steps, samples)."""
        grid, rounds = self.equation.grid, self.pairs // self._at_once
        nets = self._net.reshape(len(self._net), rounds, -1).swapaxes(0, 1)

        def one_step(inputs: tuple[Step, Layer, Departures, Array]) -> Array:
            step, layer, at, shift = inputs
            own = (self._own ^ shift[:, None])[:, None]
            parts = lax.map(lambda net: self._some(net[:, :, None] ^ own, step, layer, at), nets)
            linear = at.start.y + row_sum(at.means * at.start.u)
            return linear + at.many + matmul(jnp.full(rounds, 1 / rounds), parts)

        shifts = uniforms.independent(self._seed, index, grid.steps, len(self._net))
        departures = jax.tree.map(lambda part: part[..., : self.samples], departures)
        return lax.map(one_step, (grid.each, self.fit.layers, departures, shifts))
