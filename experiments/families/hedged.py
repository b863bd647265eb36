"""Contracts whose Z and U are known along every path."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.families._case import Case, merton_jumps, near_the_money, uniform
from experiments.references import hedges

FIXINGS = 12


def _market(rng: np.random.Generator) -> tuple[dict[str, float], float]:
    return uniform(rng, rate=(0, 0.08), sigma=(0.1, 0.5)) | dict(spot=100.0), rng.uniform(0.25, 2)


def _case(problem: jb.BSDE, y0: float, hedge: Any, steps: int) -> Case:
    return Case(problem, y0, scale=y0, steps=steps, hedge=partial(hedge, problem.params))


def _add_logarithm(index: Array, x: Any, p: Any) -> Any:
    return x._replace(logs=x.logs + jnp.log(x.spot))


def _on_the_mean(path: jb.Path, p: Any) -> Array:
    return jnp.maximum(jnp.exp(path.state.logs[-1] / p["fixings"]) - p["strike"], 0)


def asian_hedge(rng: np.random.Generator) -> Case:
    """A geometric Asian call, with a step for each date."""
    market, horizon = _market(rng)
    problem = (
        jb.models.gbm(**market)
        .with_state(logs=0.0)
        .problem(
            _on_the_mean,
            dates=horizon * np.arange(1, FIXINGS + 1) / FIXINGS,
            on_date=_add_logarithm,
            strike=near_the_money(rng, market["sigma"] * (horizon / 3) ** 0.5),
            fixings=FIXINGS,
        )
    )
    y0 = hedges.geometric_asian_value(problem.params, horizon)
    return _case(problem, y0, hedges.geometric_asian, FIXINGS)


def _fix(index: Array, x: Any, p: Any) -> Any:
    return x._replace(fixed=jnp.where(index == 0, x.spot, x.fixed))


def _on_the_fixing(path: jb.Path, p: Any) -> Array:
    return jnp.maximum(path.state.spot[-1] - p["moneyness"] * path.state.fixed[-1], 0)


def forward_start_hedge(rng: np.random.Generator) -> Case:
    market, horizon = _market(rng)
    start = horizon * rng.uniform(0.1, 0.8)
    moneyness = near_the_money(rng, market["sigma"] * (horizon - start) ** 0.5, 1.0)
    problem = (
        jb.models.gbm(**market)
        .with_state(fixed=0.0)
        .problem(
            _on_the_fixing, dates=[start, horizon], on_date=_fix, start=start, moneyness=moneyness
        )
    )
    return _case(
        problem, hedges.forward_start_value(problem.params, horizon), hedges.forward_start, 16
    )


def _note_the_highest(index: Array, x: Any, p: Any) -> Any:
    return x._replace(highest=jnp.maximum(x.highest, x.spot))


def _below_the_highest(path: jb.Path, p: Any) -> Array:
    return path.state.highest[-1] - path.state.spot[-1]


def lookback_hedge(rng: np.random.Generator) -> Case:
    market, horizon = _market(rng)
    model = jb.models.gbm(**market).with_state(highest=market["spot"])
    problem = model.problem(_below_the_highest, horizon=horizon, on_date=_note_the_highest)
    return _case(problem, hedges.lookback_value(market, horizon, FIXINGS), hedges.lookback, FIXINGS)


def _call(path: jb.Path, p: Any) -> Array:
    return jnp.maximum(path.state.spot[-1] - p["strike"], 0)


def merton_hedge(rng: np.random.Generator) -> Case:
    market, horizon = _market(rng)
    model = jb.models.merton(**market, **merton_jumps(rng, horizon))
    strike = near_the_money(rng, market["sigma"] * horizon**0.5)
    problem = model.problem(_call, horizon=horizon, strike=strike)
    y0 = float(hedges.merton(problem.params, np.array(market["spot"]), horizon)[0])
    return _case(problem, y0, hedges.merton_call, 16)


def hedge_errors(case: Case, solution: jb.Solution, key: Array, samples: int = 2000) -> np.ndarray:
    """For Z and U at each row, the root mean square error over their own root mean square."""
    assert case.hedge is not None
    path, _, *found = jax.tree.map(
        lambda part: np.asarray(part, float), solution.paths(key, samples)
    )

    def size(values: np.ndarray) -> np.ndarray:
        return np.sqrt((values**2).reshape(*values.shape[:2], -1).mean(axis=(0, 2)))

    pairs = zip(found, case.hedge(path), strict=True)
    return np.array([size(ours - exact) / np.maximum(size(exact), 1e-30) for ours, exact in pairs])
