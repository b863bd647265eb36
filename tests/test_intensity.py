"""An intensity that follows the time and the state."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from experiments import closed_forms, markets
from experiments.references.markets import hawkes_mean, square_root_transform
from tests.problems import KEY, approx, quiet_solve

LEAN = jb.BackwardRegression(width=16, samples=4096, test_samples=8192)
FEW = jb.CorrectedPicard(test_samples=2**15)


def counting(rate, **terms):
    return jb.BSDE(markets.count, horizon=1.0, intensity=jb.Intensity(rate), **terms)


@pytest.mark.parametrize(
    ("intensity", "words"),
    [
        (jb.Intensity(lambda t, x, p: -1.0), "`intensity` must be finite and at least 0"),
        (jb.Curve([0.5, 1], [1, -1]), "`intensity` must be finite and at least 0"),
        (jb.Intensity(lambda t, x, p: jnp.ones((2, 2))), r"`intensity` has shape \(2, 2\)"),
        (jb.Intensity(lambda t, x: 1.0), r"`intensity.rate` takes .* `rate\(t, x, params\)`"),
        (jb.Intensity(1.0), "`intensity.rate` must be a function"),
    ],
)
def test_a_bad_intensity_is_refused_by_name(intensity, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jb.solve(jb.BSDE(markets.count, horizon=1.0, intensity=intensity), KEY)


@pytest.mark.parametrize("method", [jb.Picard(), jb.CorrectedPicard(iterations=2)])
def test_a_chaos_fit_refuses_it(method):
    with pytest.raises(ValueError, match="needs a constant `intensity`"):
        jb.solve(markets.hawkes(), KEY, method=method)


def test_jumps_that_excite_themselves():
    """The scheme's own mean follows a recursion. Some paths have more jumps than slots."""
    solve = quiet_solve(method=FEW)
    for base, flagged in (1.0, True), (8.0, True), (1.0, False):
        horizon, decay = (10.0, 2.0) if flagged else (1.0, 2.0)
        solution, h = solve(markets.hawkes(horizon, base=base)), horizon / 32
        rate, mean = 1.0, 0.0
        for _ in range(32):
            kept = math.exp(-decay * h / 2)
            rate, mean = base + (rate - base) * kept**2 + rate * h * kept, mean + rate * h
        exact = hawkes_mean(horizon=horizon, **markets.HAWKES | dict(base=base))
        assert abs(solution.y0 - mean) < 4 * solution.y0_stderr
        assert abs(mean - exact) < solution.step_error < 4 * abs(mean - exact)
        assert solution.status == (jb.Status.STEP_TOO_LARGE if flagged else jb.Status.OK)
    turns_negative = solve(markets.hawkes(rise=-3.0))
    assert turns_negative.status == jb.Status.INVALID_INPUT and np.isnan(turns_negative.y0)


@pytest.mark.slow
def test_two_names_without_a_forward_process():
    """Each defaults once, and the first default raises the other's intensity."""

    def rate(t, x, p):
        alive = jnp.where(x.counts == 0, 1.0, 0.0)
        return alive * (p["own"] + 0.5 * (1 - alive[::-1]))

    def both_survive(path, p):
        return jnp.where(path.counts[-1].sum() == 0, 1.0, 0.0)

    problem = counting(rate, params=dict(own=jnp.array([0.1, 0.0])), brownian_shape=(0,))
    problem = dataclasses.replace(problem, terminal=both_survive)

    def solved(problem):
        solution = jb.solve(problem, KEY, steps=4, method=FEW)
        return solution.y0, solution

    gradient, solution = jax.grad(solved, has_aux=True)(problem)
    assert solution.y0 == approx(math.exp(-0.1), abs=4 * float(solution.y0_stderr))
    assert gradient.params["own"] == approx([-math.exp(-0.1)] * 2, rel=0.01)
    assert solution.u0 == approx([-math.exp(-0.1), 0], abs=4 * float(solution.u0_stderr[0]))


@pytest.mark.slow
def test_a_cox_default_with_its_derivatives():
    def solved(problem):
        solution = jb.solve(problem, KEY, steps=64)
        return solution.y0, solution

    def value(**changes):
        return square_root_transform(-1, horizon=5, **markets.COX | changes)

    gradient, solution = jax.grad(solved, has_aux=True)(markets.cox(recovery=0.0))
    assert solution.ok and solution.y0 == approx(value(), rel=3e-3)
    assert abs(solution.y0 - value()) < solution.step_error + 3 * solution.y0_stderr
    assert solution.u0 == approx(-value(), rel=0.03)
    for name, own in dict(initial="rate", level="long_rate").items():
        up, down = (value(**{name: markets.COX[name] + move}) for move in (1e-4, -1e-4))
        assert gradient.params[own] == approx((up - down) / 2e-4, rel=0.03)


@pytest.mark.slow
def test_the_entropic_driver_the_paths_and_u_follow_it():
    law = dict(initial=1.0, reversion=1.0, level=1.0, sigma=0.8, horizon=1.0)
    problem = markets.cox(markets.count, jb.drivers.entropic, risk_aversion=0.4, **law)
    solution = jb.solve(problem, KEY, method=LEAN)
    value = math.log(square_root_transform(math.expm1(0.4), **law)) / 0.4
    assert solution.ok and solution.y0 == approx(value, rel=3e-3)
    paths = solution.paths(KEY, 2048)
    rates, counts = paths.path.state.rate[:, :-1], np.diff(paths.path.counts, axis=1)
    # The compensated jumps are a martingale, and so have no covariance with the intensity.
    terms = np.sum((counts - rates / 32) * rates, axis=1)
    assert abs(terms.mean()) < 4 * terms.std() / math.sqrt(len(terms))
    assert np.sqrt(np.mean((paths.u[:, :-1] - 1) ** 2)) < 0.05


@pytest.mark.slow
def test_merton_with_a_curve_of_intensities_and_the_risk_in_its_numbers():
    law = dict(spot=100.0, rate=0.03, sigma=0.2, jump_mean=-0.2, jump_std=0.15, dividend=0.0)
    curve = jb.Curve([0.3, 0.31, 1], [0.5, 30.0, 0.0])
    problem = jb.models.merton(**law, intensity=curve).problem(markets.call, horizon=1, strike=100)
    gradient = jax.grad(lambda problem: jb.solve(problem, KEY, steps=8).y0)(problem).params
    wanted = jax.grad(closed_forms.merton_call)(law | dict(intensity=0.45, strike=100.0), 1.0)
    for name in "spot", "jump_mean", "jump_std":
        assert gradient[name] == approx(wanted[name], rel=0.02)
    by_bucket = wanted["intensity"] * np.array([0.3, 0.01, 0.69])
    assert gradient["intensity"].values == approx(by_bucket, abs=0.03 * float(by_bucket.max()))
