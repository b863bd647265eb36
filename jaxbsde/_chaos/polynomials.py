"""Orthonormal Hermite and Charlier polynomials, part of the way through a block.

At the fraction `tau` of a block, each is the conditional expectation of its value at the block's
end: Proposition `prop2` of Geiss and Labart, without a division by `tau`.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from jaxbsde._arrays import nonzero


def _recurrence(x: Array, skew: Array | float, tau: Array, order: int) -> list[Array]:
    values = [jnp.ones_like(x), x]
    for n in range(1, order):
        lead = (x - n * skew) * values[n] - math.sqrt(n) * tau * values[n - 1]
        values.append(lead * (n + 1) ** -0.5)
    return values[1 : order + 1]


def hermite(x: Array, tau: Array, order: int) -> list[Array]:
    """`He_n/√n!` for n = 1 … order. `x` is the increment so far over √(block length)."""
    return _recurrence(x, 0.0, tau, order)


def charlier(count: Array, mean: Array, tau: Array, order: int) -> list[Array]:
    """`C_n(count, mean·tau)/√(n!·meanⁿ)` for n = 1 … order; zeros where `mean` is 0.

    `mean` is the expected count of the whole block.
    """
    tau = jnp.where(mean == 0, 0.0, tau)
    root = jnp.sqrt(nonzero(mean))
    values = _recurrence((count - mean * tau) * (1 / root), 1 / root, tau, order)

    # The recurrence multiplies its rounding errors by n/√mean a degree, so rare jumps take the
    # binomial sum of falling factorials, which in turn would cancel for frequent ones.
    rare = mean < 2
    count, root = jnp.where(rare, count, 0.0), jnp.where(rare, root, 1.0)
    falling = [jnp.ones_like(values[0])]
    for n in range(order):
        falling.append(falling[n] * (count - n) * (1 / root))
    for n in range(3, order + 1):
        total = falling[0]
        for k in range(1, n + 1):
            total = total * (-tau * root) + float(math.comb(n, k)) * falling[k]
        values[n - 1] = jnp.where(rare, total * math.factorial(n) ** -0.5, values[n - 1])
    return values
