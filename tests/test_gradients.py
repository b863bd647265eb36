import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from experiments.closed_forms import exponential_values
from experiments.greeks import derivative
from experiments.references.formulas import normal_rule
from jaxbsde._methods.corrected_picard.iteration import iterate
from jaxbsde._problem.equation import Equation
from jaxbsde._sampling.sampler import Sampler
from jaxbsde._sampling.statistics import Groups
from tests.problems import KEY, SEED, SMOOTH, approx, assert_trees_close, assert_within

EXPONENTIAL = jb.examples.get("exponential").problem
LIGHT = jb.CorrectedPicard(order=3, blocks=2, samples=4096, iterations=4, test_samples=65_536)


def exact_y0(problem):
    return exponential_values(problem)[0]


@jax.jit
@jax.grad
def gradient(problem):
    return jb.solve(problem, KEY, steps=16, method=LIGHT).y0


@pytest.mark.slow
def test_all_eight_derivatives_of_exponential():
    assert_trees_close(gradient(EXPONENTIAL), jax.grad(exact_y0)(EXPONENTIAL), rtol=5e-3)


@pytest.mark.slow
def test_second_derivative_in_the_intensity():
    method = dataclasses.replace(LIGHT, order=2, blocks=1)
    ours = derivative(
        lambda p: jb.solve(p, KEY, steps=16, method=method).y0, EXPONENTIAL, "intensity", 2
    )
    assert ours == approx(derivative(exact_y0, EXPONENTIAL, "intensity", 2), rel=0.05)


@pytest.mark.parametrize(
    "zeros", [("b", "c"), ("alpha", "beta", "gamma")], ids=["constant payoff", "zero driver"]
)
def test_degenerate_problems_have_their_gradients(zeros):
    problem = EXPONENTIAL.with_values(**dict.fromkeys(zeros, 0))
    assert_trees_close(gradient(problem), jax.grad(exact_y0)(problem), rtol=5e-3, atol=2e-3)


def test_the_derivative_in_an_intensity_of_zero_is_nan_and_spoils_no_other():
    problem = EXPONENTIAL.with_values(intensity=0.0)
    ours, exact = gradient(problem), jax.grad(exact_y0)(problem.with_values(gamma=0.0))
    assert np.isnan(ours.intensity)
    assert_trees_close(
        (ours.horizon, ours.params),
        (exact.horizon, exact.params | dict(gamma=0)),
        rtol=5e-3,
        atol=1e-4,
    )


def test_an_invalid_traced_value_makes_every_derivative_nan():
    assert np.isnan(jax.tree.leaves(gradient(EXPONENTIAL.with_values(intensity=-1.0)))).all()


@pytest.mark.slow
def test_picard_sees_the_intensity_and_the_horizon():
    """For ξ = N_T and f = u/2, Y0 = (κ + 1/2)·T at any step."""
    problem = dataclasses.replace(jb.examples.get("counting").problem, horizon=0.7, intensity=2.0)
    slopes = jax.jit(
        jax.grad(lambda p, key: jb.solve(p, key, steps=4, method=jb.Picard(1, 100_000, 3)).y0)
    )
    runs = [slopes(problem, key) for key in jax.random.split(KEY, 12)]
    assert_within([(run.intensity, run.horizon) for run in runs], (0.7, 2.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [jb.Picard(2, 3000, 3, fresh_samples=True), jb.CorrectedPicard(2, 1, 2048, 4, 4096)],
    ids=["picard", "corrected"],
)
def test_both_modes_equal_central_differences(x64, monkeypatch, method):
    """`CorrectedPicard` differentiates its Newton step from a fit that stays where it is.

    It also holds the change from halved steps and the slope of a control, so those are left out.
    """
    monkeypatch.setattr("jaxbsde._methods.corrected_picard.method.with_halves", lambda r, *_: r)
    monkeypatch.setattr(Groups, "controlled", lambda self, means, control: means)

    def outputs(point):
        problem = dataclasses.replace(SMOOTH, params=dict(a=point[0], b=point[1]))
        solution = jb.solve(problem, KEY, steps=4, method=method)
        return solution.y0 + 0.3 * solution.z0 + 0.7 * solution.u0

    def unmoved_fit(sampler, *settings):
        return iterate(Sampler(Equation(SMOOTH, 4), SEED, sampler.tile, stratified=True), *settings)

    point = jnp.array([SMOOTH.params["a"], SMOOTH.params["b"]])
    direction = jnp.array([0.6, -0.8])
    value, reverse = jax.jit(jax.value_and_grad(outputs))(point)
    along = jax.jit(lambda point: jax.jvp(outputs, (point,), (direction,)))
    assert_trees_close(along(point), (value, reverse @ direction), rtol=1e-9)

    monkeypatch.setattr("jaxbsde._methods.corrected_picard.method.iterate", unmoved_fit)
    jax.clear_caches()
    moved = jax.jit(outputs)
    differences = [(moved(point + move) - moved(point - move)) / 2e-6 for move in 1e-6 * jnp.eye(2)]
    jax.clear_caches()  # No other test may meet these altered solves.
    np.testing.assert_allclose(reverse, differences, rtol=1e-5)


@pytest.mark.slow
def test_holding_the_fit_leaves_the_greeks_of_a_nonlinear_driver_right():
    """Against Cole and Hopf's formula, to the 0.5 % that the linear example is held to.

    The derivative in `slope` nearly cancels, so it shows the step's error in Γ. That is 0.55 % on
    32 steps, and would be 6 % if Γ were of first order.
    """
    nodes, weights = normal_rule(1.0)

    def payoff(x, p):
        return jax.nn.sigmoid(p["slope"] * (x - p["centre"]))

    def exact(p):
        mean = jnp.asarray(weights) @ jnp.exp(p["aversion"] * payoff(jnp.asarray(nodes), p))
        return jnp.log(mean) / p["aversion"]

    problem = jb.BSDE(
        lambda path, p: payoff(path.brownian[-1], p),
        lambda t, x, y, z, u, p: p["aversion"] * z**2 / 2,
        horizon=1.0,
        params=dict(slope=1.5, centre=0.4, aversion=1.5),
    )
    ours = jax.jit(jax.grad(lambda problem: jb.solve(problem, KEY, steps=64).y0))(problem)
    assert_trees_close(ours.params, jax.grad(exact)(problem.params), rtol=5e-3)
