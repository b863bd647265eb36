"""`solve_to_tolerance`: check the input, search, and say how that ended."""

from __future__ import annotations

import math
import warnings

from jax import Array
from jax.sharding import Mesh

from jaxbsde._problem import BSDE
from jaxbsde._problem_checks import prepare
from jaxbsde._settings import DEFAULT_STEPS
from jaxbsde._slips import warn_of_indices
from jaxbsde._status import SolveWarning, describe
from jaxbsde._tolerance.result import ToleranceResult
from jaxbsde._tolerance.runs import Runner
from jaxbsde._tolerance.search import Search
from jaxbsde._values import count, number, outside_jit, random_key


def _shortfall(search: Search, fixed: bool) -> str:
    if not search.solution.ok:
        return f"The iteration is in the way. {describe(search.solution.status)}"
    source = search.error.largest
    if math.isinf(search.error.time):
        return "The time error could not be estimated. Raise `max_seconds`."
    if source == "time" and fixed:
        return "The time error is in the way, and `steps` is fixed. Raise it or `max_seconds`."
    message = f"The {source} error is in the way. Raise `max_seconds`, `rtol` or `atol`."
    if source == "time":
        message += " If the payoff reads fixed dates, pass their number as `steps`."
    if source == "chaos" and search.run.problem.jump_size is not None:
        message += " If the driver is nonlinear in u, raise `bins`, which the search leaves alone."
    return message


def solve_to_tolerance(
    problem: BSDE,
    key: Array,
    *,
    rtol: float = 1e-3,
    atol: float = 0.0,
    steps: int | None = None,
    max_seconds: float = 60.0,
    mesh: Mesh | None = None,
) -> ToleranceResult:
    """Solve until the estimated error of Y0 is within `atol + rtol·|Y0|`. Not for use under `jit`.

    Args:
        problem: The equation.
        key: A JAX random key.
        rtol, atol: The tolerance. Give `atol` where Y0 may be 0.
        steps: Kept fixed if given, as a contract's dates must be. The payoff and the forward
            process are then taken as exact on that grid.
        max_seconds: No solve starts after this long. Compiling counts, so the settings that are
            reached depend on the machine.
        mesh: As for `solve`, within one process.

    Warns:
        SolveWarning: If the tolerance was not reached.
    """
    outside_jit("solve_to_tolerance", (problem, key), "Pass its `steps` and `method` to `solve`.")
    for name, value in dict(rtol=rtol, atol=atol).items():
        if not 0 <= number(name, value) < math.inf:
            raise ValueError(f"`{name}` must be finite and at least 0, not {value}.")
    if rtol == atol == 0:
        raise ValueError("`rtol` and `atol` are both 0. Raise one of them.")
    if not number("max_seconds", max_seconds) > 0:
        raise ValueError(f"`max_seconds` must be above 0, not {max_seconds}.")
    if isinstance(mesh, Mesh) and mesh.is_multi_process:
        raise ValueError("`mesh` spans processes, whose clocks would disagree. Use local devices.")
    key, steps = random_key(key), None if steps is None else count("steps", steps)
    problem, sizes = prepare(problem, steps or DEFAULT_STEPS)
    warn_of_indices(problem, steps or DEFAULT_STEPS)

    runner = Runner(float(max_seconds), sizes.channels, mesh)
    search = Search(problem, sizes, key, steps, float(rtol), float(atol), runner)
    while not search.reached and runner.remaining > 0 and search.improve():
        pass
    outcome = "reached" if search.reached else "not reached"
    message = f"The tolerance of {search.tolerance:.2g} was {outcome} in {runner.elapsed:.0f} s."
    if not search.reached:
        message += " " + _shortfall(search, steps is not None)
        warnings.warn(message, SolveWarning, stacklevel=2)
    return ToleranceResult(search.solution, search.error, search.tolerance, search.reached, message)
