import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import poisson

from jaxbsde._chaos.basis import Basis, block_lengths
from jaxbsde._chaos.features import Features
from jaxbsde._chaos.indices import basis_size
from tests import literal

DT, DRIFT, RATE = 0.25, 0.4, 1.3


def basis_of(order, lengths, d=1, k=1, drift=DRIFT):
    return Basis(order, np.array(lengths), jnp.full(1, DT), jnp.full(d, drift), jnp.full(k, RATE))


def random_coefficients(basis, seed):
    random = np.random.default_rng(seed)
    raw = jax.tree.map(lambda zeros: random.normal(size=zeros.shape), basis.zeros())
    raw.shared[:, 0] = 0
    return basis.truncated(raw, basis.order)


@partial(jax.jit, static_argnums=(0, 1))
def martingale(order, lengths, coefficients, brownian, counts):
    basis = basis_of(order, lengths, brownian.shape[1], counts.shape[1])
    return Features(basis, brownian, counts).martingale(coefficients)


@given(st.integers(1, 200), st.integers(1, 200))
def test_blocks_share_the_steps_evenly(steps, blocks):
    lengths = block_lengths(steps, min(blocks, steps))
    assert lengths.sum() == steps and lengths.min() >= 1 and np.ptp(lengths) <= 1


@given(st.integers(0, 2), st.integers(0, 2), st.integers(1, 3), st.integers(1, 4))
def test_projection_and_norms_match_the_literal_basis(d, k, blocks, order):
    random = np.random.default_rng(0)
    brownian, counts = random.normal(0, DT**0.5, (6, blocks, d)), random.poisson(1, (6, blocks, k))
    chaos, values = literal.Chaos(brownian, counts, DT, [RATE] * k, order), random.normal(size=6)
    rows = np.reshape([chaos.product(n) * chaos.norm(n) ** 0.5 for n in chaos.indices], (-1, 6))
    assert len(rows) + 1 == basis_size(d + k, blocks, order)

    @jax.jit
    def ours(brownian, counts):
        basis = basis_of(order, [1] * blocks, d, k, drift=0.0)
        features = Features(basis, brownian, counts)
        sums = basis.truncated(features.project(jnp.asarray(values)), order)
        return (sums.shared[:, 1:], sums.tiers), features.squared_norms(order)

    with jax.enable_x64():
        sums, norms = ours(*(np.moveaxis(part, 0, -1).astype(float) for part in (brownian, counts)))
    sums = np.concatenate([np.ravel(part) for part in jax.tree.leaves(sums)])
    np.testing.assert_allclose(np.sort(sums[sums != 0]), np.sort(rows @ values), rtol=1e-9)
    np.testing.assert_allclose(norms, 1 + (rows**2).sum(axis=0), rtol=1e-9)


@pytest.mark.parametrize("order", [2, 5])
def test_projection_recovers_an_expansion_by_quadrature(x64, order):
    """Orthonormality of the whole basis, with a drift and unequal blocks."""
    lengths, (nodes, weights) = (2, 1), np.polynomial.hermite_e.hermegauss(order + 1)
    grid = np.array(list(itertools.product(*[range(order + 1), range(22)] * 2))).T
    brownian, counts, mass = np.zeros((3, 1, grid.shape[1])), np.zeros((3, 1, grid.shape[1])), 1.0
    for step, length, (node, count) in zip((0, 2), lengths, (grid[:2], grid[2:]), strict=True):
        brownian[step, 0] = DRIFT * length * DT + (length * DT) ** 0.5 * nodes[node]
        counts[step, 0] = count
        mass = mass * weights[node] / weights.sum() * poisson.pmf(count, RATE * length * DT)
    basis = basis_of(order, lengths)
    coefficients = random_coefficients(basis, 1)
    values = martingale(order, lengths, coefficients, brownian, counts).increments.sum(axis=0)
    project = jax.jit(
        lambda v: basis.truncated(Features(basis, brownian, counts).project(v), order)
    )
    for a, b in zip(*map(jax.tree.leaves, (project(values * mass), coefficients)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-8)


def test_a_finer_grid_passes_through_the_same_values(x64):
    """Few steps are moved about by a product with a matrix, and many by slices and a loop."""
    lengths, random = (3, 2), np.random.default_rng(4)
    fine = [random.normal(0, 0.1, (100, 1, 5)), random.poisson(0.03, (100, 1, 5)).astype(float)]
    coarse = [part.reshape(5, 20, 1, 5).sum(axis=1) for part in fine]
    coefficients = random_coefficients(basis_of(2, lengths), 5)
    few, many = (martingale(2, lengths, coefficients, *noise) for noise in (coarse, fine))
    np.testing.assert_allclose(few.increments, many.increments.reshape(5, 20, 5).sum(axis=1))
    np.testing.assert_allclose(few.start, np.array(many.start)[:, ::20])
    np.testing.assert_allclose(few.end, np.array(many.end)[:, 19::20])


@pytest.mark.parametrize(("order", "d", "k"), [(3, 1, 1), (3, 2, 2)])
def test_z_is_a_slope_and_u_the_effect_of_one_more_jump(x64, order, d, k):
    lengths, random = (3, 2, 2), np.random.default_rng(2)
    noise = [random.normal(0, 0.5, (7, d, 5)), random.poisson(0.6, (7, k, 5)).astype(float)]
    run = partial(
        martingale, order, lengths, random_coefficients(basis_of(order, lengths, d, k), 3)
    )

    def bumped(kind, step, size):
        moved = [part.copy() for part in noise]
        moved[kind][step, -1] += size
        return run(*moved).increments[: step + 1].sum(axis=0)

    base = run(*noise)
    for step in range(7):
        slope = (bumped(0, step, 1e-5) - bumped(0, step, -1e-5)) / 2e-5
        np.testing.assert_allclose(base.end.z[step, -1], slope, rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(base.end.u[step, -1], bumped(1, step, 1) - bumped(1, step, 0))
    np.testing.assert_allclose(
        base.start.z[np.array([1, 2, 4, 6])], base.end.z[np.array([0, 1, 3, 5])]
    )
