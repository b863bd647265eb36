"""`Curve` by itself, and what the models and the drivers make of one."""

import datetime
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from experiments import markets
from experiments.references.markets import black_call, integral
from jaxbsde._problem.equation import Equation
from tests.problems import KEY, TINY, approx, nothing_compiled, slow

CURVE = jb.Curve([0.5, 1, 3], [0.01, 0.04, 0.02])
PLAIN = jb.CorrectedPicard(iterations=0)


def test_it_reads_from_the_right_and_holds_its_last_value():
    times = jnp.array([0, 0.49, 0.5, 1, 3, 9])
    assert CURVE(times) == approx([0.01, 0.01, 0.04, 0.02, 0.02, 0.02])
    assert CURVE.mean(times, times) == approx(CURVE(times))


def test_its_integral_and_the_risk_in_each_bucket():
    assert CURVE.integral(0.25, jnp.array([0.25, 0.75, 5, 0])) == approx(
        [0, 0.0125, 0.1025, -0.0025]
    )
    assert jax.grad(lambda curve: curve.integral(0.25, 5))(CURVE).values == approx([0.25, 0.5, 4])


def test_the_forward_curves_give_back_their_quotes():
    times, quotes = np.array([0.1, 1, 7]), np.array([0.3, 0.2, 0.25])
    assert jb.Curve.from_zero_rates(times, quotes).mean(0, times) == approx(quotes, rel=1e-6)
    variances = jax.jit(jb.Curve.from_volatilities)(times, quotes).map(jnp.square)
    assert variances.mean(0, times) == approx(quotes**2, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "times", "values", "words"),
    [
        (jb.Curve, [1, 3, 2], [1, 1, 1], r"`times\[2\]` = 2 .* Sort"),
        (jb.Curve, [1, 1], [1, 1], r"`times\[1\]`"),
        (jb.Curve, [0, 1], [1, 1], "`times` .* start at 0"),
        (jb.Curve, [1, 2], [1], "`values` of shape .* same length"),
        (jb.Curve, [], [], "at least 1"),
        (jb.Curve, [1, 2], [1, math.nan], "`values` .* NaN"),
        (jb.Curve, [1, math.nan], [1, 1], "`times` .* NaN"),
        (jb.Curve, [datetime.date(2030, 1, 1)], [1], r"`times` .*\(date - today\).days / 365"),
        (jb.Curve.from_zero_rates, [1, 2], [1], "`rates` of shape"),
        (jb.Curve.from_volatilities, [1, 2], [0.3, 0.2], r"`implied\[1\]` .* variance .* falls"),
        (jb.Curve.from_volatilities, [1], [-0.2], r"`implied\[0\]` is negative"),
    ],
)
def test_a_bad_curve_is_refused_by_name(build, times, values, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build(times, values)


def test_a_bad_curve_that_is_traced_is_nan():
    assert np.isnan(jax.jit(jb.Curve)(jnp.array([2.0, 1]), jnp.ones(2)).values).all()
    falling = jax.jit(jb.Curve.from_volatilities)(jnp.array([1.0, 2]), jnp.array([0.3, 0.2]))
    assert np.isnan(falling.integral(0, 2))


def test_a_model_holds_a_curve_to_its_range():
    with pytest.raises(ValueError, match="`sigma` must be .* at least 0"):
        jb.models.gbm(spot=1, rate=0, sigma=CURVE.map(np.negative))
    with pytest.raises(ValueError, match="`spot` cannot be a `Curve`"):
        jb.models.gbm(spot=CURVE, rate=0, sigma=0.2)


def log_returns(model, brownian):
    """Over the second of three steps to the time 1.2, within which `CURVE` has a knot."""
    problem = model.problem(markets.one, horizon=1.2)
    equation, spot = Equation(problem, 3), lambda x: getattr(x, "spot", x)
    step, x = jax.tree.map(lambda rows: rows[1], equation.grid.each), equation.initial_state
    later = equation.advance(step, x, equation.no_noise()._replace(brownian=brownian))
    return jnp.log(spot(later) / spot(x))


def test_correlated_assets_get_the_covariance_of_their_curves():
    sigma = jb.Curve([0.5, 9], [[0.1, 0.5], [0.6, 0.2]])
    model = jb.models.gbm(spot=[1, 1], rate=0, sigma=sigma, correlation=[[1, 0.8], [0.8, 1]])
    slopes = jax.jit(jax.jacfwd(lambda b: log_returns(model, b)))(jnp.zeros(2))
    products = [np.outer(row, row) for row in sigma.values]
    wanted = (0.25 * products[0] + 0.75 * products[1]) * np.array([[1, 0.8], [0.8, 1]])
    np.testing.assert_allclose(slopes @ slopes.T, wanted, rtol=1e-5)


def test_an_euler_step_gets_the_mean_drift_and_variance_of_any_function_of_a_curve():
    model = jb.models.jump_diffusion(
        lambda t, x, p: p["c"](t) ** 2, lambda t, x, p: jnp.sqrt(p["c"](t)), initial=1, c=CURVE
    )
    move, slope = jax.jit(jax.value_and_grad(lambda b: jnp.expm1(log_returns(model, b))))(0.0)
    assert move == approx(0.1 * 0.01**2 + 0.3 * 0.04**2, rel=1e-3)
    assert slope**2 == approx(0.25 * 0.01 + 0.75 * 0.04, rel=1e-5)


def test_one_wild_day_counts_wherever_it_falls():
    jb.solve(markets.wild_day_by_curve(1), KEY, method=PLAIN)
    for day in 0.01, 31, 33, 50.3, 89:
        with nothing_compiled():
            solution = jb.solve(markets.wild_day_by_curve(day), KEY, method=PLAIN)
        assert solution.ok and solution.y0 == approx(markets.ONE_WILD_DAY, rel=3e-3)
    assert approx(4.45677, rel=2e-6) == markets.ONE_WILD_DAY


@pytest.mark.parametrize("name", ["picard", slow("corrected"), slow("backward")])
def test_a_driver_gets_the_mean_of_each_curve_over_the_step(name):
    """The first step ends on a knot, and one day in the third has most of the spread."""
    spread = jb.Curve([0.25, 0.6, 0.6 + 1 / 365, 2], [0.01, 0.03, 9.0, 0.0])
    params = dict(rate=CURVE, counterparty_spread=spread, funding_spread=0.0, own_spread=CURVE)
    problem = jb.BSDE(markets.one, jb.drivers.xva, horizon=1.0, params=params)
    solution = jb.solve(problem, KEY, steps=4, method=TINY[name])
    by_step = np.diff(sum(integral(c.times, c.values, np.arange(5) / 4) for c in (CURVE, spread)))
    if name == "picard":  # The paper's sum takes Y at each step's end, and so is of first order.
        assert solution.y0 == approx(math.exp(-by_step.sum()), abs=(by_step**2).sum())
    else:
        assert solution.y0 == approx(math.exp(-by_step.sum()), rel=1e-5)


@pytest.mark.slow
def test_two_rates_hedges_with_the_volatility_of_each_step():
    """A call's hedge always borrows, so it is worth Black's price at the borrowing rate."""
    sigma, borrowing = jb.Curve([0.3, 0.31, 1], [0.15, 1.0, 0.3]), CURVE.map(lambda v: v + 0.05)
    model = jb.models.gbm(spot=100, rate=CURVE, sigma=sigma, drift=0.15)
    terms = dict(horizon=1.0, strike=100, borrowing_rate=borrowing)
    problem = model.problem(markets.call, jb.drivers.two_rates, **terms)
    solution = jb.solve(problem, KEY, steps=16, method="auto")
    growth, variance = math.exp(0.075), integral(sigma.times, sigma.values**2, 1)
    assert solution.ok
    assert solution.y0 == approx(black_call(100 * growth, 100, variance) / growth, rel=3e-3)
