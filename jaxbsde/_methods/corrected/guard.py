"""The driver, continued linearly outside a box, so that it is Lipschitz in the far tails.

Polynomials are wild on the rare paths where no sample constrained them, and a superlinear driver
would carry those to infinity. The box covers what Y, Z and U really reach, so it hides no kink.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._equation import Equation

_MARGIN = 0.25  # of the range of z or u, added on each side


class Point(NamedTuple):
    """The driver's unknown arguments, or its slopes in them. z and u are flat."""

    y: Array
    z: Array
    u: Array


class Box(NamedTuple):
    low: Point
    high: Point


def unbounded(equation: Equation) -> Box:
    """The box that guards nothing."""
    high = Point(*(jnp.full(s, jnp.inf) for s in ((), equation.brownians, equation.poissons)))
    return Box(jax.tree.map(jnp.negative, high), high)


def extremes(values: Point) -> Box:
    """The range of a tile over all times. The axes are (time, [channel,] sample)."""
    return Box(
        Point(*(part.min(axis=(0, -1)) for part in values)),
        Point(*(part.max(axis=(0, -1)) for part in values)),
    )


def enclose(tiles: Box, lowest: Array, highest: Array) -> Box:
    """A box from each tile's `extremes`, and the range of ξ.

    The median over tiles ignores the wild paths. Every value of ξ is a true value of Y, so those
    are all kept. y gets no margin, which might cross the edge of the driver's domain.
    """
    low, high = jax.tree.map(lambda part: jnp.median(part, axis=0), tiles)
    z, u = _MARGIN * (high.z - low.z), _MARGIN * (high.u - low.u)
    return Box(
        Point(jnp.minimum(low.y, lowest), low.z - z, low.u - u),
        Point(jnp.maximum(high.y, highest), high.z + z, high.u + u),
    )


def guarded(equation: Equation, box: Box, t: Array, x: Any, point: Point) -> tuple[Array, Point]:
    """f and its slopes for each sample."""

    def clip(value: Array, low: Array, high: Array) -> Array:
        # Unlike `jnp.clip`, this passes the whole derivative at an edge.
        return jnp.where(value < low, low, jnp.where(value > high, high, value))

    def one(x: Any, point: Point) -> tuple[Array, Point]:
        edge = jax.tree.map(clip, point, *box)
        value, slopes = jax.value_and_grad(lambda at: equation.driver(t, x, *at))(edge)
        # A norm's slope at 0 is NaN to autodiff, and 0 is a valid one.
        slopes = jax.tree.map(lambda slope: jnp.where(jnp.isfinite(slope), slope, 0.0), slopes)
        # Jumps that never happen have no U to be sensitive to.
        slopes = slopes._replace(u=jnp.where(equation.rates == 0, 0.0, slopes.u))
        beyond = (jnp.sum(s * (p - e)) for s, p, e in zip(slopes, point, edge, strict=True))
        return sum(beyond, value), slopes

    return jax.vmap(one, -1, -1)(x, point)
