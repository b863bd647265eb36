"""Solves against a deadline: what they have cost, and what another would."""

from __future__ import annotations

import dataclasses
import time

import jax
from jax import Array
from jax.sharding import Mesh

from jaxbsde._problem.outline import Outline
from jaxbsde._problem.statement import BSDE
from jaxbsde._solution.solution import Solution
from jaxbsde._solve import Plan, execute, planned, solved
from jaxbsde._tolerance.bins import with_bins
from jaxbsde._tolerance.pool import Attempt
from jaxbsde._tolerance.subdivide import subdivided


class Runner:
    """Solves one problem in several ways, and times compiling and running apart."""

    def __init__(self, problem: BSDE, outline: Outline, seconds: float, mesh: Mesh | None) -> None:
        self._start, self._seconds = time.monotonic(), seconds
        self._problem, self._outline, self._mesh = problem, outline, mesh
        self._plans: dict[Attempt, tuple[BSDE, Plan]] = {}
        self._times: dict[Attempt, float] = {}
        self.compiling = self._rate = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def remaining(self) -> float:
        return self._seconds - self.elapsed

    def _cost(self, attempt: Attempt) -> float:
        sizes = dict(steps=attempt.all_steps, poissons=attempt.bins or self._outline.poissons)
        return attempt.method.cost(dataclasses.replace(self._outline, **sizes))  # type: ignore[arg-type]

    def running_time(self, attempt: Attempt) -> float:
        """As it was measured, or a forecast from the latest solve."""
        return self._times.get(attempt) or self._rate * self._cost(attempt)

    def affords(self, attempt: Attempt) -> bool:
        """Whether a solve should end in time, with its compilation if it is of a new shape."""
        compiling = 0.0 if attempt in self._plans else self.compiling
        return compiling + self.running_time(attempt) < self.remaining

    def _compiled(self, attempt: Attempt, seed: Array) -> tuple[BSDE, Plan]:
        start, problem = time.monotonic(), with_bins(self._problem, attempt.bins)
        problem = problem if attempt.parts == 1 else subdivided(problem)
        problem, plan = planned(problem, attempt.steps, attempt.method, self._mesh)
        plan = dataclasses.replace(plan, parts=attempt.parts)
        solved.ready(plan.meaning, (problem, plan), seed).compiled()
        self.compiling = max(self.compiling, time.monotonic() - start)
        return problem, plan

    def solve(self, attempt: Attempt, seed: Array) -> Solution:
        if attempt not in self._plans:
            self._plans[attempt] = self._compiled(attempt, seed)
        (problem, plan), start = self._plans[attempt], time.monotonic()
        solution = jax.block_until_ready(execute(problem, seed, plan))
        self._times[attempt] = time.monotonic() - start
        self._rate = self._times[attempt] / self._cost(attempt)
        return solution
