"""Y, Z and U as the solver holds them, and the driver's slopes in them."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbsde._runtime.arrays import row_sum


class Unknowns(NamedTuple):
    """Y, Z and U, with z and u flat. Their standard errors have the same form."""

    y: Array
    z: Array
    u: Array

    def stacked(self) -> Array:
        """As the rows of one array. Small arrays compile faster together."""
        return jnp.concatenate([self.y[None], self.z, self.u])


class Slopes(NamedTuple):
    """The driver's derivatives a, b and c in y, z and u.

    Where it reads neither z nor u, those two have no rows. Then there is no drift and no tilt to
    apply, and Z and U are never computed for it.
    """

    y: Array
    z: Array
    u: Array

    def times(self, at: Unknowns) -> Array:
        """`a·y + b·z + c·u` for a tile."""
        integrands = zip(self[1:], at[1:], strict=True)
        return sum((row_sum(b * z) for b, z in integrands if len(b)), self.y * at.y)
