import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import exprel
from scipy.stats import norm

import jaxbsde as jb
from experiments import heston
from tests.models.plain import simulate
from tests.problems import KEY, approx, assert_within

FORWARD = heston.CALLS[0].forward
GRID = np.linspace(-9, 9, 601, dtype=np.float32)
WEIGHTS = norm.pdf(GRID.astype(float)) / norm.pdf(GRID.astype(float)).sum()


@jax.jit
def step_on_grid(params, dt):
    """The state after one step, with dB[0] along the rows and dB[1] along the columns."""
    normals = jnp.stack(jnp.meshgrid(GRID, GRID, indexing="ij"), -1).reshape(1, -1, 2)
    x = simulate(FORWARD, params, jnp.full(1, dt), normals)
    return jax.tree.map(lambda leaf: leaf.reshape(len(GRID), -1), x)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        dict(variance=0.0),
        dict(variance=1e-3),
        dict(variance=1.0),
        dict(vol_of_vol=0.0),
        dict(reversion=0.0),
        dict(reversion=50.0),
        dict(correlation=-1.0),
        dict(correlation=1.0, vol_of_vol=0.5),
    ],
    ids=str,
)
@pytest.mark.parametrize("dt", [1e-3, 0.3])
def test_a_step_keeps_the_martingale_and_the_moments_of_the_variance(changes, dt):
    p = heston.CALLS[4].params | changes
    spot, variance = (np.asarray(leaf, float) for leaf in step_on_grid(p, dt))
    assert WEIGHTS @ spot @ WEIGHTS == approx(100, rel=2e-5)
    pull, level = p["reversion"] * dt, p["long_variance"]
    kept, gained = p["variance"] * np.exp(-pull), -level * np.expm1(-pull)
    spread = p["vol_of_vol"] ** 2 * dt * exprel(-pull) * (kept + gained / 2)
    assert WEIGHTS @ variance[0] == approx(kept + gained, rel=1e-4)
    assert WEIGHTS @ (variance[0] - kept - gained) ** 2 == approx(spread, rel=1e-3)
    assert (variance == variance[0]).all() and (np.diff(variance[0]) >= 0).all()


def test_a_short_step_is_eulers():
    p, dt, inner = heston.CALLS[0].params, 1e-5, np.abs(GRID) < 3
    spot, variance = (np.asarray(leaf)[inner][:, inner] for leaf in step_on_grid(p, dt))
    own, shared = np.meshgrid(GRID[inner], GRID[inner], indexing="ij")
    size = np.sqrt(p["variance"] * dt)
    np.testing.assert_allclose((variance - 0.04) / (0.5 * size), shared, atol=0.03)
    np.testing.assert_allclose(np.log(spot / 100) / size, 0.51**0.5 * own - 0.7 * shared, atol=0.03)


def test_the_closed_forms_give_the_known_values():
    prices = [heston.exact(problem)[0] for problem in heston.CALLS + heston.BONDS]
    assert prices[:5] == approx([2.605, 5.531, 0.289, 13.085, 4.952], abs=5e-4)
    assert prices[5:] == approx([0.821656, 0.723688], abs=5e-7)


def test_a_call_on_unequal_steps_where_fellers_condition_fails():
    problem, dts = heston.CALLS[2], np.tile(np.float32([1, 3]), 16) / 64
    normals = jax.random.normal(KEY, (32, 100_000, 2))
    spot = jax.jit(simulate, static_argnums=0)(FORWARD, problem.params, dts, normals).spot
    assert_within(np.maximum(spot - 110, 0), heston.exact(problem)[0])


@pytest.mark.slow
def test_cir_discounts_at_the_short_rate_by_default():
    bond = heston.BONDS[0]
    assert bond.driver is jb.drivers.short_rate and bond.forward.approximate
    method = jb.CorrectedPicard(order=1, blocks=1)
    assert abs(heston.percent_off(bond, method=method)[0]) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("problem", [*heston.CALLS, heston.BATES])
def test_calls_at_the_defaults(problem):
    error, _, status = heston.percent_off(problem)
    may_be_flagged = any(problem is call for call in heston.CALLS[2:])
    is_flagged = status in (jb.Status.STEP_TOO_LARGE, jb.Status.LARGE_ERROR)
    assert (abs(error) < 1 and not status) or (may_be_flagged and is_flagged)


@pytest.mark.slow
@pytest.mark.parametrize("problem", heston.CALLS)
def test_calls_at_256_steps(problem):
    error, stderr, _ = heston.percent_off(
        problem, steps=256, method=jb.CorrectedPicard(iterations=0)
    )
    assert abs(error) < max(0.5, 3 * stderr)


@pytest.mark.slow
def test_random_calls():
    """A few have tails so heavy that the standard error itself is 1 %."""
    for problem in heston.random_calls(20):
        error, stderr, status = heston.percent_off(problem, method=jb.CorrectedPicard(iterations=0))
        assert status or abs(error) < max(1, 3 * stderr)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [heston.CALLS[0], heston.CALLS[2]])
def test_the_greeks_of_calls(problem):
    for name, (slope, estimate, stderr) in heston.greeks(problem, check=False).items():
        assert abs(estimate - slope) < max(0.02 * abs(slope), 3 * stderr), name


@pytest.mark.slow
@pytest.mark.parametrize("bond", heston.BONDS)
def test_bonds_and_their_greeks(bond):
    method = jb.CorrectedPicard(order=1, blocks=1)
    assert abs(heston.percent_off(bond, method=method)[0]) < 0.2
    for name, (slope, estimate, _) in heston.greeks(bond).items():
        assert estimate == approx(slope, rel=0.02), name
