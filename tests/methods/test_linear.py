"""A linear driver needs no fit for Y0, and a forward scheme's bias is never hidden."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from experiments.families import FAMILIES
from tests.problems import KEY, approx, quiet_solve, slow

NO_FIT = jb.CorrectedPicard(iterations=0)


def killed(t, x, y, z, u, p):
    return -p * x.brownian**2 * y


CAMERON_MARTIN = jb.BSDE(lambda path, p: 1.0, killed, horizon=2.0, params=1.0)
solve = quiet_solve(steps=64)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0.1, 2.0, 8.0])
def test_no_fit_spoils_y0_however_the_discount_varies(strength):
    """`E exp(−k∫B²) = cosh(√(2k)·T)^(−1/2)`. Run forward, Y grows as exp(k∫B²)."""
    solution = solve(dataclasses.replace(CAMERON_MARTIN, params=strength))
    exact = np.cosh(np.sqrt(2 * strength) * 2) ** -0.5
    assert solution.ok and solution.nonlinear_error == 0
    assert abs(solution.y0 - exact) < 4 * solution.y0_stderr + 1e-3 * exact


@pytest.mark.slow
def test_nor_its_gradient():
    gradient = jax.grad(lambda p: jb.solve(p, KEY, steps=64).y0)
    exact = jax.grad(lambda k: jnp.cosh(jnp.sqrt(2 * k) * 2) ** -0.5)(8.0)
    assert gradient(dataclasses.replace(CAMERON_MARTIN, params=8.0)).params == approx(
        exact, rel=0.01
    )


def test_a_slope_in_z_that_varies_is_followed_to_second_order():
    """Under f = −B·z, B reverts to 0. Slopes that stood still over each step would be 7 % off."""
    problem = jb.BSDE(
        lambda path, p: path.brownian[-1] ** 2, lambda t, x, y, z, u, p: -x.brownian * z, horizon=1
    )
    solution, exact = quiet_solve(steps=10, method=NO_FIT)(problem), -np.expm1(-2) / 2
    assert solution.y0 == approx(exact, rel=0.01)
    assert abs(solution.y0 - exact) < solution.step_error


@pytest.mark.slow
def test_the_fit_never_makes_the_standard_error_worse_than_none():
    example = jb.examples.get("asian")
    fitted, plain = (jb.solve(example.problem, KEY, steps=12, method=m) for m in (None, NO_FIT))
    assert fitted.y0_stderr <= 1.01 * plain.y0_stderr <= 5e-4
    assert abs(plain.y0 - example.y0) < 4 * plain.y0_stderr


@pytest.mark.slow
def test_a_solve_without_a_fit_makes_one_when_it_is_needed():
    example = jb.examples.get("asian")
    fitted, plain = (jb.solve(example.problem, KEY, steps=12, method=m) for m in (None, NO_FIT))
    plain = jax.device_put(jax.device_get(plain))
    assert "status OK" in repr(plain) and "residual" not in repr(plain)
    assert plain.residual == fitted.residual and plain.history.tolist() == fitted.history.tolist()
    with pytest.warns(jb.SolveWarning, match="misses the payments.*`order`"):
        assert plain.paths(KEY, 3).y[0, 0] == plain.y0
        np.testing.assert_array_equal(plain.paths(KEY, 3).z, fitted.paths(KEY, 3).z)


@pytest.mark.slow
def test_so_does_a_batch_of_them_under_jit():
    def residual(strike, method):
        problem = jb.examples.get("asian").problem.with_values(strike=strike)
        return jb.solve(problem, KEY, steps=3, method=method)

    strikes = jnp.array([90.0, 110.0])
    plain, fitted = (jax.vmap(lambda k, m=m: residual(k, m))(strikes) for m in (NO_FIT, None))
    assert plain.times.shape == (2, 4) and plain.times[:, -1].tolist() == [1, 1]
    assert jax.jit(lambda batch: batch.residual)(plain) == approx(fitted.residual, rel=1e-3)


def test_z0_and_u0_without_a_fit():
    example = jb.examples.get("exponential")
    solution = jb.solve(example.problem, KEY, steps=4, method=NO_FIT)
    for name in ("y0", "z0", "u0"):
        error, exact = getattr(solution, f"{name}_stderr"), getattr(example, name)
        assert abs(getattr(solution, name) - exact) < 4 * error < 0.1 * exact


def growth(rate, approximate=True):
    """Euler's scheme for dX = rate·X dt + X dB/5, whose mean is off by a known amount."""
    forward = jb.Forward(start, euler, approximate)
    return jb.BSDE(last, horizon=1.0, params=rate, forward=forward)


def start(p):
    return 1.0


def euler(x, step, rate):
    return x * (1 + rate * step.dt + step.brownian / 5)


def last(path, p):
    return path.state[-1]


@pytest.mark.parametrize(
    "method", [NO_FIT, slow(jb.Picard(1, 50_000, 1))], ids=["corrected", "picard"]
)
def test_the_step_error_is_the_schemes_bias(method):
    solve = quiet_solve(steps=8, method=method)
    for rate, status in ((0.2, jb.Status.OK), (0.6, jb.Status.STEP_TOO_LARGE)):
        solution, bias = solve(growth(rate)), np.exp(rate) - (1 + rate / 8) ** 8
        assert solution.status == status and bias <= solution.step_error < 1.5 * bias
        assert "step_error" in repr(solution)


@pytest.mark.slow
def test_the_step_error_sees_an_exercise_value_before_the_horizon():
    right = jb.Bermudan(lambda index, x, p: jnp.where(index == 0, x, -jnp.inf))
    terms = dict(terminal=lambda path, p: 0.0, horizon=None, dates=[1, 1.01], exercise=right)
    solution = quiet_solve(steps=4)(dataclasses.replace(growth(0.6), **terms))
    bias = np.exp(0.6) - solution.y0
    assert solution.status == jb.Status.STEP_TOO_LARGE and bias < solution.step_error < 1.5 * bias


def test_the_step_error_sees_a_discount_that_follows_the_state():
    solve, exact = (
        quiet_solve(steps=4, method=NO_FIT),
        lambda p: np.cosh(2 * (2 * p) ** 0.5) ** -0.5,
    )
    for strength, status in ((0.05, jb.Status.OK), (2.0, jb.Status.STEP_TOO_LARGE)):
        solution = solve(dataclasses.replace(CAMERON_MARTIN, params=strength))
        assert solution.status == status
    assert abs(solution.y0 - exact(2.0)) < solution.step_error < 3 * abs(solution.y0 - exact(2.0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4002, 4006])
def test_slopes_that_vary_too_fast_for_the_grid_are_flagged(seed):
    """Both are 1 % off, which is many standard errors."""
    case = FAMILIES["varying_slopes"](np.random.default_rng([seed, *b"varying_slopes"]))
    solution = quiet_solve(steps=case.steps)(case.problem)
    assert solution.status == jb.Status.STEP_TOO_LARGE
    assert abs(solution.y0 - case.y0) < solution.step_error


def test_an_exact_step_pays_nothing():
    def program(approximate):
        return jax.jit(quiet_solve(steps=8, method=NO_FIT)).trace(growth(0.6, approximate))

    assert program(False).out_info.step_error is None
    assert len(str(program(False).jaxpr)) < 0.7 * len(str(program(True).jaxpr))


@pytest.mark.slow
def test_a_search_refines_a_step_that_is_too_large():
    result = jb.solve_to_tolerance(growth(1.0), KEY, rtol=5e-3, max_seconds=np.inf)
    assert result.reached and abs(result.solution.y0 - np.e) < result.error.total
