"""The error budget of Y0, and the estimate of each of its sources."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from jaxbsde._solution.solution import Solution
from jaxbsde._solution.summary import as_text
from jaxbsde._tolerance.runner import Attempt

# `nonlinear_error` times this stands for the fit's error, until two fits have been compared.
FIRST_FACTOR = 1.5
_MARGIN = 1.25  # on an extrapolation in the step, for the terms of higher order


@dataclass(frozen=True, repr=False)
class ErrorBudget:
    """Estimates of the absolute error in Y0. One that could not be made is infinite.

    Each is a float, or for a vector Y an array with an entry for each component.

    Attributes:
        sampling: Three standard errors, and rounding.
        iteration: From stopping the iteration.
        chaos: From truncating the basis: its order and blocks, or its width.
        time: From the time step.
        gap: Between the bounds, under `exercise` or `cancel`.
    """

    sampling: Any
    iteration: Any
    chaos: Any
    time: Any
    gap: Any = 0.0

    @property
    def total(self) -> Any:
        """The sum of all sources."""
        return self.sampling + self.iteration + self.chaos + self.time + self.gap

    @property
    def largest(self) -> str:
        """The name of the largest source, in any component."""
        return max(asdict(self).items(), key=lambda item: np.max(item[1]))[0]

    def __repr__(self) -> str:
        rows = {**asdict(self), "total": self.total}
        if not np.any(self.gap):
            del rows["gap"]
        return "\n".join(f"  {name:<10}{as_text(value, 2):>10}" for name, value in rows.items())


def known(value: Any) -> Any:
    """A float, or an array of them."""
    return np.asarray(value, float) if np.ndim(value) else float(value)


def of_component(error: ErrorBudget, place: int) -> ErrorBudget:
    """That of one component. A scalar Y is its own."""
    return ErrorBudget(**{name: entry(value, place) for name, value in asdict(error).items()})


def entry(values: Any, place: int) -> float:
    """One component's value, where a scalar stands for all."""
    return float(np.asarray(values)[place] if np.ndim(values) else values)


@np.errstate(all="ignore")
def budget(solution: Solution, factor: Any, time: Any) -> ErrorBudget:
    """The budget of a solution, given the calibration `factor` and the time step's error."""
    y0, fit = known(solution.y0), factor * known(solution.nonlinear_error)
    rounding = (8 + solution.steps) * float(np.finfo(solution.y0.dtype).eps) * abs(y0)
    # The fit's error goes with the squared residual. Take what the last iteration changed of that
    # as what further ones would still remove.
    squares = np.asarray(solution.residual_history if np.any(fit) else [], float) ** 2
    before, last = squares[-2:] if len(squares) > 1 else np.zeros(2)
    share = np.where(last > 0, abs(before - last) / np.maximum(before, last), 0.0)

    def if_solved(error: Any, otherwise: float = np.inf) -> Any:
        return known(np.where(np.isfinite(y0 + fit), error, otherwise))

    return ErrorBudget(
        sampling=if_solved(3 * known(solution.y0_stderr) + rounding),
        iteration=if_solved(share * fit),
        chaos=if_solved((1 - share) * fit),
        time=known(np.broadcast_to(time, np.shape(y0))),
        gap=if_solved(gap(solution), 0.0),
    )


def gap(solution: Solution) -> Any:
    """How far the bounds are apart; 0 without them."""
    return 0.0 if solution.bounds is None else known(solution.bounds.upper - solution.bounds.lower)


def _spread(one: Solution, other: Solution) -> Any:
    return np.hypot(known(one.y0_stderr), known(other.y0_stderr))


@np.errstate(all="ignore")
def calibrated(coarse: Solution, fine: Solution, factor: Any) -> Any:
    """How much of `nonlinear_error` is real, from how Y0 moved as a finer basis lowered it."""
    before, after = known(coarse.nonlinear_error), known(fine.nonlinear_error)
    shows = type(coarse.method) is type(fine.method) and after < 0.75 * before
    move = abs(known(fine.y0 - coarse.y0)) + _spread(coarse, fine)
    # Errors of both signs can cancel in one comparison, hence the floor.
    return known(np.where(shows, np.clip(FIRST_FACTOR * move / (before - after), 0.4, 4.0), factor))


@dataclass
class StepComparison:
    """Y0 on two grids, on common random numbers, for one key or more. Each component has its own.

    Attributes:
        attempts: The solve in question, then the other.
        order: The order of convergence to assume for a change that is clearly no noise.
    """

    attempts: tuple[Attempt, Attempt]
    order: Any = 0.5  # the slowest in common use: a maximum or a barrier watched on the grid
    changes: list[Any] = field(default_factory=list)
    spread: Any = 0.0

    def add(self, one: Solution, other: Solution) -> None:
        self.changes.append(known(one.y0 - other.y0))
        self.spread = _spread(one, other)

    @property
    def change(self) -> Any:
        return abs(np.mean(self.changes, axis=0))

    @property
    def noise(self) -> Any:
        """The standard error of `change`. Common numbers often make it less than `spread` says."""
        spread = self.spread
        if len(self.changes) >= 4:
            spread = np.minimum(spread, 1.5 * np.std(self.changes, axis=0, ddof=1))
        return spread / np.sqrt(len(self.changes))

    @property
    def refinement(self) -> float:
        """The steps of the solve in question, over the other's."""
        return self.attempts[0].all_steps / self.attempts[1].all_steps

    def multiple(self, order: Any) -> Any:
        """The error over the change, where the error goes with the step to this power."""
        return 1 / abs(self.refinement**order - 1)

    @property
    def error(self) -> Any:
        """The time step's error in the solve in question."""
        clear = np.maximum(self.change - 2 * self.noise, 0.0)
        error = (self.change + self.noise - clear) * self.multiple(1)
        error += _MARGIN * clear * self.multiple(self.order)
        return known(np.where(np.isfinite(error), error, np.inf))

    def learn_order(self, coarser: StepComparison) -> None:
        """Assume first order if the change has shrunk at least that fast since `coarser`."""
        shrunk = coarser.change * coarser.multiple(1) / self.refinement
        has_shrunk = self.change * self.multiple(1) < 1.15 * shrunk
        self.order = known(
            np.where((coarser.change > 4 * coarser.noise) & has_shrunk, 1.0, self.order)
        )
