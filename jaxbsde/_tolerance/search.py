"""Refine the largest source of error until the total is small enough, or time runs out."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable

from jax import Array

from jaxbsde._methods.default import chosen
from jaxbsde._methods.interface import Refinement
from jaxbsde._problem.outline import Outline
from jaxbsde._problem.statement import BSDE
from jaxbsde._problem.status import Status
from jaxbsde._sampling.uniforms import derived
from jaxbsde._solution.solution import Solution
from jaxbsde._tolerance.budget import FIRST_FACTOR, ErrorBudget, StepComparison, budget, calibrated
from jaxbsde._tolerance.runner import Attempt, Runner

_MOST_RESCUES = 5  # each doubles the work or more; what these do not mend, others seldom do
_MOST_DOUBLINGS = 8  # of the samples, in one move


class Search:
    """The best solve so far, and the ways to improve it. Each new shape costs a compilation.

    Args:
        fixed: Whether the outline's steps must be kept.
    """

    def __init__(
        self,
        problem: BSDE,
        outline: Outline,
        seed: Array,
        runner: Runner,
        *,
        fixed: bool,
        rtol: float,
        atol: float,
    ) -> None:
        self.problem, self._outline, self._seed, self._runner = problem, outline, seed, runner
        self._rtol, self._atol, self._fixed = rtol, atol, fixed
        method = chosen(None, outline).for_y0_alone(outline).completed(outline)
        self.attempt = Attempt(outline.steps, method)
        self.solution = runner.solve(self.attempt, seed)
        self._factor, self._rescues = FIRST_FACTOR, 0
        self._comparison: StepComparison | None = None
        self._tried = {self.attempt}

    @property
    def tolerance(self) -> float:
        return self._atol + self._rtol * abs(float(self.solution.y0))

    @property
    def error(self) -> ErrorBudget:
        time = math.inf if self._comparison is None else self._comparison.error
        stepless = self.problem.driver is None and self.solution.step_error is None
        return budget(self.solution, self._factor, 0.0 if self._fixed and stepless else time)

    @property
    def reached(self) -> bool:
        return bool(self.solution.ok) and self.error.total <= self.tolerance

    def improve(self) -> bool:
        """Take one more step. False if there is none to take in the time left."""
        if not _usable(self.solution):
            return self._rescue()
        error = self.error
        if self._comparison is None and error.time > 0:
            return self._compare_steps()
        if self.solution.status == Status.STEP_TOO_LARGE:
            return self._shorter_step()
        remedies = [
            (error.sampling, self._more_samples),
            (error.iteration + error.chaos, self._better_fit),
            (error.time, self._shorter_step),
        ]
        remedies.sort(key=lambda pair: -pair[0])
        return any(size >= error.total / 5 and remedy() for size, remedy in remedies)

    def _allowed(self, refinement: Refinement, doublings: int = 0) -> Attempt | None:
        """The attempt that follows it, if that is new, within the limits and affordable."""
        steps = self.attempt.steps * (1 if self._fixed else refinement.finer)
        outline = dataclasses.replace(self._outline, steps=steps)
        try:
            method = refinement.method.completed(outline)
            method = method.with_y0_samples(method.y0_samples << doublings).completed(outline)
        except ValueError:
            return None
        attempt = Attempt(steps, method)
        return attempt if attempt not in self._tried and self._runner.affords(attempt) else None

    def _doublings(self) -> int:
        """How often the samples must double for their error to fit the tolerance."""
        error = self.error
        others = error.total - error.sampling
        # While the other errors are far too large, time is better spent on them.
        room = max(self.tolerance - others, self.tolerance / 3, others / 4)
        wanted = 1.3 * (error.sampling / room) ** 2 if room else math.inf
        return math.ceil(math.log2(min(max(wanted, 1), 2**_MOST_DOUBLINGS)))

    def _sampled(self, refinement: Refinement) -> Attempt | None:
        """As `_allowed`, and with as many of the samples that are needed as time allows."""
        same = type(refinement.method) is type(self.attempt.method)
        counts = range(self._doublings() if same else 0, -1, -1)
        return next(filter(None, (self._allowed(refinement, count) for count in counts)), None)

    def _try(self, attempts: Iterable[Attempt | None], keep: Callable[[Solution], bool]) -> bool:
        """Solve the first of `attempts`, if there is one, and go on from it if it is to `keep`."""
        attempt = next(filter(None, attempts), None)
        if attempt is None:
            return False
        self._tried.add(attempt)
        if keep(solution := self._runner.solve(attempt, self._seed)):
            self.attempt, self.solution = attempt, solution
        return True

    def _refinements(self, source: str) -> Iterable[Refinement]:
        outline = dataclasses.replace(self._outline, steps=self.attempt.steps)
        return self.attempt.method.refinements(source, outline)

    def _more_samples(self) -> bool:
        """Or less noise from each, where more would take longer than to compile for that."""
        before, method = self.solution, self.attempt.method
        needed = self._runner.running_time(self.attempt) * 2 ** self._doublings()
        if needed > 4 * self._runner.compiling:
            quieter = map(self._allowed, self._refinements("sampling"))
            if self._try(quieter, lambda s: _usable(s) and s.y0_stderr < before.y0_stderr / 2):
                return True
        return self._try([self._sampled(Refinement(method))], _usable)

    def _better_fit(self) -> bool:
        def keep(solution: Solution) -> bool:
            better = _usable(solution) and solution.nonlinear_error < self.solution.nonlinear_error
            if better:
                self._factor = calibrated(self.solution, solution, self._factor)
            return bool(better)

        source = "iteration" if self.error.iteration > self.error.chaos else "chaos"
        return self._try(map(self._sampled, self._refinements(source)), keep)

    def _compare_steps(self) -> bool:
        """Against half the steps or, where the contract has its dates, against halved steps."""
        steps, method, _ = self.attempt
        if self._fixed or self.problem.dates is not None:
            self._comparison = StepComparison((self.attempt, Attempt(steps, method, 2)), order=1.0)
        else:
            self._comparison = StepComparison((self.attempt, Attempt(steps // 2, method)))
        other = self._runner.solve(self._comparison.attempts[1], self._seed)
        self._comparison.add(self.solution, other)
        return True

    def _sharpen(self, comparison: StepComparison) -> bool:
        """Compare on more keys, which compiles nothing, or anew if the samples have grown."""
        if self.attempt.method.y0_samples >= 8 * comparison.attempts[0].method.y0_samples:
            return self._runner.affords(self.attempt) and self._compare_steps()
        done = len(comparison.changes)
        pair = sum(map(self._runner.running_time, comparison.attempts))
        more = int(min(max(done, 3), self._runner.remaining / 3 / pair))
        for number in range(done, done + more):
            seed = derived(self._seed, number)
            comparison.add(*(self._runner.solve(one, seed) for one in comparison.attempts))
        return more > 0

    def _shorter_step(self) -> bool:
        old, coarse, before = self._comparison, self.attempt, self.solution
        if old is not None and before.ok and old.change < 3 * old.noise and self._sharpen(old):
            return True
        if self._fixed or old is None:
            return False
        factors = (8, 4, 2) if old.error > 4 * self.tolerance else (4, 2)
        tried = self._try((self._sampled(Refinement(coarse.method, k)) for k in factors), _usable)
        if self.attempt != coarse:
            self._comparison = StepComparison((self.attempt, coarse), order=old.order)
            self._comparison.add(self.solution, before)
            self._comparison.learn_order(old)
        return tried

    def _rescue(self) -> bool:
        """After a failed solve, whatever the method offers for its status."""

        def keep(solution: Solution) -> bool:
            before, after = (budget(s, self._factor, 0.0).total for s in (self.solution, solution))
            return _usable(solution) or after < before

        self._rescues += 1
        offers = self.attempt.method.rescues(Status(int(self.solution.status)), self._outline)
        return self._rescues <= _MOST_RESCUES and self._try(map(self._allowed, offers), keep)


def _usable(solution: Solution) -> bool:
    """Whether its only faults, if any, are errors that the budget measures."""
    return int(solution.status) in (Status.OK, Status.STEP_TOO_LARGE)
