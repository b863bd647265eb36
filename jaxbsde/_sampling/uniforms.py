"""Random words for one *tile*: a fixed number of samples, drawn together.

A tile's words depend on the key and its index alone, so they are the same on any number of
devices. Different tiles are independent, which is what the standard errors rest on.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.stats import qmc

from jaxbsde._arrays import real

# Beyond this many coordinates, pairs of them are badly spread in a net of a tile's size.
SOBOL_ROWS = 64
_DESIGN = 2**32 - 1  # the one index that no tile may have

Words = Callable[[Array], Array]  # a tile's index -> uint32 (rows, tile)


def independent(key: Array, rows: int, tile: int) -> Words:
    """Independent words."""
    return lambda index: jax.random.bits(jax.random.fold_in(key, index), (rows, tile), jnp.uint32)


def stratified(key: Array, rows: int, tile: int, leading: int) -> Words:
    """One design, under a new random digital shift for each tile.

    The first `leading` rows of the design are a jittered Sobol net, and the rest are random. The
    shift makes every sample exactly uniform, and costs far less than new words would.
    """
    leading = min(leading, SOBOL_ROWS)
    points = qmc.Sobol(leading, scramble=False).random(tile).T * 2.0**32
    net = jnp.pad(points.astype(np.uint32), ((0, rows - leading), (0, 0)))
    in_net = np.arange(rows)[:, None] < leading
    design = independent(key, rows, tile)(jnp.uint32(_DESIGN))
    design = net | (design >> np.where(in_net, math.log2(tile), 0).astype(np.uint32))
    shifts = independent(key, rows, 1)
    return lambda index: design ^ shifts(index)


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
