import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from experiments.closed_forms import black_scholes, merton_call
from jaxbsde._sensitivities.differences import disagreeing
from tests.problems import KEY, approx

OPTIONS = dict(steps=1, method=jb.Picard(1, 200_000, 3))


@pytest.mark.slow
def test_merton_call_against_the_series():
    """Warnings are errors, so this also shows that a kink raises none."""
    problem = jb.examples.get("merton").problem
    result = jb.sensitivities(problem, KEY, steps=2)
    exact = jax.grad(merton_call, (0, 1))(problem.params, problem.horizon)
    ours, errors = (
        (tree.params, tree.horizon) for tree in (result.gradient, result.gradient_stderr)
    )
    for value, error, known in zip(*map(jax.tree.leaves, (ours, errors, exact)), strict=True):
        assert abs(value - known) < max(0.01 * abs(known), 3 * error)
        assert 0 < error < 0.03 * abs(known)
    assert result.ok and "d/d params['jump_mean']" in repr(result)

    result = jb.sensitivities(problem.with_values(intensity=0.0), KEY, steps=2, check=False)
    assert np.isnan(result.gradient.params["intensity"]) and "not estimable" in repr(result)
    delta = jax.grad(black_scholes)(1.0, 0.9, 0.05, 0.25, 1.0)
    assert result.gradient.params["spot"] == approx(delta, rel=0.01)


def digital(path, p):
    distance = path.brownian[p["date"]] - p["strike"]
    return p["notional"] * jnp.where(
        p["smooth"], jb.indicator(distance, 0.2), (distance > 0).astype(float)
    )


def digital_problem(smooth):
    return jb.BSDE(digital, horizon=1, params=dict(strike=1, notional=5, date=1, smooth=smooth))


def test_a_bare_discontinuity_is_named():
    with pytest.warns(jb.SolveWarning, match=r"params\['strike'\].*indicator"):
        result = jb.sensitivities(digital_problem(False), KEY, **OPTIONS)
    assert set(result.suspect) == {"params['strike']", "horizon"} and not result.ok
    assert re.search(r"notional.*in doubt", repr(result))
    assert jb.sensitivities(digital_problem(False), KEY, check=False, **OPTIONS).suspect == ()


def test_indicator_mends_it_and_integers_are_accepted():
    gradient = jb.sensitivities(digital_problem(True), KEY, **OPTIONS).gradient.params
    assert gradient["strike"] == approx(-5 * np.exp(-0.5) / np.sqrt(2 * np.pi), rel=0.02)
    assert gradient["notional"] == approx(0.158655, rel=0.02) and np.isnan(gradient["date"])


def test_one_wrong_derivative_is_found_among_many_in_few_solves():
    point, calls = np.linspace(1, 2, 500), []
    gradients = np.tile(2 * point, (8, 1))
    gradients[:, 137] = 0

    def value(x, replication):
        calls.append(replication)
        return float(x @ x)

    assert disagreeing(value, point, gradients, np.arange(500), 1e-9) == [137]
    assert len(calls) < 150


def test_a_derivative_that_should_exist_and_is_not_finite_is_named():
    def payoff(path, p):
        return jnp.sqrt(jnp.maximum(path.brownian[-1] + p["shift"], 0)) * p["unit"]

    problem = jb.BSDE(payoff, horizon=1, params=dict(shift=0.5, unit=2.0, never=np.inf))
    with pytest.warns(jb.SolveWarning, match=r"params\['shift'\] are not finite.*sqrt"):
        result = jb.sensitivities(problem, KEY, check=False, **OPTIONS)
    assert set(result.not_finite) == {"horizon", "params['shift']"} and not result.ok
