"""The search is tested on a model of the errors, so that no test depends on the clock."""

import dataclasses
import math
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxbsde as jb
from jaxbsde._problem_checks import Sizes
from jaxbsde._tolerance.search import Search
from jaxbsde._tolerance.subdivide import subdivided
from tests.problems import KEY, SMOOTH, approx


@dataclasses.dataclass
class Simulated:
    """A runner whose Y0 is 1 plus known errors, with time for a fixed number of solves."""

    noise: float = 1e-3
    fit: float = 0.0
    time: float = 0.0
    time_order: float = 1.0
    fewest_steps: int = 1
    remaining: int = 30

    def running_time(self, run):
        return 1.0

    def affords(self, run):
        return self.remaining > 0

    def solve(self, run, key):
        self.remaining -= 1
        stderr = self.noise / math.sqrt(run.method.test_samples)
        fit = self.fit / run.method.order**2
        draw = np.random.default_rng([*jax.random.key_data(key).tolist(), run.steps]).normal()
        ok = run.steps >= self.fewest_steps
        y0 = 1 + stderr * draw + fit + self.time / run.steps**self.time_order if ok else np.nan
        return SimpleNamespace(
            y0=np.float64(y0),
            y0_stderr=stderr,
            nonlinear_error=fit,
            residual_history=np.ones(2),
            steps=run.steps,
            method=run.method,
            ok=ok,
            status=0 if ok else jb.Status.NOT_FINITE,
        )


def searched(runner, steps=None):
    search = Search(SMOOTH, Sizes(2, 0), KEY, steps, 1e-3, 0.0, runner)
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
        method = search.run.method
        return dict(steps=search.run.steps, order=method.order, test_samples=method.test_samples)

    start, search = settings(searched(Simulated())), searched(Simulated(**errors))
    assert search.reached and abs(search.solution.y0 - 1) <= search.error.total <= search.tolerance
    assert [name for name, value in settings(search).items() if value != start[name]] == [raised]


def test_given_steps_are_kept_and_their_error_is_counted():
    search = searched(Simulated(time=0.1), steps=10)
    assert not search.reached and search.run.steps == 10 and search.error.largest == "time"
    assert 0.01 <= search.error.time < 0.013


def test_subdividing_keeps_the_contract():
    model = jb.models.jump_diffusion(lambda t, x, p: t - x**2, lambda t, x, p: 0.3 * x, initial=1)
    problem = model.problem(lambda path, p: path.state.mean() + path.times[1], None, horizon=1.0)
    halves, finer = np.random.default_rng(0).normal(0, 0.4, (3, 2)), subdivided(problem)
    coarse, fine = (
        jb.make_path(problem, halves.sum(axis=1), None),
        jb.make_path(finer, halves.ravel(), None),
    )
    assert finer.terminal(fine, problem.params) == approx(problem.terminal(coarse, None), rel=1e-6)
    assert jax.tree.structure(subdivided(problem)) == jax.tree.structure(finer)


def test_a_real_solve_and_a_shortfall():
    example = jb.examples.get("logistic")
    result = jb.solve_to_tolerance(example.problem, KEY, max_seconds=math.inf)
    assert result.reached and abs(result.solution.y0 - example.y0) <= result.error.total <= 5.01e-4
    assert all(word in repr(result) for word in ("sampling", "iteration", "chaos", "time", "total"))
    assert (result.steps, result.method) == (32, result.solution.method)
    with pytest.warns(jb.SolveWarning, match="time error could not be estimated.*max_seconds"):
        assert not jb.solve_to_tolerance(example.problem, KEY, max_seconds=1e-9).reached
