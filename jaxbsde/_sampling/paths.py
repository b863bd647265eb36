"""Increments to paths: cumulative noise, the forward process, and what the contract pays."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import Step
from jaxbsde._problem.statement import Noise, Path
from jaxbsde._problem.unknowns import Unknowns
from jaxbsde._runtime.arrays import at, for_all, mixed, partial_sums, prepend, real
from jaxbsde._runtime.batching import batch_max

# The sample axis of each field of a `Path` inside the solver.
PATH_AXES: Any = Path(None, -1, -1, -1, -1)  # type: ignore[arg-type]


class Increments(NamedTuple):
    """The noise of each step, with flat channels."""

    brownian: Array  # (steps, brownians, samples)
    counts: Array  # (steps, poissons, samples)
    sizes: Array | None = None  # (steps, samples), with `jump_size` alone
    weight: Any = 1.0  # (samples,), which undoes the widening of a draw
    feedback: Unknowns | None = None  # the whole y, z and u that a coupled forward step reads

    def shaped(self, equation: Equation, axis: int = 1) -> Noise:
        """With the channels, which are on `axis`, in the user's shapes."""
        counts = equation.as_u(self.counts, axis)
        jumps = counts if self.sizes is None else self.sizes
        return Noise(equation.as_z(self.brownian, axis), counts, jumps)

    def by_step(self) -> Increments:
        """Without the weight, so that every leaf has time as its first axis."""
        return self._replace(weight=None)

    def drifted(self, drift: Array, dt: Array) -> Increments:
        """With a drift, for one step or for all. It is shaped like `brownian`, or has no rows."""
        moved = self.brownian + drift * dt[..., None, None] if drift.size else self.brownian
        return self._replace(brownian=moved)

    def merged(self, parts: int) -> Increments:
        """The same noise on a grid whose steps are `parts` of these each."""
        noise = jax.tree.map(lambda x: x.reshape(len(x) // parts, parts, *x.shape[1:]), self[:3])
        brownian, counts, sizes = jax.tree.map(lambda x: x.sum(axis=1), noise)
        return Increments(brownian, counts, sizes, self.weight)


class Paths(NamedTuple):
    """A tile of paths, with what they pay. What no caller reads is never computed."""

    increments: Increments
    path: Path  # on the whole grid, with the axes of `PATH_AXES`
    arrivals: Any  # the state at the end of each step, before `on_date`
    cash: Array  # (steps, samples), paid at the end of each step
    terminal: Array  # (samples,)

    @property
    def departures(self) -> Any:
        """The state at the start of each step."""
        return at(self.path.state, np.s_[:-1])


def one_sample(equation: Equation, brownian: Array, counts: Array, sizes: Any) -> Increments:
    """Increments in the user's shapes, as a tile of one sample."""
    steps = len(brownian)
    counts = counts.reshape(steps, -1, 1) if equation.poissons else jnp.zeros((steps, 0, 1))
    sizes = None if equation.problem.jump_size is None else sizes[:, None]
    return Increments(real(brownian).reshape(steps, equation.brownians, 1), real(counts), sizes)


def initial_states(equation: Equation, samples: int) -> Any:
    """X at time 0, for each sample."""
    return for_all(equation.initial_state, samples)


def advance(
    equation: Equation, step: Step, x: Any, noise: Noise, feedback: Unknowns | None = None
) -> tuple[Any, Any]:
    """One step of a tile: the states before and after `on_date`."""
    arrival = jax.vmap(equation.advance, (None, -1, -1, -1), -1)(step, x, noise, feedback)
    # A weak type, such as that of a constant which `step` returns, would not hold a `where`.
    arrival = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), arrival, x)
    if equation.problem.on_date is None:
        return arrival, arrival
    return arrival, jax.vmap(equation.settle, (None, -1), -1)(step, arrival)


def simulate(equation: Equation, increments: Increments) -> Paths:
    """The paths that these increments drive."""
    problem, noise = equation.problem, increments.shaped(equation)
    brownian, counts = (mixed(partial_sums, part) for part in noise[:2])
    # A jump's size may be infinite, as for a fall to 0 in the logarithm of a price.
    jumps = counts if increments.sizes is None else partial_sums(noise.jumps)
    cumulative = Noise(brownian, counts, jumps)
    states: Any = cumulative
    arrivals = None
    if equation.has_own_state:

        def one_step(x: Any, inputs: tuple[Step, Noise, Unknowns | None]) -> tuple[Any, Any]:
            arrival, x = advance(equation, inputs[0], x, *inputs[1:])
            return x, (None if problem.on_date is None else arrival, x)

        start = initial_states(equation, increments.brownian.shape[-1])
        inputs = equation.grid.each, noise, increments.feedback
        arrivals, later = lax.scan(one_step, start, inputs)[1]
        states = jax.tree.map(prepend, start, later)
    return along(equation, increments, Path(equation.grid.times, *cumulative, states), arrivals)


def along(equation: Equation, increments: Increments, path: Path, arrivals: Any = None) -> Paths:
    """`Paths` whose states are known. Without `on_date`, the `arrivals` are those states."""
    later = at(path.state, np.s_[1:])
    cash = jnp.zeros(increments.brownian.shape[::2])
    if equation.problem.cash_flow is not None:
        of_step = partial(equation.cash_tile, samples=cash.shape[1])
        cash = jax.vmap(of_step)(equation.grid.each, later)
    terminal = terminal_values(equation, jax.tree.map(equation.grid.at_dates, path))
    return Paths(increments, path, later if arrivals is None else arrivals, cash, terminal)


def terminal_values(equation: Equation, at_dates: Path) -> Array:
    """ξ for each sample."""
    return equation.components.own(jax.vmap(equation.whole_terminal, (PATH_AXES,), -1)(at_dates))


def hides_nan(equation: Equation, paths: Paths) -> Array:
    """1 for each sample whose payments compared a state that had turned NaN, and read "false".

    They then equal those with a huge number in place of the NaN, for one sign and not the other. A
    NaN that is unread, masked or tested for does not. What starts as NaN is a marker.
    """
    paths, equation = lax.stop_gradient(paths), equation.held()
    leaves, structure = jax.tree.flatten(paths.path.state)
    floats = [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    if equation.problem.forward is None or not floats:
        return jnp.zeros_like(paths.terminal)

    def turned(leaf: Array, dates: slice) -> Array:
        return jnp.isnan(leaf[dates]) & ~jnp.isnan(leaf[:1])

    def paid(paths: Paths) -> Array:
        return paths.terminal + paths.cash.sum(axis=0)

    def with_number(number: Array) -> Array:
        filled = [
            jnp.where(turned(leaf, np.s_[:]), number.astype(leaf.dtype), leaf)
            if i in floats
            else leaf
            for i, leaf in enumerate(leaves)
        ]
        path = dataclasses.replace(paths.path, state=jax.tree.unflatten(structure, filled))
        return paid(along(equation, paths.increments, path))

    def compare() -> Array:
        high, low, own = lax.map(with_number, real([1e18, -1e18, np.nan]))
        return real((high != low) & ((own == high) | (own == low)))

    any_turned = jnp.stack([turned(leaves[i], np.s_[-1:]).any() for i in floats])
    return lax.cond(batch_max(any_turned), compare, lambda: jnp.zeros_like(paths.terminal))
