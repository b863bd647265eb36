"""The laws are checked by quadrature over one jump and one normal draw, which needs no solve."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from experiments.contracts import call
from experiments.families.levy import normal_inverse_gaussian
from experiments.markets import log_return
from experiments.references import levy
from tests.problems import KEY, approx

MARKET = dict(spot=100.0, rate=0.1)
VARIANCE_GAMMA = dict(sigma=0.12, nu=0.2, theta=-0.14)
CGMY = dict(c=1.0, g=5.0, m=5.0, y=0.5)
NIG = dict(alpha=15.0, beta=-5.0, delta=0.5)

# The midpoint rule in a variable that crowds the marks towards both tails.
_ANGLES = (np.arange(2**15) + 0.5) * np.pi / 2**15
MARKS = np.clip(np.sin(_ANGLES / 2) ** 2, 2.0**-24, 1 - 2.0**-24)
SHARES = np.sin(_ANGLES) / np.sin(_ANGLES).sum()
NORMALS = np.linspace(-8, 8, 1001)
WEIGHTS = np.exp(-(NORMALS**2) / 2) / np.exp(-(NORMALS**2) / 2).sum()


def two_exponentials(size, p):
    """Its unused branch overflows."""
    return p["mass"] * jnp.where(size > 0, 10 * jnp.exp(-20 * size), 4 * jnp.exp(8 * size))


def falls(size, p):
    return jnp.where(size < 0, p["c"] * jnp.exp(6 * size) / (-size) ** 2.2, 0.0)


def crashes(size, p):
    return p["mass"] * jax.scipy.stats.norm.pdf(size, p["middle"], 0.02)


def moves(forward_step, p, t=0.0, dt=1.0):
    """The log-return of a step without jumps, for each of the `NORMALS`."""

    def move(z):
        step = jb.Increment(t, dt, p["intensity"], z * dt**0.5, jnp.zeros(4), jnp.zeros(()))
        return jnp.log(forward_step(jb.models.Market(jnp.ones(())), step, p).spot)

    return jax.vmap(move)(jnp.asarray(NORMALS, float))


def log_moment(model, p, w):
    """`log E[(S₁/F)^w]` in the model's own scheme."""
    sizes = jax.vmap(model.jump_size.quantile, (0, None))(jnp.asarray(MARKS, float), p)
    smooth = jnp.log(WEIGHTS @ jnp.exp(w * (moves(model.forward.step, p) - p["rate"])))
    return smooth + p["intensity"] * (SHARES @ jnp.expm1(w * sizes))


LAWS = {
    "variance gamma": (jb.models.variance_gamma, levy.variance_gamma, VARIANCE_GAMMA),
    "nearly normal": (jb.models.cgmy, levy.cgmy, CGMY | dict(c=0.02, g=3.0, y=1.9)),
    "normal inverse Gaussian": (
        lambda **numbers: jb.models.levy(normal_inverse_gaussian, **numbers),
        levy.normal_inverse_gaussian,
        NIG,
    ),
    "finite mass": (
        lambda **numbers: jb.models.levy(two_exponentials, **numbers),
        lambda mass: lambda w: mass * (10 / (20 - w) + 4 / (8 + w) - 1),
        dict(mass=2.0),
    ),
    "one side": (
        lambda **numbers: jb.models.levy(falls, **numbers),
        lambda c: lambda w: c * math.gamma(-1.2) * ((6 + w) ** 1.2 - 6**1.2),
        dict(c=0.1),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_law_and_its_derivatives_are_those_of_the_exponent(name):
    build, exponent, law = LAWS[name]
    model = build(**MARKET, **law, intensity=16.0)

    def exact(**changes):
        return levy.log_moment(exponent(**law | changes), 2.0, 1.0)

    moment = jax.jit(jax.value_and_grad(lambda own, w: log_moment(model, model.params | own, w)))
    assert moment(law, 1.0)[0] == approx(0, abs=2e-5)  # The spot is a martingale.
    value, slopes = moment(law, 2.0)
    assert value == approx(exact(), rel=5e-3)
    for number, at in law.items():
        slope = (exact(**{number: at + 1e-5}) - exact(**{number: at - 1e-5})) / 2e-5
        assert slopes[number] == approx(slope, rel=2e-2), number


def test_a_derivative_that_moves_jumps_across_a_gap_is_not_finite():
    law = dict(mass=1.0, middle=-0.3)
    model = jb.models.levy(crashes, **MARKET, **law)
    slopes = jax.jit(jax.grad(lambda own: log_moment(model, model.params | own, 2.0)))(law)
    exact = 2 * (math.exp(-0.6 + 2 * 0.02**2) - math.exp(-0.3 + 0.02**2 / 2))
    assert not np.isfinite(slopes["mass"]) and slopes["middle"] == approx(exact, rel=1e-2)


@pytest.mark.parametrize("dt", [1.0, 0.01])
def test_the_closer_step_has_the_cumulants_of_the_small_jumps(dt):
    """Without intensity all the jumps are small. The excess kurtosis is 0.3 or 30."""
    model = jb.models.variance_gamma(**MARKET, sigma=0.2, nu=0.1, theta=-0.05, intensity=0.0)
    move = np.asarray(jax.jit(lambda p: moves(model.forward.closer, p, dt=dt))(model.params), float)
    second, third, fourth = (WEIGHTS @ (move - WEIGHTS @ move) ** n for n in (2, 3, 4))
    assert WEIGHTS @ np.exp(move - 0.1 * dt) == approx(1, abs=1e-6)
    assert second == approx(0.04025 * dt, rel=1e-3)
    assert third == approx(-6.025e-4 * dt, rel=0.1)
    assert fourth - 3 * second**2 == approx(4.92e-4 * dt, rel=0.1)


def test_the_small_jumps_of_a_skewed_density_have_no_skewness():
    model = jb.models.cgmy(**MARKET, **CGMY | dict(g=2.0, m=10.0))
    move = np.asarray(jax.jit(lambda p: moves(model.forward.closer, p))(model.params), float)
    second, third = (WEIGHTS @ (move - WEIGHTS @ move) ** n for n in (2, 3))
    assert abs(third) < 0.01 * second**1.5


def test_curves_enter_by_their_means_over_the_step():
    def curve(*values):
        return jb.Curve([0.5, 1.0], values)

    curves = dict(rate=curve(0.02, 0.06), dividend=curve(0.03, 0.01), sigma=curve(0.1, 0.7))
    flat = dict(rate=0.04, dividend=0.02, sigma=0.5)
    one, other = (jb.models.levy(falls, spot=1, c=0.1, **market) for market in (curves, flat))
    move = jax.jit(lambda p: moves(one.forward.step, p))
    assert move(one.params) == approx(np.asarray(move(other.params)), abs=1e-5)


def test_the_defaults_follow_the_horizon_the_mass_and_the_driver():
    model, given = (jb.models.cgmy(**MARKET, **CGMY, **k) for k in ({}, dict(intensity=9, bins=2)))
    assert model.problem(call, horizon=0.25).params["intensity"] == 16
    assert model.with_state(total=0.0).problem(call, dates=[1, 2]).params["intensity"] == 2
    assert model.problem(call, horizon=1).jump_size.bins == 4
    assert model.problem(call, jb.drivers.entropic, horizon=1).jump_size.bins == 8
    problem = given.problem(call, jb.drivers.entropic, horizon=0.25)
    assert (problem.params["intensity"], problem.jump_size.bins) == (9, 2)
    rare = jb.models.levy(two_exponentials, **MARKET, mass=0.4).problem(call, horizon=1)
    assert rare.params["intensity"] == approx(0.5, rel=1e-3)


def test_an_equal_model_has_the_same_structure():
    one, other = (jb.models.cgmy(**MARKET, **CGMY | dict(y=y)) for y in (0.5, 1.5))
    trees = (jax.tree.structure(model.problem(call, horizon=1)) for model in (one, other))
    assert len(set(trees)) == 1


@pytest.mark.parametrize(
    ("density", "words"),
    [
        (lambda x, p: jnp.exp(-jnp.abs(x)), "no mean"),
        (lambda x, p: 1 / (1 + x**4), "no mean"),
        (lambda x, p: jnp.exp(-5 * jnp.abs(x)) / x, "negative at the size -"),
        (lambda x, p: jnp.exp(-5 * jnp.abs(x)) / x**1.5, "NaN"),
        (lambda x, p: jnp.exp(-5 * jnp.abs(x)) / jnp.abs(x) ** 3, "near 0"),
        (lambda x, p: jnp.where(x < 0, -1 / x, 0.0), "large falls"),
        (lambda x, p: jnp.where(jnp.abs(x) < 0.2, 1.0, 0.0), "edge"),
        (lambda x, p: jnp.ones(2), "shape"),
    ],
)
def test_a_bad_density_is_refused(density, words):
    with pytest.raises(ValueError, match=f"`density`.*{words}"):
        jb.models.levy(density, **MARKET)


@pytest.mark.parametrize(
    ("build", "law", "bad", "words"),
    [
        (jb.models.cgmy, CGMY, dict(m=1.0), "`m`.*no mean"),
        (jb.models.cgmy, CGMY, dict(y=2.0), "`y`.*below 2"),
        (jb.models.cgmy, CGMY, dict(c=-1.0), "`c`"),
        (jb.models.cgmy, CGMY, dict(intensity=-1.0), "`intensity`"),
        (jb.models.variance_gamma, VARIANCE_GAMMA, dict(nu=0.0), "`nu`"),
        (jb.models.variance_gamma, VARIANCE_GAMMA, dict(theta=5.0), "`theta`.*no mean"),
        (LAWS["one side"][0], dict(c=0.1), dict(c=-0.1), "`c` = -0.1.*negative"),
    ],
)
def test_a_bad_number_is_named_or_voids_the_rate(build, law, bad, words):
    problem = build(**MARKET, **law).problem(call, horizon=1)
    with pytest.raises(ValueError, match=words):
        build(**MARKET, **law | bad)
    with pytest.raises(ValueError, match=words):
        problem.with_values(**bad)
    rate = jax.jit(lambda new: build(**MARKET, **law | new).params["rate"])
    assert np.isnan(rate(bad)) and rate({name: problem.params[name] for name in bad}) == 0.1


def test_two_rates_is_refused_since_z_does_not_tell_the_holding():
    model = jb.models.variance_gamma(**MARKET, **VARIANCE_GAMMA)
    with pytest.raises(ValueError, match="`driver` cannot be `two_rates`"):
        model.problem(call, jb.drivers.two_rates, horizon=1, strike=100, borrowing_rate=0.2)


def test_the_fourier_integral_gives_fang_and_oosterlees_prices():
    price = levy.call(levy.variance_gamma(**VARIANCE_GAMMA), **MARKET, strike=90, horizon=0.1)
    assert price == approx(10.993703, abs=1e-6)
    price = levy.call(levy.cgmy(**CGMY | dict(y=1.5)), **MARKET, strike=100, horizon=1)
    assert price == approx(49.790905, abs=1e-6)


def solved(horizon, **changes):
    """A solution and its error. All of them share one program."""
    law = CGMY | {name: changes[name] for name in changes.keys() & CGMY}
    terms = dict(strike=100.0, horizon=horizon)
    problem = jb.models.cgmy(**MARKET, **CGMY | changes).problem(call, **terms)
    solution = jb.solve(problem, KEY)
    return solution, abs(solution.y0 - levy.call(levy.cgmy(**law), **MARKET, **terms))


@pytest.mark.slow
@pytest.mark.parametrize("y", [0.5, 1.5])
def test_a_call_at_the_defaults(y):
    solution, error = solved(1.0, y=y)
    assert solution.ok and error < 3 * solution.y0_stderr < 0.003 * solution.y0


@pytest.mark.slow
def test_a_call_of_one_week_is_within_its_sampling_error():
    solution, error = solved(0.02)
    assert solution.ok and error < 4 * solution.y0_stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbsde.SolveWarning")
@pytest.mark.parametrize(("horizon", "intensity"), [(0.25, 0.5), (0.02, 4.0)])
def test_the_step_error_covers_the_bias_of_too_few_jumps(horizon, intensity):
    solution, error = solved(horizon, intensity=intensity)
    assert 4 * solution.y0_stderr < error < solution.step_error < 5 * error
    assert solution.status == jb.Status.STEP_TOO_LARGE


@pytest.mark.slow
def test_the_entropic_driver_gains_what_its_bins_miss():
    """Without that term, even 16 bins leave Y0 several percent off."""
    model = jb.models.cgmy(**MARKET | dict(rate=0.0), **CGMY, bins=2)
    problem = model.problem(log_return, jb.drivers.entropic, horizon=1, risk_aversion=-2)
    method = jb.BackwardRegression(width=16, samples=4096, test_samples=2**18)
    solution = jb.solve(problem, KEY, method=method)
    error = abs(solution.y0 - levy.log_moment(levy.cgmy(**CGMY), -2.0, 1.0) / -2)
    assert solution.ok and error < 4 * solution.y0_stderr < 0.02 * abs(solution.y0)
