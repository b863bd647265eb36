"""Random words for one *tile*: a fixed number of samples, drawn together.

A tile's words depend on the seed and its index alone, so they are the same on any number of
devices. Different tiles are independent, which is what the standard errors rest on. A *seed* is
the two words of a Threefry key.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._runtime.arrays import real
from jaxbsde._sampling import sobol

# Beyond this many coordinates, pairs of them are badly spread in a net of a tile's size.
SOBOL_ROWS = 64
_DESIGN = 2**32 - 1  # the one index that no tile may have


def derived(seed: Array, number: Array | int) -> Array:
    """Another seed, independent of `seed` and of those for other numbers."""
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return jax.random.key_data(jax.random.fold_in(key, number))


def independent(seed: Array, index: Array | int, rows: int, tile: int) -> Array:
    """Independent words: (rows, tile). A row is the same however many rows follow it."""
    key = jax.random.wrap_key_data(derived(seed, index), impl="threefry2x32")
    with jax.threefry_partitionable(True):
        return jax.random.bits(key, (rows, tile), jnp.uint32)


def in_net(words: Array, leading: int) -> Array:
    """Independent `words`, with their first rows turned into a jittered Sobol net."""
    (rows, points), leading = words.shape, min(leading, SOBOL_ROWS, len(words))
    if not leading:
        return words
    net = jnp.pad(sobol.net(leading, points), ((0, rows - leading), (0, 0)))
    bits = np.where(np.arange(rows)[:, None] < leading, math.log2(points), 0)
    return net | (words >> bits.astype(np.uint32))


class Design(NamedTuple):
    """One table of words, which each tile takes under a random digital shift of its own.

    The shift makes every sample exactly uniform, and costs far less than new words would.
    """

    seed: Array
    table: Array  # (rows, tile)

    @staticmethod
    def of(seed: Array, rows: int, tile: int, leading: int) -> Design:
        """The first `leading` rows are a net, and the rest are random."""
        return Design(seed, in_net(independent(seed, jnp.uint32(_DESIGN), rows, tile), leading))

    def shift(self, index: Array) -> Array:
        """(rows, 1), to combine with the table by exclusive or."""
        return independent(self.seed, index, len(self.table), 1)


def uniform(words: Array) -> Array:
    """Midpoints of as many equal cells of (0, 1) as the precision resolves, so never 0 or 1."""
    bits = min(32, jnp.finfo(jnp.result_type(float)).nmant)
    return (real(words >> (32 - bits)) + 0.5) * 2.0**-bits


def level(words: Array) -> Array:
    """Uniform on (0, 1], with the words' full resolution near 0."""
    return (real(words) + 0.5) * 2.0**-32


def normal(words: Array) -> Array:
    """Standard normal variates, increasing in `words`."""
    return math.sqrt(2) * lax.erf_inv(2 * uniform(words) - 1)
