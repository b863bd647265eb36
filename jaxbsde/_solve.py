"""`solve`: check the input, choose the defaults, compile, and assemble the `Solution`."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxbsde._batching import Batching, tiles_per_chunk, usable
from jaxbsde._costs import numbers_per_sample
from jaxbsde._equation import Equation
from jaxbsde._methods import Method, scheme_of
from jaxbsde._problem import BSDE
from jaxbsde._problem_checks import in_range, prepare
from jaxbsde._progress import bar_class
from jaxbsde._settings import DEFAULT_STEPS, complete
from jaxbsde._slips import warn_of_indices
from jaxbsde._solution import Solution
from jaxbsde._status import SolveWarning, Status, describe, first_fault
from jaxbsde._values import count, flag, instance, is_traced, random_key


def solve(
    problem: BSDE,
    key: Array,
    *,
    steps: int = DEFAULT_STEPS,
    method: Method | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Solution:
    """Solve a BSDE. Already jitted, and pure: it works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        problem: The equation.
        key: A JAX random key, typed or legacy.
        steps: The number of equal time steps.
        method: `CorrectedPicard(...)`, the default, or `Picard(...)`.
        mesh: Split the samples over all its devices. The result is the same but for rounding.
        progress: Show a progress bar. Needs the `progress` extra, and adds a host callback.

    Raises:
        TypeError, ValueError: For wrong input. A wrong value that is traced cannot raise: the
            estimates are then NaN, and `status` says why.

    Warns:
        SolveWarning: If the status is known and is not `Status.OK`, or if a function reads a
            constant index that is out of range.
    """
    key = random_key(key)
    problem, plan = planned(problem, steps, method, mesh, progress)
    warn_of_indices(problem, plan.steps)
    solution = execute(problem, key, plan)
    if not is_traced(solution.status) and (fault := describe(solution.status)):
        warnings.warn(fault, SolveWarning, stacklevel=2)
    return solution


class Plan(NamedTuple):
    """The static half of a solve."""

    steps: int
    method: Any
    batching: Batching


def planned(
    problem: Any,
    steps: Any = DEFAULT_STEPS,
    method: Any = None,
    mesh: Any = None,
    progress: Any = False,
) -> tuple[BSDE, Plan]:
    """The arguments of `solve`, checked and in the form that `execute` takes."""
    steps = count("steps", steps)
    problem, sizes = prepare(problem, steps)
    method = complete(method, sizes.channels, steps, sizes.state)
    if mesh is not None:
        instance("mesh", mesh, Mesh)
        mesh = usable(mesh)
    if flag("progress", progress):
        bar_class()  # a missing extra fails here, and not inside the compiled solve

    tile = scheme_of(method).tile_size(method)
    platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    chunk = tiles_per_chunk(platform, tile * numbers_per_sample(method, steps, *sizes))
    return problem, Plan(steps, method, Batching(tile, chunk, mesh, bool(progress)))


@partial(jax.jit, static_argnums=2)
def execute(problem: BSDE, key: Array, plan: Plan) -> Solution:
    """`solve` without its checks and its warning. All callers share what it compiles."""
    steps, method, batching = plan

    def run(problem: BSDE, key: Array) -> Solution:
        equation = Equation(problem)
        estimate = scheme_of(method).estimate(equation, steps, method, key, batching)
        numbers = estimate.values, estimate.stderrs, estimate.residual
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(numbers)]).all()
        faults = {**estimate.faults, Status.INVALID_INPUT: ~in_range(equation, steps)}
        faults[Status.NOT_FINITE] = faults.get(Status.NOT_FINITE, False) | ~finite
        status = first_fault(faults)

        # Under `grad` nobody sees the status, so a meaningless result must be NaN, and by
        # multiplication, so that its derivatives are too.
        void = (status != Status.OK.value) & (status <= Status.NOT_FINITE.value)
        factor = jnp.where(void, jnp.nan, 1.0)
        scaled = jax.tree.map(lambda leaf: leaf * factor, estimate._replace(faults={}, fit=None))

        def shaped(y: Array, z: Array, u: Array) -> tuple[Any, Any, Any]:
            return y, equation.as_z(z), equation.as_u(u)

        errors: tuple[Any, Any, Any] = (
            shaped(*scaled.stderrs) if scaled.stderrs else (None, None, None)
        )
        return Solution(
            *shaped(*scaled.values),
            *errors,
            nonlinear_error=scaled.nonlinear_error,
            history=estimate.history,
            residual=scaled.residual,
            residual_history=estimate.residual_history,
            status=status,
            steps=steps,
            method=method,
            problem=problem,
            _fit=estimate.fit,
        )

    # The library's own products set their precision. This covers those in the user's functions.
    with jax.default_matmul_precision("highest"):
        return batching.spread(run)(problem, key)
