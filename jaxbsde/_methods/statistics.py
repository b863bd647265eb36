"""Means and their standard errors.

The samples of a tile are stratified, so an error comes from the spread between tiles. Tiles are
pooled into a bounded number of *groups*, so that memory does not grow with the samples.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._runtime.arrays import matmul, nonzero, real, safe_sqrt
from jaxbsde._sampling.sobol import MOST_POINTS

_MOST_GROUPS = 256
_FEWEST_TILES = 32  # for a standard error that is itself reliable


def tile_for(samples: int, largest: int = MOST_POINTS) -> int:
    """The size of a stratified tile: a power of two, as a Sobol net needs."""
    return min(largest, 1 << max((samples // _FEWEST_TILES).bit_length() - 1, 2))


class Groups:
    """The groups of so many samples. Arrays of their means have the axes (group, quantity)."""

    def __init__(self, samples: int, tile: int) -> None:
        tiles = -(-samples // tile)
        self.count = min(tiles, _MOST_GROUPS)
        sizes = tile * (tiles // self.count + (np.arange(self.count) < tiles % self.count))
        sizes[(tiles - 1) % self.count] -= tiles * tile - samples
        self._sizes, self._shares = sizes.astype(float)[:, None], (sizes / samples)[:, None]

    def summand(self, index: Array, mask: Array, rows: Array) -> Array:
        """What tile `index` adds to the groups' means of `rows`: (quantity, sample)."""
        own = (index % self.count == jnp.arange(self.count, dtype=index.dtype))[:, None]
        return jnp.where(own, matmul(rows, mask)[None] / real(self._sizes), 0.0)

    def mean(self, means: Array) -> Array:
        """Over all the samples."""
        return matmul(real(self._shares[:, 0]), means)

    def _covariance(self, one: Array, other: Array) -> Array:
        """Of two means over all the samples."""
        one, other = (part - self.mean(part)[None] for part in (one, other))
        weights = self._shares[:, 0] ** 2 * self.count / max(self.count - 1, 1)
        return matmul(real(weights), one * other)

    def stderr(self, means: Array) -> Array:
        """That of `mean`."""
        return safe_sqrt(self._covariance(means, means))

    def best_share(self, one: Array, other: Array) -> Array:
        """How much of `other` the least noisy mixture of two estimates of the same takes."""
        one, change = lax.stop_gradient((one, other - one))
        share = -self._covariance(one, change) / nonzero(self._covariance(change, change))
        return jnp.where(jnp.isfinite(share), jnp.clip(share, 0, 1), 1.0)
