"""Probe what linearising the driver misses, by moving its arguments both ways."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._runtime.arrays import nonzero, real


def probe_signs(equation: Equation, rates: Array) -> Unknowns:
    """For each step, a move of z and u whose martingale has unit variance in unit time.

    The signs are fixed and unrelated from step to step, so that mixed derivatives are probed too.
    """
    shape = equation.grid.steps, equation.channels
    signs = np.random.RandomState(0).randint(2, size=shape) * 2 - 1  # a stream that NumPy keeps
    z, u = jnp.split(real(signs / max(equation.channels, 1) ** 0.5), [equation.brownians], axis=1)
    u *= jnp.where(rates == 0, 0.0, lax.rsqrt(nonzero(rates)))[None]
    return Unknowns(jnp.ones(shape[0]), z, u)


def second_difference(
    equation: Equation, t: Array, x: Any, at: Unknowns, value: Array, move: Unknowns
) -> Array:
    """`(f(at + move) + f(at − move))/2 − value`, for each sample."""
    driver = jax.vmap(equation.driver, (None, -1, -1))
    up, down = (driver(t, x, jax.tree.map(side, at, move)) for side in (jnp.add, jnp.subtract))
    return (up + down) / 2 - value
