"""The fit of `BackwardRegression` along given paths."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._methods.backward.valuation import Fit, Valuation
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._runtime.arrays import at, for_all, prepend, real
from jaxbsde._runtime.derivatives import without_derivative
from jaxbsde._sampling.paths import Paths

_NO_DERIVATIVE = (
    "The paths of `BackwardRegression` have no derivative in the problem's numbers, since its fit "
    "is not differentiated. Differentiate `y0`, `z0` or `u0`, or use `CorrectedPicard`."
)


def along_paths(
    equation: Equation, features: Callable[..., Any] | None, fit: Fit, paths: Paths
) -> Unknowns:
    """Y, Z and U after each time's cash flow. Y is the larger of going on and stopping.

    Between the solve's own times, the next layer is evaluated at the current state. What it
    differs by from the last value fades as its time comes nearer.
    """
    problem, parts = without_derivative(equation.problem, _NO_DERIVATIVE), equation.parts
    equation = Equation(problem, equation.steps, parts)
    valuation, whole = Valuation(equation, features), equation.coarse().grid.each
    places, samples = valuation.places(paths), len(paths.terminal)

    def one_step(carry: tuple[Array, Array], row: Array) -> tuple:
        (y, offset), step, layer = carry, at(equation.grid.each, row), at(fit.layers, row // parts)
        origin, noise = at((places, paths.increments.by_step()), row)
        values = valuation.sides(layer, fit.limits, step, origin, noise).after
        place = at(places, row + 1)
        final = row + 1 == equation.grid.steps
        going_on = jnp.where(final, paths.terminal, values.y)
        offer = jax.vmap(equation.offer, (None, -1))(step, place.state)
        values = values._replace(y=jnp.maximum(going_on, offer))
        if parts > 1:
            next_time, left = at(whole, row // parts), real(parts - 1 - row % parts) / parts

            def ahead(place: Any) -> Array:
                state = jax.vmap(equation.settle, (None, -1), -1)(next_time, place.state)
                there = place._replace(state=state)
                going_on = valuation.going_on(layer, fit.limits, next_time, there)
                return valuation.with_events(next_time, there, going_on)

            offset = jnp.where(row % parts == 0, y - ahead(origin), offset)
            between = valuation.unknowns(
                lambda d: ahead(valuation.moved(step, origin, d)[1]), noise
            )
            between = between._replace(y=between.y + left * offset)
            values = jax.tree.map(lambda a, b: jnp.where(left == 0, a, b), values, between)
        return (going_on if parts == 1 else jnp.where(left == 0, going_on, y), offset), values

    start = for_all(fit.start, samples)
    rows = jnp.arange(equation.grid.steps, dtype=jnp.int32)
    later: Unknowns = lax.scan(one_step, (start.y, jnp.zeros(samples)), rows)[1]
    return jax.tree.map(prepend, start, later)
