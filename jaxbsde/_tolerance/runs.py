"""Solves against a deadline: what they have cost, and what another would."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxbsde._costs import relative_cost
from jaxbsde._problem import BSDE
from jaxbsde._solution import Solution
from jaxbsde._solve import execute, planned


class Run(NamedTuple):
    """What to solve. The method has all its settings."""

    problem: BSDE
    steps: int
    method: Any


class Runner:
    """Runs solves, and times compiling and running apart."""

    def __init__(self, seconds: float, channels: int, mesh: Any) -> None:
        self._start, self._seconds = time.monotonic(), seconds
        self._channels, self._mesh = channels, mesh
        self._compiling = self._rate = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def remaining(self) -> float:
        return self._seconds - self.elapsed

    def _cost(self, run: Run) -> float:
        return relative_cost(run.method, run.steps, self._channels)

    def running_time(self, run: Run) -> float:
        """A forecast, from the latest solve."""
        return self._rate * self._cost(run)

    def affords(self, run: Run) -> bool:
        """Whether a solve of a new shape should end in time."""
        return self._compiling + self.running_time(run) < self.remaining

    def solve(self, run: Run, key: Array) -> Solution:
        start = time.monotonic()
        problem, plan = planned(*run, self._mesh)
        compiled = execute.lower(problem, key, plan).compile()
        ready = time.monotonic()
        solution = jax.block_until_ready(compiled(problem, key))
        self._compiling = max(self._compiling, ready - start)
        self._rate = (time.monotonic() - ready) / self._cost(run)
        return solution
