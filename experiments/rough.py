"""The rough Bergomi model against the hybrid scheme: `python -m experiments.rough`.

Name some of `calls`, `others` and `times` to print those tables alone. `references` computes the
values in `CASES` again, which takes several minutes.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbsde as jb
from experiments.common import compiled, header, median_times, row
from experiments.references import rough

KEY = jax.random.key(0)


class Case(NamedTuple):
    """Three calls on a spot of 1 without interest, and the reference's values for them."""

    law: dict[str, float]
    horizon: float
    strikes: tuple[float, ...]
    values: tuple[float, ...]
    stderrs: tuple[float, ...]


CASES = {
    "H = 0.07, 1 year": Case(
        law=dict(variance=0.235**2, vol_of_vol=1.9, hurst=0.07, correlation=-0.9),
        horizon=1.0,
        strikes=(0.8, 1.0, 1.2),
        values=(0.224841, 0.078996, 0.009303),
        stderrs=(3.4e-5, 3.0e-5, 1.9e-5),
    ),
    "H = 0.2, 1 week": Case(
        law=dict(variance=0.04, vol_of_vol=2.3, hurst=0.2, correlation=-0.7),
        horizon=0.02,
        strikes=(0.97, 1.0, 1.03),
        values=(0.032935, 0.010546, 0.0008837),
        stderrs=(1.1e-6, 1.0e-6, 3.7e-7),
    ),
    "H = 0.1, 10 years": Case(
        law=dict(variance=0.04, vol_of_vol=1.2, hurst=0.1, correlation=-0.7),
        horizon=10.0,
        strikes=(0.5, 1.0, 2.0),
        values=(0.537488, 0.210891, 0.013871),
        stderrs=(1.8e-5, 3.3e-5, 1.6e-5),
    ),
    "H = 0.5, 2 years": Case(
        law=dict(variance=0.09, vol_of_vol=1.0, hurst=0.5, correlation=-0.5),
        horizon=2.0,
        strikes=(0.65, 1.0, 1.5),
        values=(0.382284, 0.147321, 0.022436),
        stderrs=(1.4e-5, 2.0e-5, 1.1e-5),
    ),
}
FIRST, *OTHERS = CASES


def payoff(path: jb.Path, p: dict[str, Any]) -> jax.Array:
    return jnp.maximum(path.state.spot[-1] - p["strikes"], 0)


def book(case: Case) -> jb.BSDE:
    """The case's calls as one problem."""
    model = jb.models.rough_bergomi(spot=1.0, rate=0.0, **case.law)
    strikes = jnp.array(case.strikes)
    return model.problem(payoff, horizon=case.horizon, strikes=strikes, value_shape=(3,))


def _print_calls(names: list[str], grids: tuple[int, ...]) -> None:
    """A miss is covered if it is within `step_error` and two standard errors of the difference."""
    errors = "Miss, %", "Stderr, %", "`step_error`, %"
    header("Case", "Steps", "Strike", "Reference", "Y0", *errors, "Covered", "`ok`")
    for name in names:
        case = CASES[name]
        for steps in grids:
            with warnings.catch_warnings(action="ignore", category=jb.SolveWarning):
                found = jb.solve(book(case), KEY, steps=steps)
            y0, stderr, step_error = np.array([found.y0, found.y0_stderr, found.step_error], float)
            miss = y0 - case.values
            covered = np.abs(miss) <= step_error + 2 * np.hypot(stderr, case.stderrs)
            percents = 100 * np.stack([miss, stderr, step_error], 1) / np.c_[list(case.values)]
            for i, strike in enumerate(case.strikes):
                values = f"{case.values[i]:.4g}", f"{y0[i]:.4g}"
                row(name, steps, strike, *values, *percents[i], covered[i], bool(found.ok))


def _times() -> None:
    grids, method = (32, 64, 128, 256, 512, 1024), jb.CorrectedPicard(test_samples=16384)
    solves = [compiled(book(CASES[FIRST]), steps=steps, method=method)[0] for steps in grids]
    seconds = median_times(*(partial(solve, 0) for solve in solves), rounds=3)
    header("Steps", "Seconds", "Over those of half the steps")
    for i, steps in enumerate(grids):
        row(steps, seconds[i], seconds[i] / seconds[i - 1] if i else "")


def _references() -> None:
    header("Case", "Steps", "Strike", "Extrapolated", "Stderr", "On the grid", "Stderr")
    for name, case in CASES.items():
        steps = 2048 if name == FIRST else 512
        found = rough.calls(case.strikes, case.horizon, **case.law, steps=steps, samples=1_000_000)
        for strike, *numbers in zip(case.strikes, *found, strict=True):
            row(name, steps, strike, *(f"{number:.6g}" for number in numbers))


TABLES: dict[str, Callable[[], None]] = dict(
    calls=partial(_print_calls, [FIRST], (8, 32, 64, 256)),
    others=partial(_print_calls, OTHERS, (8, 32)),
    times=_times,
    references=_references,
)

if __name__ == "__main__":
    if unknown := [name for name in sys.argv[1:] if name not in TABLES]:
        sys.exit(f"There is no table `{unknown[0]}`. Choose from: {', '.join(TABLES)}.")
    for name in sys.argv[1:] or ("calls", "others", "times"):
        TABLES[name]()
