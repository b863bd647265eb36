from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from jaxbsde._equation import Equation
from jaxbsde._sampling.sampler import Sampler
from tests.problems import KEY, assert_within

STEPS = 5


@partial(jax.jit, static_argnums=1)
def tiles(problem, stratified):
    """Increments with axes (tile, ..., sample), and their weights under the problem's law."""
    sampler = Sampler(Equation(problem), STEPS, KEY, 256, stratified=stratified)
    increments = jax.lax.map(lambda index: sampler.draw(0, index), jnp.arange(200))
    return increments, jax.vmap(lambda i: sampler.density(i, sampler.equation.rates))(increments)


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("rates", [(1.0, 3.0), (0.0, 0.05), (40.0, 2500.0)])
def test_weighted_increments_are_independent_with_the_right_moments(stratified, rates):
    problem = jb.BSDE(None, horizon=2.0, intensity=jnp.array(rates), brownian_shape=(2,))
    (brownian, counts, *_), weights = jax.tree.map(np.asarray, tiles(problem, stratified))
    dt = 2.0 / STEPS
    means = np.array(rates)[:, None] * dt
    noise = np.concatenate([brownian, counts - means], axis=2).reshape(200, -1, 256)
    variances = np.tile([dt, dt, *means.ravel()], STEPS)
    assert_within(weights.mean(axis=1), 1.0, 5)
    assert_within(np.einsum("tis,ts->ti", noise, weights) / 256, 0.0, 5)
    assert_within(np.einsum("tis,tjs,ts->tij", noise, noise, weights) / 256, np.diag(variances), 5)


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("intensity", [0.02, 9.0])
def test_sizes_are_compound_poisson_and_lie_in_their_bins(stratified, intensity):
    problem = jb.BSDE(
        None, horizon=2.0, intensity=intensity, jump_size=jb.JumpSize(lambda v, p: v, 3)
    )
    (_, counts, sizes, _), weights = jax.tree.map(np.asarray, tiles(problem, stratified))
    lowest = np.einsum("tics,c->tis", counts, np.arange(3) / 3)
    assert np.all((sizes >= lowest - 1e-5) & (sizes <= lowest + counts.sum(axis=2) / 3 + 1e-5))
    mean = intensity * 2.0 / STEPS
    assert_within((sizes * weights[:, None]).mean(axis=2), mean / 2, 5)
    assert_within(((sizes - mean / 2) ** 2 * weights[:, None]).mean(axis=2), mean / 3, 5)
