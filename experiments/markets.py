"""Curves, a fitted short rate, Lévy jumps and intensities that vary, against known values."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments import closed_forms
from experiments.common import header, row, timed
from experiments.contracts import call
from experiments.references import levy, markets

# QuantLib's test of a Bermudan swaption has these numbers.
HULL_WHITE: dict[str, Any] = dict(reversion=0.048696, sigma=0.0058904)
FLAT_RATE = 0.04875825
HAWKES = dict(initial=1.0, base=1.0, rise=1.0, decay=2.0)
COX = dict(initial=0.03, reversion=0.5, level=0.06, sigma=0.15)
ONE_WILD_DAY = markets.black_call(100, 100, (89 * 0.2**2 + 1) / 365)

Row = tuple[str, jb.BSDE, float, dict[str, Any]]  # a name, a problem, its value and any options


def one(path: jb.Path, p: Any) -> float:
    return 1.0


def nothing(path: jb.Path, p: Any) -> float:
    return 0.0


def count(path: jb.Path, p: Any) -> Array:
    return path.counts[-1]


def wild_day_by_curve(day: float) -> jb.BSDE:
    """A call of 90 days, whose volatility is 0.2 but for one day of 1."""
    sigma = jb.Curve(np.array([day, day + 1, 365]) / 365, [0.2, 1.0, 0.2])
    return jb.models.gbm(spot=100, rate=0, sigma=sigma).problem(call, horizon=90 / 365, strike=100)


def _no_drift(t: Array, x: Array, p: Any) -> Array:
    return 0 * x


def _wild_diffusion(t: Array, x: Array, p: Any) -> Array:
    return x * jnp.where((365 * t >= p["day"]) & (365 * t < p["day"] + 1), p["wild"], 0.2)


def _call_on_the_state(path: jb.Path, p: Any) -> Array:
    return jnp.maximum(path.state[-1] - 100, 0)


def wild_day_by_hand(day: float) -> jb.BSDE:
    """The same with a coefficient of the user's own."""
    model = jb.models.jump_diffusion(_no_drift, _wild_diffusion, initial=100, day=day, wild=1)
    return model.problem(_call_on_the_state, None, horizon=90 / 365)


def _payer_swap(index: Array, x: Any, p: Any) -> Array:
    t = jnp.asarray(index + 1, float)
    bonds = jnp.where(p["payments"] > t, jb.models.bond_price(t, p["payments"], x, p), 0.0)
    return 1000 * (1 - bonds[-1] - p["strike"] * bonds.sum())


def swaption(curve: jb.Curve, strike: float, years: int = 6, **law: float) -> jb.BSDE:
    """A Bermudan payer swaption on 1,000."""
    model, dates = jb.models.hull_white(curve=curve, **HULL_WHITE | law), np.arange(1.0, years)
    terms = dict(dates=dates, payments=dates + 1, strike=strike)
    return model.problem(nothing, exercise=jb.Bermudan(_payer_swap), **terms)


def swaption_value(curve: jb.Curve, strike: float, years: int = 6, **law: float) -> float:
    def discount(t: np.ndarray) -> np.ndarray:
        return np.exp(-markets.integral(curve.times, curve.values, t))

    return 1000 * markets.bermudan_swaption(
        discount, strike=strike, years=years, **HULL_WHITE | law
    )


def _initial(p: Any) -> Any:
    return p["initial"]


def _the_state(t: Array, x: Array, p: Any) -> Array:
    return x


def _excited(x: Array, step: jb.Increment, p: Any) -> Array:
    """A jump is taken to fall in the middle of its step."""
    kept = jnp.exp(-p["decay"] * step.dt / 2)
    return p["base"] + (x - p["base"]) * kept**2 + p["rise"] * step.counts * kept


def hawkes(horizon: float = 10.0, **law: float) -> jb.BSDE:
    """The expected number of jumps."""
    forward = jb.Forward(_initial, _excited, approximate=True)
    jumps: dict[str, Any] = dict(intensity=jb.Intensity(_the_state), brownian_shape=(0,))
    return jb.BSDE(count, horizon=horizon, params=HAWKES | law, forward=forward, **jumps)


def _hazard(t: Array, x: Any, p: Any) -> Array:
    return x.rate


def _unless_defaulted(path: jb.Path, p: Any) -> Array:
    return jnp.where(path.counts[-1] == 0, 1.0, p["recovery"])


def cox(
    terminal: Any = _unless_defaulted, driver: Any = None, horizon: float = 5.0, **changes: float
) -> jb.BSDE:
    """The intensity is a square-root process. By default, ξ is a bond that the first jump cuts."""
    p = COX | changes
    law = dict(rate=p.pop("initial"), long_rate=p.pop("level"))
    model = jb.models.cir(**law, reversion=p.pop("reversion"), sigma=p.pop("sigma"))
    params, hazard = model.params | p, jb.Intensity(_hazard)
    return jb.BSDE(
        terminal, driver, horizon=horizon, params=params, forward=model.forward, intensity=hazard
    )


def log_return(path: jb.Path, p: Any) -> Array:
    return jnp.log(path.state.spot[-1] / p["spot"])


def _log_spot(t: Array, x: Any, p: Any) -> Array:
    return jnp.log(x.spot)


def _put(index: Array, x: Any, p: Any) -> Array:
    return jnp.maximum(p["strike"] - x.spot, 0)


def _levy_rows() -> Iterator[Row]:
    """The prices are Fang and Oosterlee's."""
    gamma = jb.models.variance_gamma(spot=100, rate=0.1, sigma=0.12, nu=0.2, theta=-0.14)
    for horizon, value in (0.1, 10.993703), (1.0, 19.099355):
        problem = gamma.problem(call, horizon=horizon, strike=90)
        yield f"Variance gamma call, T = {horizon:g}", problem, value, {}
    law: dict[str, Any] = dict(c=1, g=5, m=5)
    for y, value in (0.5, 19.812949), (1.5, 49.790905):
        model = jb.models.cgmy(spot=100, rate=0.1, y=y, **law)
        yield f"CGMY call, Y = {y}", model.problem(call, horizon=1, strike=100), value, {}
    terms: dict[str, Any] = dict(dates=np.arange(1, 11) / 10, exercise=jb.Bermudan(_put), strike=80)
    yield "CGMY Bermudan put, Y = 1.5", model.problem(nothing, **terms), 28.82978, {}
    for y, a in (0.5, -2), (1.5, -2), (1.5, 2):
        model = jb.models.cgmy(spot=1, rate=0, y=y, **law)
        problem = model.problem(log_return, jb.drivers.entropic, horizon=1, risk_aversion=a)
        value = float(np.real(levy.log_moment(levy.cgmy(y=y, **law), a, 1.0))) / a
        yield f"CGMY log-return, entropic, Y = {y}, a = {a}", problem, value, {}
    method = jb.BackwardRegression(features=_log_spot)
    yield "The same, fitted on the logarithm", problem, value, dict(method=method)


def _rows() -> Iterator[Row]:
    yield "One wild day, by a `Curve`", wild_day_by_curve(31), ONE_WILD_DAY, {}
    for day in 31, 33:
        yield f"The same by hand, on day {day}", wild_day_by_hand(day), ONE_WILD_DAY, {}
    law: dict[str, Any] = dict(rate=0.01, reversion=1, long_rate=0.06, sigma=0.1)
    spreads = dict(counterparty_spread=0, funding_spread=0, own_spread=0)
    bond = jb.models.cir(**law).problem(one, jb.drivers.xva, horizon=5, **spreads)
    yield (
        "`cir` bond under `xva`",
        bond,
        closed_forms.in_double(closed_forms.cir_bond, 5, **law),
        {},
    )
    flat = jb.Curve([6.0], [FLAT_RATE])
    for strike in 0.04, 0.05, 0.06:
        name = f"Bermudan swaption at {100 * strike:g} %"
        yield name, swaption(flat, strike), swaption_value(flat, strike), {}
    yield from _levy_rows()
    survival = markets.square_root_transform(-1, horizon=5, **COX)
    yield "Cox default", cox(recovery=0.4), 0.4 + 0.6 * survival, {}
    for steps in 32, 128, 1024:
        yield "Hawkes", hawkes(), markets.hawkes_mean(horizon=10, **HAWKES), dict(steps=steps)


def main() -> None:
    warnings.simplefilter("ignore", jb.SolveWarning)
    header("Problem", "Steps", "Right", "Error, %", "±, %", "`step_error`, %", "Status", "Seconds")
    for name, problem, value, options in _rows():
        steps = options.setdefault("steps", 32)
        s, seconds = timed(partial(jb.solve, problem, jax.random.key(0), **options))
        errors = (s.y0 - value, s.y0_stderr, 0.0 if s.step_error is None else s.step_error)
        shares = (f"{100 * float(error) / abs(value):.2f}" for error in errors)
        row(name, steps, f"{value:.5g}", *shares, jb.Status(int(s.status)).name, f"{seconds:.0f}")


if __name__ == "__main__":
    main()
