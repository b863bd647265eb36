"""Swing options: what many modes cost, and the value and the time beside other libraries.

Solves are timed warm, under `jit`, and on one device. The peers need the `peers` extra.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments import contracts, decisions
from experiments.common import compiled, header, median_times, rms, row, timed

PUT: dict[str, Any] = dict(spot=30.0, rate=0.14, dividend=0.02, sigma=0.4, strike=30.0)
# These are the numbers of the example `max_call_5`, which is this swing with one right.
ASSETS: dict[str, Any] = dict(spot=np.full(5, 100.0), rate=0.05, dividend=0.1, sigma=0.2)
DATES, STRIKE, RIGHTS = np.arange(1, 10) / 3, 100.0, 4
SETTINGS = {"cheap": dict(width=32, samples=2048, test_samples=4096), "defaults": {}}


def _runs(solve: Callable[[int], Any], seeds: int) -> tuple[list[Any], float]:
    """The result for each seed, and the median of their seconds."""
    results, seconds = zip(*(timed(solve, seed) for seed in range(seeds)), strict=True)
    return list(results), float(np.median(seconds))


def _ok(solutions: list[jb.Solution]) -> str:
    return f"{sum(bool(s.ok) for s in solutions)}/{len(solutions)}"


def modes(seeds: int) -> None:
    """Twenty modes, of 0 to 19 rights, beside one right. The error is that of the worst mode."""
    times = "One right, s", "20 modes, s", "Ratio", "Compile one, s", "Compile 20, s", "Ratio"
    header("Dates", *times, "Error of one", "Error of 20", "Status of 20")
    compiled(contracts.bermudan_put(dates=[0.5, 1.0])[0])  # A process's first compile is slower.
    for count in (24, 50):
        terms = PUT | dict(dates=np.arange(1, count + 1) / count)
        (put, value), (swing, values) = (
            contracts.bermudan_put(**terms),
            decisions.swing_put(19, **terms),
        )
        (one, compiling_one), (many, compiling_many) = compiled(put), compiled(swing)
        single, solution = one(0), many(0)
        errors = abs(single.y0 / value - 1), np.abs(solution.y0[1:] / values[1:] - 1).max()
        seconds = median_times(partial(one, 0), partial(many, 0), rounds=seeds)
        row(
            count,
            *(*seconds, seconds[1] / seconds[0]),
            *(compiling_one, compiling_many, compiling_many / compiling_one),
            *(f"{error:.3%}" for error in errors),
            f"`{jb.Status(int(solution.status)).name}`",
        )


def quantlib(seeds: int) -> None:
    """A put with six rights on twelve monthly dates. QuantLib's first grid is its default."""
    from experiments.peers.swing_grid import monthly_put

    header("Solver", "Settings", "Value", "Error", "`ok`", "Run, s", "Compile, s")
    problem, values = decisions.swing_put(6, **PUT)
    for steps, points in ((50, 100), (200, 400), (800, 1600)):
        price = partial(monthly_put, PUT, 12, 6, steps, points)
        value, words = price(), f"{steps} steps, {points} points"
        error, seconds = abs(value - values[-1]), median_times(price, rounds=seeds)[0]
        row("QuantLib", words, f"{value:.4f}", f"{error:.1e}", "", seconds, "")
    for words, settings in SETTINGS.items():
        solve, compiling = compiled(problem, method=jb.BackwardRegression(**settings))
        solutions, seconds = _runs(solve, seeds)
        found = [s.y0[-1] for s in solutions]
        accuracy = f"{np.mean(found):.4f}", f"{rms(found, values[-1]):.1e}", _ok(solutions)
        row("jaxbsde", words, *accuracy, seconds, compiling)


def _max_call_rewards(index: Array, x: Any, p: Any) -> Array:
    return decisions.use_one_right(x.spot.max() - p["strike"], RIGHTS + 1)


def max_call() -> jb.BSDE:
    """Four rights to a call on the largest of five assets, with at most one used at a date."""
    terms = dict(exercise=jb.Switching(_max_call_rewards), value_shape=(RIGHTS + 1,))
    return jb.models.gbm(**ASSETS).problem(lambda path, p: 0.0, dates=DATES, strike=STRIKE, **terms)


def stopt(seeds: int) -> None:
    """The bounds are means over the seeds, and `stderr` is that of one run's lower bound.

    StOpt's side has no upper bound. It is given sorted prices, and ours the prices as they come.
    """
    from experiments.peers import swing_regression as peer

    bounds = "Lower bound", "stderr", "Upper bound"
    header("Solver", "Settings", *bounds, "`ok`", "Run, s", "Compile, s")
    for words, regress, *samples in (
        ("degree 2", peer.hermite(2), 20_000, 200_000),
        ("degree 2", peer.hermite(2), 100_000, 2_000_000),
        ("degree 3", peer.hermite(3), 100_000, 2_000_000),
        ("8 × 4 × 2 cells", peer.local_linear(8, 4, 2, 1, 1), 400_000, 2_000_000),
    ):
        solve = partial(peer.max_call, ASSETS | dict(strike=STRIKE), DATES, RIGHTS, regress)
        results, seconds = _runs(partial(solve, *samples), seeds)
        words += ", {:,} and {:,} paths".format(*samples)
        row("pystopt", words, *(f"{x:.3f}" for x in np.mean(results, axis=0)), "", "", seconds, "")
    for words, settings in SETTINGS.items():
        method = jb.BackwardRegression(**settings)
        solve, compiling = compiled(max_call(), steps=len(DATES), method=method)
        solutions, seconds = _runs(solve, seeds)
        found = [(s.bounds.lower, s.bounds.lower_stderr, s.bounds.upper) for s in solutions]
        means = (f"{x:.3f}" for x in np.mean(found, axis=0)[:, -1])
        row("jaxbsde", words, *means, _ok(solutions), seconds, compiling)


PARTS = {part.__name__: part for part in (modes, quantlib, stopt)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", jb.SolveWarning)
    for name in options.parts:
        PARTS[name](options.seeds)


if __name__ == "__main__":
    main()
