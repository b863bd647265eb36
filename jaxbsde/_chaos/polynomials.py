"""Orthonormal Hermite and Charlier polynomials, part of the way through a block.

At the fraction `tau` of a block, each is the conditional expectation of its value at the block's
end: Proposition `prop2` of Geiss and Labart, without a division by `tau`. That fraction and the
counts are constants. The other derivatives are given in closed form, which compiles to far less
than differentiating the recurrences would.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._arrays import expand, nonzero


def _recurrence(x: Callable[[int], Array], tau: Array, order: int) -> list[Array]:
    """`x(n)` is the standardised variable, less its centre at degree n."""
    values = [jnp.ones_like(x(0)), x(0)]
    for n in range(1, order):
        lead = x(n) * values[n] - math.sqrt(n) * tau * values[n - 1]
        values.append(lead * (n + 1) ** -0.5)
    return values[1 : order + 1]


def _lowered(values: list[Array]) -> list[Array]:
    """√n times the polynomial of degree n − 1, for n = 1 … order."""
    below = [jnp.ones_like(values[0]), *values[:-1]]
    return [math.sqrt(n) * value for n, value in enumerate(below, 1)]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def hermite(x: Array, tau: Array, order: int) -> list[Array]:
    """`He_n/√n!` for n = 1 … order. `x` is the increment so far over √(block length)."""
    return _recurrence(lambda n: x, tau, order)


@hermite.defjvp
def _(order: int, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    values = hermite(*primals, order)
    return values, [slope * tangents[0] for slope in _lowered(values)]


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def charlier(count: Array, mean: Array, tau: Array, order: int) -> list[Array]:
    """`C_n(count, mean·tau)/√(n!·meanⁿ)` for n = 1 … order; zeros where `mean` is 0.

    `mean` is the expected count of the whole block. It and `tau` have a last axis of size 1.
    """
    tau = jnp.where(mean == 0, 0.0, tau)
    root = jnp.sqrt(nonzero(mean))
    values = _recurrence(lambda n: (count - n - mean * tau) * (1 / root), tau, order)

    # The recurrence multiplies its rounding errors by n/√mean a degree, so rare jumps take the
    # binomial sum of falling factorials, which in turn would cancel for frequent ones.
    falling = [jnp.ones_like(values[0])]
    for n in range(order):
        falling.append(falling[n] * (count - n) * (1 / root))
    for n in range(3, order + 1):
        total = falling[0]
        for k in range(1, n + 1):
            total = total * (-tau * root) + float(math.comb(n, k)) * falling[k]
        values[n - 1] = jnp.where(mean < 2, total * math.factorial(n) ** -0.5, values[n - 1])
    return values


@charlier.defjvp
def _(order: int, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    count, mean, tau = primals
    values = charlier(count, mean, tau, order)
    relative = expand(jnp.where(mean == 0, 0.0, tangents[1] / nonzero(mean))[..., 0], count)
    shift = tau * jnp.sqrt(nonzero(mean))
    pairs = enumerate(zip(_lowered(values), values, strict=True), 1)
    return values, [-(shift * lower + n / 2 * value) * relative for n, (lower, value) in pairs]
