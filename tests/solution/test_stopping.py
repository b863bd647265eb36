"""Where the holder stops, what that does to the exposure, and its picture."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxbsde as jb
from experiments.closed_forms import black_scholes
from tests.problems import CHEAP, KEY, SMOOTH, approx

SAMPLES = 2000


def offer(index, x, p):
    return jnp.maximum(p["strike"] - x.spot, 0) - p["fee"]


def payoff(path, p):
    return jnp.maximum(p["strike"] - path.state.spot[-1], 0) - p["fee"]


PUT = jb.models.gbm(spot=36, rate=0.06, sigma=0.2).problem(
    payoff, dates=[0.5, 1.0], exercise=jb.Bermudan(offer), strike=40, fee=0
)


def solved(problem):
    return jb.solve(problem, KEY, steps=4, method=jb.BackwardRegression(test_samples=16_384))


@pytest.fixture(scope="module")
def put():
    yield solved(PUT)
    plt.close("all")


def gain(spot, strike=40.0, fee=0.0):
    """Of stopping at the first date over going on, which is a European put."""
    discount = np.exp(-0.06 * 0.5)
    call = np.asarray(black_scholes(spot, strike, 0.06, 0.2, 0.5))
    return np.maximum(strike - spot, 0) - fee - (call - spot + (strike - fee) * discount)


def test_the_holder_stops_once_at_a_date_and_where_that_is_best(put):
    trajectories = put.paths(KEY, SAMPLES)
    stops, spot = np.asarray(put.stops(trajectories)), np.asarray(trajectories.path.state.spot)
    assert not stops[:, [0, 1, 3]].any() and stops.sum(axis=1).max() == 1
    clear = np.abs(gain(spot[:, 2])) > 0.1
    np.testing.assert_array_equal(stops[clear, 2], gain(spot[clear, 2]) > 0)
    np.testing.assert_array_equal(stops[:, 4], (spot[:, 4] < 40) & ~stops[:, 2])
    np.testing.assert_array_equal(put.stops(trajectories, once=False)[:, 4], spot[:, 4] < 40)
    one = jax.tree.map(lambda rows: rows[stops[:, 2].argmax()], trajectories)
    assert put.stops(one).tolist() == [False, False, True, False, False]


def test_nobody_stops_for_nothing_where_going_on_is_worth_nothing_too():
    solution = solved(PUT.with_values(strike=32))
    trajectories = solution.paths(KEY, SAMPLES)
    worthless = np.asarray(trajectories.y[:, 2] == 0)
    assert worthless.any() and not np.asarray(solution.stops(trajectories))[worthless].any()


def test_an_exercise_value_below_zero_is_taken():
    solution = solved(PUT.with_values(fee=10))
    trajectories = solution.paths(KEY, SAMPLES)
    spot, stops = np.asarray(trajectories.path.state.spot[:, 2]), solution.stops(trajectories)
    clear = np.abs(gain(spot, fee=10)) > 0.1
    assert np.any(stops[:, 2] & (trajectories.y[:, 2] < 0))
    np.testing.assert_array_equal(stops[clear, 2], gain(spot[clear], fee=10) > 0)


def test_the_exposure_is_zero_after_the_holder_has_stopped(put):
    trajectories, profile = put.paths(KEY, SAMPLES), put.exposure(KEY, SAMPLES)
    y, early = np.maximum(trajectories.y, 0), np.asarray(put.stops(trajectories))[:, 2:3]
    expected = np.where(early & (np.arange(5) > 2), 0, y).mean(axis=0)
    assert early.mean() > 0.3 and profile.positive.tolist() == approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbsde.SolveWarning")
def test_an_american_holder_stops_at_once_or_at_the_solves_own_times():
    problem = jb.examples.get("american_put").problem
    deep, usual = solved(problem.with_values(spot=20)), solved(problem)
    assert deep.y0 == 20 and usual.status == jb.Status.STEP_TOO_LARGE  # Four steps lose over 1 %.
    assert deep.stops(deep.paths(KEY, 200, steps=8))[:, 0].all()
    assert deep.exposure(KEY, 200).positive.tolist() == approx([20, 0, 0, 0, 0])
    stops = usual.stops(usual.paths(KEY, 200, steps=8))
    assert stops[:, 2::2].any(axis=0).all() and not stops[:, 1::2].any() and not stops[:, 0].any()


def test_without_a_right_nobody_stops():
    solution = jb.solve(SMOOTH, KEY, **CHEAP)
    assert not solution.stops(solution.paths(KEY, 3)).any()
    with pytest.raises(TypeError, match="`trajectories`.*`paths`"):
        solution.stops(KEY)
    with pytest.raises(ValueError, match="no `exercise`"):
        jb.plot.exercise_region(solution, KEY)


def test_the_region_of_one_asset_is_drawn_against_time(put):
    going, stopping = (line.get_xydata() for line in jb.plot.exercise_region(put, KEY).lines)
    assert set(stopping[:, 0]) == {0.5, 1} and len(going) + len(stopping) == 2 * SAMPLES
    assert gain(stopping[stopping[:, 0] == 0.5, 1]).min() > -0.1
    assert gain(going[going[:, 0] == 0.5, 1]).max() < 0.1


def test_the_region_of_two_numbers_is_drawn_at_a_date(put):
    options = dict(coordinates=lambda x: (x.spot, -x.spot), samples=SAMPLES)
    ax = jb.plot.exercise_region(put, KEY, date=-1, **options)
    x, y = ax.lines[1].get_data()
    assert ax.get_title() == "time 1" and 39.9 < x.max() < 40 and np.all(y == -x)
    with pytest.raises(ValueError, match="`date`.*from 0 to 1"):
        jb.plot.exercise_region(put, KEY, date=0.5)
    with pytest.raises(ValueError, match="has 3.*`coordinates`"):
        jb.plot.exercise_region(put, KEY, coordinates=lambda x: [x.spot] * 3)


def test_the_hedging_error_ends_where_the_holder_stops(put):
    """Against a portfolio of stock and cash, worked out here from the same rows."""
    path, y, z, _ = jax.device_get(trajectories := put.paths(KEY, SAMPLES))
    gains = z[:, :-1] * np.diff(path.brownian) * np.exp(-0.06 * path.times[:, 1:] + 0.06 * 0.125)
    wealth = (y[:, :1] + gains.cumsum(axis=1)) * np.exp(0.06 * path.times[:, 1:])
    early = np.asarray(put.stops(trajectories))[:, 2]
    errors = np.where(early, y[:, 2] - wealth[:, 1], y[:, 4] - wealth[:, 3])
    label = jb.plot.hedging_error(put, KEY, samples=SAMPLES).get_legend().get_texts()[1].get_text()
    assert float(label.split()[-1]) == approx(np.sqrt(np.mean(errors**2)), rel=0.01)
