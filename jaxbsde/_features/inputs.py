"""The numbers that describe a state to the regression.

They are the state itself, the payoff if the path stayed there, the exercise value, and the
summaries of the state that the contract and the driver compute on the way to their results. A
basket's value, a norm or the few largest prices are thus found without the user's help.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import Step
from jaxbsde._problem.statement import Noise, Path
from jaxbsde._runtime.arrays import real
from jaxbsde._runtime.dependence import depends
from jaxbsde._runtime.summaries import Summaries, summaries

_RANKS = 5  # of a vector whose largest entry matters, so many of the largest do
_MOST_SUMMARIES = 32


class Place(NamedTuple):
    """Where a path is: its state and, if the payoff reads that beside the state, its noise."""

    state: Any
    noise: Noise | None


class Rows(NamedTuple):
    """The inputs of a tile, each of shape (inputs, samples)."""

    state: Array
    derived: Array
    payoffs: Array

    def stacked(self) -> Array:
        rows = jnp.concatenate(self)
        # A marker, or an exercise value of −inf, carries no number to fit on.
        return jnp.where(jnp.isfinite(rows), rows, 0.0)


@jax.custom_jvp
def _next_largest(values: Array, above: Array) -> Array:
    """Each column's largest value below `above`, or `above` itself if there is none."""
    largest = jnp.where(values < above[None], values, -jnp.inf).max(axis=0)
    return jnp.where(largest == -jnp.inf, above, largest)


@_next_largest.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    largest = _next_largest(*primals)
    return largest, jnp.where(primals[0] == largest[None], tangents[0], 0.0).sum(axis=0)


def _ranks(values: Array) -> Array:
    """The largest few of (entries, samples), by repeated maxima: a CPU sorts slowly."""

    def descend(above: Array, _: None) -> tuple[Array, Array]:
        return (_next_largest(values, lax.stop_gradient(above)),) * 2

    start = jnp.full(values.shape[1], jnp.inf)
    return lax.scan(descend, start, length=min(len(values), _RANKS))[1]


def _flat(tree: Any) -> Array:
    leaves = jax.tree.leaves(tree)
    numbers = [leaf for leaf in leaves if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)]
    return jnp.concatenate(
        [
            real([]),
            *(real(leaf.real if jnp.iscomplexobj(leaf) else leaf).ravel() for leaf in numbers),
        ]
    )


class Inputs:
    """The inputs of one equation. `features(t, x, params)` replaces all but the payoffs."""

    def __init__(self, equation: Equation, features: Callable[..., Any] | None) -> None:
        self.equation, self._features = equation, features
        # The payoff is only an input here, so a short path will do, and its cost is then the same
        # for any number of dates. A payoff that needs its own number of rows gets them.
        self._rows, state = min(3, equation.grid.dates + 1), equation.initial_state
        try:
            jax.eval_shape(self._staying, Place(state, None))
        except Exception:
            self._rows = equation.grid.dates + 1
        own_state = equation.problem.forward is not None or equation.problem.on_date is not None
        self.reads_noise = own_state and depends(
            lambda noise: self._staying(Place(state, noise)), equation.no_noise()
        )

    def _staying(self, place: Place) -> Array:
        """ξ for a path that is at `place` on every date."""
        equation, rows = self.equation, self._rows

        def stay(start: Array, now: Array) -> Array:
            return jnp.concatenate([start[None], jnp.broadcast_to(now, (rows - 1, *now.shape))])

        noise = place.state if isinstance(place.state, Noise) else equation.no_noise()
        starts = equation.no_noise(), equation.initial_state
        noise, state = jax.tree.map(stay, starts, (place.noise or noise, place.state))
        times = equation.grid.horizon * real(jnp.arange(rows)) / (rows - 1)
        return real(equation.problem.terminal(Path(times, *noise, state), equation.params))

    def _of_one(self, step: Step, place: Place) -> tuple[Rows, list[Array]]:
        equation, problem = self.equation, self.equation.problem
        found: list[Summaries] = [summaries(self._staying, place)]
        if problem.exercise is not None:
            found.append(summaries(lambda x: equation.exercise_value(step, x), place.state))
        payoffs = jnp.stack([one.result for one in found])
        if self._features is not None:
            own = self._features(step.end, place.state, equation.params)
            return Rows(real([]), _flat(jax.tree.map(jnp.asarray, own)), payoffs), []

        at = equation.zeros()._replace(y=lax.stop_gradient(payoffs[0]))
        found.append(driver := summaries(lambda x: equation.driver(step.end, x, at), place.state))
        found.append(
            summaries(lambda x: equation.cash(step, equation.settle(step, x)), place.state)
        )
        narrow = _flat([one.narrow for one in found])[:_MOST_SUMMARIES]
        derived = jnp.append(narrow, driver.result) if driver.reads_argument else narrow
        return Rows(_flat(place), derived, payoffs), [v for one in found for v in one.ranked][:4]

    def __call__(self, step: Step, places: Place) -> Rows:
        """At the end of `step`, for a tile."""
        rows, ranked = jax.vmap(self._of_one, (None, -1), -1)(step, places)
        return rows._replace(derived=jnp.concatenate([rows.derived, *map(_ranks, ranked)]))
