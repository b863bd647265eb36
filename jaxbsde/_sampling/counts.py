"""Poisson counts: their draw, by inverting the distribution function, and their density."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._runtime.arrays import matmul, nonzero, real, row_sum
from jaxbsde._runtime.batching import batch_max

_ATOMS = 4096
_REACH = 7.0  # standard deviations tabulated on each side of the mean
_LOG_OF_NOTHING = -1e3  # its exponential is 0, and its product with 0 is not NaN
MAX_MEAN = 80_000  # the largest mean whose range fits the table


def _cumulative(terms: Array, reverse: bool = False) -> Array:
    """Along the rows of (channels, atoms), by two products: `cumsum` takes several kernels."""
    side = math.isqrt(_ATOMS)
    upto = np.tri(side) if reverse else np.tri(side).T
    within = matmul(terms.reshape(-1, side), real(upto)).reshape(-1, side, side)
    before = matmul(within[..., 0 if reverse else -1], real(upto - np.eye(side)))
    return (within + before[..., None]).reshape(terms.shape)


class PoissonTable:
    """The survival functions of Poisson laws with these `means`, of shape (channels,)."""

    def __init__(self, means: Array) -> None:
        means = jnp.where((means >= 0) & (means <= MAX_MEAN), means, 0.0)[:, None]
        self._lowest = jnp.floor(jnp.maximum(means - _REACH * jnp.sqrt(means), 0.0))
        # Ratios of neighbouring atoms stay accurate where exp(-mean) would underflow. The last
        # atom is left empty, which ends the search.
        places = np.arange(1, _ATOMS + 1)[None]
        ratios = jnp.where(places < _ATOMS, means / (self._lowest + real(places)), 0.0)
        above = jnp.exp(_cumulative(jnp.maximum(jnp.log(ratios), _LOG_OF_NOTHING)))
        tails = _cumulative(above, reverse=True)
        self._survival = tails / (1 + tails[:, :1])  # column j is P(count > lowest + j)

    def invert(self, level: Array, channels: slice = np.s_[:]) -> tuple[Array, Array]:
        """Counts, as floats, from uniform levels of shape (draws, channels, samples), and a bound
        on them that the largest of a single channel reaches.

        Low levels give jumps: floats are densest at 0, so a mean of 1e-6 is resolved.
        """
        least = level.min(axis=(0, 2))[:, None]

        def survival(atom: Array) -> Array:
            return lax.dynamic_slice_in_dim(self._survival, atom, 1, axis=1)[channels]

        def climb(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            atom, counts = carry
            return atom + 1, counts + real(level < survival(atom)[None])

        start = jnp.int32(0), jnp.broadcast_to(self._lowest[None, channels], level.shape)
        atoms, counts = lax.while_loop(lambda c: batch_max(least < survival(c[0])), climb, start)
        return counts, atoms + batch_max(self._lowest[channels]).astype(jnp.int32)


def _power(base: Array, count: Array) -> Array:
    """`base ** count` for a whole count and any base, with two right derivatives at base 0."""
    magnitude = jnp.exp(count * jnp.log(jnp.abs(nonzero(base))))
    negative = (base < 0) & (count != 2 * jnp.floor(count / 2))
    many = jnp.where(base == 0, 0.0, jnp.where(negative, -magnitude, magnitude))
    few = jnp.where(count == 0, 1.0, jnp.where(count == 1, base, base * base))
    return jnp.where(count > 2, many, few)


def count_density(means: Array, drawn: Array, counts: Array) -> Array:
    """For one step, the density of Poisson counts with these `means` against those `drawn`.

    The axes are (channel, sample). A mean may be negative, which makes the law a signed one.
    """
    ratios = _power(jnp.broadcast_to(means / nonzero(drawn), counts.shape), counts)
    return jnp.exp(-row_sum(jnp.broadcast_to(means - drawn, counts.shape))) * ratios.prod(axis=0)
