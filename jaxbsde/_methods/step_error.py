"""`Solution.step_error`: a method's own time error, with the terms that need no method."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxbsde._methods import survey
from jaxbsde._methods.interface import Estimate, Method
from jaxbsde._methods.time_error import TimeError, by_halves
from jaxbsde._problem.equation import Equation
from jaxbsde._runtime.batching import Batching


def step_error(
    method: Method, equation: Equation, estimate: Estimate, seed: Array, batching: Batching
) -> TimeError | None:
    """It is `None` where the steps leave nothing to assess."""
    error, values = estimate.time_error, estimate.values
    integrates = method.takes_present_values and equation.is_linear and equation.varies
    is_scheme = equation.is_approximate or equation.has_closer_step or equation.domain is not None
    if (integrates or is_scheme) and not method.halves_its_steps(equation):
        error = by_halves(equation, values, seed, batching, method.y0_samples).plus(error)
    if error is not None and equation.has_closer_step:
        error = error.hidden()
    if equation.is_approximate and equation.step_reads_time:
        error = survey.of_the_forward(equation, values, seed, batching).plus(error)
    if equation.driver_reads_time:
        # The other terms may have seen some of the same miss, so the larger counts.
        size = jnp.abs(values.y) if error is None else error.scale
        error = survey.of_the_driver(equation, values, size).or_else(error)
    return error
