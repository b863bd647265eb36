"""The search is tested on a model of the errors, so that no test depends on the clock."""

import dataclasses
import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from jaxbsde._checks.problem import prepare
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import time_zero
from jaxbsde._sampling.increments import Increments
from jaxbsde._sampling.paths import simulate
from jaxbsde._tolerance.bins import takes_more_bins
from jaxbsde._tolerance.exact import has_exact_steps
from jaxbsde._tolerance.search import Search
from jaxbsde._tolerance.subdivide import subdivided
from tests.problems import KEY, SEED, SMOOTH, approx

ON_DATES = dataclasses.replace(SMOOTH, horizon=None, dates=[0.4, 0.8])
SCHEME = jb.examples.get("heston").problem


def example(name):
    return jb.examples.get(name).problem


@dataclasses.dataclass
class Simulated:
    """A runner whose Y0 is 1 plus known errors, with time for a fixed number of solves."""

    noise: float = 1e-3
    fit: float = 0.0
    gap: float = 0.0
    time: float = 0.0
    time_order: float = 1.0
    stated: float = 1.5  # `step_error` over the time step's error
    fewest_steps: int = 1
    fails: str = ""  # the name of a method
    remaining: int = 200
    compiling: float = 10.0
    shapes: set = dataclasses.field(default_factory=set)

    def running_time(self, run):
        return 1.0

    def affords(self, run):
        return self.remaining > 0

    def solve(self, run, seed):
        self.remaining -= 1 if run in self.shapes else 11
        self.shapes.add(run)
        stderr = self.noise / math.sqrt(run.method.test_samples)
        fit = self.fit / getattr(run.method, "width", 1) ** 2
        gap = self.gap / getattr(run.method, "inner_samples", 1)
        draw = np.random.default_rng([*seed.tolist(), run.all_steps]).normal()
        ok = run.steps >= self.fewest_steps and run.method.name != self.fails
        time = self.time / run.all_steps**self.time_order if ok else np.nan
        y0 = np.float64(1 + stderr * draw + fit + time)
        return SimpleNamespace(
            **dict.fromkeys(("z0", "u0", "z0_stderr", "u0_stderr"), 0.0),
            y0=y0,
            y0_stderr=stderr,
            nonlinear_error=fit,
            residual_history=np.ones(2),
            step_error=self.stated * abs(time),
            _unseen_step_error=0.0,
            _clear_step_error=self.stated * abs(time),
            bounds=jb.Bounds(y0 - gap, y0, stderr, stderr) if gap else None,
            status=0 if ok else jb.Status.NOT_FINITE,
            _statuses=None,
        )


def searched(runner, steps=None, problem=ON_DATES):
    search = Search(
        *prepare(problem, steps or 32), SEED, runner, fixed=bool(steps), rtol=1e-3, atol=0.0
    )
    while not search.reached and search.improve():
        pass
    return search


def is_covered(search):
    return abs(search.account.y0 - 1) <= search.account.error.total


@pytest.mark.parametrize(
    ("errors", "raised"),
    [
        (dict(noise=0.2), "solves"),
        (dict(fit=5.0), "width"),
        (dict(time=0.1), "steps"),
        (dict(time=0.02, time_order=0.5), "steps"),
        (dict(fewest_steps=1000), "steps"),
    ],
    ids=str,
)
def test_effort_goes_to_the_source_of_the_error(errors, raised):
    def settings(search):
        steps, method, *_ = search.main.attempt
        return dict(steps=steps, width=method.width, solves=search.main.count)

    start, search = settings(searched(Simulated())), searched(Simulated(**errors))
    assert search.reached and is_covered(search)
    assert [name for name, value in settings(search).items() if value != start[name]] == [raised]


def test_samples_are_added_without_a_new_shape():
    search = searched(runner := Simulated(noise=0.2))
    assert len(runner.shapes) == 1 and search.main.count == math.ceil((600 / 2**7.5) ** 2)


@pytest.mark.parametrize("problem", [SCHEME, SMOOTH], ids=["stated", "by grids alone"])
@pytest.mark.parametrize("order", [0.15, 0.35, 0.5, 1, 2])
@pytest.mark.parametrize("size", [2e-3, 1e-2, -5e-2])
def test_the_budget_holds_whatever_the_order(problem, order, size):
    """That is the error on 32 steps. The solves state too little of a slow one, as halving does."""
    errors = dict(time=size * 32**order, time_order=order, stated=2.5 * (1 - 2**-order))
    search = searched(Simulated(**errors), problem=problem)
    assert is_covered(search) and (search.reached or order < 0.5)


def test_an_error_that_changes_its_sign_is_not_taken_for_a_fast_order():
    """Halving 256 steps changes nothing here, as for Euler's scheme of a square root."""

    class Cancelling(Simulated):
        def solve(self, run, seed):
            solution, n = super().solve(run, seed), run.all_steps
            error, halved = (0.05 / k**0.5 - 0.469 / k for k in (n, 2 * n))
            solution.step_error = solution._clear_step_error = 2.5 * abs(error - halved)
            solution.y0 += error
            return solution

    search = searched(Cancelling(), problem=SCHEME)
    assert not search.reached or abs(search.account.y0 - 1) < 1e-3


def test_a_measured_order_is_extrapolated():
    search = searched(Simulated(gap=1e-3, time=-0.3), problem=example("american_put"))
    assert search.reached and is_covered(search) and search.account.error.gap > 0
    assert abs(search.account.y0 - 1) < 0.3 / search.main.attempt.steps / 2


def test_where_the_backward_method_fails_the_other_is_tried():
    class Unsuited(Simulated):
        def solve(self, run, seed):
            if run.method.name == "backward":
                raise ValueError
            return super().solve(run, seed)

    for runner, steps in (Unsuited(), None), (Simulated(fails="backward"), 32):
        search = searched(runner, steps)
        assert search.reached and search.main.attempt.method.name == "corrected"


def test_given_steps_are_kept_and_their_error_is_counted():
    search = searched(Simulated(time=0.1), steps=10)
    assert not search.reached and search.main.attempt.steps == 10
    assert search.account.error.largest == "time" and 0.01 <= search.account.error.time <= 0.016


def test_a_scheme_that_is_not_marked_is_found_out():
    euler = jb.Forward(lambda p: 1.0, lambda x, step, p: x + x * step.brownian)
    problem = jb.BSDE(lambda path, p: path.state[-1], horizon=1.0, forward=euler)
    assert not has_exact_steps(*prepare(problem, 32))
    assert has_exact_steps(*prepare(example("merton_put"), 32))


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


def test_a_maximum_converges_as_the_root_of_the_step_and_a_shortfall_is_explained():
    def step(x, increment, p):
        return x[0] + increment.brownian, jnp.maximum(x[1], x[0] + increment.brownian)

    forward = jb.Forward(lambda p: (0.0, 0.0), step, approximate=True)
    problem = jb.BSDE(lambda path, p: 9 + path.state[1][-1], dates=[1.0], forward=forward)
    result = jb.solve_to_tolerance(problem, KEY, rtol=8e-3, max_seconds=math.inf)
    exact = 9 + math.sqrt(2 / math.pi)
    assert result.reached and abs(result.solution.y0 - exact) <= result.error.total
    assert all(word in repr(result) for word in ("sampling", "iteration", "chaos", "time", "total"))
    assert result.method == result.solution.method
    with pytest.warns(jb.SolveWarning, match="time error is in the way.*max_seconds"):
        assert not jb.solve_to_tolerance(problem, KEY, max_seconds=1e-9).reached


def entropic_jumps(driver):
    sizes = jb.JumpSize(lambda v, p: v - 0.5, bins=2, max_jumps=16)
    terms = dict(dates=[1.0], intensity=1.0, jump_size=sizes, brownian_shape=(0,))
    return jb.BSDE(lambda path, p: 1 + path.jumps[-1], driver, **terms)


def test_bins_that_a_driver_counts_on_are_left_alone():
    assert takes_more_bins(entropic_jumps(lambda t, x, y, z, u, p: jnp.mean(u**2)), 1.0)
    assert not takes_more_bins(entropic_jumps(lambda t, x, y, z, u, p: jnp.sum(u**2)), 1.0)


@pytest.mark.slow
def test_a_search_raises_the_bins():
    """Two bins leave Y0 1 % too low."""
    problem = entropic_jumps(lambda t, x, y, z, u, p: jnp.mean(jnp.expm1(u) - u))
    result = jb.solve_to_tolerance(problem, KEY, rtol=5e-3, steps=4, max_seconds=math.inf)
    assert result.reached and result.solution.u0.size > 2
    assert abs(result.solution.y0 - 2 * math.sinh(0.5)) <= result.error.total
