"""A contract with fixed dates, on a grid twice as fine.

The payoff and the forward process still see the contract's dates alone. Only the integral of the
driver is refined, so the change in Y0 measures that integral's error.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._equation import Equation
from jaxbsde._problem import BSDE, Forward, Increment, Noise, Path


class _State(NamedTuple):
    current: Any
    at_date: Any  # the state at the contract's latest date
    pending: Noise  # the noise since then
    midway: Array


@dataclasses.dataclass(frozen=True)
class _Halved:
    """The functions of the finer problem."""

    outer_terminal: Any
    outer_driver: Any
    forward: Any
    shapes: tuple

    def init(self, params: Any) -> _State:
        start = self.forward.init(params)
        return _State(start, start, Noise(*map(jnp.zeros, self.shapes)), jnp.asarray(False))

    def step(self, state: _State, half: Increment, params: Any) -> _State:
        noise = jax.tree.map(jnp.add, state.pending, Noise(half.brownian, half.counts, half.jumps))
        before = jnp.where(state.midway, half.dt, 0.0)
        increment = Increment(half.t - before, half.dt + before, half.intensity, *noise)
        current = self.forward.step(state.at_date, increment, params)
        at_date = jax.tree.map(lambda a, b: jnp.where(state.midway, a, b), current, state.at_date)
        pending = jax.tree.map(lambda part: jnp.where(state.midway, 0.0, part), noise)
        return _State(current, at_date, pending, ~state.midway)

    def terminal(self, path: Path, params: Any) -> Array:
        if self.forward is not None:
            path = dataclasses.replace(path, state=path.state.current)
        return self.outer_terminal(jax.tree.map(lambda rows: rows[::2], path), params)

    def driver(self, t: Array, x: Any, *rest: Any) -> Array:
        return self.outer_driver(t, x if self.forward is None else x.current, *rest)


# Bound methods are equal only if their owner is the same object. With it, they compile once.
_halved = functools.lru_cache(maxsize=16)(_Halved)


def subdivided(problem: BSDE) -> BSDE:
    """`problem`, to be solved with twice the steps."""
    shapes = tuple(part.shape for part in Equation(problem).no_noise())
    halved = _halved(problem.terminal, problem.driver, problem.forward, shapes)
    return dataclasses.replace(
        problem,
        terminal=halved.terminal,
        driver=None if problem.driver is None else halved.driver,
        forward=None if problem.forward is None else Forward(halved.init, halved.step),
    )
