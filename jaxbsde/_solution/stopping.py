"""Where the holder of an exercise right stops, along paths."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._checks.values import flag
from jaxbsde._problem.components import components_of
from jaxbsde._problem.grid import time_zero
from jaxbsde._problem.statement import Trajectories
from jaxbsde._runtime.arrays import prepend
from jaxbsde._runtime.derivatives import at_full_precision
from jaxbsde._runtime.placement import replicated, sending_numbers
from jaxbsde._runtime.programs import program
from jaxbsde._solution.trajectories import Fitted

# Y and the exercise value come from two programs, which may round this many units apart.
_ROUNDING_UNITS = 32


def would_stop(fitted: Fitted, one: Trajectories) -> Array:
    """For each time of one path, whether a holder who is still there stops.

    Y is the larger of going on and the exercise value, so the holder stops where it is the second.
    An exercise value that going on is sure to match, such as a put's 0, is never taken.
    """
    equation = fitted.equation(len(one.y) - 1)
    steps = jax.tree.map(prepend, time_zero(), equation.grid.each)
    unit = float(jnp.finfo(one.y.dtype).eps) * jnp.maximum(jnp.abs(one.y), jnp.abs(fitted.y0))
    going_on = jnp.maximum(one.y - _ROUNDING_UNITS * unit, fitted.method.least_value(fitted.fit))
    decides = np.arange(len(one.y)) % equation.parts == 0  # The rule holds at the solve's times.
    return jax.vmap(equation.decision.choose)(steps, one.path.state, going_on).ends & decides


def has_stopped(stops: Array) -> Array:
    """From `would_stop`: whether the holder stopped at an earlier time."""
    return stops.any() & (jnp.arange(len(stops)) > stops.argmax())


def stops(fitted: Fitted, trajectories: Any, once: Any) -> Array:
    """`Solution.stops`."""
    if not isinstance(trajectories, Trajectories):
        raise TypeError(
            f"`trajectories` is a {type(trajectories).__name__}. Pass what this solution's `paths` "
            "or `evaluate` gives."
        )
    fitted.check_steps("trajectories", jnp.shape(trajectories.path.times)[-1] - 1)
    with sending_numbers():
        return _stops(fitted.meaning, fitted, trajectories, once=flag("once", once))


@program
def _stops(fitted: Fitted, trajectories: Trajectories, once: bool) -> Array:
    def run(fitted: Fitted, trajectories: Trajectories) -> Array:
        if trajectories.path.times.ndim > 1:
            return jax.vmap(run, (None, 0))(fitted, trajectories)

        def of_one(fitted: Fitted) -> Array:
            y = components_of(fitted.problem.value_shape).own(trajectories.y.T)
            flags = would_stop(fitted, trajectories._replace(y=y))
            return flags & ~has_stopped(flags) if once else flags

        return fitted.for_each_component(of_one, 1)

    return at_full_precision(replicated(run), *jax.lax.stop_gradient((fitted, trajectories)))
