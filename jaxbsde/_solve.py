"""`solve`: check the input, plan the work, compile it, and assemble the `Solution`."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxbsde._checks.loops import explaining_loops
from jaxbsde._checks.problem import DEFAULT_STEPS, prepare
from jaxbsde._checks.slips import warn_of_slips
from jaxbsde._checks.times import in_range
from jaxbsde._checks.values import check_mesh, count, flag, seed_of
from jaxbsde._methods.default import Choice, chosen
from jaxbsde._methods.interface import Method
from jaxbsde._methods.time_error import by_halves
from jaxbsde._methods.verdict import either, with_time_faults
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._problem.outline import Outline
from jaxbsde._problem.statement import BSDE
from jaxbsde._problem.status import SolveWarning, Status, describe, first_fault
from jaxbsde._runtime.arrays import is_traced
from jaxbsde._runtime.batching import Batching, tiles_per_chunk
from jaxbsde._runtime.derivatives import at_full_precision
from jaxbsde._runtime.placement import platform_of, sending_numbers, uncommitted, usable
from jaxbsde._runtime.progress import bar_class
from jaxbsde._solution.solution import Solution
from jaxbsde._solution.unfitted import Unfitted


def solve(
    problem: BSDE,
    key: Array,
    *,
    steps: int = DEFAULT_STEPS,
    method: Choice = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Solution:
    """Solve a BSDE. Already jitted, and pure: it works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        problem: The equation.
        key: A JAX random key, typed or legacy.
        steps: The number of time steps. Without `dates` they are equal, and each ends at a date.
            With `dates` they set the accuracy alone, and there is at least one for each date.
        method: `CorrectedPicard(...)`, `BackwardRegression(...)`, `Picard(...)` or `"auto"`, which
            takes the first for a linear driver without `exercise`, and otherwise the second. The
            default is the first, or the second for a problem with `exercise`.
        mesh: Split the samples over all its devices. The result is the same but for rounding.
        progress: Show a progress bar. Needs the `progress` extra, and adds a host callback.

    Raises:
        TypeError, ValueError: For wrong input. A wrong value that is traced cannot raise: the
            estimates are then NaN, and `status` says why.

    Warns:
        SolveWarning: If the status is known and is not `Status.OK`, or if a function reads a
            constant index that is out of range.
    """
    with sending_numbers():
        seed = seed_of(key)
        problem, plan = planned(problem, steps, method, mesh, progress)
        warn_of_slips(problem, plan.steps)
        solution = execute(problem, seed, plan)
    if plan.batching.mesh != mesh:  # the solve ran on a twin, which arrays on `mesh` would refuse
        solution = uncommitted(solution)
    if not is_traced(solution.status) and (status := jax.device_get(solution.status)).any():
        warnings.warn(describe(status, plan.method.remedies), SolveWarning, stacklevel=2)
    return solution


class Plan(NamedTuple):
    """The static half of a solve."""

    steps: int
    method: Method
    batching: Batching
    cost: float  # by `Method.cost`
    parts: int = 1  # each step is cut into so many, and the dates stay


def planned(
    problem: BSDE,
    steps: int = DEFAULT_STEPS,
    method: Choice = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    adapt: Callable[[Method, Outline], Method] = lambda method, outline: method,
) -> tuple[BSDE, Plan]:
    """The arguments of `solve`, checked and in the form that `execute` takes.

    `adapt` may change the method before its defaults are chosen.
    """
    problem, outline = prepare(problem, count("steps", steps))
    method = adapt(chosen(method, outline), outline).completed(outline)
    check_mesh(mesh)
    mesh = None if mesh is None else usable(mesh, problem)
    if flag("progress", progress):
        bar_class()  # a missing extra fails here, and not inside the compiled solve

    platform = platform_of(problem, mesh)
    chunk = tiles_per_chunk(platform, method.tile * method.numbers_per_sample(outline))
    batching = Batching(method.tile, chunk, mesh, bool(progress))
    return problem, Plan(outline.steps, method, batching, method.cost(outline))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _LaterFit:
    """What a solve without a fit keeps, to make one."""

    seed: Array
    steps: int = dataclasses.field(metadata={"static": True})
    method: Method = dataclasses.field(metadata={"static": True})

    @sending_numbers()
    def __call__(self, problem: BSDE) -> Solution:
        problem, plan = planned(problem, self.steps, self.method.with_fit())
        return execute(problem, self.seed, plan)


def _solved(plan: Plan, problem: BSDE, seed: Array) -> Solution:
    equation = Equation(problem, plan.steps, plan.parts)
    who = f"`{type(plan.method).__name__}` differentiates the problem's functions"
    with explaining_loops(who, "Only the driver may hold such a loop under every method."):
        estimate = plan.method.estimate(equation, seed, plan.batching)
    numbers = jax.tree.leaves((estimate.values, estimate.stderrs))
    faults = {
        Status.INVALID_INPUT: ~in_range(equation),
        Status.NOT_FINITE: ~jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in numbers])).all(),
    }
    bias = estimate.time_error
    integrates = plan.method.takes_present_values and equation.is_linear and equation.varies
    if integrates or equation.is_approximate:
        arguments = equation, estimate.values, seed, plan.batching, plan.method.y0_samples
        bias = by_halves(*arguments).plus(bias)
    status = first_fault(with_time_faults(either(faults, estimate.faults), bias, estimate.values.y))

    # Under `grad` nobody sees the status, so a meaningless result must be NaN, and by
    # multiplication, so that its derivatives are too.
    void = (status != Status.OK.value) & (status <= Status.NOT_FINITE.value)
    factor = jnp.where(void, jnp.nan, 1.0)
    scaled = jax.tree.map(lambda leaf: leaf * factor, estimate._replace(faults={}, fit=None))

    def shaped(values: Unknowns | None, suffix: str = "") -> dict[str, Any]:
        parts = values and (values.y, equation.as_z(values.z), equation.as_u(values.u))
        return {f"{name}0{suffix}": parts and parts[i] for i, name in enumerate("yzu")}

    fitted, later = estimate.fit is not None, _LaterFit(seed, equation.grid.steps, plan.method)
    return (Solution if fitted else Unfitted)(
        **shaped(scaled.values),
        **shaped(scaled.stderrs, "_stderr"),
        nonlinear_error=scaled.nonlinear_error,
        history=estimate.history,
        residual=scaled.residual,
        residual_history=estimate.residual_history,
        status=status,
        steps=equation.grid.steps,
        method=plan.method,
        problem=problem,
        _fit=estimate.fit if fitted else later,
        step_error=bias and bias.size,
        bounds=scaled.bounds,
        _misfit=estimate.misfit,
    )


@partial(jax.jit, static_argnums=2)
def execute(problem: BSDE, seed: Array, plan: Plan) -> Solution:
    """`solve` without its checks and its warning. All callers share what it compiles."""
    return at_full_precision(plan.batching.spread(partial(_solved, plan)), problem, seed)
