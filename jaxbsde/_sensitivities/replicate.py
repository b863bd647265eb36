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
from jaxbsde._methods import CorrectedPicard
from jaxbsde._problem import BSDE
from jaxbsde._problem_checks import prepare
from jaxbsde._sensitivities.differences import suspects
from jaxbsde._sensitivities.numbers import filled, integers_as_floats
from jaxbsde._sensitivities.result import Sensitivities
from jaxbsde._settings import DEFAULT_STEPS, complete
from jaxbsde._solve import solve
from jaxbsde._status import SolveWarning, describe
from jaxbsde._values import count, flag, outside_jit, random_key


def _y0(problem: BSDE, key: Array, options: tuple) -> tuple[Array, Array]:
    solution = solve(problem, key, **dict(options))
    return solution.y0, solution.status


_value = jax.jit(_y0, static_argnums=2)


@partial(jax.jit, static_argnums=2)
def _value_and_gradient(problem: BSDE, key: Array, options: tuple) -> tuple[Array, Array, BSDE]:
    differentiated = jax.value_and_grad(_y0, has_aux=True, allow_int=True)
    (y0, status), gradient = differentiated(problem, key, options)
    return y0, status, filled(gradient)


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
    check, steps = flag("check", check), count("steps", solve_options.get("steps", DEFAULT_STEPS))
    problem, sizes = prepare(problem, steps)
    problem = integers_as_floats(problem, steps)
    given = solve_options.get("method")
    method = complete(given, sizes.channels, steps, sizes.state)
    if isinstance(method, CorrectedPicard) and getattr(given, "test_samples", None) is None:
        method = dataclasses.replace(method, test_samples=(method.test_samples or 0) // 4)
    options = tuple(sorted({**solve_options, "steps": steps, "method": method}.items()))

    runs = [_value_and_gradient(problem, key, options) for key in keys]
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
        return float(_value(moved, keys[replication], options)[0])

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
