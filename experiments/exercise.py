"""Early exercise at the default settings, over 8 seeds: the bounds beside the known values."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh

import jaxbsde as jb
from experiments import contracts
from experiments.common import all_devices, compiled, header, rms, row, timed

BERMUDAN = "bermudan_put", "max_call_2", "max_call_5", "max_call_20", "max_call_100"
CONTRACTS = {
    "a Bermudan put under two rates": contracts.two_rates_put,
    "a Bermudan straddle under two rates": partial(contracts.two_rates_put, calls=1.0),
    "an American call with a cash dividend": contracts.american_dividend_call,
    "a put with jumps, under a driver nonlinear in u": contracts.jump_averse_put,
    "a swap that may be cancelled, under xVA": contracts.cancellable_swap,
}


def holds(solution: jb.Solution, low: float, high: float) -> bool:
    """Whether the bounds, widened by three standard errors, reach a value in this range."""
    bounds = solution.bounds
    lower, upper = bounds.lower - 3 * bounds.lower_stderr, bounds.upper + 3 * bounds.upper_stderr
    return bool(lower <= high and low <= upper)


def _gaps(solutions: list[jb.Solution]) -> np.ndarray:
    return np.array([s.bounds.upper - s.bounds.lower for s in solutions])


def _share(flags: list) -> str:
    return f"{sum(map(bool, flags))}/{len(flags)}"


def bermudan(seeds: int, mesh: Mesh, names: Sequence[str] = BERMUDAN) -> None:
    columns = "Mean lower bound", "Least", "stderr", "Mean gap", "Largest", "Holds it", "`ok`"
    header("Problem", "Known", *columns, "Compile, s", "Run, s")
    for name in names:
        example = jb.examples.get(name)
        known = example.bounds or (example.y0, example.y0)
        solve, compiling = compiled(example.problem, steps=example.steps or 32, mesh=mesh)
        solutions, seconds = map(list, zip(*(timed(solve, n) for n in range(seeds)), strict=True))
        lower, gaps = np.array([s.y0 for s in solutions]), _gaps(solutions)
        errors = np.mean([s.y0_stderr for s in solutions]), gaps.mean(), gaps.max()
        row(
            name,
            " to ".join(map(str, dict.fromkeys(known))),
            *(f"{value:.4f}" for value in (lower.mean(), lower.min(), *errors)),
            _share([holds(s, *known) for s in solutions]),
            _share([s.ok for s in solutions]),
            round(compiling),
            f"{np.median(seconds):.2g}",
        )


def against_the_grid(seeds: int, mesh: Mesh) -> None:
    header("Contract", "Finite differences", "Error", "Largest gap", "`ok`")
    for name, contract in CONTRACTS.items():
        problem, value = contract()
        solutions = list(map(compiled(problem, mesh=mesh)[0], range(seeds)))
        errors = rms([s.y0 for s in solutions], value), _gaps(solutions).max()
        shares = (f"{error / abs(value):.3%}" for error in errors)
        row(name, f"{value:.6g}", *shares, _share([s.ok for s in solutions]))


def greeks(seeds: int, mesh: Mesh) -> None:
    header("The Bermudan put's derivative in", "Finite differences", "Error", "stderr")
    problem, exact = contracts.bermudan_put_greeks()
    result = jb.sensitivities(problem, jax.random.key(0), replications=seeds, mesh=mesh)
    for name, known in exact.items():
        value, stderr = result.gradient.params[name], result.gradient_stderr.params[name]
        row(name, f"{known:.5g}", f"{value / known - 1:+.2%}", f"{stderr / abs(known):.2%}")


TABLES = {table.__name__: table for table in (bermudan, against_the_grid, greeks)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--only", nargs="+", choices=BERMUDAN, help="these rows of the first table")
    options, mesh = parser.parse_args(), all_devices()
    if options.only:
        return bermudan(options.seeds, mesh, options.only)
    for name in options.tables:
        TABLES[name](options.seeds, mesh)
        jax.clear_caches()


if __name__ == "__main__":
    main()
