import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxbsde as jb
from tests.problems import KEY, approx, assert_trees_close

# Y is a Brownian motion from 0.5, which a basis of order 1 holds exactly.
WALK = jb.BSDE(lambda path, p: 0.5 + path.brownian[-1], horizon=1.0)


@pytest.fixture(scope="module")
def solution():
    return jb.solve(WALK, KEY, steps=4, method=jb.CorrectedPicard(1, 1, 8192, 4, 8192))


def test_the_profile_and_its_errors_against_the_normal_law(solution):
    levels, samples = np.array([0.1, 0.975]), 4000
    profiles = [solution.exposure(key, samples, levels) for key in jax.random.split(KEY, 64)]
    rows = jax.tree.map(lambda *parts: np.stack(parts)[..., 1:], *profiles)
    deviation = np.sqrt(rows.times[0])
    positive = 0.5 * norm.cdf(0.5 / deviation) + deviation * norm.pdf(0.5 / deviation)
    quantiles = 0.5 + norm.ppf(levels)[:, None] * deviation
    for name, exact in dict(
        positive=positive, negative=0.5 - positive, quantiles=quantiles
    ).items():
        values, errors = getattr(rows, name), getattr(rows, f"{name}_stderr").mean(axis=0)
        assert np.all(np.abs(values.mean(axis=0) - exact) < 4 * errors / 64**0.5)
        # The deviation of 64 values has a standard error of 9 %, and four of those are allowed.
        np.testing.assert_allclose(values.std(axis=0, ddof=1), errors, rtol=0.36)
    assert profiles[0].positive[0] == solution.y0 and profiles[0].positive_stderr[0] == 0


def test_it_follows_the_samples_of_paths_under_jit_too(solution):
    profile = jax.jit(lambda solution: solution.exposure(KEY, 300, 0.5, steps=8))(solution)
    y = np.asarray(solution.paths(KEY, 300, steps=8).y)
    expected = np.maximum(y, 0).mean(axis=0), np.median(y, axis=0)
    assert_trees_close((profile.positive, profile.quantiles[0]), expected, atol=1e-5)


def test_it_prints_as_a_table(solution):
    profile = solution.exposure(KEY, 4000, [0.1, 0.975])
    head, *rows, _ = repr(profile).splitlines()
    assert "97.5 % quantile" in head and len(rows) == 5
    assert float(rows[-1].split()[7]) == approx(profile.quantiles[1, -1], rel=1e-5)
    long = jax.tree.map(lambda part: np.repeat(part, 20, axis=-1), profile)
    assert "40 of 100 times" in repr(long)
    assert repr(jax.tree.map(jnp.shape, profile)).startswith("Exposure(")


def test_no_quantiles(solution):
    profile = solution.exposure(KEY, 10, ())
    assert profile.quantiles.shape == (0, 5) and "quantile" not in repr(profile)


@pytest.mark.parametrize(
    ("samples", "quantiles", "message"),
    [
        (1000, 97.5, "`quantiles`.*probabilities"),
        (1000, [0.5, np.nan], "`quantiles`"),
        (1000, "high", "`quantiles`"),
        (1000, 0.999, "at least 5,000"),
        (1, (), "`samples`"),
        (1e9, 0.5, "Lower `samples`"),
    ],
)
def test_wrong_arguments(solution, samples, quantiles, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solution.exposure(KEY, samples, quantiles)


@pytest.mark.parametrize(
    ("misfit", "residual", "warns"),
    [(0.5, 0.5, True), (0.05, 0.05, False), (None, 0.5, False), (3.0, 1e-7, False)],
    ids=["poor", "good", "unknown", "certain payments"],
)
def test_a_poor_fit_warns(solution, recwarn, misfit, residual, warns):
    solution = dataclasses.replace(solution, _misfit=misfit, residual=residual)
    solution.paths(KEY, 300, steps=8)
    solution.exposure(KEY, 4000, [0.1, 0.975])
    assert [(w.category, w.filename) for w in recwarn] == [(jb.SolveWarning, __file__)] * 2 * warns
    assert all("`BackwardRegression`" in str(w.message) for w in recwarn)
