"""Likely slips in a prepared problem. A sound program can hold either, so neither is an error."""

from __future__ import annotations

import dataclasses
import itertools
import warnings
from functools import partial
from typing import Any

import jax

from jaxbsde._dependence import ignored
from jaxbsde._equation import Equation
from jaxbsde._function_checks import check_functions
from jaxbsde._indexing import out_of_range
from jaxbsde._problem import BSDE
from jaxbsde._problem_checks import param_name
from jaxbsde._status import SolveWarning


def _everything(problem: BSDE, steps: int, params: Any) -> Any:
    equation = Equation(dataclasses.replace(problem, params=params))
    return equation.horizon, equation.rates, check_functions(equation, steps)


def unread(problem: BSDE, steps: int) -> list[str]:
    """The names of the `params` that no function reads."""
    names = [param_name(at) for at, _ in jax.tree.leaves_with_path(problem.params)]
    flags = ignored(partial(_everything, problem, steps), problem.params)
    return list(itertools.compress(names, flags))


@partial(jax.jit, static_argnums=1)
def _stray_indices(problem: BSDE, steps: int) -> dict[tuple, None]:
    """Only ever traced. The findings are a dictionary's keys, which `jit` keeps in its cache."""
    return dict.fromkeys(out_of_range(lambda: _everything(problem, steps, problem.params)))


def warn_of_indices(problem: BSDE, steps: int) -> None:
    """Warn the caller's caller of a constant index that is out of range."""
    if found := _stray_indices.eval_shape(problem, steps):
        index, axis, shape = max(found)
        warnings.warn(
            f"A function of the problem reads index {index} on axis {axis} of an array of shape "
            f"{shape}. JAX reads the nearest entry instead, so the result is wrong unless you mask "
            f"it. A path has `steps` + 1 = {steps + 1} dates, and the last is `[-1]`. Check the "
            "index against `steps`, `brownian_shape` and the shape of `intensity`.",
            SolveWarning,
            stacklevel=3,
        )
