"""The solves behind `sensitivities`: at the problem's own numbers, and at others nearby."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._problem.statement import BSDE
from jaxbsde._runtime.programs import program
from jaxbsde._sampling.uniforms import derived
from jaxbsde._sensitivities.numbers import slopes, vector, with_vector
from jaxbsde._solve import Plan, execute

# Differences need Y0 alone, which runs up to three times as fast as its gradient. Compiling that
# program too takes seconds, so it pays only where their solves cost so many nanoseconds.
_WORTH_COMPILING = 1.5e9
_ROUNDING = 4  # A solve's rounding error is about so many units in the last place of Y0.


class Summary(NamedTuple):
    """What is kept of one solve. `None` stands for an error that the solve does not state."""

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
def _value(subject: tuple[BSDE, Plan], seed: Array, replication: int) -> tuple[Array, Summary]:
    """This compiles faster than a whole solution."""
    solution = execute(subject[0], derived(seed, replication), subject[1])
    return solution.y0, Summary(
        y0=solution.y0,
        status=solution.status,
        stderr=solution.y0_stderr,
        nonlinear_error=solution.nonlinear_error,
        step_error=solution.step_error,
        gap=solution.bounds and solution.bounds.upper - solution.bounds.lower,
    )


@program
def _gradient(subject: tuple[BSDE, Plan], seed: Array, replication: int) -> tuple[list, Summary]:
    derivative = jax.grad(_value.function, has_aux=True, allow_int=True)
    gradient, summary = derivative(subject, seed, replication)
    return slopes(gradient), summary


class Solves:
    """Solves of one problem with other numbers. Each is made once.

    All the solves of one *replication* have the same key, and so common random numbers. Each makes
    its own fit, on which its Y0 depends if it `refits`. About `expected` will be asked for.
    """

    def __init__(self, problem: BSDE, seed: Array, plan: Plan, expected: int, refits: bool) -> None:
        self.problem, self.point, self._seed, self._plan = problem, vector(problem), seed, plan
        self.meaning, self.refits, self._by_gradient = plan.meaning, refits, False
        self._few = expected * plan.method.cost(plan.outline) <= _WORTH_COMPILING
        self._made: dict[tuple[bytes, int], Summary] = {}

    def _run(self, function: program, problem: BSDE, replication: int) -> tuple[Any, Summary]:
        return function(self.meaning, (problem, self._plan), self._seed, replication)

    def differentiated(self, replication: int) -> tuple[list, Summary]:
        """The gradient's leaves by autodiff, at the problem's own numbers."""
        result = self._run(_gradient, self.problem, replication)
        self._by_gradient = self._few
        return result

    def at(self, point: np.ndarray, replication: int) -> Summary:
        """With these numbers, in the order of `vector`."""
        key = point.tobytes(), replication
        if key not in self._made:
            cheapest = _gradient if self._by_gradient else _value
            moved = with_vector(self.problem, point)
            self._made[key] = jax.device_get(self._run(cheapest, moved, replication)[1])
        return self._made[key]


def rounding_of(y0: float) -> float:
    """The rounding error of a solve with this result."""
    return _ROUNDING * float(jnp.finfo(jnp.result_type(float)).eps) * abs(y0)


def noise_of(runs: list[Summary]) -> float:
    """The standard deviation of one solve's Y0, from those of several replications.

    Their spread includes what the fit adds, but can be too small by chance where they are few.
    """
    values = np.array([run.y0 for run in runs], float)
    stated = np.array([0.0 if run.stderr is None else run.stderr for run in runs], float)
    return float(max(values.std(ddof=1), stated.mean(), rounding_of(values.mean())))
