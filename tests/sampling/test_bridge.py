import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbsde as jb
from jaxbsde._problem.equation import Equation
from jaxbsde._sampling.bridge import through_midpoints
from jaxbsde._sampling.paths import simulate
from jaxbsde._sampling.sampler import Sampler
from tests.problems import SEED, assert_within

SAMPLES = 2**15


@jax.jit
def whole_and_halves(intensity):
    problem = jb.BSDE(lambda path, p: path.brownian.max(), horizon=1.0, intensity=intensity)
    coarse, index = Equation(problem, 2), jnp.int32(0)
    paths = simulate(coarse, Sampler(coarse, SEED, SAMPLES, stratified=False).draw(0, index))
    return paths, through_midpoints(Equation(problem, 2, 2), paths, SEED + 1, index)


@pytest.mark.parametrize("intensity", [3.0, 400.0])
def test_the_halves_are_independent_increments_of_the_same_paths(intensity):
    whole, halves = jax.device_get(whole_and_halves(intensity))
    for name, variance in (("brownian", 1 / 4), ("counts", intensity / 4)):
        moves, states = getattr(halves.increments, name)[:, 0], getattr(halves.path.state, name)
        np.testing.assert_array_equal(states[::2], getattr(whole.path.state, name))
        np.testing.assert_allclose(np.diff(states, axis=0), moves, atol=1e-5)
        standard = (moves - variance * (name == "counts")) / variance**0.5
        assert_within(standard.T, 0.0)
        assert_within(np.einsum("is,js->sij", standard, standard), np.eye(4))
    counts = halves.increments.counts[0, 0]
    assert_within(counts == 0, stats.poisson.pmf(0, intensity / 4), bias=1e-9)
