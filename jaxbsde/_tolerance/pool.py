"""Solves with the same settings and independent keys, as one estimate.

A further key compiles nothing, and loses none of the samples so far. Each solve makes its own fit,
so the errors that a fit leaves are averaged, and only the noise falls.
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbsde._methods.interface import Bounds, Method
from jaxbsde._problem.status import Status, for_an_average
from jaxbsde._solution.solution import Solution

_MEANS: tuple[str, ...] = "y0", "z0", "u0", "nonlinear_error", "step_error"
_MEANS += "_clear_step_error", "_unseen_step_error"
_STDERRS = "y0_stderr", "z0_stderr", "u0_stderr"


class Attempt(NamedTuple):
    """The settings of one solve. The method is completed."""

    steps: int
    method: Method
    parts: int = 1  # each step is cut into so many, and the contract stays
    bins: int | None = None  # in place of those of `jump_size`

    @property
    def all_steps(self) -> int:
        return self.steps * self.parts


def _terms(solution: Solution) -> dict[str, np.ndarray]:
    """What adds up over the solves."""
    values = {name: getattr(solution, name) for name in _MEANS + _STDERRS}
    values |= vars(solution.bounds) if solution.bounds else {}
    return {
        name: np.asarray(jax.device_get(value), float) ** (2 if name.endswith("stderr") else 1)
        for name, value in values.items()
        if value is not None
    }


def _changed(solution: Solution, **fields: Any) -> Solution:
    changed = copy.copy(solution)  # `dataclasses.replace` would make a fit that is waiting.
    vars(changed).update(fields)
    return changed


class Pool:
    """The solves of one `Attempt`. The `first` gives the status, and the fit for paths."""

    def __init__(self, attempt: Attempt, first: Solution) -> None:
        statuses = jax.tree.map(for_an_average, (first.status, first._statuses))
        self.first = _changed(first, status=statuses[0], _statuses=statuses[1])
        self.attempt, self.count = attempt, 1
        self.status, self._sums = Status(int(self.first.status)), _terms(first)
        self.binning: Any = 0.0  # `binning_error`, where the bins are the search's to raise

    def add(self, solution: Solution) -> None:
        """No solve is left out for its result, which would bias the mean. A void one voids all."""
        self._sums = {name: self._sums[name] + term for name, term in _terms(solution).items()}
        self.count += 1
        if Status.OK < int(solution.status) <= Status.DIVERGING:
            self.first, self.status = solution, Status(int(solution.status))

    def __getitem__(self, name: str) -> Any:
        """A field of `Solution` or of `Bounds`, over all the solves. It is 0 if they lack it."""
        total = self._sums.get(name, np.zeros_like(self._sums["y0"]))
        return (np.sqrt(total) if name.endswith("stderr") else total) / self.count

    @property
    def is_usable(self) -> bool:
        """Whether its only faults, if any, are errors that the budget measures."""
        return self.status in (Status.OK, Status.STEP_TOO_LARGE, Status.WIDE_GAP)

    @property
    def half_gap(self) -> Any:
        return (self["upper"] - self["lower"]) / 2

    @property
    def centre(self) -> Any:
        """Y0, or the middle of its bounds."""
        return self["lower"] + self.half_gap if "lower" in self._sums else self["y0"]

    def solution(self, y0: Any, stderr: Any, step_error: Any) -> Solution:
        """With this better estimate of Y0. The bounds move along with it."""
        fields = {name: self[name] for name in self._sums} | dict(y0=y0, y0_stderr=stderr)
        if "lower" in fields:
            fields |= dict(lower=y0 - self.half_gap, upper=y0 + self.half_gap)
        if "step_error" in fields and np.isfinite(step_error).all():
            fields["step_error"] = step_error
        dtype = self.first.y0.dtype
        fields = {name: jax.device_put(np.asarray(value, dtype)) for name, value in fields.items()}
        if self.first.bounds:
            fields["bounds"] = Bounds(
                **{name: fields.pop(name) for name in vars(self.first.bounds)}
            )
        return _changed(self.first, **fields)
