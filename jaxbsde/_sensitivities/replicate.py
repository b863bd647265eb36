"""`sensitivities`: the gradient of Y0 on independent keys, and its spread."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._checks.loops import explaining_loops
from jaxbsde._checks.slips import warn_of_slips
from jaxbsde._checks.values import count, flag, outside_jit, seed_of
from jaxbsde._problem.statement import BSDE
from jaxbsde._problem.status import SolveWarning, describe
from jaxbsde._runtime.placement import sending_numbers
from jaxbsde._sampling.uniforms import derived
from jaxbsde._sensitivities.differences import not_finite, solves_needed, suspects
from jaxbsde._sensitivities.numbers import filled, integers_as_floats
from jaxbsde._sensitivities.result import Sensitivities
from jaxbsde._solve import Plan, execute, planned

# The check needs Y0 alone, which runs about three times as fast as its gradient. Compiling that
# program too takes seconds, so it pays only where the check's solves cost so many nanoseconds.
_WORTH_COMPILING = 1.5e9

_NOT_FINITE = (
    "The derivatives in {} are not finite. The likely cause is `sqrt`, `log`, a power or a norm at "
    "0 in your functions, even in a branch that `jnp.where` drops. Keep its argument away from 0, "
    "as in `jnp.sqrt(jnp.maximum(x, 1e-12))`. Or a number lies at the edge of its range."
)
_SUSPECT = (
    "Finite differences contradict the derivatives in {}, which puts the others in doubt too. "
    "Autodiff cannot see a discontinuity: write each one with `jaxbsde.indicator(x, width)`. If "
    "you did, narrow `width`."
)


@partial(jax.jit, static_argnums=3)
def _value(problem: BSDE, seed: Array, replication: int, plan: Plan) -> tuple[Array, Array]:
    """Y0 alone compiles faster than a whole solution."""
    solution = execute(problem, derived(seed, replication), plan)
    return solution.y0, solution.status


_value_and_gradient = jax.jit(
    jax.value_and_grad(_value, has_aux=True, allow_int=True), static_argnums=3
)


@partial(jax.jit, static_argnums=3)
def _y0(problem: BSDE, seed: Array, replication: int, plan: Plan) -> Array:
    return _value(problem, seed, replication, plan)[0]


def _replication(problem: BSDE, options: dict[str, Any]) -> tuple[BSDE, Plan]:
    """One of the solves, from the options that the user gave."""
    if unknown := options.keys() - {"steps", "method", "mesh", "progress"}:
        raise TypeError(
            f"`{min(unknown)}` is no option of `solve`. Settings such as `samples` go in "
            "`method=CorrectedPicard(...)`, and numbers in `params`."
        )
    problem, plan = planned(problem, **options, adapt=lambda m, outline: m.replication(outline))
    return integers_as_floats(problem, plan.steps), plan


def _mean_and_error(runs: list[Any]) -> tuple[Any, Any]:
    """Over the replications, of each leaf."""
    precision, rows = jnp.result_type(float), jax.tree.map(lambda *r: np.array(r, float), *runs)
    with np.errstate(invalid="ignore", over="ignore"):  # an infinite derivative has no spread
        means = jax.tree.map(lambda r: r.mean(axis=0), rows)
        errors = jax.tree.map(lambda r: r.std(axis=0, ddof=1) / np.sqrt(len(r)), rows)
        return jax.device_put(jax.tree.map(lambda x: np.asarray(x, precision), (means, errors)))


def sensitivities(
    problem: BSDE, key: Array, *, replications: int = 8, check: bool = True, **solve_options: Any
) -> Sensitivities:
    """Every first derivative of Y0, each with a standard error. Not for use under `jit`.

    Args:
        problem: The equation. Python integers in `params` count as real numbers.
        key: A JAX random key.
        replications: The number of independent solves, at least 2. Unless `test_samples` is
            given, one that needs a fit takes a quarter of the default.
        check: Compare with finite differences on the same samples, which takes about two more
            solves for each number. Those that move the dates or the law of the counts are not.
        solve_options: `steps`, `method`, `mesh` and `progress`, as for `solve`.

    Warns:
        SolveWarning: If a solve is not `ok`, a derivative that should exist is not finite, or
            the check contradicts one.
    """
    outside_jit("sensitivities", (problem, key), "Use `jax.grad` of `solve` there.")
    replications, check = count("replications", replications, least=2), flag("check", check)
    with sending_numbers():
        seed, (problem, plan) = seed_of(key), _replication(problem, solve_options)
    warn_of_slips(problem, plan.steps)
    costly_check = check and solves_needed(problem) * plan.cost > _WORTH_COMPILING

    def value(moved: BSDE, replication: int) -> float:
        if costly_check:
            return float(jax.device_get(_y0(moved, seed, replication, plan)))
        return float(jax.device_get(_value_and_gradient(moved, seed, replication, plan)[0][0]))

    # Some derivatives are NaN on purpose, and the others are reported below.
    with jax.debug_nans(False), sending_numbers():
        who = "`sensitivities` differentiates the problem's functions"
        with explaining_loops(who, "Or take `jax.jacfwd` of `solve`."):
            runs = [_value_and_gradient(problem, seed, n, plan) for n in range(replications)]
        values, status = np.array(jax.device_get([run[0] for run in runs])).T
        gradients = [filled(run[1]) for run in runs]
        means, errors = _mean_and_error(list(zip(values, gradients, strict=True)))
        missing = not_finite(problem, means[1]) if np.isfinite(values).all() else ()
        suspect = suspects(value, problem, values.mean(), gradients) if check else ()
    status = status.astype(np.int32)
    if fault := describe(status, plan.method.remedies):
        warnings.warn(fault, SolveWarning, stacklevel=2)
    for found, message in ((missing, _NOT_FINITE), (suspect, _SUSPECT)):
        if found:
            warnings.warn(message.format(", ".join(found)), SolveWarning, stacklevel=2)
    return Sensitivities(
        y0=means[0],
        y0_stderr=errors[0],
        gradient=means[1],
        gradient_stderr=errors[1],
        suspect=suspect,
        status=jax.device_put(status),
        not_finite=missing,
        method=plan.method,
    )
