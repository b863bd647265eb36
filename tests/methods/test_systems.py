"""Systems and books under the methods that correct a fit."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import norm

import jaxbsde as jb
from experiments.book import book, fourier_prices
from experiments.families.systems import system_2
from experiments.references.systems import bermudan_puts, linear_waves, radial_system
from tests.problems import KEY, approx

pytestmark = pytest.mark.slow

NUMBERS = dict(
    in_y=np.array([[-0.3, 1.0], [-0.8, 0.2]]),
    in_z=np.array([[0.3, -0.5], [0.6, -0.1]]),
    in_u=np.array([[-0.2, 0.4], [0.3, 0.1]]),
    phases=np.array([0.3, -1.2]),
    frequency=0.8,
    shift=0.5,
    intensity=1.0,
)
DATES = np.array([0.5, 1.0])
WAVES = jb.BSDE(
    lambda path, p: 0.0,
    lambda t, x, y, z, u, p: p["in_y"] @ y + p["in_z"] @ z + p["in_u"] @ u,
    dates=DATES,
    cash_flow=lambda i, x, p: jnp.cos(
        p["phases"] + p["frequency"] * x.brownian + p["shift"] * x.counts
    ),
    intensity=lambda p: p["intensity"],
    params=NUMBERS,
    value_shape=(2,),
)
SMALL = jb.BackwardRegression(width=32, samples=8192, sweeps=1, test_samples=16_384)
CHAOS = jb.CorrectedPicard(test_samples=2**16)


@pytest.mark.parametrize("method", [SMALL, CHAOS])
def test_a_system_that_mixes_y_z_and_u(method):
    solution, (y0, z0, u0) = jb.solve(WAVES, KEY, method=method), linear_waves(NUMBERS, DATES)
    assert solution.ok and solution.y0 == approx(y0, abs=0.003 * np.abs(y0).max())
    assert np.all(np.abs(solution.z0 - z0) < 4 * solution.z0_stderr + 0.02 * np.abs(z0).max())
    assert np.all(np.abs(solution.u0 - u0) < 4 * solution.u0_stderr + 0.02 * np.abs(u0).max())


def test_fast_switching_between_components():
    numbers = NUMBERS | dict(in_y=np.array([[-40.0, 40], [60, -60]]))
    solution = jb.solve(WAVES.with_values(**numbers), KEY, method=SMALL)
    y0 = linear_waves(numbers, DATES)[0]
    assert np.all(np.abs(solution.y0 - y0) < 4 * solution.y0_stderr + solution.step_error)
    assert solution.ok and solution.y0 == approx(y0, rel=0.005)


@pytest.mark.filterwarnings("ignore::jaxbsde.SolveWarning")
@pytest.mark.parametrize(("away", "back"), [(400, 5), (200, 3), (50, 0.5), (10, 20), (2, 1)])
def test_the_step_error_covers_components_that_settle_within_a_step(away, back):
    numbers = NUMBERS | dict(in_y=np.array([[-away, away], [back, -back]], float))
    numbers |= dict(in_z=np.zeros((2, 2)), in_u=np.zeros((2, 2)))
    solution = jb.solve(WAVES.with_values(**numbers), KEY, method=SMALL)
    y0 = linear_waves(numbers, DATES)[0]
    assert np.all(np.abs(solution.y0 - y0) < 4 * solution.y0_stderr + solution.step_error)
    assert not solution.ok or solution.y0 == approx(y0, rel=0.01)
    assert solution.ok or away > 2


@pytest.mark.parametrize("rate", [2.0, 3.0, 6.0])
def test_a_chaos_fit_that_runs_away_is_no_yardstick_for_its_own_error(rate):
    numbers = NUMBERS | dict(in_y=rate * np.array([[-1.0, 1], [1, -1]]))
    with pytest.warns(jb.SolveWarning):
        assert not jb.solve(WAVES.with_values(**numbers), KEY, method=CHAOS).ok


def test_derivatives_pass_from_one_component_to_the_other():
    """Autodiff holds the fit, so this is the coupling's work alone."""

    def y0(numbers):
        return jb.solve(WAVES.with_values(**numbers), KEY, method=SMALL).y0

    def exact(name, bump):
        return linear_waves(NUMBERS | {name: NUMBERS[name] + bump}, DATES)[0]

    numbers = jax.tree.map(lambda x: jnp.asarray(x, float), NUMBERS)
    along = jax.jit(lambda moves: jax.jvp(y0, (numbers,), (moves,))[1])
    for name in NUMBERS:
        moves = {n: jnp.full_like(value, float(n == name)) for n, value in numbers.items()}
        slopes = (exact(name, 1e-5) - exact(name, -1e-5)) / 2e-5
        assert along(moves) == approx(slopes, abs=0.03 * np.abs(slopes).max()), name


def test_the_reference_system():
    example = jb.examples.get("system")
    assert radial_system() == approx(example.y0, rel=5e-5)
    assert jb.solve(example.problem, KEY, steps=16).check().y0 == approx(example.y0, rel=0.001)


def puts(strikes, driver):
    def offers(index, x, p):
        return jnp.maximum(p["strikes"] - x.spot, 0)

    return jb.models.gbm(spot=36, rate=0.06, sigma=0.3).problem(
        lambda path, p: 0.0,
        driver,
        dates=np.arange(1, 9) / 8,
        exercise=jb.Bermudan(offers),
        strikes=strikes,
        value_shape=strikes.shape,
    )


def test_a_book_of_bermudan_puts_with_its_bounds_and_paths():
    problem = puts(np.linspace(30, 50, 21), jb.drivers.discounting)
    solution = jb.solve(problem, KEY, steps=8).check()
    exact, bounds = (
        bermudan_puts(problem.params, problem.dates, -0.06 * np.eye(21)),
        solution.bounds,
    )
    assert solution.y0 == approx(exact, rel=0.002)
    assert np.all(bounds.lower - 4 * bounds.lower_stderr < exact)
    assert np.all(exact < bounds.upper + 4 * bounds.upper_stderr)

    paths = solution.paths(KEY, 500)
    stops = np.asarray(solution.stops(paths))
    assert stops.shape == paths.y.shape == (500, 9, 21) and stops.sum(axis=1).max() == 1
    assert (
        np.all(np.diff(stops[:, 1].sum(axis=0)) >= 0)
        and stops[:, 1, 0].sum() < stops[:, 1, -1].sum()
    )
    profile = solution.exposure(KEY, 500)
    held = np.where(stops.cumsum(axis=1) > stops, 0, paths.y)
    np.testing.assert_allclose(profile.positive, held.mean(axis=0), rtol=1e-3, atol=1e-4)
    assert profile.quantiles.shape == (2, 9, 21) and "3 of 21" in repr(profile)
    at_state = solution.at(4, dict(spot=paths.path.state.spot[0, 4]))
    assert at_state.z == approx(paths.z[0, 4], abs=1e-3)
    assert jb.plot.exposure(profile, component=5).lines[0].get_ydata() == approx(
        profile.positive[:, 5]
    )
    region = jb.plot.exercise_region(solution, KEY, samples=500, component=20)
    assert 36 < region.lines[1].get_ydata().max() < 50
    labels = jb.plot.hedging_error(solution, KEY, samples=500, component=10).get_legend().texts
    unhedged, hedged = (float(label.get_text().split()[-1]) for label in labels)
    assert hedged < unhedged / 2
    plt.close("all")


def test_each_regime_stops_by_its_own_rule():
    in_y = np.array([[-1.06, 1.0], [2.0, -2.06]])
    problem = puts(np.array([42.0, 34.0]), lambda t, x, y, z, u, p: jnp.asarray(in_y, float) @ y)
    solution = jb.solve(problem, KEY).check()
    assert solution.bounds is None
    assert solution.y0 == approx(bermudan_puts(problem.params, problem.dates, in_y), rel=0.003)


def test_a_book_whose_drivers_pull_the_paths_apart():
    """They share their paths, so each component's own drift is left to its tilt."""
    aversions = np.array([-1.0, 0.3, 1.0])
    problem = jb.BSDE(
        lambda path, p: jnp.sin(path.brownian[-1]) + path.brownian[-1],
        jb.drivers.entropic,
        horizon=1.0,
        params=dict(risk_aversion=aversions, intensity=0.0),
        value_shape=(3,),
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    means = np.exp(aversions[:, None] * (np.sin(nodes) + nodes)[None]) @ weights / weights.sum()
    solution = jb.solve(problem, KEY).check()
    assert solution.y0 == approx(np.log(means) / aversions, abs=0.003)


def test_a_heston_book_agrees_with_fourier_within_its_stated_errors():
    """The first expiry has one step, and its farthest strike too few samples."""
    with pytest.warns(jb.SolveWarning, match="FEW_SAMPLES in component"):
        solution = jb.solve(book(), KEY)
    stated = 3 * solution.y0_stderr + solution.step_error
    assert np.all(np.abs(solution.y0 - fourier_prices()) < stated)


def test_a_system_of_kinks_with_a_component_that_hardly_bends():
    """It is a linear mixture of two entropic equations, whose payoffs are B⁺ and |B|."""
    mixture, aversions = np.array([[1, 1], [0.1, -0.05]]), np.array([1, -1.5])
    problem = jb.BSDE(
        lambda path, p: mixture @ jnp.stack([jax.nn.relu(b := path.brownian[-1]), jnp.abs(b)]),
        lambda t, x, y, z, u, p: mixture @ (aversions * (np.linalg.inv(mixture) @ z) ** 2 / 2),
        horizon=1.0,
        value_shape=(2,),
    )
    upper_halves = np.exp(aversions**2 / 2) * norm.cdf(aversions)
    exact = mixture @ (np.log([0.5 + upper_halves[0], 2 * upper_halves[1]]) / aversions)
    assert jb.solve(problem, KEY).check().y0 == approx(exact, rel=0.003)


def test_a_nonlinear_system_with_jumps():
    """The driver is far from linear in the other component's z and u."""
    case = system_2(np.random.default_rng([4, *b"system_2"]))
    solution = jb.solve(case.problem, KEY).check()
    assert np.all(np.abs(solution.y0 - case.y0) < 0.003 * case.scale)
