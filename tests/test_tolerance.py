"""The search is tested on a model of the errors, so that no test depends on the clock."""

import dataclasses
import math
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxbsde as jb
from jaxbsde._checks.problem import prepare
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import time_zero
from jaxbsde._sampling.increments import Increments
from jaxbsde._sampling.paths import simulate
from jaxbsde._tolerance.search import Search
from jaxbsde._tolerance.subdivide import subdivided
from tests.problems import KEY, SEED, SMOOTH, approx


def example(name):
    return jb.examples.get(name).problem


@dataclasses.dataclass
class Simulated:
    """A runner whose Y0 is 1 plus known errors, with time for a fixed number of solves."""

    noise: float = 1e-3
    fit: float = 0.0
    fit_order: float = 2.0
    gap: float = 0.0
    time: float = 0.0
    time_order: float = 1.0
    fewest_steps: int = 1
    diverges: bool = False
    remaining: int = 30
    compiling: float = 1.0

    def running_time(self, run):
        return 1.0

    def affords(self, run):
        return self.remaining > 0

    def solve(self, run, seed):
        self.remaining -= 1
        stderr = self.noise / math.sqrt(run.method.test_samples)
        backward = run.method.name == "backward"
        fit = self.fit * 1e-4 if backward else self.fit / run.method.order**self.fit_order
        gap = self.gap / run.method.inner_samples if backward else 0.0
        draw = np.random.default_rng([*seed.tolist(), run.all_steps]).normal()
        ok = run.steps >= self.fewest_steps and (backward or not self.diverges)
        y0 = 1 + stderr * draw + fit + self.time / run.all_steps**self.time_order if ok else np.nan
        return SimpleNamespace(
            y0=np.float64(y0),
            y0_stderr=stderr,
            nonlinear_error=fit,
            residual_history=np.ones(2),
            step_error=None,
            bounds=SimpleNamespace(lower=y0, upper=y0 + gap),
            steps=run.steps,
            method=run.method,
            ok=ok,
            status=0 if ok else jb.Status.NOT_FINITE,
        )


def searched(runner, steps=None, problem=SMOOTH):
    search = Search(
        *prepare(problem, steps or 32), SEED, runner, fixed=bool(steps), rtol=1e-3, atol=0.0
    )
    while not search.reached and search.improve():
        pass
    return search


@pytest.mark.parametrize(
    ("errors", "raised"),
    [
        (dict(noise=1.0), "test_samples"),
        (dict(fit=0.03), "order"),
        (dict(time=0.1), "steps"),
        (dict(time=0.02, time_order=0.5), "steps"),
        (dict(fewest_steps=64), "steps"),
    ],
    ids=str,
)
def test_effort_goes_to_the_source_of_the_error(errors, raised):
    def settings(search):
        method = search.attempt.method
        return dict(
            steps=search.attempt.steps, order=method.order, test_samples=method.test_samples
        )

    start, search = settings(searched(Simulated())), searched(Simulated(**errors))
    assert search.reached and abs(search.solution.y0 - 1) <= search.error.total <= search.tolerance
    assert [name for name, value in settings(search).items() if value != start[name]] == [raised]


@pytest.mark.parametrize(
    "errors", [dict(fit=1.0), dict(fit=2e-3, fit_order=0.2), dict(diverges=True)], ids=str
)
def test_a_fit_that_stalls_or_fails_gives_way_to_the_backward_method(errors):
    search = searched(Simulated(**errors))
    assert search.reached and search.attempt.method.name == "backward"


@pytest.mark.parametrize("fault", [ValueError, jb.Status.INCOMPLETE_STATE], ids=["error", "state"])
def test_where_that_method_cannot_help_the_search_goes_on_without_it(fault):
    class Unsuited(Simulated):
        def solve(self, run, seed):
            solution = super().solve(run, seed)
            if run.method.name == "backward" and fault is ValueError:
                raise fault
            solution.status = fault if run.method.name == "backward" else solution.status
            return solution

    search = searched(Unsuited(fit=0.2))
    assert search.reached and search.attempt.method.name == "corrected"


def test_the_gap_counts_and_an_american_right_gets_a_finer_grid():
    search = searched(Simulated(gap=4e-3, time=-0.1), problem=example("american_put"))
    assert search.reached and search.attempt.steps >= 128
    assert search.error.gap == approx(4e-3 / search.attempt.method.inner_samples)
    assert abs(search.solution.y0 - 1) + search.error.gap <= search.error.total <= 1e-3


@pytest.mark.parametrize("steps", [None, 32])
def test_an_issuer_who_may_cancel_at_any_time_converges_as_the_root_of_the_step(steps):
    put = example("american_put")
    game = dataclasses.replace(put, cancel=put.exercise)
    search = searched(Simulated(time=0.02, time_order=0.5), steps, game)
    assert abs(search.solution.y0 - 1) <= search.error.total


def test_given_steps_are_kept_and_their_error_is_counted():
    search = searched(Simulated(time=0.1), steps=10)
    assert not search.reached and search.attempt.steps == 10 and search.error.largest == "time"
    assert 0.01 <= search.error.time < 0.013


def test_subdividing_keeps_the_contract():
    problem = jb.BSDE(
        lambda path, p: path.state.mean() + path.times[1],
        horizon=1.0,
        forward=jb.Forward(lambda p: 1.0, lambda x, d, p: x + (d.t - x**2) * d.dt + x * d.brownian),
        on_date=lambda index, x, p: x / 2,
        cash_flow=lambda index, x, p: x * index.astype(float),
        exercise=jb.American(lambda t, x, p: t + x),
    )
    halves = Increments(0.4 * jax.random.normal(KEY, (6, 1, 2)), np.zeros((6, 0, 2), np.float32))
    coarse = simulate(Equation(problem, 3), halves.merged(2))
    fine = simulate(Equation(subdivided(problem), 3, 2), halves)
    assert fine.terminal == approx(coarse.terminal, rel=1e-5)
    np.testing.assert_allclose(fine.cash.reshape(3, 2, 2).sum(axis=1), coarse.cash, rtol=1e-5)
    finer = Equation(subdivided(problem), 3, 2)
    assert finer.decision.holder.whole(time_zero(), finer.initial_state) == 1


def test_a_real_solve_and_a_shortfall():
    example = jb.examples.get("logistic")
    result = jb.solve_to_tolerance(example.problem, KEY, max_seconds=math.inf)
    assert result.reached and abs(result.solution.y0 - example.y0) <= result.error.total <= 5.01e-4
    assert all(word in repr(result) for word in ("sampling", "iteration", "chaos", "time", "total"))
    assert (result.steps, result.method) == (32, result.solution.method)
    with pytest.warns(jb.SolveWarning, match="time error could not be estimated.*max_seconds"):
        assert not jb.solve_to_tolerance(example.problem, KEY, max_seconds=1e-9).reached
