import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import expit

import jaxbsde as jb
from experiments.accuracy import meets_target, steps_for
from experiments.closed_forms import black_scholes, exponential_values
from experiments.extra_problems import extra_problems
from experiments.references.formulas import cole_hopf, normal_rule
from tests.problems import KEY, SMALL, approx, assert_within, quiet_solve

EXPONENTIAL = jb.examples.get("exponential")
as_one_program = jax.jit(jb.solve)
small = quiet_solve(method=dataclasses.replace(SMALL, iterations=5))
quick = quiet_solve(steps=7, method=jb.CorrectedPicard(3, 3, 4096, 5, 32_768))


def solve(problem, key=KEY):
    return as_one_program(problem, key)


def terminal(path, p):
    linear = p["shift"] + p["count"] * path.counts[-1]
    return p["unit"] * EXPONENTIAL.problem.terminal(path, p) + linear


def driver(t, x, y, z, u, p):
    nonlinear = p["square"] * y**2 + p["kink"] * jnp.maximum(y - p["level"], 0)
    return jb.drivers.linear(t, x, y, z, u, p) + p["source"] * jnp.cos(t) + nonlinear


def family(horizon=2.0, intensity=3.0, **params):
    """The exponential example and its relatives, which all compile once."""
    extra = dict(unit=1.0, shift=0.0, count=0.0, source=0.0, square=0.0, kink=0.0, level=0.0)
    params = EXPONENTIAL.problem.params | extra | params
    return jb.BSDE(terminal, driver, horizon=horizon, intensity=intensity, params=params)


def values(solution):
    return np.array([solution.y0, solution.z0, solution.u0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["call_spread", "nonlinear_jumps", "hjb", "barrier"])
def test_reference_problems(name):
    solution = quiet_solve(steps=steps_for(name))(jb.examples.get(name).problem)
    assert meets_target(name, [solution]), solution


@pytest.mark.parametrize(
    "changes",
    [
        {},
        dict(unit=1e-6),
        dict(unit=1e6),
        dict(alpha=2.0),
        dict(alpha=-2.0),
        dict(beta=-1.2),
        dict(intensity=40.0, c=0.02),
    ],
    ids=str,
)
def test_exponential_and_its_relatives(changes):
    problem = family(**changes)
    solution, exact = solve(problem), problem.params["unit"] * np.array(exponential_values(problem))
    assert solution.ok
    assert np.all(np.abs(values(solution) / exact - 1) < [2e-4, 3e-3, 3e-3])


def test_a_large_constant_in_the_payoff_is_no_noise():
    solution = solve(family(shift=1e3))
    assert solution.ok
    assert solution.y0 - 1e3 * math.exp(0.6) == approx(EXPONENTIAL.y0, abs=3e-3)
    np.testing.assert_allclose(values(solution)[1:], [EXPONENTIAL.z0, EXPONENTIAL.u0], rtol=3e-3)


@pytest.mark.parametrize(
    ("changes", "exact"),
    [(dict(source=1.0), 1 + math.sin(2)), (dict(square=-1.0), 1 / 3), (dict(square=0.3), 2.5)],
    ids=str,
)
def test_a_constant_payoff_where_the_driver_does_all_the_work(changes, exact):
    solution = solve(family(unit=0.0, shift=1.0, alpha=0.0, **changes))
    assert solution.ok and solution.y0 == approx(exact, rel=3e-3)


@pytest.mark.parametrize("gamma", [0.5, -1.0, -1.5])
def test_counting(gamma):
    solution = solve(family(1.0, 1.0, unit=0.0, count=1.0, alpha=0.0, beta=0.0, gamma=gamma))
    assert solution.ok
    np.testing.assert_allclose(values(solution), [1 + gamma, 0, 1], atol=2e-3)


@pytest.mark.slow
def test_the_misfit_is_the_residual_over_the_deviation_of_the_payments():
    """For ξ = exp(bB_T) the variance is exp(2b²T) − exp(b²T), and a constant adds nothing."""
    solution = quick(family(a=0.0, b=0.3, c=0.0, shift=50.0))
    deviation = math.sqrt(math.exp(0.36) - math.exp(0.18))
    assert solution._misfit == approx(solution.residual / deviation, rel=0.01)
    assert quick(family(unit=0.0, shift=0.7, square=-1.0))._misfit == 0


def test_no_intensity_is_no_jumps():
    solution = solve(family(intensity=0.0))
    assert solution.ok and solution.u0 == 0
    assert solution.y0 == approx(exponential_values(family(intensity=0.0, gamma=0.0))[0], rel=1e-4)


def test_jumps_too_rare_to_be_seen_are_oversampled():
    problem = family(intensity=1e-6)
    assert solve(problem).ok
    np.testing.assert_allclose(values(solve(problem)), exponential_values(problem), rtol=1e-2)


@pytest.mark.parametrize(
    "changes", [dict(gamma=-4.0), dict(beta=6.0), dict(b=4.0), dict(intensity=1e-14)], ids=str
)
def test_a_hard_case_is_right_or_not_ok(changes):
    solution, exact = solve(family(**changes)), exponential_values(family(**changes))[0]
    assert not solution.ok or solution.y0 == approx(exact, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_wild_fit_of_a_heavy_tail_is_no_yardstick_for_itself(seed):
    problem = family(a=0.0, b=4.5, c=0.0, alpha=0.0, beta=0.0, gamma=0.0)
    solution = solve(problem, jax.random.key(seed))
    error = abs(solution.y0 - exponential_values(problem)[0])
    assert solution.status == jb.Status.FEW_SAMPLES or error < 4 * solution.y0_stderr


def test_a_value_of_zero_without_noise_is_ok():
    solution = solve(family(unit=0.0, shift=-math.sin(2), source=1.0, alpha=0.0))
    assert solution.ok and abs(solution.y0) < 1e-3


@pytest.mark.slow
def test_a_slope_in_y_that_changes_sign_does_not_make_the_iteration_cycle():
    def payoff(x):
        return 1.5 * jnp.tanh(jnp.abs(x))

    def driver(xp, y, z):
        return 0.8 * (xp.sin(2 * y) + xp.maximum(z - y, 0))

    x, dx = np.linspace(-6, 6, 601, retstep=True)
    v = np.asarray(payoff(x), float)
    for _ in range(4000):  # explicit finite differences
        v += (np.pad(np.diff(v, 2), 1) / dx**2 / 2 + driver(np, v, np.gradient(v, dx))) / 4000
    problem = jb.BSDE(
        lambda path, p: payoff(path.brownian[-1]),
        lambda t, x, y, z, u, p: driver(jnp, y, z),
        horizon=1.0,
    )
    solution = solve(problem)
    assert solution.ok and solution.y0 == approx(v[300], rel=3e-3)


def test_an_explosion_is_not_ok():
    assert not solve(family(unit=0.0, shift=1.0, square=1.0)).ok


def test_the_guard_hides_no_kink_in_the_tail():
    """By comparison, Y0 gains at least ∫ E(Y_t − level)⁺ dt along the solution without the kink."""
    plain = dict(alpha=0.0, beta=0.0, gamma=0.0, a=0.0, b=0.8, c=0.0, horizon=1.0)
    gain = solve(family(kink=0.3, level=8.0, **plain)).y0 - math.exp(0.32)

    times = (np.arange(50) + 0.5) / 50
    least = 0.3 * float(black_scholes(math.exp(0.32), 8.0, 0.0, 0.8, times).mean())
    assert 0.85 * least < gain < 1.5 * least


@pytest.mark.slow
def test_a_fit_that_is_wild_beyond_the_box_adds_no_bias_under_a_strong_aversion():
    def ramp(path, p):
        return jax.nn.sigmoid(3 * path.brownian[-1] + 1)

    params = dict(risk_aversion=5.0, intensity=0.0)
    problem = jb.BSDE(ramp, jb.drivers.entropic, horizon=1.5, params=params)
    nodes, weights = normal_rule(1.5)
    exact = cole_hopf(expit(3 * nodes + 1), weights, 5.0)
    values = [quiet_solve()(problem, key).y0 for key in jax.random.split(KEY, 4)]
    assert values == approx([exact] * 4, rel=0.001)


@pytest.mark.slow
def test_a_driver_that_is_undefined_below_zero():
    example = extra_problems()["gompertz"]
    solution = jb.solve(example.problem, KEY, steps=16, method=dataclasses.replace(SMALL, order=4))
    assert solution.y0 == approx(example.y0, rel=2e-3)


@pytest.mark.slow
def test_error_bars_cover():
    solutions = [quick(family(), jax.random.key(seed)) for seed in range(200)]
    estimates = np.array([values(s) for s in solutions], float)
    errors = np.array([(s.y0_stderr, s.z0_stderr, s.u0_stderr) for s in solutions])
    covered = (np.abs(estimates - estimates.mean(axis=0)) <= 2 * errors).mean(axis=0)
    assert np.all((covered >= 0.9) & (covered <= 0.99))
    assert_within(estimates, exponential_values(family()), bias=3e-6)  # single precision


@pytest.mark.parametrize("steps", [None, 64])
def test_paths_follow_the_closed_form(steps):
    solution = solve(family())
    path, *ours = solution.paths(jax.random.key(1), 3000, steps=steps)
    exact = exponential_values(family(), path.times, path.brownian, path.counts)
    errors = [jnp.linalg.norm(a - b) / jnp.linalg.norm(b) for a, b in zip(ours, exact, strict=True)]
    assert np.all(np.array(errors) < [0.01, 0.05, 0.05])
    assert jnp.sqrt(jnp.mean((ours[0] - exact[0])[:, -1] ** 2)) == approx(
        solution.residual, rel=0.5
    )


@pytest.mark.slow
@given(st.floats(0.5, 3), st.floats(-2, 2), st.floats(-5, 5))
def test_a_linear_driver_gives_a_linear_solution(unit, count, shift):
    parts = family(unit=unit), family(unit=0.0, count=count, shift=shift)
    solutions = [
        quick(problem) for problem in (family(unit=unit, count=count, shift=shift), *parts)
    ]
    whole, one, other = map(values, solutions)
    np.testing.assert_allclose(whole, one + other, rtol=1e-4, atol=2e-4)


@pytest.mark.slow
@given(st.integers(-20, 20))
def test_the_unit_of_money_scales_a_nonlinear_solution(power):
    unit = 2.0**power
    base, scaled = (
        quick(family(unit=u, square=-0.05 / u, kink=0.1, level=4 * u)) for u in (1.0, unit)
    )
    assert base.status == scaled.status
    np.testing.assert_allclose(values(scaled), unit * values(base), rtol=1e-4)


@given(st.floats(0.01, 1), st.floats(0.01, 0.2))
def test_a_larger_payoff_or_driver_gives_a_larger_solution(shift, kink):
    base = dict(square=-0.05, level=4.0)
    low, *higher = (
        quick(family(**base, **more)).y0 for more in ({}, dict(shift=shift), dict(kink=kink))
    )
    assert low < min(higher)


@pytest.mark.slow
def test_a_single_step():
    solution = jb.solve(EXPONENTIAL.problem, KEY, steps=1, method=SMALL)
    assert solution.method.blocks == 1
    errors = np.array([solution.y0_stderr, solution.z0_stderr, solution.u0_stderr])
    assert np.all(np.abs(values(solution) - np.array(exponential_values(family()))) < 4 * errors)


@pytest.mark.slow
def test_too_few_samples_for_the_basis_are_reported():
    method = jb.CorrectedPicard(order=6, blocks=4, samples=40, iterations=2, test_samples=8192)
    with pytest.warns(jb.SolveWarning, match="Raise .*`samples`"):
        solution = jb.solve(jb.examples.get("sine").problem, KEY, steps=8, method=method)
    with pytest.raises(jb.SolveError, match="Raise"):
        solution.check()


NO_NOISE = jb.BSDE(
    lambda path, p: p["level"],
    lambda t, x, y, z, u, p: jnp.polyval(p["polynomial"], y),
    horizon=1,
    brownian_shape=(0,),
)


def ordinary(level, *polynomial):
    """The solution of `NO_NOISE`, and its Y0 by SciPy."""
    params = dict(level=level, polynomial=np.array(polynomial, float))
    exact = solve_ivp(lambda t, y: np.polyval(polynomial, y), (0, 1), [level], rtol=1e-7).y[0, -1]
    return small(dataclasses.replace(NO_NOISE, params=params)), exact


@pytest.mark.parametrize("equation", [(1.0, 0, -1, 0, 0), (1.0, -2, 0, 1, 0), (1.0, -2, 0, 0, 1)])
def test_no_noise_at_all_is_an_ordinary_differential_equation(equation):
    """Run forward, a cubic explodes from a start that is slightly too high."""
    solution, exact = ordinary(*equation)
    assert solution.check().y0 == approx(exact, rel=1e-3)
    assert solution.z0.shape == (0,) and solution.u0 == 0
    assert "sampling error alone" in repr(solution)


@pytest.mark.parametrize(
    "equation", [(0.5, 0, -0.5, 1, 3), (0.5, 0, -0.5, 2, 1), (2.0, -1, 0, 1, 0)]
)
def test_an_iteration_that_is_still_on_the_move_is_right_or_not_ok(equation):
    solution, exact = ordinary(*equation)
    assert not solution.ok or solution.y0 == approx(exact, rel=1e-2)
