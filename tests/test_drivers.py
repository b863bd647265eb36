"""`discounting`, `linear` and `two_rates` on one asset are tested through the examples."""

import dataclasses
import math

import jax.numpy as jnp
import pytest

import jaxbsde as jb
from experiments.extra_problems import extra_problems
from tests.problems import KEY, SMALL

ONE_BLOCK = dataclasses.replace(SMALL, blocks=1)  # enough for a payoff of the end point


def test_two_rates_on_correlated_assets():
    """Replicating a basket less a fixed sum always borrows, whatever the assets' drifts."""
    model = jb.models.gbm(
        spot=[60, 40],
        rate=0.01,
        sigma=[0.3, 0.2],
        drift=[0.1, 0.04],
        correlation=[[1, 0.6], [0.6, 1]],
    )
    problem = model.problem(
        lambda path, p: path.state.spot[-1].sum() - 80,
        jb.drivers.two_rates,
        horizon=1,
        borrowing_rate=0.06,
    )
    solution = jb.solve(problem, KEY, steps=8, method=ONE_BLOCK)
    assert abs(solution.y0 - (100 - 80 * math.exp(-0.06))) < 4 * solution.y0_stderr


@pytest.mark.parametrize(("sign", "spread"), [(1.0, 0.03 + 0.01), (-1.0, 0.02)])
def test_xva_of_a_one_sided_exposure(sign, spread):
    params = dict(
        sign=sign, rate=0.05, counterparty_spread=0.03, funding_spread=0.01, own_spread=0.02
    )
    problem = jb.BSDE(exposure, jb.drivers.xva, horizon=2.0, params=params)
    solution = jb.solve(problem, KEY, steps=8, method=ONE_BLOCK)
    assert abs(solution.y0 - sign * math.exp(-2 * (0.05 + spread))) < 4 * solution.y0_stderr + 1e-6


def exposure(path, p):
    return p["sign"] * jnp.exp(0.2 * path.brownian[-1] - 0.04)


def test_entropic_risk_with_two_kinds_of_jumps():
    example = extra_problems()["entropic"]
    assert jb.solve(
        example.problem, KEY, steps=8, method=dataclasses.replace(ONE_BLOCK, order=1)
    ).y0 == pytest.approx(example.y0, rel=1e-3)
