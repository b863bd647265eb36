"""The fitted value at the end of one step, as a function of that step's noise w:

    G(w) = cash(x′) + max(offer(x′), v(x′)),    x′ = on_date(step(x, w)).

v is the regression for that time. Z, U and the fit's martingale are all taken from G.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._features.inputs import Inputs
from jaxbsde._features.layer import Layer
from jaxbsde._features.past import Place
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._problem.grid import Step
from jaxbsde._problem.statement import Noise
from jaxbsde._runtime.arrays import at, real
from jaxbsde._sampling.paths import Increments, Paths, initial_states

UNLIMITED = -jnp.inf, jnp.inf


class Regressions(NamedTuple):
    """What the sweeps have fitted."""

    start: Unknowns  # at time 0, for a holder who goes on
    layers: Layer  # v at the end of each step: the value of going on, after the date's cash flow
    limits: Array  # the least and the largest that Y can be: 0 where its sign is known, or infinite


def limits_of(open_sides: Array) -> Array:
    """`Regressions.limits`, from the sum of `Valuation.open_sides` over all tiles."""
    return jnp.where(open_sides == 0, 0.0, real(UNLIMITED))


class Valuation:
    """Evaluates layers for one equation, on a tile."""

    def __init__(self, equation: Equation, features: Callable[..., Any] | None) -> None:
        self.equation, self.inputs = equation, Inputs(equation, features)

    def origin(self, samples: int) -> Place:
        """A tile at time 0."""
        noise = Noise(*(jnp.zeros((*part.shape, samples)) for part in self.equation.no_noise()))
        state = initial_states(self.equation, samples)
        return self.always_at(Place(state, noise if self.inputs.reads_noise else None))

    def always_at(self, place: Place) -> Place:
        """With a past in which a tile has not moved, if the inputs read one."""
        if self.inputs.continuations is None:
            return place
        rows = self.equation.grid.dates + 1
        return place._replace(
            past=jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), place)
        )

    def places(self, paths: Paths) -> Place:
        """A tile at every time of the grid, without a past."""
        noise = Noise(paths.path.brownian, paths.path.counts, paths.path.jumps)
        return Place(paths.path.state, noise if self.inputs.reads_noise else None)

    def past(self, places: Place) -> Place | None:
        """`Place.past` for a tile at any of these `places`."""
        if self.inputs.continuations is None:
            return None
        return jax.tree.map(self.equation.grid.at_dates, places)

    def place(self, places: Place, row: Array | int) -> Place:
        """One of these `places`, with its past."""
        return at(places, row)._replace(past=self.past(places))

    def the_payoff(self, width: int) -> Regressions:
        """A first guess: at every time, what the path would be paid if it stayed where it is."""
        grid = self.equation.grid
        rows = self.inputs(at(grid.each, 0), self.origin(1))
        inputs = sum(map(len, rows))
        layer = Layer.of_one_input(inputs - len(rows.payoffs), inputs, width)
        layers = jax.tree.map(lambda part: jnp.broadcast_to(part, (grid.steps, *part.shape)), layer)
        start = self.equation.zeros()._replace(y=rows.payoffs[0, 0])
        return Regressions(start=start, layers=layers, limits=real(UNLIMITED))

    def open_sides(self, paths: Paths) -> Array:
        """Counts of the reasons why Y may be negative, and why it may be positive.

        By comparison, Y keeps the sign that ξ, the cash flows and the driver at 0 all have.
        """
        equation = self.equation
        linearised = jax.vmap(equation.linearised_tile, (0, 0, None))
        zeros = equation.zeros(len(paths.terminal))
        source, slopes = linearised(equation.grid.each.end, paths.arrivals, zeros)
        paid = paths.terminal[None], paths.cash, source
        sides = jnp.stack([sum(real(~(s * part >= 0)).sum() for part in paid) for s in (1, -1)])
        sides += real(slopes.u < -equation.rates[None, : slopes.u.shape[1], None]).sum()
        return sides + real([0, equation.decision.has_choices])

    def moved(self, step: Step, place: Place, increments: Increments) -> tuple[Any, Place]:
        """The state at the end of a step before `on_date`, and the place after it."""
        return place.moved(self.equation, step, increments)

    def going_on(self, layer: Layer, limits: Array, step: Step, place: Place) -> Array:
        """v at the end of `step`."""
        value = layer(self.inputs(step, place).stacked())
        return jnp.where(
            value < limits[0], limits[0], jnp.where(value > limits[1], limits[1], value)
        )

    def with_events(self, step: Step, x: Any, expected: Array, realised: Array) -> Array:
        """The value before the cash flow and the choice at the end of `step`.

        The choice is made on the `expected` value of going on, which then pays `realised`.
        """
        cash = jax.vmap(self.equation.cash, (None, -1), axis_size=len(realised))(step, x)
        return cash + self.equation.decision.choose_each(step, x, expected).value(realised)


class Arrival(NamedTuple):
    """A tile at the end of a step."""

    value: Array  # G
    going_on: Array  # v
    state: Any  # before `on_date`, as the driver sees it
    place: Place  # after `on_date`


@dataclass(frozen=True)
class StepAhead:
    """G for a tile that takes `step` from `origin`."""

    valuation: Valuation
    layer: Layer
    limits: Array
    step: Step
    origin: Place

    def __call__(self, noise: Increments) -> Arrival:
        state, place = self.valuation.moved(self.step, self.origin, noise)
        going_on = self.valuation.going_on(self.layer, self.limits, self.step, place)
        value = self.valuation.with_events(self.step, place.state, going_on, going_on)
        return Arrival(value=value, going_on=going_on, state=state, place=place)
