"""The square-root models against their closed forms: `python -m experiments.heston`.

Name some of `calls`, `random`, `greeks` and `bonds` to print those tables alone.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbsde as jb
from experiments.closed_forms import cir_bond, fourier_call
from experiments.common import header, row

KEY = jax.random.key(0)
COLUMNS = (
    "strike",
    "horizon",
    "variance",
    "long_variance",
    "reversion",
    "vol_of_vol",
    "correlation",
)


def call_payoff(path: jb.Path, p: dict[str, Any]) -> jax.Array:
    return jnp.maximum(path.state.spot[-1] - p["strike"], 0)


def bond_payoff(path: jb.Path, p: dict[str, Any]) -> float:
    return 1.0


def call(strike: float, horizon: float, rate: float = 0.0, **numbers: float) -> jb.BSDE:
    """A call on a spot of 100, under Bates's model if it has an `intensity` and else Heston's."""
    model = jb.models.bates if "intensity" in numbers else jb.models.heston
    return model(spot=100, rate=rate, **numbers).problem(
        call_payoff, horizon=horizon, strike=strike
    )


# Feller's condition fails in all of these.
CALLS = [
    call(**dict(zip(COLUMNS, numbers, strict=True)))
    for numbers in [
        (110, 1, 0.04, 0.04, 1.5, 0.5, -0.7),
        (100, 1, 0.04, 0.04, 0.5, 1, 0.1),
        (110, 1, 0.04, 0.04, 0.5, 1, -0.9),
        (100, 10, 0.04, 0.04, 0.5, 1, -0.9),
        (200, 10, 0.16, 0.16, 1, 2, -0.8),
    ]
]
BATES = call(
    **dict(zip(COLUMNS, (105, 2, 0.03, 0.05, 1, 0.8, -0.7), strict=True)),
    **dict(rate=0.03, dividend=0.01, intensity=0.4, jump_mean=-0.15, jump_std=0.2),
)
BONDS = [
    jb.models.cir(rate=0.05, reversion=0.1, long_rate=0.1, sigma=0.5).problem(
        bond_payoff, horizon=horizon
    )
    for horizon in (5, 10)
]


def random_calls(count: int = 50) -> list[jb.BSDE]:
    """Calls with strikes up to one standard deviation from the forward."""
    rng = np.random.default_rng(0)

    def log_uniform(low: float, high: float) -> float:
        return float(low * (high / low) ** rng.uniform())

    def draw() -> jb.BSDE:
        horizon, rate = log_uniform(0.25, 10), rng.uniform(0, 0.05)
        variance, level = log_uniform(0.01, 0.25), log_uniform(0.01, 0.25)
        reversion = log_uniform(0.2, 5)
        total = level * horizon - (variance - level) * np.expm1(-reversion * horizon) / reversion
        return call(
            strike=float(100 * np.exp(rate * horizon + rng.uniform(-1, 1) * np.sqrt(total))),
            horizon=horizon,
            rate=rate,
            variance=variance,
            long_variance=level,
            reversion=reversion,
            vol_of_vol=rng.uniform(0.2, 1.5),
            correlation=rng.uniform(-0.95, 0.3),
        )

    return [draw() for _ in range(count)]


_value_and_slopes = {
    formula: jax.jit(jax.value_and_grad(formula, (0, 1))) for formula in (fourier_call, cir_bond)
}


def exact(problem: jb.BSDE) -> tuple[float, dict[str, float]]:
    """The price of one of the calls or bonds above, and its derivatives by name."""
    formula = fourier_call if "strike" in problem.params else cir_bond
    with jax.enable_x64():
        numbers = jax.tree.map(float, (problem.params, problem.horizon))
        value, (slopes, in_horizon) = _value_and_slopes[formula](*numbers)
        return float(value), jax.tree.map(float, slopes | {"horizon": in_horizon})


def greeks(problem: jb.BSDE, **options: Any) -> dict[str, tuple[float, float, float]]:
    """For each derivative, the exact value, the estimate and its standard error."""
    result = jb.sensitivities(problem, KEY, **options)
    estimates, errors = (
        part.params | {"horizon": part.horizon}
        for part in (result.gradient, result.gradient_stderr)
    )
    return {
        name: (slope, float(estimates[name]), float(errors[name]))
        for name, slope in exact(problem)[1].items()
    }


def percent_off(problem: jb.BSDE, key: jax.Array = KEY, **options: Any) -> tuple[float, float, int]:
    """The error of one solve and its standard error, in percent of the price, and its status."""
    with warnings.catch_warnings(action="ignore", category=jb.SolveWarning):
        solution, price = jb.solve(problem, key, **options), exact(problem)[0]
    error, stderr = 100 * (float(solution.y0) / price - 1), 100 * float(solution.y0_stderr) / price
    return error, stderr, int(solution.status)


def _print_prices(problems: dict[str, jb.BSDE], **options: Any) -> None:
    header("Problem", "Exact", "Steps", "Error, %", "Stderr, %", "Mean of 8", "Worst of 8", "`ok`")
    for steps in (32, 256):
        for name, problem in problems.items():
            keys = map(jax.random.key, range(8 if steps == 32 else 1))
            runs = np.array([percent_off(problem, key, steps=steps, **options) for key in keys])
            errors, over_keys = runs[:, 0], ["", ""]
            if len(runs) > 1:
                mean = f"{errors.mean():.2f} ± {errors.std(ddof=1) / np.sqrt(len(runs)):.2f}"
                over_keys = [mean, f"{np.abs(errors).max():.2f}"]
            ok = f"{np.sum(runs[:, 2] == 0)}/{len(runs)}"
            row(name, f"{exact(problem)[0]:.6g}", steps, *runs[0, :2], *over_keys, ok)


def _print_greeks(problems: dict[str, jb.BSDE], **options: Any) -> None:
    header("Problem", "Derivative in", "Exact", "Error, %", "Stderr, %")
    for name, problem in problems.items():
        for number, (slope, estimate, error) in greeks(problem, **options).items():
            row(
                name, number, f"{slope:.5g}", 100 * (estimate / slope - 1), 100 * error / abs(slope)
            )


def _calls() -> None:
    _print_prices({f"call {n}": problem for n, problem in enumerate(CALLS, 1)} | {"Bates": BATES})


def _random() -> None:
    problems = random_calls()
    runs = np.array([percent_off(problem) for problem in problems])
    sizes = np.abs(runs[:, 0])
    header("Random calls", "Over 1 % off", "Not `ok`", "Median error, %")
    row(len(sizes), (sizes > 1).sum(), np.count_nonzero(runs[:, 2]), np.median(sizes))
    header(*COLUMNS, "Exact", "Error, %", "Stderr, %")
    for index in np.argsort(-sizes)[:3]:
        numbers = problems[index].params | {"horizon": problems[index].horizon}
        row(*(numbers[name] for name in COLUMNS), exact(problems[index])[0], *runs[index, :2])


def _greeks() -> None:
    _print_greeks({"call 1": CALLS[0], "call 3": CALLS[2]})


def _bonds() -> None:
    problems = {f"{bond.horizon:g} years": bond for bond in BONDS}
    method = jb.CorrectedPicard(order=1, blocks=1)
    _print_prices(problems, method=method)
    _print_greeks(problems)


TABLES: dict[str, Callable[[], None]] = dict(
    calls=_calls, random=_random, greeks=_greeks, bonds=_bonds
)

if __name__ == "__main__":
    if unknown := [name for name in sys.argv[1:] if name not in TABLES]:
        sys.exit(f"There is no table `{unknown[0]}`. Choose from: {', '.join(TABLES)}.")
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
