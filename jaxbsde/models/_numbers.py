"""The numbers of a model: as floats, and within the range that each name implies."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxbsde import as_numbers
from jaxbsde.drivers import Params

_NONNEGATIVE = ("at least 0", lambda v: v >= 0)
_RANGES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "spot": ("above 0", lambda v: v > 0),
    "correlation": ("between −1 and 1", lambda v: abs(v) <= 1 + 1e-6),
    "up_probability": ("between 0 and 1", lambda v: (v >= 0) & (v <= 1)),
    "up_decay": ("above 1, or the asset has no mean", lambda v: v > 1),
    "down_decay": ("above 0", lambda v: v > 0),
    **dict.fromkeys(("sigma", "intensity", "jump_std", "reversion", "long_rate"), _NONNEGATIVE),
    **dict.fromkeys(("variance", "long_variance", "vol_of_vol"), _NONNEGATIVE),
}


def nan_unless(valid: Any, value: Any) -> Any:
    """What a traced value gets in place of an error. As a product, so derivatives are NaN too."""
    return value * jnp.where(valid, 1.0, jnp.nan)


def no_slope_where(edge: Any, value: Any) -> Array:
    """`value`, whose derivative overflows at an `edge`.

    A factor of NaN would spoil the zero tangents of forward mode, and so every other derivative.
    """
    huge = jnp.where(edge, float(jnp.finfo(jnp.result_type(float)).max), 0.0)
    return value + (value - lax.stop_gradient(value)) * huge * huge


def _floats(name: str, value: Any) -> Any:
    with contextlib.suppress(TypeError, ValueError):
        numbers = as_numbers(list(value) if isinstance(value, tuple | range) else value)
        array = numbers if isinstance(numbers, Tracer) else np.asarray(numbers)
        if jnp.issubdtype(array.dtype, jnp.floating):
            return numbers
        if jnp.issubdtype(array.dtype, jnp.integer):
            return array.astype(float)
    raise ValueError(f"`{name}` must be a real number or an array of them, not {value!r}.")


def checked(vectors: Any = (), nonnegative: Any = (), **given: Any) -> Params:
    """The given numbers, of which only the `vectors` may be arrays.

    The `nonnegative` ones must be at least 0 in this model, whatever their names imply.
    A traced one that is out of range becomes NaN, and takes `rate` with it: a payoff that compares
    can hide a NaN, but discounting cannot.
    """
    params = {name: _floats(name, value) for name, value in given.items() if value is not None}
    ranges = _RANGES | dict.fromkeys(nonnegative, _NONNEGATIVE)
    for name in list(params):
        value, (words, holds) = params[name], ranges.get(name, ("finite", lambda v: True))
        if np.ndim(value) and name not in vectors:
            raise ValueError(f"`{name}` has shape {np.shape(value)}. Pass a scalar.")
        if isinstance(value, Tracer):
            # A curve over spots may well start at 0, where every model is still right.
            valid = jnp.all(jnp.isfinite(value) & (value >= 0 if name == "spot" else holds(value)))
            params |= {n: nan_unless(valid, params[n]) for n in (name, "rate") if n in params}
        elif not np.all(np.isfinite(value) & holds(np.asarray(value))):
            raise ValueError(f"`{name}` must be a number that is {words}, not {given[name]!r}.")
    return params
