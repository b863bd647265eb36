"""A method that is defined here, and nowhere in the package, works everywhere."""

import dataclasses

import jax.numpy as jnp
import pytest

import jaxbsde as jb
from jaxbsde import __main__ as command
from jaxbsde._methods.interface import Estimate, setting
from jaxbsde._sampling.paths import simulate
from jaxbsde._sampling.sampler import Sampler
from tests.problems import KEY, approx


@dataclasses.dataclass(frozen=True)
class MeanPayoff(jb.Method):
    name = "mean"
    tile = 256

    draws: int = setting(4096, "the paths")

    def completed(self, outline):
        return dataclasses.replace(self, **self.given())

    @property
    def y0_samples(self):
        return self.draws

    def with_y0_samples(self, samples):
        return MeanPayoff(samples)

    def numbers_per_sample(self, outline):
        return outline.steps

    cost = numbers_per_sample

    def refinements(self, source, outline):
        return iter(())

    def estimate(self, equation, seed, batching):
        sampler = Sampler(equation, seed, self.tile, stratified=True, widen=False)

        def tile(index, mask, _):
            return simulate(equation, sampler.draw(0, index)).terminal @ mask / self.draws, None

        y0 = batching.sum(tile, self.draws, stage=(0, 1))[0]
        return Estimate(equation.zeros()._replace(y=y0), None, None, y0[None], y0, y0[None], {}, y0)

    def trajectories(self, equation, fit, paths):
        zeros = equation.zeros(paths.terminal.size)
        return zeros._make(jnp.stack([part + fit] * len(paths.path.times)) for part in zeros)


def test_solve_paths_and_sensitivities():
    problem = jb.BSDE(lambda path, p: p * path.brownian[-1] ** 2, horizon=2.0, params=3.0)
    solution = jb.solve(problem, KEY, steps=2, method=MeanPayoff())
    assert solution.check().y0 == approx(6, rel=0.01)
    assert solution.paths(KEY, 5).y.shape == (5, 3)
    greeks = jb.sensitivities(problem, KEY, steps=2, method=MeanPayoff(), check=False)
    assert greeks.gradient.params == approx(2, rel=0.01)
    with pytest.raises(ValueError, match="`draws`"):
        jb.solve(problem, KEY, method=MeanPayoff(0))


def test_the_command_line_offers_it_once_it_is_exported(monkeypatch, capsys):
    monkeypatch.setattr(jb, "MeanPayoff", MeanPayoff, raising=False)
    assert command.main(["logistic", "--method", "mean", "--draws", "512", "--devices", "1"]) == 0
    assert "MeanPayoff(draws=512)" in capsys.readouterr().out
