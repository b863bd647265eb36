"""`BackwardRegression` without early exercise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from experiments.accuracy import meets_target, steps_for
from experiments.closed_forms import exponential_values
from experiments.families import FAMILIES
from jaxbsde._features import least_squares
from jaxbsde._features.layer import Layer
from jaxbsde._features.valuation import Valuation
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import blank_step
from tests.problems import (
    EACH_METHOD,
    KEY,
    SMOOTH,
    TINY,
    approx,
    assert_trees_close,
    quiet_solve,
)

BACKWARD = jb.BackwardRegression()


def example(name):
    return jb.examples.get(name).problem


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["sine", "nonlinear_jumps", "hjb_100_10", "default_risk", "merton_asian"]
)
def test_reference_problems(name):
    solve = quiet_solve(steps=steps_for(name), method=BACKWARD)
    assert meets_target(name, [solve(example(name), key) for key in jax.random.split(KEY, 2)])


def _chosen_ode(t, x, y, z, u, p):
    """Y is `1 + size·sin(speed·(2 − t))`, and an error grows twentyfold on its way back."""
    angle = p["speed"] * (2 - t)
    miss = y - 1 - p["size"] * jnp.sin(angle)
    return 1.5 * jnp.sin(miss) + p["size"] * p["speed"] * jnp.cos(angle)


@pytest.mark.slow
def test_the_drivers_time_error_is_stated_and_flagged():
    def error_and_solution(size, speed):
        params = dict(size=size, speed=speed)
        problem = jb.BSDE(unit, _chosen_ode, horizon=2.0, params=params)
        method = jb.BackwardRegression(width=8, samples=1024, test_samples=2048)
        solution = jb.solve(problem, KEY, method=method)
        return abs(solution.y0 - 1 - size * np.sin(2 * speed)), solution

    def unit(path, p):
        return 1.0

    error, constant = error_and_solution(0.0, 1.0)  # the plain trapezoid rule is 1.4 % off
    assert constant.ok and error < 1e-4 and constant.step_error < 1e-4
    # The steps' errors nearly cancel over a wave, so those of the first and the last step matter.
    for size, speed in ((0.3, 1.0), (1.0, 3.0), (1.0, 4.0), (1.0, 5.0), (1.0, 6.0)):
        error, solution = error_and_solution(size, speed)
        assert solution.ok and error < solution.step_error < 2 * error
    with pytest.warns(jb.SolveWarning, match="STEP_TOO_LARGE"):
        error, fast = error_and_solution(1.0, 9.0)
    assert 0.01 * fast.y0 < error < fast.step_error < 2 * error


@pytest.mark.slow
def test_rounding_is_not_taken_for_a_heavy_tail():
    """An ordinary equation's samples differ by rounding alone, which one of them may dominate."""
    method = jb.BackwardRegression(width=8, samples=1024)
    for seed in range(40):
        case = FAMILIES["cubic_ode"](np.random.default_rng(seed))
        assert jb.solve(case.problem, KEY, method=method).ok


@pytest.mark.slow
def test_a_driver_too_steep_for_the_grid_is_flagged():
    """On 16 steps HJB(40) is 1 % off, and `nonlinear_error` does not show it."""
    solution = quiet_solve(steps=16, method=BACKWARD)(example("hjb_100_40"))
    assert solution.status == jb.Status.NOT_CONVERGED and "steps" in repr(solution)


@pytest.mark.slow
def test_the_default_method_is_right_or_names_this_one():
    solution = quiet_solve(steps=16)(example("hjb_100_5"))
    assert abs(solution.y0 / 4.5485 - 1) < 0.01 or "BackwardRegression" in repr(solution)


@pytest.mark.slow
def test_noisy_targets_make_no_wild_z(monkeypatch):
    """A butterfly that is narrower than one step, under a driver with a kink in z."""
    name = "two_rates_close_strikes"
    case = FAMILIES[name](np.random.default_rng([6, *name.encode()]))

    def error():
        jax.clear_caches()
        return abs(quiet_solve(method=BACKWARD)(case.problem).y0 - case.y0) / case.scale

    assert error() < 0.005
    monkeypatch.setattr(least_squares, "NOISE_RIDGE", 0.0)
    assert error() > 0.01
    jax.clear_caches()


@pytest.mark.parametrize("rounding", [0.0, 1e-5, 1e-4])
def test_a_gram_matrix_that_rounding_has_left_indefinite_still_gives_the_fit(rounding):
    """The features are 1 and two copies of one input, and the target is 2 + 3 times that input."""
    gram = jnp.array([[1, 0, 0], [0, 1, 1 + rounding], [0, 1 + rounding, 1]])
    moments = least_squares.Moments(gram, products=jnp.array([2.0, 3, 3]), square=13.0)
    layer = Layer.of_inputs(jnp.zeros(2), units=0)
    found = least_squares.LeastSquares().solved(layer, moments, jnp.ones(3), 100, damped=False)
    assert [found[0], found[1] + found[2]] == approx([2, 3], rel=1e-3)


def hidden_sum(path, p):
    return path.brownian[1:].mean()


def entropic(t, x, y, z, u, p):
    return p * z**2 / 2


@pytest.mark.slow
def test_a_payoff_that_the_state_misses():
    """The mean of B on the grid is normal, so Y0 is p/2 times its variance."""
    method = dataclasses.replace(BACKWARD, samples=4096)
    solve, times = quiet_solve(steps=8, method=method), np.arange(1, 9) / 8
    for strength in (0.0, 1.5):
        solution = solve(jb.BSDE(hidden_sum, entropic, horizon=1.0, params=strength))
        exact = strength / 2 * np.minimum.outer(times, times).mean()
        assert solution.ok and solution.y0 == approx(exact, abs=0.003 * 0.63)  # of ξ's deviation


@pytest.mark.slow
def test_features_replace_the_inputs_of_any_pytree():
    def step(x, increment, p):
        return dict(level=x["level"] + increment.brownian.sum() / 2, count=x["count"] + 1)

    problem = jb.BSDE(
        lambda path, p: jnp.sin(path.state["level"][-1]),
        lambda t, x, y, z, u, p: z @ z,
        horizon=1.0,
        brownian_shape=(4,),
        forward=jb.Forward(lambda p: dict(level=0.0, count=0), step),
    )
    method = jb.BackwardRegression(features=lambda t, x, p: x["level"][None], width=32)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    exact = np.log(weights @ np.exp(2 * np.sin(nodes)) / weights.sum()) / 2
    solution = jb.solve(problem, KEY, method=method)
    assert solution.y0 == approx(exact, abs=1e-3) and solution._fit.layers.centre.shape[1] == 2


@pytest.mark.slow
def test_a_batch_a_mesh_and_double_precision_agree_with_one_solve():
    def y0(horizon, **options):
        solve = quiet_solve(steps=3, method=TINY["backward"], **options)
        return solve(SMOOTH.with_values(horizon=horizon)).y0

    alone = y0(0.3)
    mesh = jax.make_mesh((3,), ("a",), devices=jax.devices()[:3])
    batch = jax.jit(jax.vmap(lambda horizon: y0(horizon, mesh=mesh)))(jnp.array([0.3, -1.0]))
    assert_trees_close(np.asarray(batch)[0], alone, rtol=1e-3)
    assert np.isnan(np.asarray(batch)[1])
    with jax.enable_x64():
        double = y0(0.3)
        assert double.dtype == jnp.float64 and double == approx(alone, rel=1e-3)


@pytest.mark.slow
def test_all_derivatives_of_exponential():
    problem = example("exponential")
    greeks = jb.sensitivities(problem, KEY, steps=16, method=BACKWARD, check=False)
    exact = jax.grad(lambda problem: exponential_values(problem)[0])(problem)
    assert greeks.ok
    assert_trees_close(greeks.gradient, exact, rtol=0.01)


@pytest.mark.slow
def test_a_delta_under_a_kinked_driver():
    """A fit that keeps the payoff's kink misplaces the driver's, and is 4 % too low."""
    spread = jb.examples.get("call_spread")
    greeks = jb.sensitivities(spread.problem, KEY, replications=24, method=BACKWARD, check=False)
    assert greeks.gradient.params["spot"] == approx(spread.z0 / 20, rel=0.03)


@pytest.mark.slow
def test_forward_mode_and_no_second_derivative_under_a_nonlinear_driver():
    def y0(strength):
        problem = jb.BSDE(lambda path, p: path.brownian[-1], entropic, horizon=1.0, params=strength)
        return jb.solve(problem, KEY, steps=4, method=TINY["backward"]).y0

    assert jax.jit(jax.jacfwd(y0))(0.7) == approx(0.5, rel=0.01)
    with pytest.raises(NotImplementedError, match="central difference"):
        jax.jit(jax.hessian(y0)).trace(0.7)


@pytest.mark.slow
def test_the_exposure_of_a_call_on_a_hundred_assets():
    model = jb.models.gbm(spot=np.full(100, 100.0), rate=0.01, sigma=0.25)
    problem = model.problem(
        lambda path, p: jnp.maximum(path.state.spot[-1].sum() - 10_000, 0), horizon=1.0
    )
    solution = jb.solve(problem, KEY, steps=16, method=BACKWARD)
    profile = solution.exposure(jax.random.key(1), 100_000, 0.975)
    np.testing.assert_allclose(profile.positive * np.exp(-0.01 * profile.times), 158.1, rtol=0.02)
    assert profile.quantiles[0, -1] == approx(608, rel=0.02)
    assert np.all(profile.negative == 0)


@EACH_METHOD
@pytest.mark.parametrize("shape", [(), (0,)], ids=["an empty state", "no noise"])
def test_problems_with_a_part_missing_trace(name, shape):
    problem = jb.BSDE(
        lambda path, p: 1 + path.brownian[-1].sum(),
        lambda t, x, y, z, u, p: -y + z.sum(),
        horizon=1.0,
        brownian_shape=shape,
        forward=None if shape else jb.Forward(lambda p: (), lambda x, increment, p: x),
    )
    shapes = jax.eval_shape(lambda: jb.solve(problem, KEY, steps=1, method=TINY[name]))
    assert shapes.z0.shape == shape


def test_a_payoff_of_the_later_rows_is_an_input_too():
    model = jb.models.gbm(spot=100, rate=0, sigma=0.2)
    equation = Equation(model.problem(lambda path, p: path.state.spot[4:].mean(), horizon=1), 8)
    valuation = Valuation(equation, None)
    assert valuation.inputs(blank_step(), valuation.origin(1)).payoffs.tolist() == [[100]]


@pytest.mark.slow
def test_the_corrections_memory_is_level_in_its_samples():
    def temporary(samples):
        method = jb.BackwardRegression(width=8, samples=1024, test_samples=samples)
        solve = jax.jit(lambda: jb.solve(example("logistic"), KEY, steps=2, method=method).y0)
        return solve.lower().compile().memory_analysis().temp_size_in_bytes

    assert temporary(2**26) < 1.2 * temporary(2**18)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (dict(width=10_000), "`width`"),
        (dict(width=0), "`width`"),
        (dict(samples=10**9), "Lower `samples` or `steps`"),
        (dict(inner_samples=10**6), "`inner_samples`"),
        (dict(sweeps=1.5), "`sweeps`"),
        (dict(features=3), "`features`"),
        (dict(features=lambda x: x), "`features`"),
    ],
)
def test_bad_settings_are_refused_at_once(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jb.solve(SMOOTH, KEY, method=jb.BackwardRegression(**settings))
