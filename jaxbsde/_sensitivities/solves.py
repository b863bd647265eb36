"""The solves behind `sensitivities`: at the problem's own numbers, and at others nearby."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._problem.statement import BSDE
from jaxbsde._problem.status import for_an_average
from jaxbsde._runtime.programs import program
from jaxbsde._sampling.uniforms import derived
from jaxbsde._sensitivities.numbers import slopes, vector, with_vector
from jaxbsde._solve import Plan, execute

_ROUNDING = 4  # A solve's rounding error is about so many units in the last place of Y0.


class SolveSummary(NamedTuple):
    """What is kept of one solve. `None` stands for an error that the solve does not state.

    For a vector Y, every field has an entry for each component.
    """

    y0: Array
    status: Array
    stderr: Array | None
    nonlinear_error: Array | None
    step_error: Array | None
    gap: Array | None  # between the bounds

    @property
    def biases(self) -> np.ndarray:
        """The size of each stated error other than that of sampling."""
        stated = self.nonlinear_error, self.step_error, self.gap
        return np.array([error for error in stated if error is not None], float)


@program
def value_and_summary(
    subject: tuple[BSDE, Plan], seed: Array, replication: int
) -> tuple[Array, SolveSummary]:
    solution = execute(subject[0], derived(seed, replication), subject[1])
    codes = solution.status if solution._statuses is None else solution._statuses
    return solution.y0, SolveSummary(
        y0=solution.y0,
        status=for_an_average(codes),
        stderr=solution.y0_stderr,
        nonlinear_error=solution.nonlinear_error,
        step_error=solution.step_error,
        gap=solution.bounds and solution.bounds.upper - solution.bounds.lower,
    )


@program
def _gradient(
    subject: tuple[BSDE, Plan], seed: Array, replication: int, is_wanted: bool
) -> tuple[list, SolveSummary]:
    """Differences need Y0 alone. They skip the reverse pass, and so compile nothing more."""
    of_the_numbers = partial(value_and_summary.function, seed=seed, replication=replication)
    y0, pullback, summary = jax.vjp(of_the_numbers, subject, has_aux=True)
    reverse = jax.jit(lambda: slopes(pullback(jnp.ones_like(y0))))
    nothing = partial(jax.tree.map, jnp.zeros_like, reverse.eval_shape())
    return lax.cond(is_wanted, reverse, nothing), summary


class Solves:
    """Solves of one problem with other numbers. Each is made once.

    All the solves of one *replication* have the same key, and so common random numbers. Each makes
    its own fit, on which its Y0 depends if it `refits`.
    """

    are_shared = False  # with other components, so that a common bump saves solves

    def __init__(self, problem: BSDE, seed: Array, plan: Plan, refits: bool) -> None:
        self.problem, self.point, self._seed, self._plan = problem, vector(problem), seed, plan
        self.meaning, self.refits = plan.meaning, refits
        self.may_matter = np.ones(len(self.point), bool)  # for each number
        self._value: Callable[..., tuple[Any, SolveSummary]] = value_and_summary
        self._made: dict[tuple[bytes, int], SolveSummary] = {}

    def run(self, function: program, replication: int, *arguments: Any) -> Any:
        """A program of the problem with its own numbers."""
        return function(
            self.meaning, (self.problem, self._plan), self._seed, replication, *arguments
        )

    def differentiated(self, replication: int) -> tuple[np.ndarray, SolveSummary]:
        """The gradient by autodiff as a `vector`, at the problem's own numbers."""
        leaves, summary = self.run(_gradient, replication, True)
        self._value = lambda *arguments: _gradient(*arguments, False)
        return vector(leaves), summary

    def at(self, point: np.ndarray, replication: int) -> SolveSummary:
        """With these numbers, in the order of `vector`."""
        key = point.tobytes(), replication
        if key not in self._made:
            moved = with_vector(self.problem, point), self._plan
            summary = self._value(self.meaning, moved, self._seed, replication)[1]
            self._made[key] = jax.device_get(summary)
        return self._made[key]


def rounding_of(y0: float) -> float:
    """The rounding error of a solve with this result."""
    return _ROUNDING * float(jnp.finfo(jnp.result_type(float)).eps) * abs(y0)


def noise_of(runs: list[SolveSummary]) -> float:
    """The standard deviation of one solve's Y0, from those of several replications.

    Their spread includes what the fit adds, but can be too small by chance where they are few.
    """
    values = np.array([run.y0 for run in runs], float)
    stated = np.array([0.0 if run.stderr is None else run.stderr for run in runs], float)
    return float(max(values.std(ddof=1), stated.mean(), rounding_of(values.mean())))
