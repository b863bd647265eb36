"""`BackwardRegression` beside other libraries: the error and the time of each, in one run."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxbsde as jb
from experiments.accuracy import steps_for
from experiments.common import compiled, header, rms, row, timed
from experiments.peers import deep, least_squares, stopt

SMALL = dict(width=32, samples=2048, test_samples=4096)
# For each example, the peers with their settings, and then our cheap settings.
RUNS: dict[str, tuple[list[tuple[str, Callable[..., float], dict[str, int]]], dict[str, int]]] = {
    "hjb_100": ([("deep-fbsde-nn", deep.hjb_100, dict(iterations=1000))], SMALL),
    "sine": (
        [
            ("deep-fbsde-nn", deep.sine, dict(iterations=1000)),
            ("pystopt", stopt.sine, dict(steps=128, samples=200_000)),
        ],
        SMALL,
    ),
    "bermudan_put": ([("QuantLib", least_squares.bermudan_put, dict(samples=400_000))], SMALL),
    "max_call_5": ([("QuantLib", least_squares.max_call_5, dict(samples=200_000))], SMALL),
}


def measure(
    name: str, solver: str, settings: dict, solve: Callable, seeds: int, *more: Any
) -> None:
    values, seconds = zip(*(timed(solve, seed) for seed in range(seeds)), strict=True)
    words = ", ".join(f"{key}={value}" for key, value in settings.items()) or "defaults"
    error = f"{rms(values, jb.examples.get(name).y0):.1e}"
    row(name, solver, words, error, float(np.median(seconds)), *(more or [""]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", nargs="+", choices=list(RUNS), default=list(RUNS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    header("Problem", "Solver", "Settings", "Error", "Run, s", "Compile, s")
    for name in options.names:
        peers, cheap = RUNS[name]
        for solver, solve, settings in peers:
            measure(name, solver, settings, partial(solve, **settings), options.seeds)
        for settings in (cheap, {}):
            method, problem = jb.BackwardRegression(**settings), jb.examples.get(name).problem
            ours, seconds = compiled(problem, steps=steps_for(name), method=method)
            measure(name, "jaxbsde", settings, lambda n, f=ours: f(n).y0, options.seeds, seconds)


if __name__ == "__main__":
    main()
