"""The one rule for a decision: `Y = max(offer, the value of going on)`.

The *offer* is what ending the contract pays. A problem without `exercise` has the plain `Decision`,
which never ends it. A new kind of right is a new subclass.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._problem.components import Components
from jaxbsde._problem.grid import Step
from jaxbsde._problem.statement import BSDE, American, Bermudan
from jaxbsde._runtime.arrays import prepend, real, running_sum


class Choice(NamedTuple):
    """Whether the contract ends, and what is paid if it does."""

    ends: Array
    payment: Array

    def value(self, going_on: Array) -> Array:
        """The value before the choice."""
        return jnp.where(self.ends, self.payment, going_on)


class Ending(NamedTuple):
    """The choices on a tile of paths, at the end of each step. Without a right there are none."""

    offers: Array  # (steps or 0, samples)
    choices: Choice  # shaped like `offers`; only a path's first choice to end is kept
    alive: Array  # (steps + 1, samples or 1): whether a path takes each step, and then receives ξ
    would_end: Array  # shaped like `offers`: every choice to end, and not the first alone


class Decision:
    """Nobody may end the contract early."""

    has_choices = False
    at_any_time = False  # whether the right holds at every time of the grid, and not at dates alone

    def values(self, step: Step) -> list[Callable[[Any], Array]]:
        """The user's whole functions of the state that decide the choice at the end of `step`."""
        return []

    def offer(self, step: Step, x: Any) -> Array:
        """At the end of `step`, for one sample. It is `-inf` where ending is not allowed."""
        return real(-jnp.inf)

    def choose(self, step: Step, x: Any, going_on: Array) -> Choice:
        """At the end of `step`, for one sample."""
        return Choice(ends=jnp.asarray(False), payment=real(0))

    def choose_each(self, step: Step, x: Any, going_on: Array) -> Choice:
        """The same for a tile."""
        return jax.vmap(partial(self.choose, step), -1)(x, going_on)

    def along(self, steps: Step, states: Any, going_on: Array) -> Ending:
        """From the state and the value of going on at the end of each step."""
        none = jnp.zeros((0, going_on.shape[-1]))
        alive: Any = np.ones((len(steps.dt) + 1, 1), bool)
        choices = Choice(ends=none > 0, payment=none)
        return Ending(offers=none, choices=choices, alive=alive, would_end=choices.ends)


class HolderStops(Decision):
    """The holder ends the contract where that pays more than going on."""

    has_choices = True

    def __init__(self, right: Bermudan | American, params: Any, components: Components) -> None:
        self._right, self._params, self._components = right, params, components
        self.at_any_time = isinstance(right, American)

    def values(self, step: Step) -> list[Callable[[Any], Array]]:
        when = step.end if self.at_any_time else step.date
        return [lambda x: self._components.filled(self._right.value(when, x, self._params))]

    def offer(self, step: Step, x: Any) -> Array:
        (value,) = self.values(step)
        return jnp.where(step.at_date | self.at_any_time, self._components.own(value(x)), -jnp.inf)

    def choose(self, step: Step, x: Any, going_on: Array) -> Choice:
        offer = self.offer(step, x)
        ends = offer > going_on
        return Choice(ends=ends, payment=jnp.where(ends, offer, 0.0))

    def along(self, steps: Step, states: Any, going_on: Array) -> Ending:
        offers = jax.vmap(self.offer, (None, -1), axis_size=going_on.shape[-1])
        choices = jax.vmap(self.choose_each)(steps, states, going_on)
        alive = prepend(real(0), running_sum(real(choices.ends))) == 0
        first = choices._replace(ends=choices.ends & alive[:-1])
        every = jax.vmap(offers)(steps, states)
        return Ending(offers=every, choices=first, alive=alive, would_end=choices.ends)


def decision_of(problem: BSDE, components: Components) -> Decision:
    right = problem.exercise
    return Decision() if right is None else HolderStops(right, problem.params, components)
