"""Hull and White's model, and the rate that each driver discounts at under each model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from experiments import markets
from jaxbsde._problem.equation import Equation
from tests.problems import KEY, approx, assert_bounded

CURVE = jb.Curve.from_zero_rates([0.3, 0.303, 2, 5, 10], [0.01, 0.03, 0.02, 0.04, 0.035])
FITTED = jb.models.hull_white(curve=CURVE, reversion=0.1, sigma=jb.Curve([1.3, 4], [0.03, 0.01]))
ASSET = dict(spot=1.0, rate=jb.Curve([0.1, 1], [0.01, 0.05]))
JUMPS = dict(intensity=1, jump_mean=0, jump_std=0.1)
VARIANCE = dict(variance=0.04, reversion=1, long_variance=0.04, vol_of_vol=0.3, correlation=0)
# Each model, with a change to its first state, and the mean of its rate up to the time 0.2.
MODELS = dict(
    gbm=(jb.models.gbm(**ASSET, sigma=0.2), {}, 0.03),
    merton=(jb.models.merton(**ASSET, **JUMPS, sigma=0.2), {}, 0.03),
    bates=(jb.models.bates(**ASSET, **JUMPS, **VARIANCE), {}, 0.03),
    cir=(jb.models.cir(rate=0.01, reversion=1, long_rate=0.06, sigma=0.1), dict(rate=0.07), 0.07),
    hull_white=(
        jb.models.hull_white(curve=ASSET["rate"], reversion=0.1, sigma=0.01),
        dict(deviation=0.04),
        0.07,
    ),
)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("driver", ["discounting", "xva", "two_rates"])
def test_each_driver_discounts_at_the_models_rate(name, driver):
    model, changes, rate = MODELS[name]
    terms = dict(counterparty_spread=0, funding_spread=0, own_spread=0, borrowing_rate=0.1)
    function = jax.tree_util.Partial(getattr(jb.drivers, driver))  # not the default, by identity
    problem = model.with_state(total=0).problem(markets.one, function, horizon=0.2, **terms)

    @jax.jit
    def at_one(problem):
        equation = Equation(problem, 1)
        when = jax.tree.map(lambda rows: rows[0], equation.grid.each.closing)
        x = equation.initial_state._replace(**changes)
        return equation.whole_driver(when, x, equation.whole_zeros()._replace(y=jnp.ones(())))

    if driver == "two_rates" and "variance" in model.params:
        with pytest.raises(ValueError, match="`two_rates` needs a `sigma`"):
            at_one(problem)
    else:
        assert at_one(problem) == approx(-rate, rel=1e-5)


def test_a_rate_in_a_state_of_ones_own_serves_where_params_have_none():
    arguments = 0.0, dict(rate=0.07), 1.0, 0.0, 0.0
    assert jb.drivers.discounting(*arguments, {}) == approx(-0.07)
    assert jb.drivers.discounting(*arguments, dict(rate=0.01)) == approx(-0.01)


def bonds_at_the_horizon(path, p):
    x = jax.tree.map(lambda rows: rows[-1], path.state)
    return jb.models.bond_price(path.times[-1], jnp.array([5.0, 7.0, 30.0]), x, p)


def test_the_model_and_its_bonds_reprice_the_curve():
    problem = FITTED.problem(bonds_at_the_horizon, horizon=5.0, value_shape=(3,))
    solution = jb.solve(problem, KEY)
    errors = solution.y0 - np.exp(-CURVE.integral(0, jnp.array([5.0, 7.0, 30.0])))
    assert solution.ok and np.all(np.abs(errors) < 4 * solution.y0_stderr + solution.step_error)
    assert np.all(solution.step_error < 1e-4)


def test_the_step_has_the_same_law_in_one_part_and_in_many():
    def law(steps):
        def end(noise):
            return jb.make_path(FITTED.problem(markets.one, horizon=5.0), noise, None).state.rate[
                -1
            ]

        mean, slopes = jax.value_and_grad(end)(jnp.zeros(steps))
        return mean, jnp.sum(slopes**2) * 5 / steps

    assert law(1) == approx(law(7), rel=1e-4)


@pytest.mark.slow
def test_the_bermudan_swaption_and_its_risk_by_bucket():
    flat = jb.Curve(np.arange(1.0, 7), np.full(6, markets.FLAT_RATE))
    method = jb.BackwardRegression()

    def solved(curve, strike):
        solution = jb.solve(markets.swaption(curve, strike), KEY, method=method)
        return solution.y0, solution

    with_risk = jax.jit(jax.grad(solved, has_aux=True))
    for strike, value in {0.04: 42.096, 0.06: 2.4626, 0.05: 12.863}.items():
        risk, solution = with_risk(flat, strike)
        assert_bounded(solution, value, bias=solution.step_error + 1e-4 * value)

    def bumped(move):
        return markets.swaption_value(flat.map(lambda values: values + move), 0.05)

    assert bumped(0.0) == approx(12.863, rel=1e-4)
    wanted = np.array([(bumped(move) - bumped(-move)) / 2e-4 for move in 1e-4 * np.eye(6)])
    assert risk.values == approx(wanted, abs=0.01 * np.abs(wanted).max())
