"""`knock_out`: the bridge by itself, then contracts against their independent values."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxbsde as jb
from experiments import continuous
from experiments.references import barriers
from jaxbsde._problem.equation import Equation
from jaxbsde._runtime.arrays import at, for_all
from jaxbsde._sampling.crossing import BarrierMonitor
from jaxbsde._sampling.increments import Increments
from tests.problems import KEY, approx, slow

TERMS = dict(strike=100.0, level=95.0, rebate=3.0, horizon=0.5)
DOWN_AND_OUT = continuous.down_and_out()[0]
HESTON_VALUE = 8.36944  # by QuantLib's finite differences, as in `continuous.heston_barrier`
LEAN = jb.BackwardRegression(width=32, samples=4096, test_samples=8192)
PLAIN = jb.CorrectedPicard(test_samples=2**17)


def formula(**changes):
    return barriers.down_and_out_call(**continuous.HAUG | TERMS | changes)


def slope(name, **changes):
    point = (continuous.HAUG | TERMS | changes)[name]
    up, down = (formula(**changes | {name: point * (1 + side * 1e-5)}) for side in (1, -1))
    return (up - down) / (2e-5 * point)


@jax.jit
def first_step(problem, moves):
    """The `Crossing` of the first of eight steps, for each of these Brownian increments."""
    equation = Equation(problem, 8)
    noise = Increments(jnp.array([moves], float), jnp.zeros((0, len(moves))), None, None)
    x = for_all(equation.initial_state, len(moves))
    return BarrierMonitor(equation, at(equation.grid.each, 0), x, noise)(noise)


def test_the_references_give_the_published_values():
    assert formula() == approx(6.79244, rel=1e-5)
    assert continuous.down_and_out()[1] == approx(6.79244, rel=1e-5)
    assert continuous.double_barrier()[1] == approx(2.63871, rel=1e-5)
    assert continuous.lookback()[1] == approx(23.78844, rel=1e-6)
    assert continuous.CONTRACTS["American put"]()[1] == approx(4.4867, rel=5e-5)


@pytest.mark.parametrize(
    "distance",
    [lambda t, x, p: x.spot - 95, lambda t, x, p: jnp.stack([jnp.log(x.spot / 95), jnp.inf])],
    ids=["price", "logarithm"],
)
def test_one_step_is_the_bridge_of_the_logarithm_however_the_distance_is_written(distance):
    barrier, moves = jb.Barrier(distance, lambda t, x, p: x.spot), [-0.3, 0, 0.2]
    met, h = first_step(dataclasses.replace(DOWN_AND_OUT, knock_out=barrier), moves), 1 / 16
    a = math.log(100 / 95) / 0.25
    b = a + np.array(moves) + (0.04 - 0.25**2 / 2) / 0.25 * h
    assert met.survival == approx(1 - np.exp(-2 * a * np.maximum(b, 0) / h), abs=1e-5)
    assert met.payments[0] == approx([95] * 3, rel=1e-4)  # The rebate is read on the barrier.
    t = (np.arange(4000)[:, None] + 0.5) / 4000 * h
    density = norm.pdf(a, 0, np.sqrt(t)) / t * norm.pdf(b, 0, np.sqrt(h - t))
    assert met.shares[0] == approx((t * density).sum(0) / density.sum(0) / h, rel=0.02)


@pytest.mark.parametrize(("level", "side"), [(70.0, 1.0), (140.0, -1.0)])
def test_a_volatile_step_from_afar_survives_as_the_logarithm_does(level, side):
    """The slope at the barrier is then far from that at the spot. Each move ends near it."""
    sigma, h = 0.8, 1 / 16
    a, b = abs(math.log(100 / level)) / sigma, np.array([0.02, 0.1, 0.3])
    moves = side * (b - a) - (0.04 - sigma**2 / 2) / sigma * h
    met = first_step(DOWN_AND_OUT.with_values(sigma=sigma, level=level, side=side), list(moves))
    assert met.survival == approx(1 - np.exp(-2 * a * b / h), abs=1e-4)


def test_a_flat_spot_of_the_distance_brings_the_barrier_no_nearer():
    """The barrier is six deviations away, where B reaches 1.5."""
    barrier = jb.Barrier(lambda t, x, p: 1.5**3 - (x.brownian + p) ** 3)
    for start in (-0.02, 0.0, 0.02):
        problem = jb.BSDE(DOWN_AND_OUT.terminal, None, horizon=0.5, params=start, knock_out=barrier)
        assert first_step(problem, [-0.25, 0.0, 0.25]).survival == approx([1, 1, 1], abs=1e-5)


@pytest.mark.parametrize("changes", [{}, dict(spot=95.5, rebate=0.0)], ids=["Haug", "close"])
def test_a_down_and_out_call_and_its_hedge(changes):
    solution = jb.solve(DOWN_AND_OUT.with_values(**changes), KEY).check()
    assert solution.y0 == approx(formula(**changes), rel=0.003)
    assert solution.z0 == approx(
        0.25 * changes.get("spot", 100) * slope("spot", **changes), rel=0.01
    )


def test_a_contract_that_starts_beyond_its_barrier_is_worth_its_rebate():
    solution = jb.solve(DOWN_AND_OUT.with_values(spot=94.0), KEY).check()
    assert (solution.y0, solution.z0) == (approx(3, rel=1e-5), 0)


@pytest.mark.slow
def test_a_volatile_corridor_has_no_bias_on_long_steps():
    terms = dict(kind=-1.0, strike=150.0, lower=75.0, upper=500.0, sigma=0.4, horizon=2.0)
    problem, value = continuous.option(**terms)
    solution = jb.solve(problem, KEY, steps=8).check()
    assert abs(solution.y0 - value) < 3 * solution.y0_stderr < 0.003 * value


@pytest.mark.slow
def test_autodiff_sees_the_barrier():
    gradient = jax.grad(lambda p: jb.solve(p, KEY, steps=4).y0)(DOWN_AND_OUT)
    for name in ("spot", "sigma", "level", "rebate"):
        assert gradient.params[name] == approx(slope(name), rel=0.01)
    assert gradient.horizon == approx(slope("horizon"), rel=0.01)


@pytest.mark.parametrize(
    "contract",
    [
        slow(continuous.exit_time),
        slow(continuous.double_barrier),
        slow(continuous.kou_barrier),
        slow(lambda: (continuous.heston_problem(), HESTON_VALUE)),
    ],
    ids=["exit time", "double", "Kou", "Heston"],
)
def test_other_domains_and_models(contract):
    problem, value = contract()
    assert jb.solve(problem, KEY, steps=16 if problem.forward else 32).check().y0 == approx(
        value, rel=0.003
    )


@pytest.mark.slow
def test_each_component_has_its_own_barrier():
    levels = np.array([80.0, 95.0, 101.0], np.float32)
    barrier = jb.Barrier(lambda t, x, p: (x.spot - levels)[:, None], lambda t, x, p: p["rebate"])
    book = dataclasses.replace(DOWN_AND_OUT, knock_out=barrier, value_shape=(3,))
    solution = jb.solve(book, KEY, steps=4, method=PLAIN).check()
    assert solution.y0 == approx([formula(level=80), formula(), 3], rel=0.003)


@pytest.mark.slow
def test_a_window_a_dividend_and_functions_that_fail_beyond_the_barrier():
    """B is watched until the first date, where it drops by 1. What survives that is paid 1."""
    problem = jb.BSDE(
        lambda path, p: 1 + 0 * jnp.log(path.state[1] + 1),
        dates=[0.5, 1.0],
        forward=jb.Forward(lambda p: 0.0, lambda x, step, p: x + step.brownian),
        on_date=lambda index, x, p: x - jnp.where(index == 0, 1.0, 0.0),
        knock_out=jb.Barrier(lambda t, x, p: jnp.where(t <= 0.5, x + 1, jnp.inf)),
    )
    exact = 1 / 2 - norm.cdf(-2 / 0.5**0.5)  # P(B > 0 at the date, and never below −1 before it)
    assert jb.solve(problem, KEY, steps=4).check().y0 == approx(exact, rel=0.003)


@pytest.mark.slow
def test_with_exercise_and_a_nonlinear_driver_and_along_paths():
    """The holder of the put stops just before the barrier, which no time of the grid offers."""
    terms = dict(kind=-1.0, lower=88.0, rebate=1.0, american=True, dividend=0.0)
    problem, value = continuous.option(**terms, borrowing_rate=0.12)
    solution = jb.solve(problem, KEY, steps=16, method=LEAN).check()
    assert solution.y0 == approx(value, rel=0.003)
    assert solution.at(4, dict(spot=87.0)).y == 1


@pytest.mark.slow
def test_paths_end_with_the_probability_of_continuous_time():
    solution = jb.solve(DOWN_AND_OUT, KEY, steps=4, method=PLAIN)
    paths = solution.paths(KEY, 8192)
    stops, drift, level = solution.stops(paths), 0.04 - 0.25**2 / 2, math.log(0.95)
    scores = (level + np.array([-0.5, 0.5]) * drift) / (0.25 * 0.5**0.5)
    chance = norm.cdf(scores) @ [1, math.exp(2 * drift * level / 0.25**2)]
    assert stops.sum(axis=1).max() == 1 and stops.sum() / 8192 == approx(chance, abs=0.015)
    spots, values = np.asarray(paths.path.state.spot[:, 2]), np.asarray(paths.y[:, 2])
    exact = [formula(spot=spot, horizon=0.25) if spot > 95 else 3 for spot in spots[:200]]
    assert values[:200] == approx(exact, abs=0.15)
    exposure = solution.exposure(KEY, 8192)
    assert abs(math.exp(-0.01) * exposure.positive[1] - formula()) < 3 * exposure.positive_stderr[1]


@pytest.mark.slow
def test_components_that_read_each_other_end_together():
    """They exchange value at the rate 2, so their difference is discounted at 4 more."""

    def driver(t, x, y, z, u, p):
        return 2 * (y[::-1] - y) - p["rate"] * y

    def terminal(path, p):
        return jnp.array([2.0, 0.0]) * DOWN_AND_OUT.terminal(path, p)

    changes = dict(terminal=terminal, driver=driver, value_shape=(2,))
    system = dataclasses.replace(DOWN_AND_OUT.with_values(rebate=0.0), **changes)
    solution = jb.solve(system, KEY, steps=16, method=LEAN).check()
    exact = formula(rebate=0) * (1 + np.array([1, -1]) * math.exp(-2))
    assert solution.y0 == approx(exact, rel=0.005)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict(knock_out=lambda t, x, p: x.spot), "`knock_out` must be a `Barrier"),
        (dict(knock_out=jb.Barrier(lambda t, x, p: x.spot > 95)), "distance` returned a bool"),
        (dict(knock_out=jb.Barrier(lambda x, p: x.spot)), r"distance\(t, x, params\)"),
        (dict(knock_out=jb.Barrier(lambda t, x, p: x.spot, 3.0)), "rebate` must be a function"),
        (dict(knock_out=jb.Barrier(lambda t, x, p: jnp.ones((2, 2)))), r"shape \(2, 2\)"),
        (dict(knock_out=jb.Barrier(lambda t, x, p: jnp.ones(2)), value_shape=(2,)), "ambiguous"),
        (
            dict(
                knock_out=jb.Barrier(lambda t, x, p: jnp.ones((2, 1))),
                value_shape=(2,),
                driver=lambda t, x, y, z, u, p: y[::-1],
            ),
            "must end together",
        ),
    ],
)
def test_bad_barriers(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jb.solve(dataclasses.replace(DOWN_AND_OUT, **changes), KEY)


@pytest.mark.parametrize("method", [jb.Picard(), jb.CorrectedPicard(iterations=3)], ids=str)
def test_a_chaos_fit_refuses_a_barrier(method):
    with pytest.raises(ValueError, match="`knock_out`.*BackwardRegression"):
        jb.solve(DOWN_AND_OUT, KEY, method=method)


def test_autodiff_refuses_a_gamma():
    def price(spot):
        return jb.solve(DOWN_AND_OUT.with_values(spot=spot), KEY, steps=1).y0

    with pytest.raises(NotImplementedError, match="kink.*`sensitivities"):
        jax.jit(jax.hessian(price)).trace(100.0)


def test_a_number_of_that_name_stays_a_parameter():
    model = jb.models.gbm(**continuous.HAUG)
    problem = model.problem(lambda path, p: p["knock_out"], horizon=1, knock_out=90)
    assert problem.knock_out is None and problem.params["knock_out"] == 90


def test_find_nan_names_the_rebate():
    barrier = jb.Barrier(DOWN_AND_OUT.knock_out.distance, lambda t, x, p: jnp.log(x.spot - 99))
    found = jb.find_nan(dataclasses.replace(DOWN_AND_OUT, knock_out=barrier), KEY, steps=2)
    assert found.function == "knock_out.rebate"
