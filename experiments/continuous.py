"""Contracts that are watched in continuous time, beside their independent values.

Each function returns the problem and its Y0. `python -m experiments.continuous` solves the textbook
cases at the default settings, and takes their Greeks.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.common import header, row
from experiments.contracts import Priced
from experiments.references import barriers, drivers
from experiments.references.processes import Process, asset, double_exponential_jumps

HAUG = dict(spot=100.0, rate=0.08, dividend=0.04, sigma=0.25)
KOU = dict(intensity=3.0, up_probability=0.3, up_decay=20.0, down_decay=10.0)
HESTON = dict(variance=0.04, reversion=1.5, long_variance=0.04, vol_of_vol=0.3, correlation=-0.7)
# Kühn, Kyprianou and van Schaik's (2007) game put by its spot, with both rights at any time.
GAME_PUT = {80.0: 20.625, 90.0: 12.398, 100.0: 5.0, 110.0: 3.649}


def _option_now(t: Array, x: Any, p: Any) -> Array:
    return jnp.maximum(p["kind"] * (x.spot - p["strike"]), 0)


def _option(path: jb.Path, p: Any) -> Array:
    return jnp.maximum(p["kind"] * (path.state.spot[-1] - p["strike"]), 0)


def _to_the_level(t: Array, x: Any, p: Any) -> Array:
    return p["side"] * (x.spot - p["level"])


def _to_both(t: Array, x: Any, p: Any) -> Array:
    return jnp.stack([x.spot - p["lower"], p["upper"] - x.spot])


def _rebate(t: Array, x: Any, p: Any) -> Array:
    return p["rebate"]


def _market(numbers: dict[str, Any]) -> tuple[jb.models.Model, Process]:
    """The model and the grid's process, which are Kou's where the numbers include jumps."""
    growth = numbers["rate"] - numbers.get("dividend", 0.0)
    if "intensity" not in numbers:
        return jb.models.gbm(**numbers), asset(numbers["spot"], growth, numbers["sigma"])
    jumps = double_exponential_jumps(**{name: numbers[name] for name in KOU})
    process = asset(numbers["spot"], growth, numbers["sigma"], jumps)
    return jb.models.kou(**numbers, bins=2, max_jumps=32), process


def option(
    *,
    kind: float = 1.0,
    strike: float = 100.0,
    horizon: float = 0.5,
    lower: float | None = None,
    upper: float | None = None,
    rebate: float = 0.0,
    american: bool = False,
    borrowing_rate: float | None = None,
    **market: float,
) -> Priced:
    """A call, or with the `kind` −1 a put, with any barriers. By default it is in Haug's market."""
    market = HAUG | market
    model, process = _market(market)
    terms: dict[str, Any] = dict(kind=kind, strike=strike, horizon=horizon)
    if lower and upper:
        terms |= dict(
            lower=lower, upper=upper, rebate=rebate, knock_out=jb.Barrier(_to_both, _rebate)
        )
    elif lower or upper:
        terms |= dict(level=lower or upper, side=1.0 if lower else -1.0, rebate=rebate)
        terms |= dict(knock_out=jb.Barrier(_to_the_level, _rebate))
    driver = drivers.discounting(market["rate"])
    if borrowing_rate is not None:
        terms |= dict(driver=jb.drivers.two_rates, borrowing_rate=borrowing_rate)
        driver = drivers.two_rates(market["rate"], borrowing_rate, market["rate"], market["sigma"])

    def payoff(x: np.ndarray) -> np.ndarray:
        return np.maximum(kind * (x - strike), 0)

    on_the_grid: dict[str, Any] = dict(rebate=lambda x: np.full_like(x, rebate))
    if american:
        terms["exercise"], on_the_grid["american"] = jb.American(_option_now), payoff
    reference = barriers.Problem(process, horizon, payoff, driver, lower, upper, **on_the_grid)
    return model.problem(_option, **terms), reference.value()


down_and_out = partial(option, lower=95.0, rebate=3.0)
double_barrier = partial(option, lower=80.0, upper=120.0, horizon=0.25, rate=0.1, dividend=0.0)
kou_barrier = partial(option, lower=90.0, rebate=2.0, horizon=1.0, sigma=0.2, **KOU)


def _above_the_low(path: jb.Path, p: Any) -> Array:
    return path.state.spot[-1] - path.state.low[-1]


def lookback(*, horizon: float = 1.0, low: float | None = None, **market: float) -> Priced:
    """`S_T − min S`, which may have begun with this `low`."""
    market = dict(spot=100.0, rate=0.05, sigma=0.3) | market
    model = jb.models.gbm(**market).with_extremes(low=low)
    value = barriers.lookback_call(**market, low=low or market["spot"], horizon=horizon)
    return model.problem(_above_the_low, horizon=horizon), value


def exit_time() -> Priced:
    """That of ten Brownian motions from the unit ball. The horizon takes under 1e-4 off its 0.1."""
    ball = jb.Barrier(lambda t, x, p: 1 - jnp.sum(x.brownian**2))
    terms: dict[str, Any] = dict(horizon=0.5, brownian_shape=(10,), knock_out=ball)
    return jb.BSDE(lambda path, p: 0.0, lambda *_: 1.0, **terms), 0.1


def game_put(spot: float) -> Priced:
    """The writer may cancel for the payoff and 5."""
    model = jb.models.gbm(spot=spot, rate=0.06, sigma=0.4)
    cancel = jb.American(lambda t, x, p: _option_now(t, x, p) + 5)
    terms: dict[str, Any] = dict(exercise=jb.American(_option_now), cancel=cancel, horizon=0.5)
    return model.problem(_option, kind=-1.0, strike=100.0, **terms), GAME_PUT[spot]


def heston_problem() -> jb.BSDE:
    """A one-year call at 100 that ends at 90."""
    model = jb.models.heston(spot=100.0, rate=0.05, **HESTON)
    terms: dict[str, Any] = dict(kind=1.0, strike=100.0, side=1.0, level=90.0, horizon=1.0)
    return model.problem(_option, knock_out=jb.Barrier(_to_the_level), **terms)


def heston_barrier() -> Priced:
    """Its value is that of QuantLib's finite differences, which the `peers` extra brings."""
    from experiments.peers.heston import down_and_out_call

    problem = heston_problem()
    return problem, down_and_out_call(problem.params, problem.horizon)


WITH_GREEKS: dict[str, Callable[..., Priced]] = {
    "down-and-out call": down_and_out,
    "double barrier": double_barrier,
    "lookback": lookback,
}
CONTRACTS: dict[str, Callable[[], Priced]] = WITH_GREEKS | {
    "exit time, ten dimensions": exit_time,
    "barrier under Heston": heston_barrier,
    "barrier under Kou": kou_barrier,
    "American put": partial(
        option,
        kind=-1.0,
        strike=40.0,
        horizon=1.0,
        american=True,
        spot=36.0,
        rate=0.06,
        dividend=0.0,
        sigma=0.2,
    ),
    **{f"game put from {spot:g}": partial(game_put, spot) for spot in GAME_PUT},
}


def values(seeds: int) -> None:
    header("Contract", "Known", "Largest error", "`y0_stderr`", "Least `step_error`", "Status")
    for name, contract in CONTRACTS.items():
        problem, known = contract()
        solutions = [jb.solve(problem, jax.random.key(seed)) for seed in range(seeds)]
        error = max((float(s.y0) - known for s in solutions), key=abs)
        noise, bias = solutions[0].y0_stderr, min(s.step_error or 0.0 for s in solutions)
        statuses = ", ".join(sorted({jb.Status(int(s.status)).name for s in solutions}))
        row(name, f"{known:.5g}", *(f"{x / known:.2%}" for x in (error, noise, bias)), statuses)


def greeks() -> None:
    header("Contract", "Delta", "Error", "Its stderr", "Vega", "Error", "Its stderr")
    for name, contract in WITH_GREEKS.items():
        problem, cells = contract()[0], []
        found = jb.sensitivities(problem, jax.random.key(0))
        for number in ("spot", "sigma"):
            point = problem.params[number]
            up, down = (contract(**{number: point * (1 + side / 200)})[1] for side in (1, -1))
            known = (up - down) / (point / 100)
            error, noise = (
                found.gradient.params[number] - known,
                found.gradient_stderr.params[number],
            )
            cells += f"{known:.4g}", f"{error / known:.2%}", f"{abs(noise / known):.2%}"
        row(name, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    options = parser.parse_args()
    greeks()
    warnings.simplefilter("ignore", jb.SolveWarning)
    values(options.seeds)


if __name__ == "__main__":
    main()
