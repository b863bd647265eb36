"""A fitted layer as Y, Z and U on the two sides of a time of the grid.

Z and U are the paper's two Malliavin derivatives, taken through the user's step: Z is the gradient
in the step's Brownian increment, and U the change when the step has one more jump.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._features.inputs import Inputs, Place
from jaxbsde._features.layer import Layer
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._problem.grid import Step
from jaxbsde._problem.statement import Noise
from jaxbsde._runtime.arrays import real
from jaxbsde._sampling.paths import Increments, Paths, advance, initial_states

_SIZE_NODES = 32  # in each bin, for its mean size


class Fit(NamedTuple):
    """An approximate solution."""

    start: Unknowns  # at time 0
    layers: Layer  # for the end of each step: the value of going on, after the date's cash flow
    limits: Array  # the least and the largest that Y can be: 0 where its sign is known, or infinite


class Sides(NamedTuple):
    """A tile at the end of a step."""

    arrival: Any  # the state before `on_date`
    place: Place  # after it
    before: Unknowns  # with the date's cash flow and exercise still to come
    after: Unknowns  # for a holder who goes on


class Valuation:
    """Evaluates layers for one equation. A tile's `Increments` here are those of one step."""

    def __init__(self, equation: Equation, features: Callable[..., Any] | None) -> None:
        self.equation, self.inputs = equation, Inputs(equation, features)
        problem = equation.problem
        self._mean_sizes: Any = None
        self._has_events = any((problem.on_date, problem.cash_flow, problem.exercise))
        if problem.jump_size is not None:
            nodes = (np.arange(equation.poissons * _SIZE_NODES) + 0.5) / _SIZE_NODES
            sizes = self.jump_sizes(real(nodes / equation.poissons))
            self._mean_sizes = sizes.reshape(equation.poissons, -1).mean(axis=1)

    def jump_sizes(self, marks: Array) -> Any:
        """The sizes that these uniform marks stand for, or `None` if jumps have none."""
        sizes = self.equation.problem.jump_size
        return sizes and jax.vmap(lambda v: real(sizes.quantile(v, self.equation.params)))(marks)

    def origin(self, samples: int) -> Place:
        """A tile at time 0."""
        noise = Noise(*(jnp.zeros((*part.shape, samples)) for part in self.equation.no_noise()))
        return Place(
            initial_states(self.equation, samples), noise if self.inputs.reads_noise else None
        )

    def places(self, paths: Paths) -> Place:
        """A tile at every time of the grid."""
        noise = Noise(paths.path.brownian, paths.path.counts, paths.path.jumps)
        return Place(paths.path.state, noise if self.inputs.reads_noise else None)

    def moved(self, step: Step, place: Place, increments: Increments) -> tuple[Any, Place]:
        """The state at the end of a step before `on_date`, and the place after it."""
        noise = increments.shaped(self.equation, axis=0)
        arrival, state = advance(self.equation, step, place.state, noise)
        return arrival, Place(state, place.noise and jax.tree.map(jnp.add, place.noise, noise))

    def going_on(self, layer: Layer, limits: Array, step: Step, place: Place) -> Array:
        """The fitted value at the end of `step`, for a holder who goes on."""
        value = layer(self.inputs(step, place).stacked())
        return jnp.where(
            value < limits[0], limits[0], jnp.where(value > limits[1], limits[1], value)
        )

    def with_events(
        self, step: Step, place: Place, going_on: Array, realised: Array | None = None
    ) -> Array:
        """The value just before: with the cash flow, and the better of stopping and going on.

        A holder who goes on gets `realised`, if that is given.
        """

        def one(x: Any, going_on: Array, realised: Array) -> Array:
            offer = self.equation.offer(step, x)
            return self.equation.cash(step, x) + jnp.where(offer > going_on, offer, realised)

        realised = going_on if realised is None else realised
        return jax.vmap(one, -1)(place.state, going_on, realised) if self._has_events else realised

    def before(
        self, layer: Layer, limits: Array, step: Step, origin: Place, increments: Increments
    ) -> tuple[Any, Array]:
        """Take `step` from `origin`: the state and the value before the date acts."""
        arrival, place = self.moved(step, origin, increments)
        return arrival, self.with_events(step, place, self.going_on(layer, limits, step, place))

    def unknowns(self, value: Callable[[Increments], Array], increments: Increments) -> Unknowns:
        """A function of one step's noise, with its two derivatives."""
        y, pullback = jax.vjp(lambda b: value(increments._replace(brownian=b)), increments.brownian)
        (z,) = pullback(jnp.ones_like(y))

        def with_jump(channel: Array) -> Array:
            one = real(jnp.arange(self.equation.poissons) == channel)[:, None]
            sizes = (
                None if increments.sizes is None else increments.sizes + self._mean_sizes[channel]
            )
            return value(increments._replace(counts=increments.counts + one, sizes=sizes)) - y

        u = jnp.zeros_like(increments.counts)
        if self.equation.poissons:
            u = lax.map(with_jump, jnp.arange(self.equation.poissons))
            u = jnp.where(self.equation.rates[:, None] == 0, 0.0, u)
        # A root's slope at 0 is not finite, and Z is no more than a guide to the driver's slopes.
        return Unknowns(y, *(jnp.where(jnp.isfinite(part), part, 0.0) for part in (z, u)))

    def sides(
        self, layer: Layer, limits: Array, step: Step, origin: Place, increments: Increments
    ) -> Sides:
        """Take `step` from `origin`, and value the end of it."""
        arrival, place = self.moved(step, origin, increments)

        def going_on(increments: Increments) -> Array:
            return self.going_on(layer, limits, step, self.moved(step, origin, increments)[1])

        def before(increments: Increments) -> Array:
            return self.before(layer, limits, step, origin, increments)[1]

        def departing(increments: Increments) -> Array:
            quiet = step._replace(start=step.end, at_date=jnp.asarray(False))
            return self.going_on(layer, limits, step, self.moved(quiet, place, increments)[1])

        if self.equation.problem.on_date is None:
            after = self.unknowns(going_on, increments)
        else:  # what the date did with the step's noise is past, so look through another step
            after = self.unknowns(departing, jax.tree.map(jnp.zeros_like, increments))
            after = after._replace(y=self.going_on(layer, limits, step, place))
        if self._has_events and self.equation.reads_integrands:
            return Sides(arrival, place, self.unknowns(before, increments), after)
        return Sides(
            arrival, place, after._replace(y=self.with_events(step, place, after.y)), after
        )
