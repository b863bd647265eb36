"""A forward process that is defined on its grid alone, made ready for steps that are cut in two.

The state at each of its own times stays as it was. Only the driver's integral and an American
right are refined, so the change in Y0 measures their error.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._problem.equation import Equation
from jaxbsde._problem.statement import BSDE, Forward, Increment, Noise, Path


class _State(NamedTuple):
    current: Any
    at_date: Any  # the state at the contract's latest date
    pending: Noise  # the noise since then
    midway: Array


@dataclasses.dataclass(frozen=True, eq=False)
class _Halved:
    """The functions of the finer problem, around those of the `outer` one."""

    outer: Any  # a `BSDE` without its numbers
    shapes: tuple

    def init(self, params: Any) -> _State:
        start = self.outer.forward.init(params)
        return _State(start, start, Noise(*map(jnp.zeros, self.shapes)), jnp.asarray(False))

    def step(self, state: _State, half: Increment, params: Any) -> _State:
        noise = jax.tree.map(jnp.add, state.pending, Noise(half.brownian, half.counts, half.jumps))
        before = jnp.where(state.midway, half.dt, 0.0)
        increment = Increment(half.t - before, half.dt + before, half.intensity, *noise)
        current = self.outer.forward.step(state.at_date, increment, params)
        at_date = jax.tree.map(lambda a, b: jnp.where(state.midway, a, b), current, state.at_date)
        pending = jax.tree.map(lambda part: jnp.where(state.midway, 0.0, part), noise)
        return _State(current, at_date, pending, ~state.midway)

    def terminal(self, path: Path, params: Any) -> Array:
        return self.outer.terminal(dataclasses.replace(path, state=path.state.current), params)

    def driver(self, t: Array, x: _State, *rest: Any) -> Array:
        return self.outer.driver(t, x.current, *rest)

    def on_date(self, index: Array, x: _State, params: Any) -> _State:
        after = self.outer.on_date(index, x.current, params)
        return x._replace(current=after, at_date=after)

    def cash_flow(self, index: Array, x: _State, params: Any) -> Array:
        return self.outer.cash_flow(index, x.current, params)


def _on_the_current_state(right: Any) -> Any:
    """The same kind of right. Its first field is a function of a time or date, x and `params`."""
    name = dataclasses.fields(right)[0].name
    function = getattr(right, name)
    return dataclasses.replace(right, **{name: lambda when, x, p: function(when, x.current, p)})


def subdivided(problem: BSDE) -> BSDE:
    """`problem`, to be solved with each step in two parts. Most problems can be as they are."""
    if (equation := Equation(problem, 1)).has_any_step_length:
        return problem
    shapes = tuple(part.shape for part in equation.no_noise())
    functions_alone = dataclasses.replace(problem, horizon=None, params=None, intensity=None)
    halved = _Halved(functions_alone, shapes)
    names = "terminal", "driver", "on_date", "cash_flow"
    functions = {name: getattr(problem, name) and getattr(halved, name) for name in names}
    rights = dict(exercise=problem.exercise, cancel=problem.cancel)
    functions |= {name: right and _on_the_current_state(right) for name, right in rights.items()}
    return dataclasses.replace(problem, forward=Forward(halved.init, halved.step), **functions)
