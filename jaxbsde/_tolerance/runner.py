"""Solves against a deadline: what they have cost, and what another would."""

from __future__ import annotations

import dataclasses
import time
from typing import NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh

from jaxbsde._methods.interface import Method
from jaxbsde._problem.outline import Outline
from jaxbsde._problem.statement import BSDE
from jaxbsde._solution.solution import Solution
from jaxbsde._solve import execute, planned, solved
from jaxbsde._tolerance.subdivide import subdivided


class Attempt(NamedTuple):
    """The settings of one solve. The method is completed."""

    steps: int
    method: Method
    parts: int = 1  # each step is cut into so many, and the contract stays

    @property
    def all_steps(self) -> int:
        return self.steps * self.parts


class Runner:
    """Solves one problem in several ways, and times compiling and running apart."""

    def __init__(self, problem: BSDE, outline: Outline, seconds: float, mesh: Mesh | None) -> None:
        self._start, self._seconds = time.monotonic(), seconds
        self._problem, self._outline, self._mesh = problem, outline, mesh
        self.compiling = self._rate = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def remaining(self) -> float:
        return self._seconds - self.elapsed

    def _cost(self, attempt: Attempt) -> float:
        return attempt.method.cost(dataclasses.replace(self._outline, steps=attempt.all_steps))

    def running_time(self, attempt: Attempt) -> float:
        """A forecast, from the latest solve."""
        return self._rate * self._cost(attempt)

    def affords(self, attempt: Attempt) -> bool:
        """Whether a solve of a new shape should end in time."""
        return self.compiling + self.running_time(attempt) < self.remaining

    def solve(self, attempt: Attempt, seed: Array) -> Solution:
        start = time.monotonic()
        problem = self._problem if attempt.parts == 1 else subdivided(self._problem)
        problem, plan = planned(problem, attempt.steps, attempt.method, self._mesh)
        plan = dataclasses.replace(plan, parts=attempt.parts)
        solved.ready(plan.meaning, (problem, plan), seed).compiled()
        ready = time.monotonic()
        solution = jax.block_until_ready(execute(problem, seed, plan))
        self.compiling = max(self.compiling, ready - start)
        self._rate = (time.monotonic() - ready) / self._cost(attempt)
        return solution
