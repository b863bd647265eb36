"""The numbers of a model: as floats, and within the range that each name implies."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbsde.drivers import Params

_RANGES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "spot": ("above 0", lambda v: v > 0),
    "correlation": ("between −1 and 1", lambda v: abs(v) <= 1),
    "up_probability": ("between 0 and 1", lambda v: (v >= 0) & (v <= 1)),
    "up_decay": ("above 1, or the asset has no mean", lambda v: v > 1),
    "down_decay": ("above 0", lambda v: v > 0),
    **dict.fromkeys(
        ("sigma", "intensity", "jump_std", "variance", "reversion", "long_variance", "vol_of_vol"),
        ("at least 0", lambda v: v >= 0),
    ),
}


def as_numbers(value: Any) -> Any:
    """A list becomes an array, and a Python integer a float, which `jax.grad` needs."""
    if isinstance(value, list):
        return jnp.asarray(value, dtype=float)
    return float(value) if type(value) is int else value


def is_traced(value: Any) -> bool:
    """Whether this number or array is unknown until run time."""
    return isinstance(value, jax.core.Tracer)


def nan_unless(valid: Any, value: Any) -> Any:
    """What a traced value gets in place of an error. As a product, so derivatives are NaN too."""
    return value * jnp.where(valid, 1.0, jnp.nan)


def _floats(name: str, value: Any) -> Any:
    try:
        value = as_numbers(list(value) if isinstance(value, tuple) else value)
        kind = (value if is_traced(value) else np.asarray(value)).dtype.kind
    except (TypeError, ValueError):
        kind = "O"
    if kind not in "iuf":
        raise ValueError(f"`{name}` must be a real number or an array of them, not {value!r}.")
    return value if kind == "f" else value.astype(float)


def checked(vectors: Any = (), **given: Any) -> Params:
    """The given numbers, of which only the `vectors` may be arrays.

    A traced one that is out of range becomes NaN, and takes `rate` with it: a payoff that compares
    can hide a NaN, but discounting cannot.
    """
    params = {name: _floats(name, value) for name, value in given.items() if value is not None}
    for name in list(params):
        value, (words, holds) = params[name], _RANGES.get(name, ("finite", lambda v: True))
        if np.ndim(value) and name not in vectors:
            raise ValueError(f"`{name}` has shape {np.shape(value)}. Pass a scalar.")
        if is_traced(value):
            valid = jnp.all(jnp.isfinite(value) & holds(value))
            params |= {n: nan_unless(valid, params[n]) for n in {name, "rate"} & params.keys()}
        elif not np.all(np.isfinite(value) & holds(np.asarray(value))):
            raise ValueError(f"`{name}` must be a number that is {words}, not {given[name]!r}.")
    return params
