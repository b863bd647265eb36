"""Random words for one *tile*: a fixed number of samples, drawn together.

A tile's words depend on the seed and its index alone, so they are the same on any number of
devices. Different tiles are independent, which is what the standard errors rest on. A *seed* is
the two words of a Threefry key.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._runtime.arrays import real
from jaxbsde._runtime.fusion import apart
from jaxbsde._sampling import sobol

# Beyond this many coordinates, pairs of them are badly spread in a net of a tile's size.
SOBOL_ROWS = 64
_DESIGN = 2**32 - 1  # the one index that no tile may have
_PARITY = np.uint32(0x1BD11BDA)
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


@jax.jit
def _threefry(key: Sequence[Array], counter: Array) -> tuple[Array, Array]:
    """The 20 rounds of Threefry-2x32 (Salmon, Moraes, Dror and Shaw) on the words (0, `counter`).

    `jax.random` gives the same words, but as a loop on a CPU. With jaxlib 0.10 that is eight
    kernels for each call, where this is one.
    """
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    one, other = jnp.broadcast_to(keys[0], counter.shape), counter + keys[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            one += other
            other = ((other << bits) | (other >> (32 - bits))) ^ one
        one, other = one + keys[block % 3], other + (keys[(block + 1) % 3] + block)
    return one, other


def derived(seed: Array, number: Array | int) -> Array:
    """Another seed, independent of `seed` and of those for other numbers."""
    return jnp.stack(_threefry(tuple(seed), jnp.uint32(number)))


def pairs(seed: Array, counters: Array) -> Array:
    """Two independent words for each counter, as the first axis."""
    return jnp.stack(_threefry(tuple(seed), counters.astype(jnp.uint32)))


def stream(seed: Array, index: Array | int, count: int) -> Array:
    """So many independent words, for one reader. XLA would draw them anew for each."""
    key = _threefry(tuple(seed), jnp.uint32(index))
    return jnp.bitwise_xor(*_threefry(key, lax.iota(jnp.uint32, count)))


def independent(seed: Array, index: Array | int, rows: int, tile: int) -> Array:
    """The same, drawn once: (rows, tile). A row is the same however many rows follow it."""
    drawn = apart(lambda index: stream(seed, index, rows * tile), jnp.uint32(index), seed)
    return drawn.reshape(rows, tile)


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


def normal(words: Callable[[], Array], seed: Array) -> Array:
    """Standard normal variates, increasing in `words`. The `seed` serves `apart` alone."""
    return apart(lambda _: math.sqrt(2) * lax.erf_inv(2 * uniform(words()) - 1), None, seed)
