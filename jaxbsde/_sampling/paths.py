"""Increments to paths: cumulative noise, the forward process and the terminal value."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._arrays import prepend, real, running_sum
from jaxbsde._equation import Equation
from jaxbsde._problem import Increment, Noise, Path

# The sample axis of each field of a `Path` inside the solver.
PATH_AXES: Any = Path(None, -1, -1, -1, -1)  # type: ignore[arg-type]


class Increments(NamedTuple):
    """The noise of each step, with flat channels."""

    brownian: Array  # (steps, brownians, samples)
    counts: Array  # (steps, poissons, samples)
    sizes: Array | None = None  # (steps, samples), with `jump_size` alone
    weight: Array | float = 1.0  # (samples,), which undoes the widening of a draw


def one_sample(equation: Equation, brownian: Array, counts: Array) -> Increments:
    """Increments in the user's shapes, as a tile of one sample."""
    steps = len(brownian)
    counts = counts.reshape(steps, -1, 1) if equation.poissons else jnp.zeros((steps, 0, 1))
    return Increments(real(brownian).reshape(steps, equation.brownians, 1), real(counts))


def simulate(equation: Equation, increments: Increments) -> Path:
    """The paths that these increments drive, with the axes of `PATH_AXES`."""
    steps, _, samples = increments.brownian.shape
    times = equation.times(steps)
    counts = equation.as_u(increments.counts, axis=1)
    jumps = counts if increments.sizes is None else increments.sizes
    noise = Noise(equation.as_z(increments.brownian, axis=1), counts, jumps)
    cumulative = Noise(*(prepend(real(0), running_sum(part)) for part in noise))
    forward = equation.problem.forward
    if forward is None:
        return Path(times, *cumulative, cumulative)

    def step(x: Any, t: Array, noise: Noise) -> Any:
        increment = Increment(t, equation.horizon / steps, equation.intensity, *noise)
        return forward.step(x, increment, equation.params)

    def advance(x: Any, inputs: tuple[Array, Noise]) -> tuple[Any, Any]:
        x = jax.vmap(step, (-1, None, -1), -1)(x, *inputs)
        return x, x

    start = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, samples)),
        equation.initial_state,
    )
    later = lax.scan(advance, start, (times[:-1], noise))[1]
    return Path(times, *cumulative, jax.tree.map(prepend, start, later))


def terminal_values(equation: Equation, paths: Path) -> Array:
    """ξ for each sample."""
    terminal = equation.problem.terminal
    return jax.vmap(lambda path: real(terminal(path, equation.params)), (PATH_AXES,))(paths)


def hides_nan(equation: Equation, paths: Path, terminal: Array) -> Array:
    """1 for each sample whose ξ compared a forward state that had turned NaN, and read "false".

    Such a ξ equals that with a huge number in place of the NaN, for one sign and not the other. A
    NaN that is unread, masked or tested for does not. What starts as NaN is a marker.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(paths.state))
    floats = [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    if equation.problem.forward is None or not floats:
        return jnp.zeros_like(terminal)

    def turned(leaf: Array, dates: slice) -> Array:
        return jnp.isnan(leaf[dates]) & ~jnp.isnan(leaf[:1])

    def with_number(number: Array) -> Array:
        filled = [
            jnp.where(turned(leaf, np.s_[:]), number.astype(leaf.dtype), leaf)
            if i in floats
            else leaf
            for i, leaf in enumerate(leaves)
        ]
        state = jax.tree.unflatten(structure, filled)
        return terminal_values(equation, dataclasses.replace(paths, state=state))

    def compare() -> Array:
        high, low = lax.map(with_number, real([1e18, -1e18]))
        return real((high != low) & ((terminal == high) | (terminal == low)))

    any_turned = jnp.stack([turned(leaves[i], np.s_[-1:]).any() for i in floats]).any()
    return lax.cond(any_turned, compare, lambda: jnp.zeros_like(terminal))
