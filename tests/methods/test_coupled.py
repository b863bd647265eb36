"""Forward steps that read the solution."""

import dataclasses
from functools import cache

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxbsde as jb
from experiments.references.formulas import normal_rule
from experiments.references.systems import riccati, steered_put
from tests.problems import KEY, approx, quiet_solve

pytestmark = pytest.mark.slow

RICCATI = jb.examples.get("coupled_riccati").problem
SMALL = jb.BackwardRegression(width=16, samples=2048, sweeps=2, test_samples=8192)


@cache
def solved(name):
    return jb.solve(jb.examples.get(name).problem, KEY, steps=256).check()


@pytest.mark.parametrize("name", ["coupled_volatility", "coupled_hedge", "coupled_riccati"])
def test_the_reference_problems(name):
    example, solution = jb.examples.get(name), solved(name)
    assert solution.y0 == approx(example.y0, rel=0.003)
    for found, exact in ((solution.z0, example.z0), (solution.u0, example.u0)):
        assert not exact or found == approx(exact, rel=0.02)


@pytest.mark.filterwarnings("ignore::jaxbsde.SolveWarning")
@pytest.mark.parametrize("changes", [dict(gain=50.0), dict(gain=10.0), dict(sigma=0.0, jump=0.0)])
def test_strong_feedback_leaves_only_the_bias_of_the_step(changes):
    problem = RICCATI.with_values(**changes)
    solution = jb.solve(problem, KEY, steps=64, method=SMALL)
    error = abs(solution.y0 - riccati(problem.params["gain"], 0.5, 2.0))
    assert error < solution.step_error < 1.5 * error
    assert solution.status == (jb.Status.STEP_TOO_LARGE if "gain" in changes else jb.Status.OK)


def test_an_equation_without_a_solution_is_flagged():
    """Under this gain, Riccati's equation blows up before time 0."""
    with pytest.warns(jb.SolveWarning):
        assert not jb.solve(RICCATI.with_values(gain=-1.0), KEY, steps=64, method=SMALL).ok


def test_derivatives_include_the_feedback():
    """Without it, the slope in the start would be 2."""
    greeks = jb.sensitivities(RICCATI, KEY, steps=64, method=SMALL, replications=2, check=False)
    exact = dict(
        start=riccati(2, 0.5, 2),
        gain=(riccati(2.001, 0.5, 2) - riccati(1.999, 0.5, 2)) / 0.002,
        cost=(riccati(2, 0.501, 2) - riccati(2, 0.499, 2)) / 0.002,
    )
    for name, slope in exact.items():
        assert greeks.gradient.params[name] == approx(slope, rel=0.03), name


def test_paths_follow_the_feedback():
    solution = solved("coupled_riccati")
    paths = solution.paths(KEY, 400)
    x, noise = paths.path.state, (paths.path.brownian, paths.path.counts)
    slopes = np.array([riccati(2, 0.5, 2 - t) for t in np.asarray(solution.times[:-1:64])])
    assert np.abs(paths.y[:, :-1:64] - slopes[None] * x[:, :-1:64]).mean() < 0.003
    moves = 0.3 * np.diff(noise[0]) + 0.2 * (np.diff(noise[1]) - 2 / 256)
    np.testing.assert_allclose((moves - np.diff(x)) * 64, paths.y[:, :-1], atol=0.01)

    own = solution.evaluate(jb.make_path(RICCATI, *(np.diff(part[0]) for part in noise)))
    np.testing.assert_allclose((own.path.state, own.y), (x[0], paths.y[0]), atol=1e-4)
    assert solution.at(128, x[0, 128]).z == approx(0.3 * slopes[2], rel=0.02)
    profile = solution.exposure(KEY, 400)
    np.testing.assert_allclose(profile.positive, np.maximum(paths.y, 0).mean(axis=0), atol=1e-4)
    labels = jb.plot.hedging_error(solution, KEY, samples=400).get_legend().texts
    unhedged, hedged = (float(label.get_text().split()[-1]) for label in labels)
    assert hedged < unhedged / 10
    plt.close("all")


def test_the_errors_see_what_a_poor_fit_does_to_the_paths():
    """The driver is 0, so the Newton step of the driver alone would leave nothing to state.

    Y solves Burgers' equation, whose value is a weighted mean by Cole and Hopf's formula.
    """
    problem = jb.BSDE(
        lambda path, p: jnp.sin(p["frequency"] * path.state[-1]),
        horizon=1.0,
        params=dict(frequency=3.0, gain=1.0),
        forward=jb.CoupledForward(
            lambda p: 0.5,
            lambda x, y, z, u, step, p: x - p["gain"] * y * step.dt + 0.5 * step.brownian,
        ),
    )
    (nodes, weights), p = normal_rule(0.5**2), problem.params
    angles = p["frequency"] * (0.5 + nodes)
    tilt = np.exp(p["gain"] * np.cos(angles) / (p["frequency"] * 0.5**2))
    exact = np.average(np.sin(angles), weights=weights * tilt)
    solves = (quiet_solve(method=dataclasses.replace(SMALL, width=width)) for width in (64, 1))
    good, poor = ([solve(problem, key) for key in jax.random.split(KEY, 4)] for solve in solves)
    error = abs(np.mean([one.y0 for one in poor]) - exact)
    assert error > 4 * np.linalg.norm([one.y0_stderr for one in poor]) / len(poor)
    assert all(error < one.nonlinear_error and not one.ok for one in poor)
    assert all(max(abs(one.y0 - exact), one.nonlinear_error) < error / 4 for one in good)


def test_a_right_to_stop_that_moves_the_paths():
    def step(x, y, z, u, step, p):
        return x + (p["gain"] * y + p["pull"] * z) * step.dt + p["sigma"] * step.brownian

    problem = jb.BSDE(
        lambda path, p: 0.0,
        jb.drivers.discounting,
        dates=np.arange(1, 5) / 4,
        exercise=jb.Bermudan(lambda index, x, p: jnp.maximum(-x, 0)),
        params=dict(gain=1.0, pull=0.5, sigma=0.5, rate=0.1),
        forward=jb.CoupledForward(lambda p: 0.0, step),
    )
    solution = jb.solve(problem, KEY, steps=128).check()
    assert solution.bounds is None
    assert solution.y0 == approx(steered_put(problem.params, problem.dates), rel=0.005)


def test_a_coupled_system_on_a_mesh():
    """Each component steers the state. Their sum solves the scalar equation."""
    problem = dataclasses.replace(
        RICCATI,
        terminal=lambda path, p: jnp.array([0.25, 0.75]) * path.state[-1],
        driver=lambda t, x, y, z, u, p: jnp.array([0.25, 0.75]) * p["cost"] * x,
        forward=jb.CoupledForward(
            RICCATI.forward.init,
            lambda x, y, z, u, step, p: RICCATI.forward.step(x, y.sum(), z, u, step, p),
        ),
        value_shape=(2,),
    )
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("samples",))
    solution = jb.solve(problem, KEY, steps=128, method=SMALL, mesh=mesh).check()
    assert solution.y0 == approx(np.array([0.25, 0.75]) * riccati(2, 0.5, 2), rel=0.005)


def test_a_tolerance_refines_the_steps():
    example = jb.examples.get("coupled_hedge")
    result = jb.solve_to_tolerance(example.problem, KEY, rtol=1e-3, max_seconds=np.inf)
    assert result.reached and result.steps > 32
    assert result.solution.y0 == approx(example.y0, abs=result.error.total)
