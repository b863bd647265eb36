"""Refine the largest source of error until the total is small enough, or time runs out."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax import Array

from jaxbsde._methods.default import alternatives, chosen
from jaxbsde._methods.interface import Refinement
from jaxbsde._problem.outline import Outline
from jaxbsde._problem.statement import BSDE, American
from jaxbsde._problem.status import Status
from jaxbsde._sampling.uniforms import derived
from jaxbsde._solution.solution import Solution
from jaxbsde._tolerance.budget import (
    FIRST_FACTOR,
    ErrorBudget,
    StepComparison,
    budget,
    calibrated,
    entry,
    gap,
    known,
    of_component,
)
from jaxbsde._tolerance.runner import Attempt, Runner

_MOST_RESCUES = 5  # each doubles the work or more; what these do not mend, others seldom do
_KEYS_TO_BE_SURE = 8  # Of a book's many changes, one often looks clear on four by chance.
_MOST_DOUBLINGS = 8  # of the samples, in one move
# A refinement of the fit gains a factor of a few. So the fit has stalled if its error is this many
# tolerances, or if a refinement left this share of it.
_FAR_OFF, _LITTLE_GAIN = 10, 0.5
# Exercise on a grid alone costs a put near the money about this share of its value, over the
# steps. It is no more than a guess of how fine the second grid should be.
_TYPICAL_AMERICAN_ERROR = 0.1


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
        self._factor, self._rescues, self._stalled = FIRST_FACTOR, 0, False
        self._american = any(isinstance(r, American) for r in (problem.exercise, problem.cancel))
        # An issuer cancels where the state touches a level, which a grid misses by √h.
        self._order = 0.5 if isinstance(problem.cancel, American) else 1.0
        # A coupled solve has compared its steps with their halves. That is the whole time error,
        # unless the contract changes with the grid.
        follows_grid = (
            outline.rows_read or outline.has_choices or problem.cash_flow or problem.on_date
        )
        has_own_dates = fixed or problem.dates is not None or not follows_grid
        self._halves_itself = outline.is_coupled and has_own_dates and not self._american
        self._comparison: StepComparison | None = None
        self._tried = {self.attempt}

    @property
    def tolerances(self) -> Any:
        return self._atol + self._rtol * abs(known(self.solution.y0))

    @property
    def errors(self) -> ErrorBudget:
        time = math.inf if self._comparison is None else self._comparison.error
        time = known(self.solution.step_error) if self._halves_itself else time
        stepless = self.problem.driver is None and self.solution.step_error is None
        exact = self._fixed and stepless and not self._american
        return budget(self.solution, self._factor, 0.0 if exact else time)

    @property
    def worst(self) -> int:
        """The component that is furthest from its tolerance. Each move is made for that one."""
        errors = self.errors
        if not np.isfinite(errors.time).all():  # No grids have been compared yet.
            errors = dataclasses.replace(errors, time=0)
        with np.errstate(all="ignore"):
            shares = np.where(errors.total == 0, 0, np.divide(errors.total, self.tolerances))
        return int(np.argmax(shares))

    def _own(self, values: Any) -> float:
        return entry(values, self.worst)

    @property
    def tolerance(self) -> float:
        return self._own(self.tolerances)

    @property
    def error(self) -> ErrorBudget:
        return of_component(self.errors, self.worst)

    @property
    def reached(self) -> bool:
        return bool(self.solution.ok and np.all(self.errors.total <= self.tolerances))

    def improve(self) -> bool:
        """Take one more step. False if there is none to take in the time left."""
        if not _usable(self.solution):
            return self._rescue()
        error = self.error
        fit = error.iteration + error.chaos
        stalled = fit > self.tolerance * (1 / 3 if self._stalled else _FAR_OFF)
        if stalled and self._other_method():
            return True
        if self._comparison is None and error.time > 0 and not self._halves_itself:
            return self._more_exercise_times() or self._compare_steps()
        if self.solution.status == Status.STEP_TOO_LARGE:
            return self._shorter_step()
        if self.solution.status == Status.WIDE_GAP:
            return self._narrower_gap()
        remedies = [
            (error.sampling, self._more_samples),
            (fit, self._better_fit),
            (error.gap, self._narrower_gap),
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
        another = type(attempt.method) is not type(self.attempt.method)
        try:
            solution = self._runner.solve(attempt, self._seed)
        except (TypeError, ValueError, NotImplementedError):
            if another:  # It may need a derivative that the problem's functions lack.
                return True
            raise
        # No setting mends an incomplete state, so the search could not go on from there.
        if solution.status != Status.INCOMPLETE_STATE and keep(solution):
            if another:
                self._factor, self._comparison = FIRST_FACTOR, None
            self.attempt, self.solution = attempt, solution
        return True

    def _refinements(self, source: str) -> Iterable[Refinement]:
        outline = dataclasses.replace(self._outline, steps=self.attempt.steps)
        return self.attempt.method.refinements(source, outline)

    def _more_samples(self) -> bool:
        """Or less noise from each, where more would take longer than to compile for that."""
        half, method = self._own(self.solution.y0_stderr) / 2, self.attempt.method
        needed = self._runner.running_time(self.attempt) * 2 ** self._doublings()
        if needed > 4 * self._runner.compiling:
            quieter = map(self._allowed, self._refinements("sampling"))
            if self._try(quieter, lambda s: _usable(s) and self._own(s.y0_stderr) < half):
                return True
        return self._try([self._sampled(Refinement(method))], _usable)

    def _better_fit(self) -> bool:
        def keep(solution: Solution) -> bool:
            before, after = (self._own(s.nonlinear_error) for s in (self.solution, solution))
            self._stalled = not (_usable(solution) and after < _LITTLE_GAIN * before)
            if better := bool(_usable(solution) and after < before):
                self._factor = calibrated(self.solution, solution, self._factor)
            return better

        source = "iteration" if self.error.iteration > self.error.chaos else "chaos"
        refined = self._try(map(self._sampled, self._refinements(source)), keep)
        return refined or self._other_method()

    def _other_method(self) -> bool:
        before = self.error.iteration + self.error.chaos
        offers = map(self._allowed, alternatives(self.attempt.method, self._outline))
        return self._try(
            offers, lambda s: _usable(s) and FIRST_FACTOR * self._own(s.nonlinear_error) < before
        )

    def _narrower_gap(self) -> bool:
        def width(solution: Solution) -> float:
            """Where there are no bounds, `nonlinear_error` holds the gap."""
            return self._own(gap(solution) if solution.bounds else solution.nonlinear_error)

        offers = map(self._sampled, self._refinements("gap"))
        return self._try(offers, lambda s: _usable(s) and width(s) < width(self.solution))

    def _more_exercise_times(self) -> bool:
        """An American right will need a finer grid, so the first comparison is with one."""
        if self._fixed or not self._american:
            return False
        guess = _TYPICAL_AMERICAN_ERROR * abs(self._own(self.solution.y0)) / self.attempt.steps
        factors = [k for k in (16, 8, 4) if guess / k > self.tolerance / 6]
        return self._finer_grid([*factors, 2], self._order) and self._comparison is not None

    def _compare_steps(self) -> bool:
        """Against half the steps or, where the contract has its dates, against halved steps."""
        steps, method, _ = self.attempt
        if self._fixed or self._american or self.problem.dates is not None:
            attempts = self.attempt, Attempt(steps, method, 2)
            self._comparison = StepComparison(attempts, order=self._order)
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

    def _finer_grid(self, factors: Iterable[int], order: Any) -> bool:
        """Go on with the first affordable multiple of the steps, and compare the two grids."""
        coarse, before = self.attempt, self.solution
        tried = self._try((self._sampled(Refinement(coarse.method, k)) for k in factors), _usable)
        if self.attempt != coarse:
            self._comparison = StepComparison((self.attempt, coarse), order=order)
            self._comparison.add(self.solution, before)
        return tried

    def _shorter_step(self) -> bool:
        if self._halves_itself and not self._fixed:
            factors = [k for k in (2, 4, 8) if k * self.tolerance < 4 * self.error.time]
            return self._finer_grid(factors[::-1] or [2], order=1.0)
        old = self._comparison
        if old is not None and self.solution.ok:
            is_noise = self._own(old.change) < 3 * self._own(old.noise)
            # On a fixed grid a clear change ends the search, so a few keys must not decide it.
            is_unsure = self._fixed and len(old.changes) < _KEYS_TO_BE_SURE
            if (is_noise or is_unsure) and self._sharpen(old):
                return True
        if self._fixed or old is None:
            return False
        is_far = self._own(old.error) > 4 * self.tolerance
        tried = self._finer_grid((8, 4, 2) if is_far else (4, 2), old.order)
        if self._comparison is not None and self._comparison is not old:
            self._comparison.learn_order(old)
        return tried

    def _rescue(self) -> bool:
        """After a failed solve, whatever the method offers for its status."""

        def keep(solution: Solution) -> bool:
            before, after = (budget(s, self._factor, 0.0).total for s in (self.solution, solution))
            return _usable(solution) or self._own(after) < self._own(before)

        self._rescues += 1
        method, status = self.attempt.method, Status(int(self.solution.status))
        offers = method.rescues(status, self._outline)
        if status > Status.TOO_MANY_JUMPS:
            offers = itertools.chain(alternatives(method, self._outline), offers)
        return self._rescues <= _MOST_RESCUES and self._try(map(self._allowed, offers), keep)


def _usable(solution: Solution) -> bool:
    """Whether its only faults, if any, are errors that the budget measures."""
    return int(solution.status) in (Status.OK, Status.STEP_TOO_LARGE, Status.WIDE_GAP)
