"""Contracts that either party may end, and switching problems, beside their independent values.

Each function returns the problem and its Y0, which `experiments.references` computes without the
solver. For a switching problem, Y0 has an entry for each mode. `python -m experiments.decisions`
solves them at the default settings.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

import jaxbsde as jb
from experiments.common import compiled, header, row, timed
from experiments.contracts import MONTHS, Priced
from experiments.references import drivers, grid, spikes
from experiments.references.processes import Process, asset, normal_jumps

PricedByMode = tuple[jb.BSDE, np.ndarray]

WEEKS = tuple(week / 52 for week in range(1, 27))
QUARTERS = tuple(quarter / 4 for quarter in range(1, 21))
HALF_MONTHS = tuple(half / 24 for half in range(1, 25))
# A decision leaves a kink at each date, which needs a finer grid than a smooth value does.
_GRID = dict(steps=50, resolution=300)
_BINS = 2


def _market(numbers: dict[str, Any]) -> tuple[Any, Process]:
    """The model and the grid's process, which are Merton's where the numbers include jumps."""
    growth = numbers["rate"] - numbers.get("dividend", 0.0)
    if "intensity" not in numbers:
        return jb.models.gbm(**numbers), asset(numbers["spot"], growth, numbers["sigma"])
    numbers = dict(bins=_BINS) | numbers
    jumps = normal_jumps(
        *(numbers[name] for name in ("intensity", "jump_mean", "jump_std", "bins"))
    )
    # A bound that followed the intensity would compile again for a new one.
    model = jb.models.merton(**numbers, max_jumps=32)
    return model, asset(numbers["spot"], growth, numbers["sigma"], jumps)


def _nothing(*arguments: Any) -> float:
    return 0.0


def _put_now(index: Array, x: Any, p: Any) -> Array:
    return jnp.maximum(p["strike"] - x.spot, 0)


def _put_and_penalty(index: Array, x: Any, p: Any) -> Array:
    return _put_now(index, x, p) + p["penalty"]


def _game(
    market: dict[str, float],
    dates: Sequence[float],
    driver: Callable[..., Array],
    on_the_grid: grid.Function,
    **terms: Any,
) -> Priced:
    """A game put under this driver. ξ is 0, since the holder may exercise at the horizon."""
    model, process = _market(market)
    rights = dict(exercise=jb.Bermudan(_put_now), cancel=jb.Bermudan(_put_and_penalty))
    reference = grid.Problem(
        process,
        dates,
        driver=on_the_grid,
        bermudan=lambda index, x: np.maximum(terms["strike"] - x, 0),
        cancel=lambda index, x: np.maximum(terms["strike"] - x, 0) + terms["penalty"],
    )
    problem = model.problem(_nothing, driver, dates=list(dates), **rights, **terms)
    return problem, reference.value(**_GRID)


def game_put(
    *, strike: float = 100.0, penalty: float = 5.0, dates: Sequence[float] = WEEKS, **market: float
) -> Priced:
    """A Bermudan put that its writer may cancel at the same dates, for its payoff and `penalty`."""
    market = dict(spot=100.0, rate=0.06, sigma=0.4) | market
    discounting = jb.drivers.discounting, drivers.discounting(market["rate"])
    return _game(market, dates, *discounting, strike=strike, penalty=penalty)


def _entropic(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    a = p["aversion"]
    return -p["rate"] * y + a * z**2 / 2 + p["intensity"] * jnp.mean(jnp.expm1(a * u) / a - u)


def game_with_jumps(
    *,
    aversion: float = 0.04,
    strike: float = 110.0,
    penalty: float = 5.0,
    dates: Sequence[float] = MONTHS[1::2],
    **market: float,
) -> Priced:
    """A game put in Merton's model, with an entropic charge for both z and u."""
    jumps = dict(intensity=1.0, jump_mean=-0.15, jump_std=0.1)
    market = dict(spot=95.0, rate=0.1, sigma=0.2) | jumps | market
    on_the_grid = drivers.entropic(market["rate"], aversion, market["intensity"])
    terms = dict(aversion=aversion, strike=strike, penalty=penalty)
    return _game(market, dates, _entropic, on_the_grid, **terms)


def _face(path: jb.Path, p: Any) -> float:
    return 100.0


def _coupon(index: Array, x: Any, p: Any) -> Array:
    return p["coupon"]


def _share_or_put(index: Array, x: Any, p: Any) -> Array:
    return jnp.maximum(x.spot, p["put_prices"][index])


def _call_price(index: Array, x: Any, p: Any) -> Array:
    return jnp.where(index >= p["first_call"], p["call_price"], jnp.inf)


def convertible(
    *,
    callable: bool = True,
    coupon: float = 1.0,
    call_price: float = 110.0,
    first_call: int = 7,
    put_price: float = 0.0,
    put_index: int = 11,
    dates: Sequence[float] = QUARTERS,
    **market: float,
) -> Priced:
    """A bond of 100 with a `coupon` at each date, after which its holder may take one share for it.

    The issuer may pay `call_price` from the date of index `first_call` on, and the holder may take
    `put_price` at that of `put_index`. Numbers for jumps give Merton's model.
    """
    market = dict(spot=100.0, rate=0.05, dividend=0.02, sigma=0.25) | market
    model, process = _market(market)
    put_prices = np.where(np.arange(len(dates)) == put_index, put_price, 0.0)
    rights = dict(exercise=jb.Bermudan(_share_or_put))
    rights |= dict(cancel=jb.Bermudan(_call_price)) if callable else {}
    terms = dict(coupon=coupon, call_price=call_price, first_call=first_call, put_prices=put_prices)
    problem = model.problem(_face, dates=list(dates), cash_flow=_coupon, **rights, **terms)
    reference = grid.Problem(
        process,
        dates,
        terminal=lambda x: 100.0,
        driver=drivers.discounting(market["rate"]),
        cash_flow=lambda index, x: coupon,
        bermudan=lambda index, x: np.maximum(x, put_prices[index]),
        cancel=lambda index, x: call_price if callable and index >= first_call else np.inf,
    )
    return problem, reference.value(**_GRID)


def use_one_right(gain: Array, modes: int) -> Array:
    """A swing's rewards, where mode i has i rights left: keep them, or give up one for `gain`."""
    used = jnp.arange(modes)[:, None] - jnp.arange(modes)[None]
    return jnp.where(used == 0, 0.0, jnp.where(used == 1, gain, -jnp.inf))


def _swing_rewards(index: Array, x: Any, p: Any) -> Array:
    return use_one_right(p["volumes"][index] * (p["strike"] - x.spot), len(p["penalties"]))


def _take_or_pay(path: jb.Path, p: Any) -> Array:
    return -p["penalties"]


def swing_put(
    rights: int = 6,
    *,
    strike: float = 30.0,
    volumes: Any = 1.0,
    penalty: float = 0.0,
    spare: int = 0,
    dates: Sequence[float] = MONTHS,
    **market: float,
) -> PricedByMode:
    """Each right sells a date's volume at `strike`, or buys it if the volume is negative.

    Mode i has i rights left, and a date takes at most one. Each right that is left at the horizon,
    beyond `spare` of them, costs `penalty`.
    """
    market = dict(spot=30.0, rate=0.14, dividend=0.02, sigma=0.4) | market
    model, process = _market(market)
    volumes = volumes * np.ones(len(dates))
    penalties = float(penalty) * np.maximum(np.arange(rights + 1) - spare, 0)
    problem = model.problem(
        _take_or_pay,
        dates=list(dates),
        exercise=jb.Switching(_swing_rewards),
        value_shape=(rights + 1,),
        strike=strike,
        volumes=volumes,
        penalties=penalties,
    )

    def moves(index: int, x: np.ndarray) -> np.ndarray:
        rewards = np.full((rights + 1, rights + 1, len(x)), -np.inf)
        rewards[0, 0] = 0
        for left in range(1, rights + 1):
            rewards[left, left], rewards[left, left - 1] = 0, volumes[index] * (strike - x)
        return rewards

    reference = grid.Problem(
        process,
        dates,
        terminal=lambda x: -penalties[:, None],
        driver=drivers.discounting(market["rate"]),
        switching=moves,
    )
    return problem, reference.values(**_GRID)


def _plant(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    def charge(risk: Array) -> Array:
        return jnp.sqrt(risk**2 + p["tolerance"] ** 2) - p["tolerance"]

    charges = p["z_charges"] * charge(z) + p["u_charges"] * p["intensity"] * charge(u).mean(axis=-1)
    return p["outputs"] * (x.spot - p["unit_costs"]) - p["discounts"] * y - charges


def _failing_plant(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    return _plant(t, x, y, z, u, p) + p["failure_rate"] * (y[0] - y)


def _upkeep(index: Array, x: Any, p: Any) -> Array:
    return -p["upkeep"]


def _switching_costs(index: Array, x: Any, p: Any) -> Array:
    return -p["costs"]


def _buyout(index: Array, x: Any, p: Any) -> Array:
    return p["buyout"]


PLANT: dict[str, Any] = dict(
    outputs=(0.0, 0.5, 1.0),
    unit_costs=(0.0, 88.0, 98.0),
    upkeep=(0.05, 0.15, 0.25),
    costs=((0.0, 1.5, 3.5), (0.5, 0.0, 1.5), (1.2, 0.5, 0.0)),
    discounts=(0.03, 0.07, 0.12),
    z_charges=(0.1, 0.2, 0.35),
    u_charges=(0.15, 0.3, 0.5),
    tolerance=8.0,
)


def switching_nonlinear(
    *,
    plant: dict[str, Any] = PLANT,
    dates: Sequence[float] = QUARTERS[:6],
    buyout: Sequence[float] | None = None,
    failure_rate: float | None = None,
    **market: float,
) -> PricedByMode:
    """A plant that is off, at part load or at full load, and sells at a price of Merton's model.

    Each mode has its own running profit, `upkeep` at each date, discount rate, and charges for z
    and u. A charge is quadratic in a risk below `tolerance`, and linear above it. A move from mode
    i to mode j costs `costs[i][j]`.

    With `buyout`, the other party may end the contract at any date for that mode's entry. With
    `failure_rate`, the plant falls back to mode 0 at that rate, so the driver mixes the modes.
    """
    jumps = dict(intensity=1.5, jump_mean=-0.1, jump_std=0.15)
    market = dict(spot=100.0, rate=0.04, sigma=0.3) | jumps | market
    model, process = _market(market)
    p = {name: np.array(value, float) for name, value in plant.items()}
    terms: dict[str, Any] = dict(exercise=jb.Switching(_switching_costs), cash_flow=_upkeep, **p)
    if buyout is not None:
        terms |= dict(cancel=jb.Bermudan(_buyout), buyout=np.array(buyout, float))
    if failure_rate is not None:
        terms |= dict(failure_rate=failure_rate)
    driver = _plant if failure_rate is None else _failing_plant
    shape = p["outputs"].shape
    problem = model.problem(_nothing, driver, dates=list(dates), value_shape=shape, **terms)
    reference = grid.Problem(
        process,
        dates,
        driver=drivers.plant(p | market, failure_rate or 0.0),
        cash_flow=lambda index, x: -p["upkeep"][:, None],
        cancel=lambda index, x: np.inf if buyout is None else terms["buyout"][:, None],
        switching=lambda index, x: -p["costs"][..., None],
    )
    return problem, reference.values(**_GRID)


def _start(p: Any) -> Array:
    return p["start"]


def _reverting_step(x: Array, step: jb.Increment, p: Any) -> Array:
    """Exact for the diffusion.

    A spike decays from the unknown time at which it came. Its size is scaled about its mean so that
    what is left of it at the step's end has the exact mean and variance.
    """
    decay = p["reversion"] * step.dt
    mean, square = -jnp.expm1(-decay) / decay, -jnp.expm1(-2 * decay) / (2 * decay)
    spread = jnp.sqrt(square + (square - mean**2) * (p["jump_mean"] / p["jump_std"]) ** 2)
    expected = p["jump_mean"] * step.counts.sum()
    spike = mean * expected + spread * (step.jumps - expected)
    return jnp.exp(-decay) * x + p["sigma"] * jnp.sqrt(square) * step.brownian + spike


def _spike_size(v: Array, p: Any) -> Array:
    return p["jump_mean"] + p["jump_std"] * ndtri(v)


def _intensity(p: Any) -> Any:
    return p["intensity"]


def _trades(index: Array, x: Array, p: Any) -> Array:
    bought = p["contents"][None] - p["contents"][:, None]
    allowed = (bought <= p["injection"]) & (-bought <= p["withdrawal"])
    paid = bought * p["curve"][index] * jnp.exp(x) + p["fee"] * jnp.abs(bought)
    return jnp.where(allowed, -paid, -jnp.inf)


def _gas_left(path: jb.Path, p: Any) -> Array:
    return p["salvage"] * p["contents"] * p["curve"][-1] * jnp.exp(path.state[-1])


def gas_store(
    capacity: int = 6,
    *,
    injection: int = 1,
    withdrawal: int = 2,
    fee: float = 0.05,
    salvage: float = 0.8,
    season: float = 0.15,
    peak: float = 0.75,
    rate: float = 0.04,
    dates: Sequence[float] = HALF_MONTHS,
    **factor: float,
) -> PricedByMode:
    """A store that holds i units in mode i. Each date, it may buy or sell some for a `fee` on each.

    It buys at most `injection` units at a date, and sells at most `withdrawal`. The price is
    `3·exp(season·cos(2π·(t − peak)) + X)`, and `factor` has the numbers of X, a `spikes.Factor`.
    What is left at the horizon fetches the share `salvage` of the price.
    """
    jumps = dict(intensity=3.0, jump_mean=0.3, jump_std=0.15)
    factor = dict(start=0.0, reversion=5.0, sigma=0.6) | jumps | factor
    curve = 3 * np.exp(season * np.cos(2 * np.pi * (np.array(dates) - peak)))
    contents = np.arange(capacity + 1.0)
    terms = dict(injection=injection, withdrawal=withdrawal, fee=fee, salvage=salvage, rate=rate)
    problem = jb.BSDE(
        _gas_left,
        jb.drivers.discounting,
        dates=list(dates),
        exercise=jb.Switching(_trades),
        value_shape=contents.shape,
        params=factor | terms | dict(curve=curve, contents=contents),
        intensity=_intensity,
        jump_size=jb.JumpSize(_spike_size, max_jumps=48),
        forward=jb.Forward(_start, _reverting_step),
    )

    def moves(index: int, x: np.ndarray) -> np.ndarray:
        rewards = np.full((capacity + 1, capacity + 1, len(x)), -np.inf)
        price = curve[index] * np.exp(x)
        for i in range(capacity + 1):
            for j in range(max(i - withdrawal, 0), min(i + injection, capacity) + 1):
                rewards[i, j] = (i - j) * price - fee * abs(i - j)
        return rewards

    def left(x: np.ndarray) -> np.ndarray:
        return salvage * np.outer(contents, curve[-1] * np.exp(x))

    return problem, spikes.switching_values(spikes.Factor(**factor), dates, rate, moves, left)


PROBLEMS: dict[str, Callable[[], Priced | PricedByMode]] = {
    **{f"game_put_{spot}": partial(game_put, spot=float(spot)) for spot in (80, 90, 100, 110)},
    "convertible": convertible,
    "convertible_without_call": partial(convertible, callable=False),
    "game_with_jumps": game_with_jumps,
    "swing_put": swing_put,
    "switching_nonlinear": switching_nonlinear,
    "gas_store": gas_store,
}


def report(name: str, seed: int) -> None:
    """A row for each mode that is worth something. The seconds leave out compiling."""
    problem, known = PROBLEMS[name]()
    solution, seconds = timed(compiled(problem)[0], seed)
    parts = np.atleast_1d(known, solution.y0, solution.bounds.lower, solution.bounds.upper)
    status = jb.Status(int(solution.status)).name
    for mode, (value, y0, lower, upper) in enumerate(zip(*parts, strict=True)):
        if abs(value) > 1e-9:
            label = f"{name}, mode {mode}" if np.ndim(known) else name
            error, gap = (y0 - value) / abs(value), (upper - lower) / abs(value)
            values = f"{value:.4f}", f"{y0:.4f}", f"{error:+.3%}", f"{lower:.4f} to {upper:.4f}"
            row(label, *values, f"{gap:.3%}", f"`{status}`", f"{seconds:.2g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jb.SolveWarning)
    header("Problem", "Reference", "`y0`", "Error", "Bounds", "Gap", "Status", "Seconds")
    for name in options.names:
        report(name, options.seed)


if __name__ == "__main__":
    main()
