import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import poisson

from jaxbsde._chaos.polynomials import charlier, hermite
from tests import literal

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def hermite_rows(x, tau=1.0, order=8):
    return np.array(hermite(jnp.asarray(x), jnp.full(1, tau), order))


def charlier_rows(count, mean, tau=1.0, order=8):
    return jnp.stack(
        charlier(jnp.asarray(count, float), jnp.full(1, mean), jnp.full(1, tau), order)
    )


def test_hermite_is_orthonormal(x64):
    rows = np.vstack([np.ones(40), hermite_rows(NODES, order=14)])
    np.testing.assert_allclose(rows * WEIGHTS @ rows.T, np.eye(15), atol=1e-12)


@pytest.mark.parametrize("mean", [1e-6, 0.03, 1.9, 2.1, 40.0, 1e3])
def test_charlier_is_orthonormal(x64, mean):
    counts = np.arange(1600)
    rows = np.vstack([np.ones(1600), charlier_rows(counts, mean)])
    np.testing.assert_allclose(rows * poisson.pmf(counts, mean) @ rows.T, np.eye(9), atol=1e-9)


@pytest.mark.parametrize("mean", [1e-6, 1e-3, 0.03])
def test_charlier_keeps_single_precision_for_rare_jumps(mean):
    counts = np.arange(4.0)
    exact = [
        literal.charlier(n, counts, mean) / math.sqrt(math.factorial(n) * mean**n)
        for n in range(1, 9)
    ]
    np.testing.assert_allclose(charlier_rows(counts, mean), exact, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("now", "later"), [(0.0, 0.4), (0.3, 0.7), (0.3, 1.0)])
def test_both_are_martingales_within_a_block(x64, now, later):
    x, count = (0.6, 2) if now else (0.0, 0)
    future = hermite_rows(x + math.sqrt(later - now) * NODES, later) @ WEIGHTS
    np.testing.assert_allclose(future, hermite_rows([x], now)[:, 0], atol=1e-12)
    for mean in (0.5, 6.0):
        more = np.arange(80)
        future = np.asarray(charlier_rows(count + more, mean, later)) @ poisson.pmf(
            more, mean * (later - now)
        )
        np.testing.assert_allclose(future, charlier_rows([count], mean, now)[:, 0], atol=1e-10)


@pytest.mark.parametrize("mean", [0.4, 5.0])
def test_charlier_derivative_in_the_mean(x64, mean):
    def rows(mean):
        return charlier_rows(np.arange(7), mean, 0.6, order=5)

    difference = (rows(mean + 1e-6) - rows(mean - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jacfwd(rows)(mean), difference, rtol=1e-6, atol=1e-8)


def test_charlier_vanishes_without_jumps():
    assert not charlier_rows([0], 0.0).any()
