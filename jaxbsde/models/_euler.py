"""Euler steps for any jump diffusion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde import Forward, Increment, JumpSize, as_numbers, with_flat_roots
from jaxbsde.drivers import Params
from jaxbsde.models._model import Model
from jaxbsde.models._numbers import checked


def _initial(p: Params) -> Any:
    return p["initial"]


@dataclass(frozen=True)
class _EulerStep:
    """Equal for equal coefficients, so building a model again does not recompile."""

    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    jump: Callable[..., Any] | None
    quantile: Callable[..., Any] | None

    def __call__(self, x: Array, step: Increment, p: Params) -> Array:
        move = with_flat_roots(self.drift, step.t, x, p) * step.dt
        move += jnp.dot(with_flat_roots(self.diffusion, step.t, x, p), step.brownian)
        if self.jump is not None:
            expected = step.intensity * step.dt * self._mean_size(p)
            move += jnp.dot(with_flat_roots(self.jump, step.t, x, p), step.jumps - expected)
        return x + move

    def _mean_size(self, p: Params) -> Any:
        """By the tanh-sinh rule, which copes with a quantile function's infinite ends."""
        if self.quantile is None:
            return 1.0
        t = np.linspace(-3, 3, 385)
        nodes = (1 + np.tanh(np.pi / 2 * np.sinh(t))) / 2
        weights = np.cosh(t) * nodes * (1 - nodes)
        edge = float(jnp.finfo(jnp.result_type(float)).epsneg)
        sizes = jax.vmap(self.quantile, (0, None))(jnp.asarray(nodes.clip(edge, 1 - edge)), p)
        return jnp.sum(sizes * jnp.asarray(weights / weights.sum()))


def _shape(name: str, coefficient: Callable[..., Any], x: Array, p: Params) -> tuple[int, ...]:
    try:
        return jnp.shape(jax.eval_shape(coefficient, 0.0, x, p))
    except (TypeError, KeyError) as error:
        remedy = f"Write it with `jax.numpy` as `{name}(t, x, params)`, and pass its numbers here."
        raise TypeError(f"`{name}` failed with {error!r}. {remedy}") from error


def jump_diffusion(
    drift: Callable[..., Any],
    diffusion: Callable[..., Any],
    jump: Callable[..., Any] | None = None,
    *,
    initial: Any,
    intensity: Any = None,
    jump_size: JumpSize | None = None,
    **params: Any,
) -> Model:
    """Euler steps for `dX = drift dt + diffusion·dB + jump·(dJ − E dJ)`. The state is X itself.

    A root or a power below 1 in a coefficient has a slope of 0 at 0, so the derivatives of
    `sigma * jnp.sqrt(jnp.maximum(x, 0))` are finite on paths that go below 0.

    Args:
        drift: `drift(t, x, params)`, with the shape of `x`.
        diffusion: The same arguments. With the shape of `x`, all components share one Brownian
            motion. A further last axis of size d gives d of them, as `jnp.diag(sigma * x)` does.
        jump: The same arguments; with a further last axis if `intensity` is a vector.
        initial: X at time 0, a scalar or an array.
        intensity: That of the jumps of J, which are compensated here.
        jump_size: Their law; by default each is 1.
        params: The numbers that the coefficients read.
    """
    if (jump is None) != (intensity is None):
        raise ValueError("`jump` and `intensity` go together. Pass both, or neither.")
    numbers = checked(("initial", "intensity"), initial=initial, intensity=intensity)
    numbers |= {name: as_numbers(value) for name, value in params.items()}
    x = jnp.asarray(numbers["initial"], dtype=float)
    shape = _shape("diffusion", diffusion, x, numbers)
    if shape[: x.ndim] != x.shape or len(shape) > x.ndim + 1:
        raise ValueError(f"`diffusion` returned shape {shape}. Return {x.shape}, or one more axis.")
    if jump is not None and np.ndim(numbers["intensity"]):
        # A dot product would add every process's jump to every component.
        wanted = x.shape + np.shape(numbers["intensity"])
        if x.size > 1 and _shape("jump", jump, x, numbers) == x.shape:
            raise ValueError(
                f"`jump` returned shape {x.shape}. Return {wanted}, a column for each `intensity`; "
                "`jnp.diag` gives each component its own."
            )
    step = _EulerStep(drift, diffusion, jump, getattr(jump_size, "quantile", None))
    return Model(Forward(_initial, step, approximate=True), numbers, shape[x.ndim :], jump_size)
