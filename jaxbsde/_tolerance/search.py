"""Refine the largest source of error until the total is small enough, or time runs out."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array

from jaxbsde._limits import MAX_ORDER
from jaxbsde._methods import CorrectedPicard
from jaxbsde._problem import BSDE
from jaxbsde._problem_checks import Sizes
from jaxbsde._settings import DEFAULT_STEPS, complete
from jaxbsde._solution import Solution
from jaxbsde._status import Status
from jaxbsde._tolerance.budget import FIRST_FACTOR, ErrorBudget, StepComparison, budget, calibrated
from jaxbsde._tolerance.runs import Run, Runner
from jaxbsde._tolerance.subdivide import subdivided

_MOST_RESCUES = 4  # each doubles the work or more; what these do not mend, others seldom do


class Search:
    """The best solve so far, and the ways to improve it. Each new shape costs a compilation."""

    def __init__(
        self,
        problem: BSDE,
        sizes: Sizes,
        key: Array,
        steps: int | None,
        rtol: float,
        atol: float,
        runner: Runner,
    ) -> None:
        self._sizes, self._key, self._runner = sizes, key, runner
        self._rtol, self._atol, self._fixed = rtol, atol, steps is not None
        steps = steps or DEFAULT_STEPS
        self.run = Run(problem, steps, complete(None, sizes.channels, steps, sizes.state))
        self.solution = runner.solve(self.run, key)
        self._factor = FIRST_FACTOR
        self._comparison: StepComparison | None = None
        self._tried: set[tuple] = set()

    @property
    def tolerance(self) -> float:
        return self._atol + self._rtol * abs(float(self.solution.y0))

    @property
    def error(self) -> ErrorBudget:
        time = math.inf if self._comparison is None else self._comparison.error
        exact = self._fixed and self.run.problem.driver is None
        return budget(self.solution, self._factor, 0.0 if exact else time)

    @property
    def reached(self) -> bool:
        return bool(self.solution.ok) and self.error.total <= self.tolerance

    def improve(self) -> bool:
        """Take one more step. False if there is none to take in the time left."""
        if not self.solution.ok:
            return self._rescue()
        error = self.error
        if self._comparison is None and error.time > 0:
            return self._compare_steps()
        remedies = [
            (error.sampling, self._more_samples),
            (error.iteration + error.chaos, self._better_fit),
            (error.time, self._shorter_step),
        ]
        remedies.sort(key=lambda pair: -pair[0])
        return any(size >= error.total / 5 and remedy() for size, remedy in remedies)

    def _with(self, steps: int | None = None, **settings: Any) -> Run | None:
        """The current run with other settings, if it is new, allowed and affordable."""
        steps = steps or self.run.steps
        method: CorrectedPicard = dataclasses.replace(self.run.method, **settings)
        try:
            chosen = complete(method, self._sizes.channels, steps, self._sizes.state)
        except ValueError:  # beyond a size limit
            return None
        run = Run(self.run.problem, steps, chosen)
        known = run[1:] in self._tried or run[1:] == self.run[1:]
        return run if not known and self._runner.affords(run) else None

    def _try(self, run: Run) -> Solution:
        self._tried.add(run[1:])
        return self._runner.solve(run, self._key)

    def _sampled(self, steps: int | None = None, **settings: Any) -> Run | None:
        """As `_with`, and with as many of the test samples that are needed as time allows."""
        error = self.error
        others = error.total - error.sampling
        # While the other errors are far too large, time is better spent on them.
        room = max(self.tolerance - others, self.tolerance / 3, others / 4)
        wanted = 1.3 * (error.sampling / room) ** 2 if room else math.inf
        for doublings in range(math.ceil(math.log2(min(max(wanted, 1), 256))), -1, -1):
            run = self._with(
                steps, **settings, test_samples=self.run.method.test_samples << doublings
            )
            if run is not None:
                return run
        return None

    def _more_samples(self) -> bool:
        run = self._sampled()
        if run is not None and (solution := self._try(run)).ok:
            self.run, self.solution = run, solution
        return run is not None

    def _fits(self) -> Iterator[dict[str, Any]]:
        """Settings that may fit better, the most promising first."""
        method, error = self.run.method, self.error
        if error.iteration > error.chaos:
            yield dict(iterations=2 * method.iterations)
        more = dict(samples=None, iterations=method.iterations + 1)
        # Half as many degrees again, on fewer blocks if need be. Then more blocks instead.
        order = min(method.order + max(method.order // 2 + method.order // 6, 1), MAX_ORDER)
        if order > method.order:
            yield dict(order=order, blocks=None, **more)
        yield dict(blocks=method.blocks * 2, order=method.order, **more)
        yield dict(blocks=method.blocks * 2, order=None, **more)
        yield dict(blocks=method.blocks + 1, **more)
        yield dict(samples=4 * method.samples)

    def _better_fit(self) -> bool:
        run = next(filter(None, (self._sampled(**fit) for fit in self._fits())), None)
        if run is None:
            return False
        solution = self._try(run)
        if solution.ok and solution.nonlinear_error < self.solution.nonlinear_error:
            self._factor = calibrated(self.solution, solution, self._factor)
            self.run, self.solution = run, solution
        return True

    def _compare_steps(self) -> bool:
        """Against half the steps or, where they are fixed, against each step cut in two."""
        problem, steps, method = self.run
        other = (
            Run(subdivided(problem), 2 * steps, method)
            if self._fixed
            else Run(problem, steps // 2, method)
        )
        self._comparison = StepComparison((self.run, other), order=1.0 if self._fixed else 0.5)
        self._comparison.add(self.solution, self._runner.solve(other, self._key))
        return True

    def _sharpen(self, comparison: StepComparison) -> bool:
        """Compare on more keys, which compiles nothing, or anew if the samples have grown."""
        if self.run.method.test_samples >= 8 * comparison.runs[0].method.test_samples:
            return self._runner.affords(self.run) and self._compare_steps()
        done = len(comparison.changes)
        pair = sum(map(self._runner.running_time, comparison.runs))
        more = int(min(max(done, 3), self._runner.remaining / 3 / pair))
        for number in range(done, done + more):
            key = jax.random.split(self._key, number + 1)[number]
            comparison.add(*(self._runner.solve(run, key) for run in comparison.runs))
        return more > 0

    def _shorter_step(self) -> bool:
        old = self._comparison
        if old is not None and old.change < 3 * old.noise and self._sharpen(old):
            return True
        if self._fixed or old is None:
            return False
        factors = (8, 4, 2) if old.error > 4 * self.tolerance else (4, 2)
        run = next(filter(None, (self._sampled(self.run.steps * k) for k in factors)), None)
        if run is None:
            return False
        if (solution := self._try(run)).ok:
            self._comparison = StepComparison((run, self.run))
            self._comparison.add(solution, self.solution)
            self._comparison.learn_order(old)
            self.run, self.solution = run, solution
        return True

    def _rescues(self) -> Iterator[dict[str, Any]]:
        method, status = self.run.method, Status(int(self.solution.status))
        if status == Status.FEW_SAMPLES:
            yield dict(test_samples=8 * method.test_samples, samples=2 * method.samples)
        if status == Status.NOT_CONVERGED:
            yield from self._fits()
        if status != Status.TOO_MANY_JUMPS and len(self._tried) < _MOST_RESCUES:
            steps = None if self._fixed else 2 * self.run.steps
            patient = dict(iterations=2 * method.iterations, samples=2 * method.samples)
            yield dict(steps=steps, **patient)
            yield dict(
                steps=steps, order=max(method.order // 2, 1), blocks=2 * method.blocks, **patient
            )
            yield dict(order=method.order + 1, samples=None, iterations=3 * method.iterations)

    def _rescue(self) -> bool:
        """After a failed solve: a shorter step, another basis, more iterations or more samples."""
        run = next(filter(None, (self._with(**settings) for settings in self._rescues())), None)
        if run is None:
            return False
        solution = self._try(run)
        before, after = (budget(s, self._factor, 0.0).total for s in (self.solution, solution))
        if solution.ok or after < before:
            self.run, self.solution = run, solution
        return True
