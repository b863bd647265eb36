"""The error budget of Y0, and the estimate of each of its sources."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field

import numpy as np

from jaxbsde._solution.solution import Solution
from jaxbsde._tolerance.runner import Attempt

# `nonlinear_error` times this stands for the fit's error, until two fits have been compared.
FIRST_FACTOR = 1.5
_MARGIN = 1.25  # on an extrapolation in the step, for the terms of higher order


@dataclass(frozen=True, repr=False)
class ErrorBudget:
    """Estimates of the absolute error in Y0. One that could not be made is infinite.

    Attributes:
        sampling: Three standard errors, and rounding.
        iteration: From stopping the iteration.
        chaos: From truncating the basis: its order and blocks, or its width.
        time: From the time step.
        gap: Between the bounds, under early exercise.
    """

    sampling: float
    iteration: float
    chaos: float
    time: float
    gap: float = 0.0

    @property
    def total(self) -> float:
        """The sum of all sources."""
        return self.sampling + self.iteration + self.chaos + self.time + self.gap

    @property
    def largest(self) -> str:
        """The name of the largest source."""
        return max(asdict(self).items(), key=lambda item: item[1])[0]

    def __repr__(self) -> str:
        rows = {**asdict(self), "total": self.total}
        if not self.gap:
            del rows["gap"]
        return "\n".join(f"  {name:<10}{value:>10.2g}" for name, value in rows.items())


def budget(solution: Solution, factor: float, time: float) -> ErrorBudget:
    """The budget of a solution, given the calibration `factor` and the time step's error."""
    y0, fit = float(solution.y0), factor * float(solution.nonlinear_error)
    if not math.isfinite(y0 + fit):
        return ErrorBudget(math.inf, math.inf, math.inf, time)
    rounding = (8 + solution.steps) * float(np.finfo(solution.y0.dtype).eps) * abs(y0)
    # The fit's error goes with the squared residual. Take what the last iteration changed of that
    # as what further ones would still remove.
    squares = np.asarray(solution.residual_history if fit else [], float) ** 2
    before, last = squares[-2:] if len(squares) > 1 else (0.0, 0.0)
    share = abs(before - last) / max(before, last) if last else 0.0
    sampling = 3 * float(solution.y0_stderr) + rounding
    return ErrorBudget(
        sampling=sampling,
        iteration=float(share * fit),
        chaos=float((1 - share) * fit),
        time=time,
        gap=gap(solution),
    )


def gap(solution: Solution) -> float:
    """How far the bounds are apart; 0 without early exercise."""
    return 0.0 if solution.bounds is None else float(solution.bounds.upper - solution.bounds.lower)


def calibrated(coarse: Solution, fine: Solution, factor: float) -> float:
    """How much of `nonlinear_error` is real, from how Y0 moved as a finer basis lowered it."""
    before, after = float(coarse.nonlinear_error), float(fine.nonlinear_error)
    if not (type(coarse.method) is type(fine.method) and after < 0.75 * before):
        return factor
    move = abs(float(fine.y0 - coarse.y0)) + math.hypot(coarse.y0_stderr, fine.y0_stderr)
    # Errors of both signs can cancel in one comparison, hence the floor.
    return float(np.clip(FIRST_FACTOR * move / (before - after), 0.4, 4.0))


@dataclass
class StepComparison:
    """Y0 on two grids, on common random numbers, for one key or more.

    Attributes:
        attempts: The solve in question, then the other.
        order: The order of convergence to assume for a change that is clearly no noise.
    """

    attempts: tuple[Attempt, Attempt]
    order: float = 0.5  # the slowest in common use: a maximum or a barrier watched on the grid
    changes: list[float] = field(default_factory=list)
    spread: float = 0.0

    def add(self, one: Solution, other: Solution) -> None:
        self.changes.append(float(one.y0 - other.y0))
        self.spread = math.hypot(one.y0_stderr, other.y0_stderr)

    @property
    def change(self) -> float:
        return abs(float(np.mean(self.changes)))

    @property
    def noise(self) -> float:
        """The standard error of `change`. Common numbers often make it less than `spread` says."""
        spread = self.spread
        if len(self.changes) >= 4:
            spread = min(spread, 1.5 * float(np.std(self.changes, ddof=1)))
        return spread / math.sqrt(len(self.changes))

    @property
    def refinement(self) -> float:
        """The steps of the solve in question, over the other's."""
        return self.attempts[0].all_steps / self.attempts[1].all_steps

    def multiple(self, order: float) -> float:
        """The error over the change, where the error goes with the step to this power."""
        return 1 / abs(self.refinement**order - 1)

    @property
    def error(self) -> float:
        """The time step's error in the solve in question."""
        clear = max(self.change - 2 * self.noise, 0.0)
        error = (self.change + self.noise - clear) * self.multiple(1)
        error += _MARGIN * clear * self.multiple(self.order)
        return error if math.isfinite(error) else math.inf

    def learn_order(self, coarser: StepComparison) -> None:
        """Assume first order if the change has shrunk at least that fast since `coarser`."""
        shrunk = coarser.change * coarser.multiple(1) / self.refinement
        if coarser.change > 4 * coarser.noise and self.change * self.multiple(1) < 1.15 * shrunk:
            self.order = 1.0
