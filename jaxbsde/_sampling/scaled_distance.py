"""How far a state is from a barrier, in deviations of one step's Brownian noise.

Take the direction of ΔB in which a distance d moves fastest, and let s be its slope there. The
square of s is taken to be a quadratic in d, which three derivatives give:

    s(d)² = σ² + 2·c·d + q·d²,    c = d″ at the barrier,    q = d‴/d′.

A state is then as far away as Lamperti's transform says:

    n(d) = ∫₀ᵈ dx/s(x) = m·artanh(r)/r,    m = 2·d/(σ + s(d)),    r² = q·m²/4.

That is exact where d is a quadratic or an exponential in ΔB. So `spot − level` and
`log(spot/level)` give the same answer, and so do `1 − |x|` and `1 − |x|²`. Without q, the slope of
an exponential would be too low at the barrier from either side, and too many paths would survive.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._runtime.arrays import at, finite, for_all, nonzero, row_sum, safe_sqrt
from jaxbsde._runtime.derivatives import value_and_rows
from jaxbsde._runtime.fusion import apart

_LEAST_SLOPE = 1e-10  # It stands for that of a distance which no Brownian motion moves.
# Far from the barrier that quadratic may fall below 0, so the slope keeps this share.
_LEAST_SHARE = 0.25

OfNormals = Callable[[Array], Array]


def _gradients(function: OfNormals, origin: Array, rows: int) -> Array:
    """(rows, brownians, samples), in the mode that takes fewer passes."""
    if rows < len(origin):
        return value_and_rows(function, origin)[1]
    units = for_all(jnp.eye(len(origin)), origin.shape[1])
    return jax.vmap(lambda unit: jax.jvp(function, (origin,), (unit,))[1], out_axes=1)(units)


def _higher_derivatives(function: OfNormals, origin: Array, directions: Array) -> tuple[Array, ...]:
    """The second and the third derivative of each row of `function` along its own direction."""

    def along(direction: Array) -> tuple[Array, Array]:
        def derivative(of: OfNormals) -> OfNormals:
            return lambda point: jax.jvp(of, (point,), (direction,))[1]

        return jax.jvp(derivative(derivative(function)), (origin,), (direction,))

    if len(origin) == 1:  # Then one pass serves them all.
        second, third = along(jnp.ones_like(origin))
        return second, third * directions[:, 0]
    return jax.vmap(lambda one, row: at(along(one), row))(directions, jnp.arange(len(directions)))


def _slope_after(square: Array, bend: Array, growth: Array, move: Array) -> Array:
    """s after this `move` of d, from a place where s² is `square`, and d″ is `bend`."""
    change = (2 * bend + growth * move) * move
    return jnp.sqrt(jnp.maximum(square + change, _LEAST_SHARE**2 * square))


def _artanh_ratio(square: Array) -> Array:
    """`artanh(r)/r` for this `square` of r, by Padé's approximant, which stays finite."""
    square = jnp.clip(square, -1.0, 1.0)
    return (15 - 4 * square) / (15 - 9 * square)


class ScaledDistance(NamedTuple):
    """n for a tile. The axes are (barrier, [brownian,] sample)."""

    slope: Array  # σ
    bend: Array  # c
    growth: Array  # q
    directions: Array  # of length 1, or 0

    @staticmethod
    def of(distances: OfNormals, origin: Array, own: OfNormals, unknown: Array) -> ScaledDistance:
        """From the `distances` after a step, as a function of its standardised ΔB near `origin`.

        `own` picks a component's rows from those, and `unknown` is that of `apart`.
        """
        shape = jax.eval_shape(distances, origin).shape

        def flat(normals: Array) -> Array:
            return distances(normals).reshape(-1, shape[-1])

        def derivatives(_: None) -> tuple[Array, ...]:
            centre = flat(origin)
            gradients = finite(_gradients(flat, origin, len(centre)))
            squares = jax.vmap(row_sum)(gradients**2)
            slopes = nonzero(safe_sqrt(squares))
            directions = gradients / slopes[:, None]
            second, third = map(finite, _higher_derivatives(flat, origin, directions))
            # Near a flat spot q has no bound. On the way to the barrier, its term may at most
            # equal s², which a lognormal spot's does only for a barrier at 0 or at twice the spot.
            most = (slopes / jnp.maximum(jnp.abs(centre), slopes)) ** 2
            return centre, squares, second, jnp.clip(third / slopes, -most, most), directions

        def picked(rows: Array) -> Array:
            return own(rows.reshape(shape))

        *numbers, directions = apart(derivatives, None, unknown)
        centre, square, bend, growth = map(picked, numbers)
        return ScaledDistance(
            slope=_slope_after(square + _LEAST_SLOPE**2, bend, growth, -centre),
            bend=bend - growth * centre,
            growth=growth,
            directions=jax.vmap(picked, 1, 1)(directions),
        )

    def __call__(self, distances: Array) -> Array:
        def measured(d: Array) -> Array:
            m = 2 * d / (self.slope + _slope_after(self.slope**2, self.bend, self.growth, d))
            return m * _artanh_ratio(self.growth * m * m / 4)

        return apart(measured, distances, distances)
