"""Likely slips in a prepared problem. A sound program can hold any, so none is an error."""

from __future__ import annotations

import dataclasses
import itertools
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxbsde._checks.functions import check_functions
from jaxbsde._checks.problem import param_name
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.statement import BSDE, Bermudan
from jaxbsde._problem.status import SolveWarning
from jaxbsde._runtime.jaxprs import ignored, out_of_range

# `Model.problem` takes these for parameters unless they have the form that the remedy gives.
_TERMS = {
    "dates": "To make them the contract's dates, leave out `horizon`, which the last date sets.",
    "on_date": "Pass a function `on_date(index, x, params)`.",
    "cash_flow": "Pass a function `cash_flow(index, x, params)`.",
    "exercise": "Pass `Bermudan(value)` or `American(value)`.",
}


def _everything(problem: BSDE, steps: int, params: Any) -> Any:
    equation = Equation(dataclasses.replace(problem, params=params), steps)
    return equation.grid.times, equation.rates, check_functions(equation)


def unread(problem: BSDE, steps: int) -> list[str]:
    """The names of the `params` that no function reads."""
    names = [param_name(at) for at, _ in jax.tree.leaves_with_path(problem.params)]
    flags = ignored(partial(_everything, problem, steps), problem.params)
    return list(itertools.compress(names, flags))


@partial(jax.jit, static_argnums=1)
def _stray_indices(problem: BSDE, steps: int) -> dict[tuple, None]:
    """Only ever traced. The findings are a dictionary's keys, which `jit` keeps in its cache."""
    return dict.fromkeys(out_of_range(lambda: _everything(problem, steps, problem.params)))


@partial(jax.jit, static_argnums=1)
def _short_schedules(problem: BSDE, steps: int) -> dict[tuple, None]:
    """The same for the functions of a date's index, at the last date."""
    equation = Equation(problem, steps)
    found: dict[tuple, None] = {}
    functions = dict(on_date=problem.on_date, cash_flow=problem.cash_flow)
    if isinstance(problem.exercise, Bermudan):
        functions["exercise"] = problem.exercise.value

    def at_the_last_date(function: Any) -> Any:
        index = jnp.asarray(equation.grid.dates - 1, int)
        return function(index, equation.initial_state, problem.params)

    for name, function in functions.items():
        for _, axis, shape in out_of_range(partial(at_the_last_date, function)) if function else ():
            found[name, shape[axis], equation.grid.dates] = None
    return found


@partial(jax.jit, static_argnums=1)
def _unread_terms(problem: BSDE, steps: int) -> dict[str, None]:
    """Only ever traced, as `_stray_indices` is."""
    params, flags = problem.params, ignored(partial(_everything, problem, steps), problem.params)
    unused = jax.tree.unflatten(jax.tree.structure(params), flags)
    given = [name for name in _TERMS if params.get(name) is not None]
    return dict.fromkeys(name for name in given if all(jax.tree.leaves(unused[name])))


def warn_of_slips(problem: BSDE, steps: int) -> None:
    """Warn the caller's caller of an index that is out of range, and of a contract's term that
    was taken for a parameter."""
    if found := _stray_indices.eval_shape(problem, steps):
        index, axis, shape = max(found)
        rows = f"{steps} `steps`" if problem.dates is None else "`dates`"
        warnings.warn(
            f"A function of the problem reads index {index} on axis {axis} of an array of shape "
            f"{shape}. JAX reads the nearest entry instead, so the result is wrong unless you mask "
            f"it. A path has a row for time 0 and one for each of the {rows}, and the last is "
            "`[-1]`. Check the index against that, `brownian_shape` and the shape of `intensity`.",
            SolveWarning,
            stacklevel=3,
        )
    elif any((problem.on_date, problem.cash_flow, problem.exercise)):
        for name, entries, dates in _short_schedules.eval_shape(problem, steps):
            warnings.warn(
                f"At the last of the {dates} dates, `{name}` reads beyond an array of {entries} "
                "entries. JAX repeats the last entry instead. Give the array one for each date.",
                SolveWarning,
                stacklevel=3,
            )
    if isinstance(problem.params, dict) and problem.params.keys() & _TERMS.keys():
        for name in _unread_terms.eval_shape(problem, steps):
            message = f"`{name}` was taken for an entry of `params`, and nothing reads it."
            warnings.warn(f"{message} {_TERMS[name]}", SolveWarning, stacklevel=3)
