"""Whether a density is that of a Lévy process whose exponential has a mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxbsde.drivers import Params
from jaxbsde.models._levy_measure import (
    CAPPED_SQUARES,
    LARGEST,
    LOG_WIDTH,
    SIZES,
    Density,
    decay_at_zero,
    decay_of_falls,
    table,
    tabulated,
)
from jaxbsde.models._numbers import voided

# Rounding hides whether a power within this of its limit is integrable.
_LEAST_DECAY = 1e-3
# The rises beyond the grid are dropped. Their mean return a year, per unit of log x, may be this.
_MOST_LOST_RETURN = 1e-3
# Every other cell gives the variance twice over. The two may differ by this share of their sum.
_MOST_ROUGHNESS = 0.01

_FAULTS = (
    "is NaN, infinite or negative at the size {size:.3g}. Return a number that is at least 0 for "
    f"every size within ±{LARGEST:g} but 0. Against overflow, take one `exp` of a sum.",
    "grows like 1/|size|³ or faster near 0, so it is no Lévy density. Lower that power.",
    "falls too slowly for large rises, so the asset has no mean, or one that no samples can show. "
    "Make it fall faster than exp(−1.1·size).",
    "has an infinite mass of large falls, so it is no Lévy density. Make it fall faster than "
    "1/|size|.",
    f"has an edge or a peak that is sharper than {LOG_WIDTH:.1%} of its size. Smooth it, or give "
    "its quantile function to a `JumpSize`.",
)


class Condition(NamedTuple):
    """What a named model asks of its numbers, with the error's words."""

    holds: Callable[[Params], Any]
    words: str  # They are formatted with the numbers.


@jax.jit
def _faults(masses: Array) -> Array:
    """One flag for each of `_FAULTS`."""
    squares = masses * table(CAPPED_SQUARES)
    alternating = jnp.abs(jnp.sum(squares[:, ::2] - squares[:, 1::2], axis=1)).sum()
    holds = (
        jnp.all(jnp.isfinite(masses) & (masses >= 0)),
        jnp.all(decay_at_zero(masses) > _LEAST_DECAY),
        masses[1, 0] * float(np.exp(SIZES[1, 0]) / LOG_WIDTH) < _MOST_LOST_RETURN,
        decay_of_falls(masses) > _LEAST_DECAY,
        alternating <= _MOST_ROUGHNESS * squares.sum(),
    )
    return ~jnp.stack(holds)


@dataclass(frozen=True)
class DensityCheck:
    """A model's check of all its numbers together. Known ones raise, and traced ones become NaN.

    Attributes:
        density: The Lévy density.
        ranks: The name of each of its numbers, with its axes. Further leading axes are a batch.
        conditions: These come first, since their errors can name a single number.
    """

    density: Density
    ranks: tuple[tuple[str, int], ...]
    conditions: tuple[Condition, ...] = ()

    def masses(self, p: Params) -> Array:
        """(members of the batch, 2, cells), which are known wherever the numbers are."""
        batched = {name: p[name] for name, rank in self.ranks if np.ndim(p[name]) > rank}
        shapes = {name: np.shape(p[name])[np.ndim(p[name]) - rank :] for name, rank in self.ranks}
        with jax.ensure_compile_time_eval():
            if not batched:
                return tabulated(self.density, p)[None]
            rows = {name: table(v).reshape(-1, *shapes[name]) for name, v in batched.items()}
            return jax.vmap(lambda row: tabulated(self.density, p | row))(rows)

    def __call__(self, p: Params) -> Params:
        names = [name for name, _ in self.ranks]
        for holds, words in self.conditions:
            with jax.ensure_compile_time_eval():
                valid = holds(p)
            if any(isinstance(p[name], Tracer) for name in names):
                p = voided(jnp.all(valid), p, *names)
            elif not np.all(valid):
                raise ValueError(words.format(**p))
        masses = self.masses(p)
        with jax.ensure_compile_time_eval():
            faults = jax.vmap(_faults)(masses)
        if isinstance(masses, Tracer):
            return voided(~faults.any(), p, *names)
        if (found := np.asarray(faults).any(axis=0)).any():
            bad = ~(np.isfinite(np.asarray(masses)) & (np.asarray(masses) >= 0)).all(axis=0)
            size = min(SIZES[bad], key=abs, default=0.0)
            given = ", ".join(f"`{name}` = {p[name]}" for name in names)
            subject = f"`density`, with {given}," if given else "`density`"
            raise ValueError(f"{subject} {_FAULTS[found.argmax()].format(size=size)}")
        return p
