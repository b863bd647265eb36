"""The correction serves any fit, and takes more samples after the first."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxbsde as jb
from jaxbsde._methods.correction import finished, summed
from jaxbsde._methods.fit import NoFit, Residual
from jaxbsde._problem.equation import Equation
from jaxbsde._runtime.batching import Batching
from jaxbsde._sampling.sampler import Sampler
from tests.problems import SEED, approx, assert_trees_close

# Y is exp(−(1 − t)/2)·(B + 1), so Y0 = Z0 = exp(−1/2).
PROBLEM = jb.BSDE(
    lambda path, p: path.brownian[-1] + 1, lambda t, x, y, z, u, p: -y / 2, horizon=1.0
)
TILE = 256


def correct(make_fit, *batches):
    """From batches of tiles, each given by its first tile and its number of tiles."""
    equation = Equation(PROBLEM, 4)
    sampler = Sampler(equation, SEED, TILE, stratified=True)
    fit = make_fit(sampler)
    sums, *more = (summed(fit, sampler, Batching(TILE), n * TILE, 1, first) for first, n in batches)
    for other in more:
        sums = sums.joined(other)
    return finished(sums, fit, equation)


def test_added_samples_give_the_result_of_one_run():
    whole, parts = jax.jit(lambda: (correct(NoFit, (0, 40)), correct(NoFit, (0, 8), (8, 32))))()
    assert whole.values.y == approx(np.exp(-0.5), abs=4 * float(whole.stderrs.y))
    assert_trees_close(parts, whole, rtol=1e-3)


class ExactFit(NoFit):
    def __init__(self, sampler):
        super().__init__(sampler)
        self.start = self.start._replace(y=jnp.exp(-0.5), z=jnp.exp(-0.5)[None])

    def along(self, increments, index):
        track = super().along(increments, index)
        terminal = track.paths.terminal
        return track._replace(residual=Residual(terminal[None][:0], terminal[None], 0 * terminal))


def test_a_fit_without_a_residual_is_left_as_it_is():
    result = jax.jit(lambda: correct(ExactFit, (0, 8)))()
    assert result.values.stacked().tolist() == approx([np.exp(-0.5)] * 2)
    assert not result.stderrs.stacked().any()
