"""The driver, continued linearly outside a box, so that it is Lipschitz in the far tails.

Polynomials are wild on the rare paths where no sample constrained them, and a superlinear driver
would carry those to infinity. The box covers what Y, Z and U really reach, so it hides no kink.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._arrays import real, row_sum
from jaxbsde._equation import Equation

_MARGIN = 0.25  # of the range of z or u, added on each side
_TYPICAL = 0.1  # of the mean weight
_FAR = 1e30


class Point(NamedTuple):
    """The driver's unknown arguments, or its slopes in them. z and u are flat."""

    y: Array
    z: Array
    u: Array


def flat(point: Point) -> Array:
    """y, z and u as the rows of one array. Small arrays compile faster together."""
    return jnp.concatenate([point.y[None], point.z, point.u])


def unflat(equation: Equation, rows: Array) -> Point:
    """The inverse of `flat`."""
    return Point(rows[0], rows[1 : 1 + equation.brownians], rows[1 + equation.brownians :])


def empty(equation: Equation) -> Array:
    """A *box* holds the flat upper edges, and the lower ones negated: shape (2, 1 + channels).

    This is the box before anything is known. It holds no y, and every z and u.
    """
    return real(np.tile([-_FAR] + [_FAR] * equation.channels, (2, 1)))


def extremes(values: Point, weight: Array) -> Array:
    """The box of a tile over all times. The axes are (time, [channel,] sample).

    Paths of little `weight` are left out: they were drawn from the far tails on purpose.
    """
    high = Point(*(part.max(axis=0) for part in values))
    low = Point(*(part.min(axis=0) for part in values))
    # A Y that peaks at the horizon may have run past ξ, and a box that followed it would let the
    # next pass run further still. `enclose` adds ξ itself.
    first, last = values.y[0], values.y[-1]
    high, low = (edge._replace(y=jnp.where(edge.y == last, first, edge.y)) for edge in (high, low))
    typical = (weight >= _TYPICAL * weight.mean())[None, None]
    return jnp.where(typical, jnp.stack([flat(high), -flat(low)]), -jnp.inf).max(axis=-1)


def enclose(equation: Equation, boxes: Array, terminal: Array) -> Array:
    """One box from each tile's `extremes`, and each tile's largest ξ and −ξ.

    The median over tiles ignores the wild paths. Every value of ξ is a true value of Y, so those
    are all kept. An edge outside the driver's domain, such as y < 0 under a logarithm, retreats.
    """
    box, terminal = jnp.sort(boxes, axis=0)[(len(boxes) - 1) // 2], terminal.max(axis=0)[:, None]
    is_y = np.arange(box.shape[1])[None] == 0
    inner = jnp.where(is_y, terminal, box)
    outer = jnp.where(is_y, jnp.maximum(box, terminal), box + _MARGIN * (box[:1] + box[1:]))

    def defined(point: Array) -> Array:
        return jnp.isfinite(
            equation.driver(real(0), equation.initial_state, *unflat(equation, point))
        )

    # From the centre, move one coordinate at a time to each of its edges.
    edges, centre = outer * real([[1], [-1]]), (inner[0] - inner[1]) / 2
    probes = jnp.where(np.eye(len(centre), dtype=bool)[None], edges[..., None], centre[None, None])
    return jnp.where(jax.vmap(jax.vmap(defined))(lax.stop_gradient(probes)), outer, inner)


def guarded(equation: Equation, box: Array, t: Array, x: Any, point: Point) -> tuple[Array, Point]:
    """f and its slopes for each sample."""

    def clip(value: Array, low: Array, high: Array) -> Array:
        # Unlike `jnp.clip`, this passes the whole derivative at an edge.
        low, high = low[..., None], high[..., None]
        return jnp.where(value < low, low, jnp.where(value > high, high, value))

    def one(x: Any, edge: Point) -> tuple[Array, Point]:
        value, slopes = jax.value_and_grad(lambda at: equation.driver(t, x, *at))(edge)
        # A norm's slope at 0 is NaN to autodiff, and 0 is a valid one.
        slopes = jax.tree.map(lambda slope: jnp.where(jnp.isfinite(slope), slope, 0.0), slopes)
        # Jumps that never happen have no U to be sensitive to.
        return value, slopes._replace(u=jnp.where(equation.rates == 0, 0.0, slopes.u))

    if equation.only_discounts:
        return jax.vmap(one, -1, -1)(x, point)
    edge = jax.tree.map(clip, point, unflat(equation, -box[1]), unflat(equation, box[0]))
    value, slopes = jax.vmap(one, -1, -1)(x, edge)
    y, z, u = (s * (p - e) for s, p, e in zip(slopes, point, edge, strict=True))
    return value + y + (row_sum(z) + row_sum(u) if equation.reads_integrands else 0.0), slopes
