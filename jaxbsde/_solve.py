"""`solve`: check the input, plan the work, compile it, and assemble the `Solution`."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxbsde._checks.loops import explaining_loops
from jaxbsde._checks.meaning import found
from jaxbsde._checks.moves import check_moves
from jaxbsde._checks.problem import DEFAULT_STEPS, prepare
from jaxbsde._checks.slips import warn_of_slips
from jaxbsde._checks.times import in_range
from jaxbsde._checks.values import check_mesh, count, flag, seed_of
from jaxbsde._methods.default import MethodArgument, chosen, with_fit
from jaxbsde._methods.interface import Method
from jaxbsde._methods.step_error import step_error
from jaxbsde._methods.verdict import either, sum_of_errors_fault, with_time_faults
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.outline import Outline
from jaxbsde._problem.statement import BSDE
from jaxbsde._problem.status import SolveWarning, Status, first_fault, gravest
from jaxbsde._problem.unknowns import Unknowns
from jaxbsde._runtime.arrays import is_traced, real
from jaxbsde._runtime.batching import Batching, tiles_per_chunk
from jaxbsde._runtime.derivatives import at_full_precision, first_order_only
from jaxbsde._runtime.in_turn import in_turn
from jaxbsde._runtime.jaxprs import Fingerprint, ignored
from jaxbsde._runtime.placement import platform_of, sending_numbers, uncommitted, usable
from jaxbsde._runtime.programs import program
from jaxbsde._runtime.progress import bar_class
from jaxbsde._solution.solution import Solution
from jaxbsde._solution.summary import faults_of
from jaxbsde._solution.unfitted import Unfitted

_KINK_AT_A_BARRIER = (
    "With a `knock_out`, autodiff has no second derivatives, since they would miss the kink of a "
    "path's weight at the barrier. Use `sensitivities(..., second=...)`."
)


def solve(
    problem: BSDE,
    key: Array,
    *,
    steps: int = DEFAULT_STEPS,
    method: MethodArgument = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Solution:
    """Solve a BSDE. It is compiled and pure, and works under `jit`, `vmap`, `grad` and `jvp`.

    Each call sees the present value of any variable that the problem's functions read.

    Args:
        problem: The equation, as a `BSDE`.
        key: A JAX random key, typed or legacy.
        steps: The number of time steps. Without `dates` they are equal, and each ends at a date.
            With `dates` they set the accuracy alone, and there is at least one for each date.
        method: `CorrectedPicard(...)`, `BackwardRegression(...)`, `Picard(...)` or `"auto"`, which
            takes the first for a linear driver without `exercise` or `cancel`, and otherwise the
            second. The default is the first, or the second for a problem with such a right. It is
            `"auto"` for a vector Y, a `CoupledForward`, a `knock_out`, an intensity that varies, a
            step with `uniforms`, and `additive` jump sizes under a nonlinear driver that reads u.
        mesh: A `jax.sharding.Mesh`, to split the samples over all its devices. The result is the
            same but for rounding.
        progress: Show a progress bar. Needs the `progress` extra, and adds a host callback.

    Returns:
        A `Solution`, with Y, Z and U at time 0, their errors and a status.

    Raises:
        TypeError: If an argument, or what one of the problem's functions returns, has a wrong type.
        ValueError: For a wrong shape or value, or a problem that the method cannot solve. A wrong
            value that is traced cannot raise: the estimates are then NaN, and `status` says why.
        NotImplementedError: If autodiff asks for a derivative that would be wrong. There are no
            second derivatives with a `knock_out`. `CorrectedPicard` has none where the driver mixes
            components. `BackwardRegression` has none there either, nor with a right, a nonlinear
            driver or a `CoupledForward`. Use `sensitivities` there.

    Warns:
        SolveWarning: If the status is known and is not `Status.OK`, or if the problem holds a
            likely slip, such as a constant index that is out of range.
    """
    with sending_numbers():
        seed = seed_of(key)
        problem, plan = planned(problem, steps, method, mesh, progress)
        warn_of_slips(problem, plan.outline)
        solution = execute(problem, seed, plan, grids_in_turn=_grids_in_turn(problem, plan))
    if plan.batching.mesh != mesh:
        # The solve ran on a copy of `mesh` with automatic axes. JAX would refuse to combine its
        # results with arrays on the user's own mesh.
        solution = uncommitted(solution)
    if not is_traced(solution.status) and (fault := faults_of(solution)):
        warnings.warn(fault, SolveWarning, stacklevel=2)
    return solution


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """The static half of a solve."""

    outline: Outline
    method: Method
    batching: Batching
    functions: Fingerprint  # of the problem and the method
    parts: int = 1  # each step is cut into so many, and the dates stay

    @property
    def steps(self) -> int:
        return self.outline.steps

    @property
    def meaning(self) -> Fingerprint:
        """What a `program` of this plan and its problem is known by."""
        return self.functions.along_with(self.batching, self.parts)


def planned(
    problem: BSDE,
    steps: int = DEFAULT_STEPS,
    method: MethodArgument = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    adapt: Callable[[Method, Outline], Method] = lambda method, outline: method,
) -> tuple[BSDE, Plan]:
    """The arguments of `solve`, checked and in the form that `execute` takes.

    `adapt` may change the method before its defaults are chosen.
    """
    problem, outline = prepare(problem, count("steps", steps))
    check_moves(problem, outline)
    method = adapt(chosen(method, outline), outline).completed(outline)
    check_mesh(mesh)
    mesh = None if mesh is None else usable(mesh, problem)
    if flag("progress", progress):
        bar_class()  # a missing extra fails here, and not inside the compiled solve

    platform = platform_of(problem, mesh)
    chunk = tiles_per_chunk(
        platform, method.tile * method.numbers_per_sample(outline) * outline.work
    )
    batching = Batching(method.tile, chunk, mesh, bool(progress))
    functions = outline.meaning.along_with(method.meaning(problem, outline.steps))
    return problem, Plan(outline=outline, method=method, batching=batching, functions=functions)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _LaterFit:
    """What a solve without a fit keeps, to make one."""

    seed: Array
    steps: int = dataclasses.field(metadata={"static": True})
    method: Method = dataclasses.field(metadata={"static": True})

    @sending_numbers()
    def __call__(self, problem: BSDE) -> Solution:
        problem, plan = planned(problem, self.steps, self.method, adapt=with_fit)
        return execute(problem, self.seed, plan)


def _numbers(plan: Plan, problem: BSDE, seed: Array) -> dict[str, Any]:
    """The arrays of a `Solution`, by their names."""
    equation = Equation(problem, plan.steps, plan.parts)
    of_one = partial(_of_one_component, plan, equation, seed)
    numbers, fit = equation.components.mapped(of_one, out_axes=(0, plan.method.fit_axes))()
    numbers |= dict(_statuses=None)
    if equation.components.shape:
        numbers |= {name: numbers[name].T for name in ("history", "residual_history")}
        numbers |= dict(status=gravest(numbers["status"]), _statuses=numbers["status"])
    return numbers | dict(_fit=fit)


def _of_one_component(plan: Plan, equation: Equation, seed: Array) -> tuple[dict[str, Any], Any]:
    """One component's arrays of a `Solution`, and its fit."""
    who = f"`{type(plan.method).__name__}` differentiates the problem's functions"
    with explaining_loops(who, "Only the driver may hold such a loop under every method."):
        estimate = plan.method.estimate(equation, seed, plan.batching)
    if equation.domain is not None:
        estimate = estimate._replace(values=first_order_only(estimate.values, _KINK_AT_A_BARRIER))
    leaves = jax.tree.leaves((estimate.values, estimate.stderrs))
    faults = {
        Status.INVALID_INPUT: ~in_range(equation),
        Status.NOT_FINITE: ~jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in leaves])).all(),
    }
    bias = step_error(plan.method, equation, estimate, seed, plan.batching)
    faults = with_time_faults(either(faults, estimate.faults), bias, estimate.values.y)
    faults |= sum_of_errors_fault(plan.method, equation, estimate, bias)
    status = first_fault(faults)

    # Under `grad` nobody sees the status, so a meaningless result must be NaN, and by
    # multiplication, so that its derivatives are too.
    void = (status != Status.OK.value) & (status <= Status.NOT_FINITE.value)
    factor = jnp.where(void, jnp.nan, 1.0)
    scaled = jax.tree.map(lambda leaf: leaf * factor, estimate._replace(faults={}, fit=None))

    def shaped(values: Unknowns | None, suffix: str = "") -> dict[str, Any]:
        parts = values and (values.y, equation.as_z(values.z), equation.as_u(values.u))
        return {f"{name}0{suffix}": parts and parts[i] for i, name in enumerate("yzu")}

    numbers = dict(
        **shaped(scaled.values),
        **shaped(scaled.stderrs, "_stderr"),
        nonlinear_error=scaled.nonlinear_error,
        history=estimate.history,
        residual=scaled.residual,
        residual_history=estimate.residual_history,
        status=status,
        step_error=bias and bias.size,
        _clear_step_error=bias and bias.at_least,
        _unseen_step_error=bias and real(bias.unseen),
        bounds=scaled.bounds,
        _misfit=estimate.misfit,
    )
    return numbers, estimate.fit


@program
def solved(subject: tuple[BSDE, Plan], seed: Array) -> tuple[dict[str, Any], list[Array]]:
    """All callers share what this compiles. The inputs come back too, as arrays beside the rest."""
    problem, plan = subject

    def run(problem: BSDE, seed: Array) -> tuple[dict[str, Any], list[Array]]:
        return _numbers(plan, problem, seed), jax.tree.leaves((problem, seed))

    return at_full_precision(plan.batching.on_each_device(run), problem, seed)


def _grids_in_turn(problem: BSDE, plan: Plan) -> list[bool]:
    """For each leaf, whether a `vmap` over it should take the members one after another."""

    def sets_the_grid(problem: BSDE) -> list[bool]:
        unread = ignored(lambda problem: Equation(problem, plan.steps).grid.times, problem)
        return [not flag for flag in unread]

    is_plain = plan.batching == Batching(plan.method.tile) and plan.meaning.is_closed
    if not (is_plain and is_traced(problem) and platform_of(problem, None) == "cpu"):
        return []
    flags = found("grid", sets_the_grid, problem, plan.outline.meaning)
    return [a and is_traced(b) for a, b in zip(flags, jax.tree.leaves(problem), strict=True)]


def execute(problem: BSDE, seed: Array, plan: Plan, grids_in_turn: Sequence[bool] = ()) -> Solution:
    """`solve` without its checks and its warning."""
    leaves, structure = jax.tree.flatten((problem, seed))

    def run(leaves: list[Array]) -> tuple[dict[str, Any], list[Array]]:
        problem, seed = jax.tree.unflatten(structure, leaves)
        return solved(plan.meaning, (problem, plan), seed)

    marked = [*grids_in_turn, False]  # The last leaf is the seed.
    numbers, inputs = in_turn(run, leaves, marked) if any(marked) else run(leaves)
    problem, seed = jax.tree.unflatten(structure, inputs)
    steps = plan.steps * plan.parts
    constants = plan.functions.constants if plan.parts == 1 else b""  # They follow the steps.
    fields: dict[str, Any] = dict(
        numbers, steps=steps, method=plan.method, problem=problem, _constants=constants
    )
    if numbers["_fit"] is None:
        return Unfitted(**fields | dict(_fit=_LaterFit(seed, steps, plan.method)))
    return Solution(**fields)
