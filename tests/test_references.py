"""The independent answers agree with published values, and with each other."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm, poisson

import jaxbsde as jb
from experiments.closed_forms import black_scholes, fourier_call, in_double, merton_call
from experiments.families import FAMILIES
from experiments.path_payoffs import ROWS
from experiments.references import averages, formulas, recursions, walks
from experiments.references.drivers import discounting, two_rates
from experiments.references.grid import Problem, above
from experiments.references.largest import spread_bounds
from experiments.references.per_share import Contract, running_largest, running_sum
from experiments.references.processes import Process, asset, fixed_jumps, normal_jumps

CRASH = dict(intensity=0.1, jump_mean=-0.9, jump_std=0.45)


def call(strike):
    return lambda *arguments: np.maximum(arguments[-1] - strike, 0)


def put(strike):
    return lambda *arguments: np.maximum(strike - arguments[-1], 0)


def test_the_bermudan_put_of_longstaff_and_schwartz():
    dates = np.arange(1, 51) / 50
    problem = Problem(asset(36, 0.06, 0.2), dates, put(40), discounting(0.06), bermudan=put(40))
    assert problem.value() == pytest.approx(4.478, abs=5e-4)


def test_the_american_put_of_a_fine_tree():
    problem = Problem(asset(36, 0.06, 0.2), [1.0], put(40), discounting(0.06), american=put(40))
    assert problem.value() == pytest.approx(4.4867, abs=2e-4)


@pytest.mark.parametrize(
    ("american", "bins", "value"), [(put(100), 1, 3.241251), (None, 3, 3.149026)]
)
def test_the_merton_puts_of_dhalluin_forsyth_and_vetzal(american, bins, value):
    process = asset(100, 0.05, 0.15, normal_jumps(**CRASH, bins=bins))
    problem = Problem(process, [0.25], put(100), discounting(0.05), american=american)
    assert problem.value() == pytest.approx(value, rel=5e-5)


@pytest.mark.parametrize(("day", "value"), [(179, 1.67987), (182, 1.68771), (185, 1.69554)])
def test_a_call_with_a_cash_dividend(day, value):
    problem = Problem(
        asset(100, 0, 0.2), [day / 366, 1.0], call(100), on_date=lambda i, x: x - 20 * (i == 0)
    )
    assert problem.value() == pytest.approx(value, rel=1e-4)


def test_the_call_spread_under_two_rates():
    driver = two_rates(rate=0.01, borrowing_rate=0.06, drift=0.05, sigma=0.2)
    problem = Problem(
        asset(100, 0.05, 0.2), [0.25], lambda x: call(95)(x) - 2 * call(105)(x), driver
    )
    assert problem.value() == pytest.approx(2.95847, rel=5e-5)


def test_a_coupon_that_is_paid_until_a_knock_out():
    problem = Problem(
        Process(),
        [1.0, 2.0],
        cash_flow=lambda i, x: above(x, 0.0),
        survival=lambda i, x: 1 - above(x, 0.0),
    )
    # A symmetric walk first rises above 0 at its second step with probability 1/8.
    assert problem.value() == pytest.approx(1 / 2 + 1 / 8, rel=1e-5)


def test_the_grid_agrees_with_cole_and_hopf_under_jumps():
    def driver(t, x, y, z, u):
        return z**2 + 1.5 * (np.expm1(2 * u[0]) - 2 * u[0]) / 2

    problem = Problem(Process(jumps=fixed_jumps(1.5, -0.7)), [1.0], expit, driver)
    (nodes, weights), counts = formulas.normal_rule(1.0), np.arange(30)[:, None]
    value = formulas.cole_hopf(expit(nodes - 0.7 * counts), weights * poisson.pmf(counts, 1.5), 2)
    assert problem.value() == pytest.approx(value, rel=2e-5)


@pytest.mark.parametrize(("strength", "value"), [(1, 4.590162), (10, 4.4929), (40, 4.0131)])
def test_the_control_problem_in_100_dimensions(strength, value):
    nodes, weights = formulas.squared_distance_rule(np.zeros(100), 1.0)
    found = formulas.cole_hopf(np.log(0.5 + nodes), weights, -strength)
    assert found == pytest.approx(value, abs=5e-5)


def test_the_asian_call_of_fusai_and_meucci():
    market = dict(spot=100, rate=0.0367, sigma=0.17801, strike=100)
    value = averages.asian_call(**market, dates=np.arange(1, 13) / 12, total=100, fixings=13)
    assert value == pytest.approx(4.88210, rel=5e-5)


def test_a_call_that_is_exercised_after_its_strike_is_averaged():
    market = dict(spot=100, rate=0.03, dividend=0.01, sigma=0.25)
    value = averages.average_strike_call(**market, dates=[*np.arange(1, 13) / 12, 1.25])
    assert value == pytest.approx(7.9008, rel=1e-4)


def test_the_heston_call_of_lewis():
    market = dict(spot=100, strike=100, horizon=1, rate=0.01, dividend=0.02)
    law = dict(variance=0.04, long_variance=0.25, reversion=4, vol_of_vol=1, correlation=-0.5)
    assert in_double(fourier_call, **market, **law) == pytest.approx(16.070155, abs=1e-6)


def test_merton_and_bates_at_a_steady_variance_give_the_published_put_by_parity():
    market = dict(spot=100, strike=100, horizon=0.25, rate=0.05, dividend=0, **CRASH)
    law = dict(variance=0.15**2, long_variance=0.15**2, reversion=1, vol_of_vol=1e-4, correlation=0)
    value = pytest.approx(3.149026 - 100 * math.expm1(-0.05 * 0.25), abs=1e-6)
    assert in_double(merton_call, **market, sigma=0.15) == value
    assert in_double(fourier_call, **market, **law) == value


def test_the_vasicek_bond_agrees_with_the_grid():
    # The rate's pull to its mean is a change of drift, which the driver makes through z.
    problem = Problem(
        Process(start=0.02, sigma=0.03),
        [3.0],
        np.ones_like,
        lambda t, x, y, z, u: 0.4 * (0.06 - x) * z / 0.03 - x * y,
    )
    law = dict(initial=0.02, reversion=0.4, long_rate=0.06, sigma=0.03)
    assert formulas.vasicek_bond(**law, horizon=3) == pytest.approx(problem.value(), rel=1e-6)


@pytest.mark.slow
def test_the_spread_on_the_largest_of_a_hundred_assets():
    lower, upper, stderr = spread_bounds(100, 0.2, 0.5, 0.04, 0.06)
    known = jb.examples.get("two_rates_100").bounds
    assert known[0] <= lower - 2 * stderr and upper + 2 * stderr <= known[1] < 21.299


def test_the_largest_row_agrees_with_spitzers_identity():
    # With mₙ = E exp(the largest of rows 0 to n), n·mₙ = Σ E exp(Bₖ⁺)·mₙ₋ₖ over k from 1 to n.
    times, means = np.arange(1, 33) / 32, [1.0]
    positive = 0.5 + np.exp(times / 2) * norm.cdf(np.sqrt(times))
    for n in range(1, 33):
        means.append(positive[:n] @ means[::-1] / n)
    found = walks.largest(walks.Walk(horizon=1.0)).entropic(1.0)
    assert found == pytest.approx(math.log(means[-1]), abs=1e-6)


def simulated_payoffs(problem, rng, paths, steps=32):
    """ξ on paths that NumPy draws, for a problem without a `forward`."""
    rates, dt = np.asarray(problem.params["intensity"]), problem.horizon / steps
    moves = rng.normal(0, math.sqrt(dt), (paths, steps + 1, *problem.brownian_shape))
    jumps = rng.poisson(rates * dt, (paths, steps + 1, *rates.shape)).astype(float)
    moves[:, 0] = jumps[:, 0] = 0

    def payoff(brownian, counts):
        path = jb.Path(dt * np.arange(steps + 1), brownian, counts, counts, None)
        return problem.terminal(path, problem.params)

    return np.asarray(jax.jit(jax.vmap(payoff))(moves.cumsum(1), jumps.cumsum(1)), float)


@pytest.mark.parametrize(
    "name", ["average", "largest", "drawdown", "clipped", "range", "memory", "channels"]
)
def test_an_entropic_payoff_of_the_whole_path_agrees_with_simulation(name):
    rng = np.random.default_rng(0)
    case = FAMILIES[f"path_{name}"](rng)
    aversion = case.problem.params["risk_aversion"]
    payoffs = simulated_payoffs(case.problem, rng, paths=50_000)
    weights = np.exp(aversion * (payoffs - case.y0))
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / math.sqrt(len(weights)))
    assert case.scale == pytest.approx(max(abs(case.y0), payoffs.std()), rel=0.02)


def test_the_four_payoffs_of_the_whole_path():
    values = [0.923676, 1.267850, 0.621570, -0.126816]
    assert [row.y0 for row in ROWS] == pytest.approx(values, abs=1e-6)


@pytest.mark.parametrize("row", ROWS, ids=range(len(ROWS)))
def test_a_twin_pays_the_same_on_every_path(row):
    twin, p, rng = row.twin, row.twin.params, np.random.default_rng(0)
    times = np.arange(33) / 32

    def payoffs(moves, jumps):
        def step(x, noise):
            t, move, jump = noise
            x = twin.forward.step(x, jb.Increment(t, 1 / 32, p["intensity"], move, jump, jump), p)
            return x, x

        states = jax.lax.scan(step, twin.forward.init(p), (times[:-1], moves, jumps))[1]
        brownian, counts = (jnp.cumulative_sum(d, include_initial=True) for d in (moves, jumps))
        path = jb.Path(times, brownian, counts, counts, states)
        return row.problem.terminal(path, p), twin.terminal(path, p)

    jumps = rng.poisson(p["intensity"] / 32, (50, 32)).astype(float)
    whole, by_hand = jax.jit(jax.vmap(payoffs))(rng.normal(0, 32**-0.5, (50, 32)), jumps)
    np.testing.assert_allclose(whole, by_hand, atol=1e-5)


def entropic_with_jumps(t, x, y, z, u):
    """For an aversion of 1 and an intensity of 2."""
    return z**2 / 2 + 2 * (np.expm1(u[0]) - u[0])


def test_the_grid_of_a_weighted_sum_agrees_with_fourier_inversion():
    walk, weights = walks.Walk(1.0, size=-0.4, intensity=2.0), np.arange(32, 0, -1) ** -0.5
    problem = recursions.of_weighted_sum(walk, weights, np.tanh, entropic_with_jumps)
    value = walks.weighted_sum(walk, weights).of(np.tanh).entropic(1.0)
    assert problem.value(resolution=200) == pytest.approx(value, abs=2e-5)


def test_the_grid_of_a_fall_agrees_with_the_largest_row_of_the_opposite_walk():
    walk, opposite = (walks.Walk(1.0, size=size, intensity=2.0) for size in (-0.4, 0.4))
    problem = recursions.of_fall(walk, np.tanh, entropic_with_jumps)
    value = walks.largest(opposite).of(np.tanh).entropic(1.0)
    assert problem.value(resolution=200) == pytest.approx(value, abs=5e-5)


def test_a_call_struck_at_the_mean_is_priced_at_the_borrowing_rate():
    # Its hedge always borrows. The mean is of the prices before the last, with that at time 0.
    dates = [0.3, 0.5, 1.0]
    contract = Contract(asset(100, 0.1, 0.3), dates, running_sum, lambda x: put(1)((x - 1) / 3))
    value = averages.average_strike_call(
        spot=100, rate=0.07, dividend=0, sigma=0.3, dates=[1e-9, *dates]
    )
    driver = two_rates(rate=0.02, borrowing_rate=0.07, drift=0.1, sigma=0.3)
    assert contract.value(driver) == pytest.approx(value, rel=5e-5)


def test_a_lookback_with_one_date_is_mertons_put():
    price = asset(100, 0.05, 0.15, normal_jumps(**CRASH))
    contract = Contract(price, [0.25], running_largest, lambda ratio: ratio - 1)
    assert contract.value(discounting(0.05)) == pytest.approx(3.149026, rel=5e-5)


def test_a_put_on_the_mean_with_a_refund_at_one_date_agrees_with_quadrature():
    price, refunds = asset(100, 0.04, 0.3), [0.07, 0.0]
    contract = Contract(
        price, [1.0, 2.0], running_sum, lambda x: call(1)(x / 3), refunds.__getitem__
    )
    nodes, weights = formulas.normal_rule(0.3**2)
    # After the first date, ξ is two thirds of a put whose strike is the mean of the prices so far.
    spots = price.state(1.0, nodes)
    strikes = (100 + spots) / 2
    calls = np.array(black_scholes(spots, strikes, rate=0.04, sigma=0.3, horizon=1.0))
    puts = calls - spots + strikes * math.exp(-0.04)
    value = math.exp(-0.04) * weights @ np.maximum(2 * puts / 3, refunds[0] * spots)
    assert contract.value(discounting(0.04)) == pytest.approx(value, rel=5e-5)
