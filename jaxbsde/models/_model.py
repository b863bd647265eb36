"""A model: a forward process with its checked numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbsde import BSDE, Forward, JumpSize
from jaxbsde.drivers import Params, discounting


def _intensity(p: Params) -> Any:
    return p["intensity"]


@dataclass(frozen=True, eq=False)
class Model:
    """A forward process with its noise and its numbers."""

    forward: Forward
    params: Params
    brownian_shape: tuple[int, ...] = ()
    jump_size: JumpSize | None = None

    def problem(
        self,
        payoff: Callable[..., Any],
        driver: Callable[..., Any] | None = discounting,
        *,
        horizon: Any,
        **params: Any,
    ) -> BSDE:
        """The BSDE of `payoff(path, params)`. With the default driver, Y0 is its price.

        Further keywords join the model's numbers, for the payoff and the driver to read.
        """
        if shared := sorted(params.keys() & self.params.keys()):
            raise ValueError(
                f"{shared} already belong to the model. Set them there, or rename them."
            )
        return BSDE(
            payoff,
            driver,
            horizon=as_numbers(horizon),
            params={**self.params, **{name: as_numbers(value) for name, value in params.items()}},
            intensity=_intensity if "intensity" in self.params else None,
            brownian_shape=self.brownian_shape,
            forward=self.forward,
            jump_size=self.jump_size,
        )


def as_numbers(value: Any) -> Any:
    """A list becomes an array, and a Python integer a float, which `jax.grad` needs."""
    if isinstance(value, list):
        return jnp.asarray(value, dtype=float)
    return float(value) if type(value) is int else value


_RANGES: dict[str, tuple[str, Callable[[np.ndarray], Any]]] = {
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


def checked(vectors: bool = False, **given: Any) -> Params:
    """The numbers that were given, each within the range that its name implies."""
    params = {name: as_numbers(value) for name, value in given.items() if value is not None}
    for name, value in params.items():
        if np.ndim(value) and not (vectors and name != "rate"):
            raise ValueError(f"`{name}` has shape {np.shape(value)}. Pass a scalar.")
        if not isinstance(value, jax.core.Tracer):
            words, holds = _RANGES.get(name, ("finite", np.isfinite))
            array = np.asarray(value)
            if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array) & holds(array)):
                raise ValueError(f"`{name}` must be a number that is {words}, not {value!r}.")
    return params
