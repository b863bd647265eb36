from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import jaxbsde as jb
from jaxbsde._problem.equation import Equation
from jaxbsde._sampling import sobol, uniforms
from jaxbsde._sampling.paths import simulate
from jaxbsde._sampling.sampler import Sampler
from jaxbsde._sampling.uniforms import SOBOL_ROWS
from tests.problems import SEED, assert_within

STEPS = 5
TIMES = dict(even=dict(horizon=2.0), uneven=dict(dates=[0.1, 1.6, 2.0]))
UNIFORM_SIZES = jb.JumpSize(lambda v, p: v, 3, 100)
LENGTHS = dict(even=np.full(STEPS, 0.4), uneven=np.array([0.1, 0.5, 0.5, 0.5, 0.4]))


@partial(jax.jit, static_argnums=1)
def tiles(problem, stratified):
    """Increments with axes (tile, ..., sample), and their weights under the problem's law."""
    sampler = Sampler(Equation(problem, STEPS), SEED, 256, stratified=stratified)
    increments = jax.lax.map(lambda index: sampler.draw(0, index), jnp.arange(200))
    return increments, jax.vmap(lambda i: sampler.density(i, sampler.equation.rates))(increments)


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("rates", [(1.0, 3.0), (0.0, 0.05), (40.0, 2500.0)])
@pytest.mark.parametrize("times", TIMES)
def test_weighted_increments_are_independent_with_the_right_moments(stratified, rates, times):
    problem = jb.BSDE(None, **TIMES[times], intensity=jnp.array(rates), brownian_shape=(2,))
    (brownian, counts, *_), weights = jax.tree.map(np.asarray, tiles(problem, stratified))
    dt = LENGTHS[times][:, None]
    means = np.array(rates) * dt
    noise = np.concatenate([brownian, counts - means[..., None]], axis=2).reshape(200, -1, 256)
    variances = np.hstack([dt, dt, means]).ravel()
    assert_within(weights.mean(axis=1), 1.0, 5)
    assert_within(np.einsum("tis,ts->ti", noise, weights) / 256, 0.0, 5)
    assert_within(np.einsum("tis,tjs,ts->tij", noise, noise, weights) / 256, np.diag(variances), 5)


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize(("intensity", "times"), [(0.02, "even"), (20.0, "even"), (9.0, "uneven")])
def test_sizes_are_compound_poisson_and_lie_in_their_bins(stratified, intensity, times):
    problem = jb.BSDE(None, **TIMES[times], intensity=intensity, jump_size=UNIFORM_SIZES)
    (_, counts, sizes, *_), weights = jax.tree.map(np.asarray, tiles(problem, stratified))
    lowest = np.einsum("tics,c->tis", counts, np.arange(3) / 3)
    assert np.all((sizes >= lowest - 1e-5) & (sizes <= lowest + counts.sum(axis=2) / 3 + 1e-5))
    mean = intensity * LENGTHS[times]
    assert_within((sizes * weights[:, None]).mean(axis=2), mean / 2, 5)
    assert_within(((sizes - mean[:, None] / 2) ** 2 * weights[:, None]).mean(axis=2), mean / 3, 5)


@pytest.mark.parametrize("index", [0, 7, 2**32 - 2])
def test_the_words_are_those_of_jaxs_threefry(index):
    seed = np.array([0x9E3779B9, 12345], np.uint32)
    key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), index)
    np.testing.assert_array_equal(uniforms.derived(seed, index), jax.random.key_data(key))
    words = jax.random.bits(key, (5, 16), jnp.uint32)
    np.testing.assert_array_equal(uniforms.independent(seed, index, 5, 16), words)


@pytest.mark.parametrize("steps", [6, 120])
def test_few_steps_and_many_add_up_to_their_path(steps):
    """Few steps are added by a product with a matrix, and many by a loop."""
    equation = Equation(jb.BSDE(lambda path, p: 0.0, horizon=2.0), steps)

    def tile(index):
        paths = simulate(equation, sampler.draw(0, index))
        return paths.increments.brownian[:, 0], paths.path.brownian, paths.increments.weight

    sampler = Sampler(equation, SEED, 256, stratified=True)
    increments, path, weights = map(np.asarray, jax.lax.map(tile, jnp.arange(50)))
    np.testing.assert_allclose(path[:, 1:], increments.cumsum(axis=1), atol=1e-5)
    thirds = path[:, :: steps // 3] ** 2 * weights[:, None]
    assert_within(thirds.mean(axis=2), np.linspace(0, 2, 4), 5)


def test_the_net_is_scipys():
    points = qmc.Sobol(SOBOL_ROWS, scramble=False).random(sobol.MOST_POINTS)
    np.testing.assert_array_equal(sobol.net(SOBOL_ROWS, sobol.MOST_POINTS), points.T * 2.0**32)
