import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import poisson

from jaxbsde._sampling.counts import MAX_MEAN, PoissonTable


@jax.jit
def invert(mean, levels):
    return PoissonTable(mean[None]).invert(levels[None, None])[0][0, 0]


@pytest.mark.parametrize("mean", [1e-6, 1e-3, 0.12, 1.0, 30.0, 120.0, 1e3, MAX_MEAN])
def test_counts_invert_the_survival_function(mean):
    levels = np.r_[np.geomspace(3e-9, 0.5, 3000), 1 - np.geomspace(1e-4, 0.5, 1000)]
    counts = np.asarray(invert(jnp.float32(mean), levels.astype(np.float32)))
    assert np.all(poisson.sf(counts, mean) <= levels * (1 + 1e-3))
    assert np.all(poisson.sf(counts - 1, mean) >= levels * (1 - 1e-3))


@pytest.mark.parametrize("mean", [0.0, -1.0, np.nan, np.inf])
def test_a_mean_without_a_law_ends_the_search(mean):
    assert not invert(jnp.float32(mean), jnp.linspace(1e-9, 1, 4000)).any()
