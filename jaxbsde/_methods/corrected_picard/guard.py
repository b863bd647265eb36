"""The driver, continued linearly outside a box, so that it is Lipschitz in the far tails.

Polynomials are wild on the rare paths where no sample constrained them, and a superlinear driver
would carry those to infinity. The box covers what Y, Z and U really reach, so it hides no kink. A
*box* holds the stacked upper edges, and the lower ones negated: shape (2, 1 + channels).
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._problem.equation import Equation
from jaxbsde._problem.functions import Time
from jaxbsde._problem.unknowns import Slopes, Unknowns
from jaxbsde._runtime.arrays import real

TYPICAL_WEIGHT = 0.1  # of the mean weight
_FAR = 1e30


def empty(equation: Equation) -> Array:
    """The box before anything is known. It holds no y, and every z and u."""
    return real(np.tile([-_FAR] + [_FAR] * equation.channels, (2, 1)))


def without_overshoot(edge: Array, y: Array) -> Array:
    """A Y that peaks at the horizon may have run past ξ, and a box that followed it would let the
    next pass run further still. `enclose` adds ξ itself."""
    return jnp.where(edge == y[-1], y[0], edge)


def extremes(values: Unknowns, cash: Array, weight: Array) -> Array:
    """The box of a tile at the ends of all steps. The axes are (time, [channel,] sample).

    Paths of little `weight` are left out: they were drawn from the far tails on purpose.
    """
    edges = []
    for sign in (1, -1):
        y, z, u = (sign * part for part in values)
        paid = (y - sign * cash)[:-1].max(axis=0, initial=-_FAR, where=cash[:-1] != 0)
        highest = jnp.maximum(without_overshoot(y.max(axis=0), y), paid)
        edges.append(Unknowns(highest, z.max(axis=0), u.max(axis=0)).stacked())
    typical = (weight >= TYPICAL_WEIGHT * weight.mean())[None, None]
    return jnp.where(typical, jnp.stack(edges), -jnp.inf).max(axis=-1)


def typical_box(boxes: Array) -> Array:
    """The median over tiles, which ignores the wild paths."""
    return jnp.sort(boxes, axis=0)[(len(boxes) - 1) // 2]


def within_domain(equation: Equation, outer: Array, inner: Array) -> Array:
    """An edge outside the driver's domain, such as y < 0 under a logarithm, retreats to `inner`."""

    def defined(point: Array) -> Array:
        at = equation.unstacked(point)
        return jnp.isfinite(equation.driver(real(0), equation.initial_state, at))

    # From the centre, move one coordinate at a time to each of its edges.
    edges, centre = outer * real([[1], [-1]]), (inner[0] - inner[1]) / 2
    probes = jnp.where(np.eye(len(centre), dtype=bool)[None], edges[..., None], centre[None, None])
    return jnp.where(jax.vmap(jax.vmap(defined))(probes), outer, inner)


def enclose(equation: Equation, boxes: Array, final: Array) -> Array:
    """One box from each tile's `extremes`, and each tile's largest final payment and its negative.

    Every final payment is a true value of Y, so those are all kept.
    """
    box, final = lax.stop_gradient((typical_box(boxes), final.max(axis=0)[:, None]))
    is_y = np.arange(box.shape[1])[None] == 0
    outer = jnp.where(is_y, jnp.maximum(box, final), box)
    return within_domain(equation, outer, jnp.where(is_y, final, box))


def clipped(equation: Equation, box: Array, at: Unknowns) -> Unknowns:
    """The nearest point of the box, for each sample."""

    def clip(value: Array, low: Array, high: Array) -> Array:
        # Unlike `jnp.clip`, this passes the whole derivative at an edge.
        low, high = low[..., None], high[..., None]
        return jnp.where(value < low, low, jnp.where(value > high, high, value))

    return jax.tree.map(clip, at, equation.unstacked(-box[1]), equation.unstacked(box[0]))


def guarded(equation: Equation, box: Array, t: Time, x: Any, at: Unknowns) -> tuple[Array, Slopes]:
    """f and its slopes for each sample."""
    linearised = jax.vmap(equation.linearised, (None, -1, -1), -1)
    if equation.is_linear:
        return linearised(t, x, at)
    edge = clipped(equation, box, at)
    value, slopes = linearised(t, x, edge)
    beyond = jax.tree.map(jnp.subtract, at, edge)
    return value + equation.linear_change(t, x, edge, slopes, beyond), slopes
