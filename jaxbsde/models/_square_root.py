"""One step of the square-root process `dv = reversion·(level − v) dt + sigma·√v dB`.

The next value is a multiple of `max(centre + width·z, 0)²` for a standard normal z, with the exact
conditional mean and variance. Far from 0 this is the quadratic half of Andersen's QE scheme. Near
0 the cut gives an atom at 0 and a long tail, as QE's exponential half does. Since one formula
covers both, the draw rises with z and has a continuous derivative in z and in every number.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# This is added to a variance or a time that divides. Its square is within float32's range.
TINY = 1e-12

# No normal draw lies this far below 0, so a lower cut is moved here and stays finite.
_DEEPEST_CUT = 8.0

# The dispersion is the next value's variance over its squared mean, and is infinite at a mean of
# 0. Beyond this one the mean stays exact and the variance falls short, where both are negligible.
_MOST_DISPERSION = 1e4

# The mean of exp(a·z²) is infinite from a = 1/2 on. Only steps of years come near this bound.
MOST_CURVATURE = 0.4


def normal_cdf(z: ArrayLike) -> Array:
    """Φ, which keeps its relative accuracy in the lower tail."""
    return lax.erfc(jnp.asarray(z) * -math.sqrt(0.5)) / 2


def mean_decay(x: Array) -> Array:
    """`(1 − exp(−x))/x`. A series near 0 keeps the derivative from cancelling."""
    small = x < 0.1
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = jnp.ones_like(x)
    for n in range(8, 1, -1):
        series = 1 - near / n * series
    return jnp.where(small, series, -jnp.expm1(-far) / far)


@functools.cache
def _centre_coefficients() -> list[float]:
    """The polynomial of `_centre`, from the highest power down.

    The dispersion is an explicit function of `depth = centre/width`, and this fits the inverse.
    The variance of a draw is then right to a relative 2e-4.
    """
    depth = np.append(1 / np.linspace(0.01, 0.5, 100), np.linspace(2, -3.5, 200))
    above = np.vectorize(math.erfc)(-depth / math.sqrt(2)) / 2  # SciPy's is slow to import
    density = np.exp(-(depth**2) / 2) / math.sqrt(2 * math.pi)
    second = (depth**2 + 1) * above + depth * density
    fourth = (depth**4 + 6 * depth**2 + 3) * above + (depth**3 + 5 * depth) * density
    dispersion = fourth / second**2 - 1
    centre = depth * np.sqrt(dispersion / (1 + dispersion)) / 2
    t = np.log1p(dispersion) / (5 + np.log1p(dispersion))
    return np.polyfit(t, (centre - 1) / t, 8, w=t).tolist()


def _centre(dispersion: Array) -> Array:
    """The centre that gives this dispersion ψ, at a width of `√(ψ/(1 + ψ))/2`."""
    logarithm = jnp.log1p(dispersion)
    t = logarithm / (5 + logarithm)
    return 1 + functools.reduce(lambda total, c: (total + c) * t, _centre_coefficients(), 0 * t)


class Transition(NamedTuple):
    """The law of the next value, `scale·root²`, where `root = max(centre + width·z, 0)`."""

    mean: Array
    scale: Array
    centre: Array
    width: Array
    unit_width: Array  # This is the width over sigma·√dt, which has a limit as sigma goes to 0.
    depth: Array  # The root is 0 for z below −depth.
    atom: Array  # This is the probability of that.
    mean_root: Array
    root_variance: Array  # This and the next are divided by sigma²·dt.
    root_covariance: Array  # This is the covariance of the root and the next value, over the mean.

    def root(self, z: Array) -> Array:
        """The root for a standard normal z."""
        return jnp.maximum(self.centre + self.width * z, 0.0)

    def exponent(self, z: Array, of_value: Array, of_root: Array) -> Array:
        """`(of_value·value + of_root·root)/(sigma·√dt)`, shifted so that its exp has mean 1.

        It is a quadratic in `max(z, −depth)`, so the shift is a Gaussian integral.
        """
        weight = of_value * self.scale * self.unit_width
        weight /= jnp.maximum(weight * self.width / MOST_CURVATURE, 1.0)
        curvature = weight * self.width
        slope = 2 * self.centre * weight + of_root * self.unit_width
        deviation = lax.rsqrt(1 - 2 * curvature)
        tilted_depth = self.depth / deviation + slope * deviation
        below = self.atom * jnp.exp((self.depth**2 - tilted_depth**2) / 2)
        above = deviation * normal_cdf(tilted_depth)
        cut = jnp.maximum(z, -self.depth)
        return (
            (slope + curvature * cut) * cut - (slope * deviation) ** 2 / 2 - jnp.log(below + above)
        )


def transition(value: Array, level: Array, pull: Array, shock: Array) -> Transition:
    """The law after a step, for `pull = reversion·dt` and `shock = sigma·√dt`."""
    kept, gained = value * jnp.exp(-pull) + TINY, -level * jnp.expm1(-pull)
    mean = kept + gained
    # The variance is shock²·spread·mean. The shock stays outside the square root below, which
    # would hide its derivative at 0.
    spread = mean_decay(pull) * (kept + gained / 2) / mean
    excess = shock**2 * spread
    divisor = jnp.maximum(mean, excess / _MOST_DISPERSION)
    centre = _centre(excess / divisor)
    unit_width = jnp.sqrt(spread / (divisor + excess)) / 2
    width = shock * unit_width

    least_width = jnp.maximum(width, centre / _DEEPEST_CUT)
    depth = centre / least_width
    shallow = depth < 0
    tail = normal_cdf(jnp.where(shallow, depth, -depth))
    atom, above = jnp.where(shallow, 1 - tail, tail), jnp.where(shallow, tail, 1 - tail)
    density = jnp.exp(-(depth**2) / 2) / math.sqrt(2 * math.pi)
    mean_cut = density - depth * atom
    mean_root = centre * above + width * density
    mean_square = centre * mean_root + width**2 * above
    return Transition(
        mean=mean,
        scale=mean / mean_square,
        centre=centre,
        width=width,
        unit_width=unit_width,
        depth=depth,
        atom=atom,
        mean_root=mean_root,
        root_variance=unit_width**2 * (above - (density + depth * above) * mean_cut),
        root_covariance=unit_width**2 * (2 * mean_root / mean_square - mean_cut / least_width),
    )


def standardized(brownian: Array, dt: Array) -> tuple[Array, Array]:
    """The increment as a standard normal, and √dt."""
    root_dt = jnp.sqrt(jnp.maximum(dt, TINY))
    return brownian / root_dt, root_dt
