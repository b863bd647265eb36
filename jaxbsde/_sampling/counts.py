"""Poisson counts, by inverting the distribution function."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._runtime.arrays import real
from jaxbsde._runtime.batching import batch_max

_ATOMS = 4096
_REACH = 7.0  # standard deviations tabulated on each side of the mean
MAX_MEAN = 80_000  # the largest mean whose range fits the table


class PoissonTable:
    """The survival functions of Poisson laws with these `means`, of shape (channels,)."""

    def __init__(self, means: Array) -> None:
        means = jnp.where((means >= 0) & (means <= MAX_MEAN), means, 0.0)[:, None]
        self.lowest = jnp.floor(jnp.maximum(means - _REACH * jnp.sqrt(means), 0.0))
        # Ratios of neighbouring atoms stay accurate where exp(-mean) would underflow.
        ratios = means / (self.lowest + real(jnp.arange(1, _ATOMS))[None])
        above = jnp.cumprod(ratios, axis=1)
        tails = lax.cumsum(above, axis=1, reverse=True)
        # survival[j] = P(count > lowest + j), of shape (channels, 1); the last row ends the search.
        self.survival = jnp.pad(tails / (1 + tails[:, :1]), ((0, 0), (0, 1))).T[:, :, None]

    def invert(self, level: Array) -> Array:
        """Counts, as floats, from uniform levels of shape (draws, channels, samples).

        Low levels give jumps: floats are densest at 0, so a mean of 1e-6 is resolved.
        """
        least = level.min(axis=(0, 2))[:, None]

        def climb(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            atom, counts = carry
            return atom + 1, counts + real(level < self.survival[atom][None])

        start = jnp.int32(0), jnp.broadcast_to(self.lowest[None], level.shape)
        return lax.while_loop(lambda c: batch_max(least < self.survival[c[0]]), climb, start)[1]
