"""`sensitivities`: the gradient of Y0 on independent keys, and its spread."""

from __future__ import annotations

import dataclasses
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._arrays import real
from jaxbsde._methods import CorrectedPicard, ForY0Alone
from jaxbsde._problem import BSDE
from jaxbsde._sensitivities.differences import suspects
from jaxbsde._sensitivities.numbers import filled, integers_as_floats
from jaxbsde._sensitivities.result import Sensitivities
from jaxbsde._slips import warn_of_indices
from jaxbsde._solve import Plan, execute, planned
from jaxbsde._status import SolveWarning, describe
from jaxbsde._values import count, flag, outside_jit, random_key


@partial(jax.jit, static_argnums=2)
def _value_and_gradient(problem: BSDE, key: Array, plan: Plan) -> tuple[Array, Array, BSDE]:
    def y0(problem: BSDE) -> tuple[Array, Array]:
        solution = execute(problem, key, plan)
        return solution.y0, solution.status

    (value, status), gradient = jax.value_and_grad(y0, has_aux=True, allow_int=True)(problem)
    return value, status, filled(gradient)


@partial(jax.jit, static_argnums=2)
def _value(problem: BSDE, key: Array, plan: Plan) -> Array:
    """Y0 alone compiles faster than a whole solution."""
    return execute(problem, key, plan).y0


def _replication(problem: Any, options: dict[str, Any]) -> tuple[BSDE, Plan]:
    """One of the solves, from the options that the user gave."""
    if unknown := options.keys() - {"steps", "method", "mesh", "progress"}:
        raise TypeError(
            f"`{min(unknown)}` is no option of `solve`. Settings such as `samples` go in "
            "`method=CorrectedPicard(...)`, and numbers in `params`."
        )
    problem, plan = planned(problem, **options)
    if isinstance(plan.method, CorrectedPicard):
        settings = dataclasses.asdict(plan.method)
        if getattr(options.get("method"), "test_samples", None) is None:
            settings["test_samples"] //= 4
        # Again, since the size of a tile follows the test samples.
        plan = planned(problem, **options | {"method": CorrectedPicard(**settings)})[1]
        plan = plan._replace(method=ForY0Alone(**settings))
    return integers_as_floats(problem, plan.steps), plan


def sensitivities(
    problem: BSDE, key: Array, *, replications: int = 8, check: bool = True, **solve_options: Any
) -> Sensitivities:
    """Every first derivative of Y0, each with a standard error. Not for use under `jit`.

    Args:
        problem: The equation. Python integers in `params` count as real numbers.
        key: A JAX random key.
        replications: The number of independent solves, at least 2. Unless `test_samples` is
            given, each takes a quarter of the default.
        check: Compare with finite differences on the same samples, which takes about two more
            solves for each number. Numbers that move the law of the counts are not checked.
        solve_options: `steps`, `method`, `mesh` and `progress`, as for `solve`.

    Warns:
        SolveWarning: If a solve is not `ok`, or the check contradicts a derivative.
    """
    outside_jit("sensitivities", (problem, key), "Use `jax.grad` of `solve` there.")
    keys = jax.random.split(random_key(key), count("replications", replications, least=2))
    check = flag("check", check)
    problem, plan = _replication(problem, solve_options)
    warn_of_indices(problem, plan.steps)

    runs = [_value_and_gradient(problem, key, plan) for key in keys]
    values, status, gradients = jax.tree.map(lambda *rows: np.stack(rows), *runs)
    with np.errstate(invalid="ignore"):  # an infinite derivative has no spread
        means = jax.tree.map(lambda rows: real(rows.mean(axis=0, dtype=float)), (values, gradients))
        errors = jax.tree.map(
            lambda rows: real(rows.std(axis=0, ddof=1, dtype=float) / np.sqrt(len(rows))),
            (values, gradients),
        )
    if fault := describe(status):
        warnings.warn(fault, SolveWarning, stacklevel=2)

    def value(moved: BSDE, replication: int) -> float:
        return float(_value(moved, keys[replication], plan))

    suspect = suspects(value, problem, float(means[0]), [run[2] for run in runs]) if check else ()
    if suspect:
        warnings.warn(
            f"Finite differences contradict the derivatives in {', '.join(suspect)}, which puts "
            "the others in doubt too. Autodiff cannot see a discontinuity: write each one with "
            "`jaxbsde.indicator(x, width)`. If you did, narrow `width`.",
            SolveWarning,
            stacklevel=2,
        )
    return Sensitivities(means[0], errors[0], means[1], errors[1], suspect, jnp.asarray(status))
