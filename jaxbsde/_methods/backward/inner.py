"""The mean of a value over one step, without bias, from a few *inner* draws of that step.

Brownian draws come in antithetic pairs from a Sobol net, which is shifted anew for each path and
step. Each pair is stretched and weighted by Genz and Monahan's stochastic spherical-radial rule,
which is exact for a quadratic in one dimension, and for a round one in many. Jumps are stratified:
none, exactly one, or more, where the path's own step stands in.

A function of many Brownian motions often bends along its gradient alone, as a basket's price does.
Two more draws measure that bend, which then serves as a control variate.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._methods.backward.valuation import Valuation
from jaxbsde._runtime.arrays import nonzero, real, row_sum
from jaxbsde._sampling import uniforms
from jaxbsde._sampling.paths import Increments

_PAIRS_AT_ONCE = 8  # so that memory does not grow with `inner_samples`
_REACH = 3**0.5  # of the draws along Z: the nodes of Gauss and Hermite's rule of three

Values = Callable[[Increments], tuple[Array, Array]]  # the value to average, and that to probe


class Averages(NamedTuple):
    """Of a value over one step, for each sample."""

    level: Array  # without a jump
    jumps: Array  # (poissons, samples): what one jump adds
    probe: Array  # of a second value, the variance of its part that is odd in the Brownian noise

    def linear(self, counts: Array) -> Array:
        """The value after so many jumps, if each added the same."""
        return self.level + row_sum(counts * self.jumps)

    def mean(self, expected: Array, counts: Array, value: Array, tilt: Array | float) -> Array:
        """Over all numbers of jumps, of which so many are `expected` in each channel.

        The path's own step had these `counts`, led to this `value`, and has this weight.
        """
        if not len(counts):
            return self.level
        rest = jnp.where(row_sum(counts) > 1, tilt * (value - self.linear(counts)), 0.0)
        return self.linear(expected) + rest


class Inner:
    """`pairs` pairs of draws for each of `samples` columns.

    There are `copies` further columns for each of the first `repeated` samples. The draws of one
    sample's copies together make a larger net.
    """

    def __init__(
        self,
        valuation: Valuation,
        seed: Array,
        pairs: int,
        samples: int,
        repeated: int = 0,
        copies: int = 1,
    ) -> None:
        self._valuation, self._equation, self._seed = valuation, valuation.equation, seed
        # The rows are the radius, the mark of a jump, and the Brownian motions.
        self._jumps = min(self._equation.poissons, 1)
        rows = 1 + self._jumps + self._equation.brownians
        table = uniforms.Design.of(seed, rows, samples + pairs * copies, 0).table
        net, self._own = uniforms.in_net(table[:, samples:], rows), table[:, :samples]
        if repeated:
            cosets = net[:, ::pairs, None] ^ self._own[:, None, :repeated]
            self._own = jnp.concatenate([self._own, lax.collapse(cosets, 1, 3)], axis=1)
        self._nets = net[:, :pairs].T.reshape(-1, min(pairs, _PAIRS_AT_ONCE), rows, 1)

    def shifts(self, index: Array) -> Array:
        """For each step of tile `index`, the argument of `averages`."""
        return uniforms.independent(self._seed, index, self._equation.grid.steps, len(self._own))

    def _some(self, value: Values, along: Array | None, u: Array, words: Array) -> Averages:
        """From words of shape (pairs, rows, samples). `value` takes standard normals."""
        equation, pairs = self._equation, len(words)
        normals = uniforms.normal(words[:, 1 + self._jumps :])
        length = jax.vmap(row_sum)(normals**2)
        radius = length - 2 * jnp.log(uniforms.uniform(words[:, 0]))
        stretch = jnp.sqrt(radius / nonzero(length))
        marks = uniforms.uniform(words[:, self._jumps])
        # A channel is drawn in proportion to its intensity.
        shares = equation.rates / nonzero(equation.rates.sum())
        above = real(marks[:, None] >= jnp.cumsum(shares)[None, :-1, None]).sum(axis=1)
        channels = real(real(jnp.arange(equation.poissons))[None, :, None] == above[:, None])
        sizes = self._valuation.jump_sizes(marks.ravel())

        def one_draw(number: Array) -> tuple[Array, Array]:
            """The centre is 0. Both sides of the pairs follow, and then those with a jump."""
            side, pair = jnp.divmod(jnp.maximum(number, 0) + (pairs - 1), pairs)
            sign, jump = jnp.where(side == 0, 0.0, real(side % 2 * 2 - 1)), side > 2
            brownian = normals[pair] * (sign * jnp.where(jump, 1.0, stretch[pair]))[None]
            if along is not None:  # the draws −2 and −1
                brownian += jnp.where(number < 0, _REACH * real(2 * number + 3), 0.0) * along
            size = None if sizes is None else jnp.where(jump, sizes.reshape(pairs, -1)[pair], 0.0)
            return value(Increments(brownian, channels[pair] * real(jump), size, None))

        extra = 0 if along is None else 2
        draws = jnp.arange(-extra, 1 + 2 * pairs * (1 + self._jumps), dtype=jnp.int32)
        values, probes = lax.map(one_draw, draws)
        outer, values, probes = values[:extra], values[extra:], probes[extra:]
        centre, sides = values[0], values[1:].reshape(-1, 2, pairs, values.shape[1])
        changes = (sides[:, 0] + sides[:, 1]) / 2 - centre[None, None]
        weights = equation.brownians / (radius * pairs)
        bend = row_sum(weights * changes[0])
        if along is not None:
            seen = row_sum(weights * (stretch * jax.vmap(row_sum)(normals * along[None])) ** 2)
            bend += ((outer[0] + outer[1]) / 2 - centre) / _REACH**2 * (1 - seen)
        odd = (probes[1 : 1 + pairs] - probes[1 + pairs : 1 + 2 * pairs]) / 2
        if equation.poissons == 1:  # then `u` would cancel, and need not be computed
            u = jnp.zeros_like(u)
        jumps = jnp.sum(channels * ((changes[-1] - bend[None])[:, None] - u[None]), axis=0)
        jumps = u + jumps / (pairs * nonzero(shares)[:, None])
        return Averages(centre + bend, jumps, row_sum(weights * odd**2))

    def averages(
        self, value: Values, dt: Array, drift: Array, z: Array | None, u: Array, shift: Array
    ) -> Averages:
        """Of a function of one step's noise. A `drift` with no rows is none.

        `z` guesses its gradient, and `u` what a jump in each channel adds. They only lower the
        noise.
        """
        along = None
        if z is not None and len(z) > 1:
            along = z / nonzero(jnp.abs(z).max(axis=0))[None]  # so that no square underflows
            along *= lax.rsqrt(nonzero(row_sum(along**2)))[None]

        def of_normals(draw: Increments) -> tuple[Array, Array]:
            brownian = draw.brownian * jnp.sqrt(dt)
            return value(draw._replace(brownian=brownian + drift * dt if len(drift) else brownian))

        def add(total: Averages, net: Array) -> tuple[Averages, None]:
            some = self._some(of_normals, along, u, net ^ (self._own ^ shift[:, None])[None])
            return jax.tree.map(lambda a, b: a + b / len(self._nets), total, some), None

        zeros = jnp.zeros(self._own.shape[1])
        start = Averages(zeros, jnp.zeros((self._equation.poissons, len(zeros))), zeros)
        return lax.scan(add, start, self._nets)[0]
