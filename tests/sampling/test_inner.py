"""The inner draws with two jumps, against steps that NumPy draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from jaxbsde._problem.equation import Equation
from jaxbsde._sampling.increments import Increments
from jaxbsde._sampling.inner import Inner
from tests.problems import SEED, assert_within

SAMPLES = 2**18
JUMPS = dict(
    one=dict(intensity=1.0),
    channels=dict(intensity=np.array([0.5, 2.0])),
    sizes=dict(intensity=1.0, jump_size=jb.JumpSize(lambda v, p: 2 * v, bins=2, max_jumps=16)),
)


def kinked(noise):
    """Two jumps add far more than twice what one does."""
    moved = noise.counts[0] + 0.5 * noise.counts[-1] if noise.sizes is None else noise.sizes
    return 5 + jnp.maximum(moved + 0.3 * noise.brownian[0] - 1.2, 0)


@pytest.mark.parametrize("name", JUMPS)
def test_the_deviation_has_the_mean_zero_under_a_tilt_and_takes_up_two_jumps(name):
    equation = Equation(jb.BSDE(lambda path, p: 0.0, horizon=1.0, **JUMPS[name]), 1)
    random, channels = np.random.default_rng(0), equation.poissons
    expected = np.array([[0.3], [0.1]], np.float32)[:channels] * np.ones((1, SAMPLES), np.float32)
    counts, sizes = random.poisson(expected).astype(np.float32), None
    if name == "sizes":  # Bin k holds the sizes from k to k + 1.
        within = random.uniform(size=(16, SAMPLES)) * (np.arange(16)[:, None] < counts.sum(axis=0))
        sizes = (counts[1] + within.sum(axis=0)).astype(np.float32)
    value = kinked(
        Increments(random.standard_normal((1, SAMPLES), np.float32), counts, sizes, None)
    )

    @jax.jit
    def means_of(expected):
        inner, guess = Inner(equation, SEED, pairs=2, samples=SAMPLES), equation.zeros(SAMPLES)
        hints, shift = guess._replace(u=guess.u + 0.7), inner.shifts(jnp.uint32(0))[0]
        return inner.means(lambda w: (kinked(w),) * 2, 1.0, guess.z[:0], hints, shift, expected)

    means = means_of(expected)
    deviation, pullback = jax.vjp(lambda rates: means.deviation(value, counts, rates), expected)
    per_jump = np.asarray(means.per_jump(expected))
    assert_within(deviation, 0.0)
    assert_within(((counts / expected - 1) * np.asarray(deviation) - per_jump).T, 0.0)
    np.testing.assert_allclose(-pullback(jnp.ones(SAMPLES))[0], per_jump, atol=1e-4)

    without = means._replace(interaction=means.interaction[:0]).deviation(value, counts, expected)
    two = counts.sum(axis=0) == 2
    assert np.std((value - deviation)[two]) < np.std((value - without)[two]) / 2
