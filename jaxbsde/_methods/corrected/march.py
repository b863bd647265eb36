"""Y, run forward from a fitted martingale.

The driver is split as `f = a(t)·y + b·z + c·u + g`. The linear part, the *frame*, is integrated
exactly: `a` by discounting, `b` and `c` by centring the basis on the law where B has the drift `b`
and the jumps have the intensity `κ + c`. Only the rest `g` needs a quadrature, which is the
exponential form of Heun's rule. A linear driver with constant slopes leaves no rest.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._arrays import matmul, nonzero, prepend, real
from jaxbsde._chaos.basis import Basis, Coefficients, Integrands, Martingale, block_lengths
from jaxbsde._equation import Equation
from jaxbsde._methods.corrected.guard import Point, guarded
from jaxbsde._sampling.paths import Increments
from jaxbsde._sampling.sampler import Sampler

_MOST_TILT = 2.0  # the log of the second moment of the weights that centring may cost
_LEAST_RATE = 0.25  # centring keeps this share of an intensity, since κ + f_u can be negative


class Fit(NamedTuple):
    """An approximate solution."""

    y0: Array
    coefficients: Coefficients  # of the martingale, in money at the horizon
    frame: Point  # `a` for each step, `b` and `c`
    box: Array  # see `guard`


class Run(NamedTuple):
    """A `Fit` along a tile of paths. The axes are (time, [channel,] sample)."""

    y: Array  # steps + 1 dates
    start: Integrands  # Z and U at the start of each step
    end: Integrands
    driver: Array  # at the start of each step
    slopes: Point  # there too, but in y the mean of both ends
    rest_change: Array  # of `g` over the first step


def centred_basis(equation: Equation, frame: Point, order: int, blocks: int) -> Basis:
    """The basis that is orthonormal under the frame's law."""
    steps = len(frame.y)
    lengths = block_lengths(steps, blocks)
    return Basis(order, lengths, equation.horizon / steps, frame.z, equation.rates + frame.u)


def frame_density(sampler: Sampler, frame: Point, increments: Increments) -> Array:
    """For each sample, the density of the frame's law against the sampler's."""
    equation = sampler.equation
    drift = _dot(frame.z, increments.brownian.sum(axis=0))
    girsanov = jnp.exp(drift - jnp.sum(frame.z**2) * equation.horizon / 2)
    return girsanov * sampler.density(increments, equation.rates + frame.u)


def frame_from(slopes: Point, sampler: Sampler) -> Point:
    """The frame nearest to these mean slopes whose law the samples still cover."""
    equation = sampler.equation
    shift = jnp.maximum(slopes.u, (_LEAST_RATE - 1) * equation.rates)
    sampled = nonzero(jnp.maximum(equation.rates, sampler.means / sampler.dt))
    tilt = equation.horizon * (jnp.sum(slopes.z**2) + jnp.sum(shift**2 / sampled))
    shrink = lax.rsqrt(jnp.maximum(tilt / _MOST_TILT, 1.0))
    return Point(slopes.y, shrink * slopes.z, shrink * shift)


def growth(rates: Array, horizon: Array) -> Array:
    """`s(t) = exp ∫_t^T a`, at every date."""
    return jnp.exp(jnp.append(lax.cumsum(rates, reverse=True), 0.0) * (horizon / len(rates)))


def _end_weight(x: Array) -> Array:
    """`(eˣ − 1 − x)/x²`, by its series where that would cancel."""
    small = jnp.abs(x) < 0.25
    series = jnp.polyval(real([1 / math.factorial(n) for n in range(13, 1, -1)]), x)
    x = jnp.where(small, 1.0, x)
    return jnp.where(small, series, (jnp.expm1(x) - x) / x**2)


def _dot(vector: Array, rows: Array) -> Array:
    """`vector @ rows`, in a form that fuses with its neighbours where the vector is short."""
    if len(vector) > 2:
        return matmul(vector, rows)
    return sum((a * row for a, row in zip(vector, rows, strict=True)), real(0))


def march(
    equation: Equation, fit: Fit, martingale: Martingale, states: Any, driven: Array | bool = True
) -> Run:
    """Run Y to the horizon. Unless `driven`, the driver is observed but does not move Y.

    The grid may be finer than the fit's by a whole factor.
    """
    steps, samples = martingale.increments.shape
    dt, times = equation.horizon / steps, equation.times(steps)
    rates = jnp.repeat(fit.frame.y, steps // len(fit.frame.y))
    scale = growth(rates, equation.horizon)
    start = jax.tree.map(lambda part: scale[:-1, None, None] * part, martingale.start)
    end = jax.tree.map(lambda part: scale[1:, None, None] * part, martingale.end)
    late = _end_weight(-rates * dt)
    weights = real(driven) * dt * jnp.stack([1 - rates * dt * late, late], axis=1)

    def rest(rate: Array, t: Array, x: Any, zu: Integrands, y: Array) -> tuple[Array, Array, Point]:
        value, slopes = guarded(equation, fit.box, t, x, Point(y, *zu))
        linear = rate * y
        if equation.reads_integrands:
            linear += _dot(fit.frame.z, zu.z) + _dot(fit.frame.u, zu.u)
        return value - linear, value, slopes

    def step(y: Array, inputs: tuple) -> tuple[Array, Array]:
        decay, (whole, late), change, at_start, at_end = inputs
        early = rest(*at_start, y)[0]
        predicted = decay * y + change - whole * early
        return (predicted - late * (rest(*at_end, predicted)[0] - early),) * 2

    starts = rates, times[:-1], jax.tree.map(lambda leaf: leaf[:-1], states), start
    ends = rates, times[1:], jax.tree.map(lambda leaf: leaf[1:], states), end
    inputs = jnp.exp(-rates * dt), weights, scale[1:, None] * martingale.increments, starts, ends
    y = prepend(fit.y0, lax.scan(step, jnp.full(samples, fit.y0), inputs)[1])

    # The scan keeps Y alone, which is faster. What a caller does not read here is never computed.
    _, value, slopes = jax.vmap(rest)(*starts, y[:-1])
    slopes = slopes._replace(y=(slopes.y + jax.vmap(rest)(*ends, y[1:])[2].y) / 2)
    before, after = (
        rest(*jax.tree.map(lambda part: part[0], side), y[date])[0]
        for date, side in enumerate((starts, ends))
    )
    return Run(y, start, end, value, slopes, after - before)
