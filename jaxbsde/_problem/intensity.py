"""The intensity of the jumps, as a function of the step and of the state where it starts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._problem.curve import Curve, averaged
from jaxbsde._problem.statement import BSDE, Intensity, Noise
from jaxbsde._runtime.arrays import real

_MOST_TRIED = 32  # processes, for an `Intensity` that reads their counts and has no `forward`


@jax.custom_jvp
def _no_slope_at_zero(intensity: Array) -> Array:
    """The identity, with a NaN derivative at 0, where no sample shows what a jump does."""
    return intensity


@_no_slope_at_zero.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (intensity,), (tangent,) = primals, tangents
    return _no_slope_at_zero(intensity), tangent * jnp.where(intensity == 0, jnp.nan, 1.0)


def resolved(problem: BSDE) -> Array | Curve | Intensity:
    """The problem's intensity, which is 0 without jumps."""
    value = problem.intensity
    value = value(problem.params) if isinstance(value, jax.tree_util.Partial) else value
    if isinstance(value, Curve | Intensity):
        return value
    return real(0) if value is None else _no_slope_at_zero(real(value))


def over(intensity: Array | Curve | Intensity, a: Array, b: Array, x: Any, params: Any) -> Array:
    """From the time a to the time b, for one sample. It may be negative, which is an error."""
    if isinstance(intensity, Curve):
        return intensity.mean(a, b)
    if isinstance(intensity, Intensity):
        return real(intensity.rate((a + b) / 2, x, averaged(params, a, b)))
    return intensity


def _noises(problem: BSDE) -> Iterator[Noise]:
    """At time 0, for each shape that the counts may have."""
    brownian = jnp.zeros(problem.brownian_shape)
    if problem.jump_size is not None:
        yield Noise(brownian, jnp.zeros(problem.jump_size.bins), jnp.zeros(()))
        return
    for shape in (), *((k,) for k in range(1, _MOST_TRIED + 1)):
        yield Noise(brownian, jnp.zeros(shape), jnp.zeros(shape))


def first_state(problem: BSDE, intensity: Array | Curve | Intensity) -> Any:
    """The x that the intensity reads at time 0.

    Without `forward`, x holds counts that are shaped like the intensity itself, so shapes are
    tried until one serves. If none does, the first is left to raise the user's error.
    """
    if problem.forward is not None:
        return jax.tree.map(jnp.asarray, problem.forward.init(problem.params))
    for noise in _noises(problem):
        try:
            jax.eval_shape(over, intensity, real(0), real(0), noise, problem.params)
        except (TypeError, ValueError, IndexError):
            continue
        return noise
    return next(_noises(problem))
