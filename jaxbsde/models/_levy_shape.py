"""A function of a normal draw z with a given variance, and about a given skewness and kurtosis.

    X ∝ w(z)·(z + b·√(1 + z²)) − its mean,      w(z) = 1/(1 + exp(t·(t − z²/4)))

For small t and b this is z plus a little of an even and of a cubic term, as in Cornish and Fisher's
expansion, so X stays close to the normal draw. For a large t it is 0 but for a rare jump where
|z| > 2√t, so it reaches any kurtosis, as no polynomial does. Its tails are no heavier than z's.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde.models._levy_measure import table

# The trapezoidal rule on these nodes resolves the sharpest w.
_NODES = np.linspace(-8, 8, 257)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_SHARPNESS = np.linspace(0, 2, 65) ** 2  # the values of t, up to an excess kurtosis of 10,000


def _shape(z: Any, t: Any, b: Any, xp: Any = jnp) -> Any:
    return (z + b * xp.sqrt(1 + z**2)) / (1 + xp.exp(t * (t - z**2 / 4)))


def _standard_moment(power: int, b: float) -> np.ndarray:
    """For each t."""
    values = _shape(_NODES[:, None], _SHARPNESS, b, np)
    values -= _WEIGHTS @ values
    return _WEIGHTS @ values**power / (_WEIGHTS @ values**2) ** (power / 2)


_KURTOSIS = _standard_moment(4, 0.0) - 3
_SKEWNESS_PER_B = _standard_moment(3, 0.25) / 0.25


def shaped_move(z: Array, variance: Array, third: Array, fourth: Array) -> Array:
    """X with these cumulants, shifted so that exp(X) has the mean 1."""
    deviation = jnp.sqrt(variance)
    skewness, kurtosis = third / variance / deviation, fourth / variance / variance
    # The skewness brings some kurtosis with it: half of it, where all the jumps are on one side.
    own = kurtosis - skewness**2 / 2
    t, per_b = (jnp.interp(own, table(_KURTOSIS), table(v)) for v in (_SHARPNESS, _SKEWNESS_PER_B))
    b, weights = jnp.clip(skewness / per_b, -1, 1), table(_WEIGHTS)
    values = _shape(table(_NODES), t, b)
    mean = weights @ values
    scale = deviation / jnp.sqrt(weights @ (values - mean) ** 2)
    excess = weights @ jnp.expm1(scale * (values - mean))
    return scale * (_shape(z, t, b) - mean) - jnp.log1p(excess)
