"""Derivatives against known values, and their standard errors against the spread over seeds."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbsde as jb
from experiments.closed_forms import black_scholes, exponential_values, merton_call
from experiments.common import all_devices, header, row
from experiments.references.formulas import cole_hopf, squared_distance_rule

SEEDS = 30
MARKET = jb.models.gbm(spot=100, rate=0.05, sigma=0.2)


def derivative(
    function: Callable[[jb.BSDE], Any], problem: jb.BSDE, name: str, order: int
) -> float:
    """The first or second derivative of `function` in one number, by forward mode."""

    def along(value: Any) -> Any:
        return function(problem.with_values(**{name: value}))

    for _ in range(order):
        along = jax.jacfwd(along)
    return float(jax.jit(along)(problem.params.get(name, getattr(problem, name, None))))


def compare(name: str, value: float, exact: float, *more: Any) -> None:
    row(name, f"{value:.6g}", f"{exact:.6g}", f"{value / exact - 1:+.2%}", *more)


def single_solves(mesh: jax.sharding.Mesh) -> None:
    def y0(problem: jb.BSDE, steps: int = 32) -> jax.Array:
        return jb.solve(problem, jax.random.key(0), steps=steps, mesh=mesh).y0

    def exact(problem: jb.BSDE) -> jax.Array:
        return exponential_values(problem)[0]

    header("By autodiff of one solve", "Estimate", "Exact", "Error")
    problem = jb.examples.get("exponential").problem
    ours, truth = (jax.tree.leaves_with_path(jax.jit(jax.grad(f))(problem)) for f in (y0, exact))
    for (path, value), (_, known) in zip(ours, truth, strict=True):
        compare(f"exponential, {jax.tree_util.keystr(path)[1:]}", float(value), float(known))
    for name in ("b", "intensity"):
        compare(
            f"exponential, second in {name}",
            *(derivative(f, problem, name, 2) for f in (y0, exact)),
        )

    def call(spot: Any, strike: Any) -> jax.Array:
        return black_scholes(spot, strike, 0.05, 0.2, 1.0)

    digital = MARKET.problem(
        lambda path, p: jb.indicator(path.state.spot[-1] - 100, 2.0), horizon=1.0
    )
    known = -jax.grad(jax.grad(call, 1))(100.0, 100.0)
    compare("a digital's delta", derivative(y0, digital, "spot", 1), float(known))
    kinked = MARKET.problem(
        lambda path, p: jb.positive_part(path.state.spot[-1] - 100, 2.0), horizon=1.0
    )
    known = jax.grad(jax.grad(call))(100.0, 100.0)
    compare("a call's gamma", derivative(y0, kinked, "spot", 2), float(known))
    barrier = jb.examples.get("barrier")
    delta = derivative(lambda p: y0(p, barrier.steps), barrier.problem, "spot", 1)
    compare("the barrier's delta", delta, barrier.z0 / 30)


def replicated(mesh: jax.sharding.Mesh) -> None:
    merton, spread = jb.examples.get("merton"), jb.examples.get("call_spread")
    series = jax.grad(merton_call)(merton.problem.params, merton.problem.horizon)
    names = "spot", "sigma", "rate", "intensity", "jump_mean", "jump_std"
    cases = {"merton": {n: series[n] for n in names}, "call_spread": {"spot": spread.z0 / 20}}
    header(
        "By `sensitivities`",
        "Estimate",
        "Exact",
        "Error",
        "stderr",
        f"Spread of {SEEDS} seeds / stderr",
    )
    for example, exact in cases.items():
        problem = jb.examples.get(example).problem
        runs = [
            jb.sensitivities(problem, jax.random.key(seed), mesh=mesh, check=seed == 0)
            for seed in range(SEEDS)
        ]
        for name, known in exact.items():
            values = np.array([run.gradient.params[name] for run in runs], float)
            errors = np.array([run.gradient_stderr.params[name] for run in runs], float)
            ratio = values.std(ddof=1) / float(jnp.sqrt(jnp.mean(errors**2)))
            compare(
                f"{example}, {name}",
                values[0],
                float(known),
                f"{errors[0] / abs(known):.2%}",
                ratio,
            )


def backward(mesh: jax.sharding.Mesh) -> None:
    exponential, spread, control = map(jb.examples.get, ("exponential", "call_spread", "hjb_100_5"))
    slopes = jax.grad(lambda problem: exponential_values(problem)[0])(exponential.problem).params
    nodes, weights = squared_distance_rule(np.zeros(100), 1.0)
    down, up = (cole_hopf(np.log(0.5 + nodes), weights, -strength) for strength in (4.99, 5.01))
    delta = dict(spot=spread.z0 / 20)
    cases = [
        ("exponential", exponential, {}, slopes),
        ("call_spread", spread, {}, delta),
        ("call_spread with 48 replications", spread, dict(replications=48), delta),
        ("hjb_100_5", control, dict(steps=16), dict(strength=(up - down) / 0.02)),
    ]
    header("By `BackwardRegression`", "Estimate", "Exact", "Error", "stderr")
    for label, example, own, exact in cases:
        options = dict(own, method=jb.BackwardRegression(), mesh=mesh, check=False)
        result = jb.sensitivities(example.problem, jax.random.key(0), **options)
        for name, known in exact.items():
            value, error = result.gradient.params[name], result.gradient_stderr.params[name]
            compare(f"{label}, {name}", float(value), float(known), f"{error / abs(known):.2%}")


if __name__ == "__main__":
    devices = all_devices()
    tables = {table.__name__: table for table in (single_solves, replicated, backward)}
    for chosen in sys.argv[1:] or tables:
        tables[chosen](devices)
