"""The error budget of Y0."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from jaxbsde._solution.solution import Solution
from jaxbsde._solution.summary import as_text


@dataclass(frozen=True, repr=False)
class ErrorBudget:
    """Estimates of the absolute error in Y0. One that could not be made is infinite.

    Each is a float, or for a vector Y an array with an entry for each component.

    Attributes:
        sampling: Three standard errors, and rounding.
        iteration: From stopping the iteration.
        chaos: From truncating the basis: its order and blocks, its width, or the bins of U.
        time: From the time step.
        gap: Half of the distance between the bounds, under `exercise` or `cancel`.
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


def entry(values: Any, place: int) -> float:
    """One component's value, where a scalar stands for all."""
    return float(np.asarray(values)[place] if np.ndim(values) else values)


@np.errstate(all="ignore")
def iteration_share(solution: Solution) -> np.ndarray:
    """Of the fit's error, the share that further iterations would remove.

    That error goes with the squared residual, and this is what the last iteration changed of it.
    """
    has_fit = np.any(np.asarray(solution.nonlinear_error))
    squares = np.asarray(solution.residual_history if has_fit else [], float) ** 2
    before, last = squares[-2:] if len(squares) > 1 else np.zeros(2)
    return np.where(last > 0, abs(before - last) / np.maximum(before, last), 0.0)
