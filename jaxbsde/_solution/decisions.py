"""What the parties do along paths."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._checks.values import flag
from jaxbsde._problem.components import components_of
from jaxbsde._problem.decision import Course
from jaxbsde._problem.grid import time_zero
from jaxbsde._problem.statement import Path, Trajectories
from jaxbsde._runtime.arrays import at, prepend
from jaxbsde._runtime.derivatives import at_full_precision
from jaxbsde._runtime.placement import replicated, sending_numbers
from jaxbsde._runtime.programs import program
from jaxbsde._sampling.paths import PATH_AXES
from jaxbsde._solution.knock_outs import KnockOuts, knock_outs
from jaxbsde._solution.trajectories import Fitted


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Decisions:
    """Who acts at each row. Each array is shaped like `Trajectories.y`. A pytree.

    Both act where a call forces the holder to convert: the issuer cancels, and the holder then
    takes the exercise value, which is larger.

    Attributes:
        holder: Whether the holder stops, or moves to another mode.
        issuer: Whether the other party cancels.
        mode: Under `Switching`, the mode after the row's move. Otherwise `None`.
    """

    holder: Array
    issuer: Array
    mode: Any


def _as_tile(path: Path) -> Path:
    """From the user's axes to the solver's."""
    return jax.vmap(lambda one: dataclasses.replace(one, times=path.times[0]), 0, PATH_AXES)(path)


def _course(fitted: Fitted, path: Path, y: Array) -> Course:
    """Of one component, whose arrays have the samples first. Its steps end at the `path`'s rows.

    The parties act at the solve's times alone, and not on a path whose Y is NaN.
    """
    equation, rows = fitted.equation(fitted.steps), y.shape[1]
    if not equation.decision.has_choices:
        return Course.undisturbed(rows)
    parts, tile = (rows - 1) // fitted.steps, dataclasses.replace(_as_tile(path), uniforms=None)
    expected = fitted.method.expected(equation, fitted.fit, at(tile, slice(None, None, parts)))
    # No offer is better than a NaN, and no reward is paid without a date.
    decides = (np.arange(rows) % parts == 0)[:, None] & ~jnp.isnan(y.T)
    expected = jnp.where(decides, expected[np.arange(rows) // parts], jnp.nan)
    steps = jax.tree.map(prepend, time_zero(), fitted.equation(rows - 1).grid.each)
    return equation.decision.along(steps, tile.state, expected)


def held_values(fitted: Fitted, tile: Trajectories) -> Array:
    """Y in the mode that each path is in before a row's choices, and 0 once it has ended."""
    course, values = _course(fitted, tile.path, tile.y), tile.y.T
    if fitted.problem.knock_out is None:
        return course.while_alive(values).T
    hits = _knock_outs(fitted, tile.path)
    return hits.ending(course).while_alive(jnp.where(hits.flags, hits.payments, values)).T


def _knock_outs(fitted: Fitted, path: Path) -> KnockOuts:
    return knock_outs(fitted.equation(path.times.shape[1] - 1), _as_tile(path))


def _of_one(fitted: Fitted, path: Path, y: Array, follow: bool) -> tuple[Decisions, Array]:
    """One component's decisions and where they end the contract, with the samples first."""
    course, components = _course(fitted, path, y), components_of(fitted.problem.value_shape)
    (holder, _), mode = course.choices, course.choices.holder.mode
    acts = holder.ends if mode is None else mode != components.number
    flags = [acts, course.choices.cancels, course.choices.ends]
    flags = [jnp.broadcast_to(rows, y.T.shape) for rows in flags]
    if fitted.problem.knock_out is not None:  # The barrier comes before the row's choices.
        hits = _knock_outs(fitted, path)
        flags = [flags[0] & ~hits.flags, flags[1] & ~hits.flags, flags[2] | hits.flags]
        course = hits.ending(course)
    if follow:
        flags = [course.followed(rows) & course.alive[:-1] for rows in flags]
        if course.modes is not None:  # A contract that has ended keeps its last mode.
            last = jnp.minimum(np.arange(y.shape[1])[:, None] + 1, course.alive.sum(axis=0)[None])
            mode = jnp.take_along_axis(course.modes, last, axis=0)
    return jax.tree.map(jnp.transpose, (Decisions(flags[0], flags[1], mode), flags[2]))


@program
def _along(fitted: Fitted, trajectories: Trajectories, follow: bool) -> tuple[Decisions, Array]:
    def run(fitted: Fitted, trajectories: Trajectories) -> tuple[Decisions, Array]:
        batch = trajectories.path.times.shape[:-1]
        path, y = jax.tree.map(
            lambda x: x.reshape(int(np.prod(batch)), *x.shape[len(batch) :]), trajectories[:2]
        )

        def of_one(fitted: Fitted) -> tuple[Decisions, Array]:
            own = components_of(fitted.problem.value_shape).own(y.T).T
            return _of_one(fitted, path, own, follow)

        found = fitted.for_each_component(of_one, 2)
        return jax.tree.map(lambda rows: rows.reshape(trajectories.y.shape), found)

    return at_full_precision(replicated(run), *jax.lax.stop_gradient((fitted, trajectories)))


def _checked(fitted: Fitted, trajectories: Any, follow: bool) -> tuple[Decisions, Array]:
    if not isinstance(trajectories, Trajectories):
        raise TypeError(
            f"`trajectories` is a {type(trajectories).__name__}. Pass what this solution's `paths` "
            "or `evaluate` gives."
        )
    fitted.check_steps("trajectories", jnp.shape(trajectories.path.times)[-1] - 1)
    with sending_numbers():
        return _along(fitted.meaning, fitted, trajectories, follow=follow)


def decisions(fitted: Fitted, trajectories: Any, follow: Any) -> Decisions:
    """`Solution.decisions`."""
    return _checked(fitted, trajectories, flag("follow", follow))[0]


def stops(fitted: Fitted, trajectories: Any, once: Any) -> Array:
    """`Solution.stops`."""
    return _checked(fitted, trajectories, flag("once", once))[1]
