"""Orthonormal Hermite and Charlier polynomials, part of the way through a block.

At the fraction `tau` of a block, each is the conditional expectation of its value at the block's
end. That is Geiss and Labart's formula for the chaos between two dates, without a division by
`tau`. The counts have no derivative. The others are given in closed form, which compiles to far
less than differentiating the recurrences would.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxbsde._runtime.arrays import expand, nonzero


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


def _combined(slopes: tuple[Array, ...], moves: tuple) -> Array:
    """The sum of slope × move, over the arguments that do move."""
    terms = [s * m for s, m in zip(slopes, moves, strict=True) if not isinstance(m, SymbolicZero)]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(slopes[0])


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def hermite(x: Array, tau: Array, order: int) -> list[Array]:
    """`He_n/√n!` for n = 1 … order. `x` is the increment so far over √(block length)."""
    return _recurrence(lambda n: x, tau, order)


@partial(hermite.defjvp, symbolic_zeros=True)
def _(order: int, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    values = hermite(*primals, order)
    in_x = _lowered(values)
    in_tau = [jnp.zeros_like(values[0]), *(-(n**0.5) / 2 * p for n, p in enumerate(in_x[:-1], 2))]
    return values, [_combined(slopes, tangents) for slopes in zip(in_x, in_tau, strict=True)]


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


@partial(charlier.defjvp, symbolic_zeros=True)
def _(order: int, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    (count, mean, tau), (_, mean_move, tau_move) = primals, tangents
    values = charlier(count, mean, tau, order)
    if not isinstance(mean_move, SymbolicZero):
        mean_move = expand(jnp.where(mean == 0, 0.0, mean_move / nonzero(mean))[..., 0], count)
    root = jnp.where(mean == 0, 0.0, jnp.sqrt(nonzero(mean)))
    return values, [
        _combined((-(tau * root * lower + n / 2 * value), -root * lower), (mean_move, tau_move))
        for n, (lower, value) in enumerate(zip(_lowered(values), values, strict=True), 1)
    ]
