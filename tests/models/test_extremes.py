"""`with_extremes`, and the `uniforms` that it is built on."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from experiments import continuous
from tests.problems import KEY, approx

MODEL = jb.models.gbm(**continuous.HAUG)
COIN = jb.BSDE(
    lambda path, p: path.state[-1],
    horizon=1.0,
    forward=jb.Forward(lambda p: 0.0, lambda x, step, p: x + step.uniforms.prod(), uniforms=2),
)


@pytest.mark.parametrize("low", [None, pytest.param(85.0, marks=pytest.mark.slow)])
def test_a_lookback(low):
    problem, value = continuous.lookback(low=low)
    solution = jb.solve(problem, KEY, method=jb.CorrectedPicard(iterations=0)).check()
    assert solution.y0 == approx(value, rel=0.001) and solution.z0.shape == ()


@pytest.mark.slow
def test_its_delta_and_vega():
    problem, value = continuous.lookback()
    method = jb.CorrectedPicard(iterations=0)
    gradient = jax.grad(lambda p: jb.solve(p, KEY, steps=4, method=method).y0)(problem).params
    vega = (continuous.lookback(sigma=0.301)[1] - continuous.lookback(sigma=0.299)[1]) / 0.002
    assert [gradient["spot"], gradient["sigma"]] == approx([value / 100, vega], rel=0.003)


@pytest.mark.slow
def test_the_high_under_jumps_gives_an_up_and_out_put():
    def payoff(path, p):
        return jnp.maximum(100 - path.state.spot[-1], 0) * jnp.where(
            path.state.high[-1] < 110, 1, 0.0
        )

    model = jb.models.kou(**continuous.HAUG, **continuous.KOU).with_state(other=0).with_extremes()
    method = jb.CorrectedPicard(iterations=0, test_samples=2**20)
    solution = jb.solve(model.problem(payoff, horizon=0.5), KEY, steps=8, method=method).check()
    value = continuous.option(kind=-1.0, upper=110.0, **continuous.KOU)[1]
    assert solution.y0 == approx(value, rel=0.003)


@pytest.mark.slow
def test_the_backward_method_follows_it_under_two_rates():
    """The two are equal here, so the value is known, but the solver sees a nonlinear driver."""
    problem, value = continuous.lookback()
    params = problem.params | dict(borrowing_rate=0.05)
    problem = dataclasses.replace(problem, driver=jb.drivers.two_rates, params=params)
    solution = jb.solve(problem, KEY, steps=8).check()
    assert solution.method.name == "backward" and solution.y0 == approx(value, rel=0.003)


def test_uniforms_are_independent_and_have_no_z():
    solution = jb.solve(COIN, KEY, steps=4, method=jb.CorrectedPicard(iterations=0)).check()
    assert solution.y0 == approx(1, abs=4 * float(solution.y0_stderr))
    assert abs(solution.z0) < 4 * solution.z0_stderr < 0.02


def test_make_path_takes_them_or_uses_a_half():
    assert jb.make_path(COIN, np.zeros(2), None).state == approx([0, 0.25, 0.5])
    path = jb.make_path(COIN, np.zeros(2), None, uniforms=[[0.1, 0.2], [0.3, 0.4]])
    assert path.state == approx([0, 0.02, 0.14]) and path.uniforms[2] == approx([0.3, 0.4])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: jb.make_path(COIN, np.zeros(2), None, uniforms=np.ones((2, 2))),
            "between 0 and 1",
        ),
        (lambda: jb.make_path(COIN, np.zeros(2), None, uniforms=np.ones(2)), r"shape \(2, 2\)"),
        (lambda: jb.solve(COIN, KEY, method=jb.Picard()), "`uniforms`"),
        (lambda: MODEL.with_extremes(low=[1.0, 2.0]), "`low` has shape"),
        (lambda: MODEL.with_extremes(high=np.nan), "`high` must be"),
        (lambda: MODEL.with_extremes().with_extremes(), "already belong"),
        (
            lambda: jb.models.cir(rate=0.1, reversion=1, long_rate=0.1, sigma=0.1).with_extremes(),
            "asset",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
