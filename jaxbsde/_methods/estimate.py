"""What every method returns."""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

# Below this many sampled jumps in the first step, U0 and its error are guesses.
FEWEST_FIRST_JUMPS = 10

# The probability that ξ hides a NaN state, up to which that is lost in the sampling error.
MOST_NAN_STATES = 1e-4


class Estimate(NamedTuple):
    """The fields of a `Solution`, with flat z and u, and what its paths are built from."""

    values: tuple[Array, Array, Array]  # Y0, Z0, U0
    stderrs: tuple[Array, Array, Array] | None
    nonlinear_error: Array | None
    history: Array
    residual: Array
    residual_history: Array
    faults: dict[Any, Array]  # a flag for each `Status` that the method looks for
    fit: Any
