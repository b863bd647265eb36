"""`Solution.error` counts every source of error, and covers the true one without being vast."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from tests.problems import CHEAP, KEY, SMOOTH, approx, quiet_solve, slow


@pytest.fixture
def solution():
    return jb.solve(SMOOTH, KEY, **CHEAP)


def stating(solution, **errors):
    nothing = dict(y0=jnp.zeros(()), y0_stderr=0.0, nonlinear_error=0.0, step_error=None)
    return dataclasses.replace(solution, **nothing | errors)


def test_it_adds_two_standard_errors_and_each_bias(solution):
    bounds = jb.Bounds(lower=-0.001, upper=0.003, lower_stderr=1.0, upper_stderr=1.0)
    errors = dict(y0_stderr=1.0, nonlinear_error=0.3, step_error=0.05, bounds=bounds)
    assert stating(solution, **errors).error == approx(2.354)
    assert "± 1, total error 2.4\n" in repr(stating(solution, **errors))


def test_it_is_never_below_rounding(solution):
    error = stating(solution, y0=jnp.float32(100)).error
    assert np.spacing(np.float32(100)) < error < 1e-3


def test_without_a_standard_error_there_is_none(solution):
    plain = stating(solution, y0_stderr=None)
    assert plain.error is None and "total error" not in repr(plain)


def test_it_works_under_jit_and_on_a_batch(solution):
    batch = jax.vmap(lambda size: stating(solution, y0_stderr=size))(jnp.array([1.0, 3.0]))
    assert jax.jit(lambda batch: batch.error)(batch).tolist() == approx([2.0, 6.0])


def bet(path, p):
    """It is worth the probability p, and no stratification foresees it."""
    return jnp.where(jnp.cos(1000 * path.brownian[-1]) > jnp.cos(jnp.pi * p), 1.0, 0.0)


def betting(probability, samples):
    problem = jb.BSDE(bet, None, horizon=1.0, params=probability, value_shape=np.shape(probability))
    method = jb.CorrectedPicard(iterations=0, test_samples=samples)
    return problem, dict(steps=1, method=method)


@pytest.mark.parametrize("samples", [2**12, slow(2**18)])
def test_noise_beyond_one_percent_is_flagged_but_not_that_of_choosing_few_samples(samples):
    problem, options = betting(0.5, samples)
    assert jb.solve(problem, KEY, **options).ok
    with pytest.warns(jb.SolveWarning, match="LARGE_ERROR.*`test_samples`"):
        rare = jb.solve(dataclasses.replace(problem, params=0.02), KEY, **options)
    assert rare.error > 0.01 * rare.y0 and abs(rare.y0 - 0.02) < 2 * rare.error


@pytest.mark.slow
def test_more_samples_an_average_or_a_book_need_no_such_flag():
    problem, options = betting(0.02, 2**22)
    assert jb.solve(problem, KEY, **options).check().y0 == approx(0.02, rel=0.01)
    book, options = betting(np.array([0.5, 0.5, 0.02], np.float32), 2**18)
    assert jb.solve(book, KEY, **options).ok
    problem, options = betting(0.02, 2**18)
    assert quiet_solve(**options)(problem, KEY).status == jb.Status.LARGE_ERROR
    assert jb.sensitivities(problem, KEY, check=False, **options).ok
    result = jb.solve_to_tolerance(problem, KEY, rtol=0.01, steps=1, max_seconds=600)
    assert result.reached and result.solution.ok and result.solution.y0 == approx(0.02, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "noise_covers"), [(4, False), (256, True)])
def test_it_covers_the_truth_whether_bias_or_noise_leads(steps, noise_covers):
    """Euler's steps for a lognormal asset, whose second moment is known, beside a noisy bet."""
    model = jb.models.jump_diffusion(lambda t, x, p: 0.1 * x, lambda t, x, p: 0.2 * x, initial=1.0)

    def payoff(path, p):
        return path.state[-1] ** 2 + jnp.sin(40 * path.brownian[1]) / 20

    problem, exact = model.problem(payoff, None, horizon=1.0), np.exp(0.2 + 0.2**2)
    options = dict(steps=steps, method=jb.CorrectedPicard(iterations=0, test_samples=2**13))
    solve = jax.jit(jax.vmap(lambda key: jb.solve(problem, key, **options)))
    solutions = solve(jax.random.split(KEY, 100))
    misses = np.abs(solutions.y0 - exact)
    # A true share of 95 % falls below 88 in 100 with a probability of 0.15 %.
    assert np.sum(misses <= solutions.error) >= 88
    assert (np.sum(misses <= 2 * solutions.y0_stderr) >= 50) == noise_covers
    assert np.median(solutions.error) < 5 * np.median(misses)
