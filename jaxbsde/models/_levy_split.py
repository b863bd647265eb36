"""The split of a Lévy measure into large jumps, which are simulated, and small ones, which are not.

Each side of 0 gets a share of the `intensity`, and its cut-off ε is where `ν(|x| > ε)` is that
share. A side with less mass makes up the rest with jumps of size 0. So the intensity does not
depend on the density's numbers, and a jump's size is a continuous function of them. A common
cut-off would not do: jumps would then leap from −ε to ε, which no path's derivative shows.

The small jumps become a Brownian motion with their variance, `∫ x² ν(dx)` over `|x| < ε`. That is
the approximation of Asmussen and Rosiński (2001).
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde.drivers import Params
from jaxbsde.models._levy_measure import (
    CELLS,
    OUTER,
    SIZES,
    WIDTHS,
    Density,
    cell_masses,
    quotient,
    table,
    variance_below,
    with_further_falls,
)

# A finite mass gets so much more intensity where there is room, and may grow with no jump cut off.
HEADROOM = 1.25

_POWERS = np.stack([SIZES**2 + WIDTHS**2 / 12, SIZES**3, SIZES**4])
_RETURNS = np.exp(SIZES) * np.sinh(WIDTHS / 2) / (WIDTHS / 2) - 1  # each cell's mean of eˣ − 1


class Moments(NamedTuple):
    """Each is a rate a year."""

    mean_return: Array  # ∫ (eˣ − 1) ν(dx) over the large jumps
    variance: Array  # ∫ x² ν(dx) over the small ones
    third: Array
    fourth: Array


class Split(NamedTuple):
    """No sample enters it."""

    masses: Array  # (2, cells)
    beyond: Array  # (2, cells): the mass of the larger jumps on the same side
    intensity: Array
    falls: Array  # their share of the intensity

    @staticmethod
    def of(density: Density, p: Params) -> Split:
        masses, intensity = with_further_falls(cell_masses(density, p)), table(p["intensity"])
        beyond = jnp.cumsum(jnp.pad(masses, ((0, 0), (1, 0))), axis=1)
        (down, up), room = lax.stop_gradient((beyond[:, -1], intensity))
        # The sides share equally, unless one cannot use its half or both fit whole.
        half = jnp.clip(0.5, 1 - quotient(HEADROOM * up, room), quotient(HEADROOM * down, room))
        falls = jnp.where(down + up <= room, quotient(down, down + up), half)
        return Split(masses=masses, beyond=beyond[:, :-1], intensity=intensity, falls=falls)

    def quantile(self, v: Array) -> Array:
        """The size of a large jump. Each side is counted from its far end, to resolve its tail."""
        rises = v > self.falls
        level, beyond = self.intensity * jnp.where(rises, 1 - v, v), self.beyond.ravel()
        cell = jnp.where(rises, jnp.int32(CELLS), jnp.int32(0))

        def entry(values: Array, index: Array) -> Array:
            return values.ravel().at[index].get(mode="promise_in_bounds")

        for bit in reversed(range(CELLS.bit_length() - 1)):
            cell = jnp.where(entry(beyond, cell + 2**bit) <= level, cell + 2**bit, cell)
        rest, mass = level - entry(beyond, cell), entry(self.masses, cell)
        inside = rest < mass
        part = jnp.where(inside, quotient(rest, mass), 1.0)
        size = entry(table(OUTER), cell) * (1 + part * float(WIDTHS[0, 0] / OUTER[0, 0]))
        return jnp.where(inside | (cell % CELLS < CELLS - 1), size, 0.0)

    def moments(self) -> Moments:
        """The mean return is that of `quantile`'s own law, so the spot is a martingale."""
        wanted = self.intensity * jnp.stack([self.falls, 1 - self.falls])[:, None] - self.beyond
        large = jnp.where(wanted < self.masses, jnp.where(wanted > 0, wanted, 0.0), self.masses)
        small = self.masses - large
        # In the cell of the cut-off, the large jumps lie further out than its middle.
        offset = large * quotient(small, self.masses) * table(-WIDTHS / 2)
        returns = large * table(_RETURNS) + offset * table(np.exp(SIZES))
        squares = small * table(_POWERS[0]) - offset * table(2 * SIZES)
        terms = jnp.stack([returns, squares, small * table(_POWERS[1]), small * table(_POWERS[2])])
        sums = Moments(*terms.reshape(4, -1).sum(axis=1))
        return sums._replace(variance=sums.variance + variance_below(self.masses))
