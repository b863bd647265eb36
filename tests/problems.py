"""Problems and helpers that several test files share."""

import contextlib
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from jaxbsde._runtime import programs

KEY = jax.random.key(0)
SEED = np.zeros(2, np.uint32)  # the same key, as the solver holds it
SMALL = jb.CorrectedPicard(order=2, blocks=2, samples=2048, iterations=4, test_samples=32_768)

# For options that do not depend on the method, since `Picard` compiles several times faster.
CHEAP = dict(steps=4, method=jb.Picard(order=1, samples=4000, iterations=6))
SMOOTH = jb.BSDE(
    lambda path, p: (
        jnp.sin(p["b"] * path.brownian[-1] + 0.4 * path.counts[-1]) + path.brownian.mean()
    ),
    lambda t, x, y, z, u, p: p["a"] * jnp.cos(y) + 0.3 * jnp.sin(z + t) + 0.2 * u * jnp.tanh(y),
    horizon=0.8,
    intensity=1.5,
    params=dict(a=0.5, b=0.7),
)

# Each method by its name, with settings that are just enough for a smooth problem.
TINY = dict(
    picard=jb.Picard(1, 4096, 4),
    corrected=jb.CorrectedPicard(1, 1, 2048, 3, 4096),
    backward=jb.BackwardRegression(width=8, samples=2048, test_samples=4096),
)
EACH_METHOD = pytest.mark.parametrize("name", TINY)


def slow(*values):
    """One case of a test, for the slow tier."""
    return pytest.param(*values, marks=pytest.mark.slow)


def approx(expected, **tolerance):
    """`pytest.approx` for JAX's arrays."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerance)


def quiet_solve(**options):
    """A solve that does not warn. Unlike a jitted one, it shares its program with other tests."""

    def solve(problem, key=KEY):
        with warnings.catch_warnings(action="ignore", category=jb.SolveWarning):
            return jb.solve(problem, key, **options)

    return solve


@contextlib.contextmanager
def nothing_compiled():
    """Fails if a program is traced, which comes before any compiling."""
    with mock.patch.object(programs, "_Compiled", side_effect=AssertionError("It traced anew.")):
        yield


def assert_within(values, exact, stderrs=4.0, bias=0.0):
    """The mean over axis 0 is within so many of its standard errors of `exact`."""
    values = np.asarray(values, float)
    margin = stderrs * values.std(axis=0, ddof=1) / np.sqrt(len(values)) + bias
    mean = values.mean(axis=0)
    assert np.all(np.abs(mean - exact) <= margin), (mean, exact, margin)


def assert_trees_close(one, other, **tolerance):
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(a, b, equal_nan=False, **tolerance)


def assert_bounded(solution, value, bias=0.0):
    """It is `ok` and within 0.3 %. Its bounds hold `value`, and are within 0.5 % of each other."""
    bounds, value = jax.device_get(solution.bounds), np.asarray(value)
    assert solution.ok and np.all(np.abs(np.asarray(solution.y0) - value) <= 3e-3 * np.abs(value))
    assert np.all(bounds.lower - 3 * bounds.lower_stderr - np.asarray(bias) <= value)
    assert np.all(bounds.upper + 3 * bounds.upper_stderr + np.asarray(bias) >= value)
    assert np.all(bounds.upper - bounds.lower <= 5e-3 * np.abs(value))
