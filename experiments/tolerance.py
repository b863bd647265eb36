"""How often `solve_to_tolerance` reaches its tolerance, and whether the true error is within it.

The problems go round all the families of the trial, with a new seed in each round. Every search
starts cold, so it pays for compiling, and it counts as reached only within `max_seconds`. Where the
trial judges an error against more than |Y0|, since that can vanish, `atol` makes up the difference.
"""

from __future__ import annotations

import argparse
import itertools
import json
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxbsde as jb
from experiments.common import OUTPUT, header, row, timed
from experiments.families import BARRIERS, DECISIONS, FAMILIES, ON_ITS_GRID, SYSTEMS, WHOLE_PATH

MAX_SECONDS = 60.0  # the default


class Run(NamedTuple):
    """One search. Errors are shares of the tolerance, in the worst component."""

    family: str
    seed: int
    claimed: bool
    error: float
    total: float
    covered: bool  # whether the budget holds the true error, in every component
    seconds: float
    steps: int
    blocker: str

    @property
    def reached(self) -> bool:
        return self.claimed and self.seconds <= MAX_SECONDS


def search(problem: tuple[str, int], rtol: float) -> Run:
    warnings.simplefilter("ignore", jb.SolveWarning)
    family, seed = problem
    case = FAMILIES[family](np.random.default_rng([seed, *family.encode()]))
    known = case.unbinned() if case.unbinned else case.y0
    atol = rtol * float(np.max(case.scale - np.abs(case.y0)))
    steps = case.steps if family in ON_ITS_GRID else None
    solve = partial(jb.solve_to_tolerance, rtol=rtol, atol=max(atol, 0.0), steps=steps)
    result, seconds = timed(solve, case.problem, jax.random.key(seed))
    errors = np.abs(result.solution.y0 - known), result.error.total
    error, total = (float(np.max(part / result.tolerance)) for part in errors)
    return Run(
        family=family,
        seed=seed,
        claimed=result.reached,
        error=error,
        total=total,
        covered=not np.any(errors[0] > errors[1]),
        seconds=seconds,
        steps=result.steps,
        blocker=result.error.largest if result.solution.ok else "not `ok`",
    )


def kind_of(family: str) -> str:
    kinds = {
        "barriers": family in BARRIERS,
        "American rights": family.startswith("american"),
        "games and switching": family in DECISIONS,
        "payoffs of the whole path": family in WHOLE_PATH,
        "systems and coupled": family in SYSTEMS,
    }
    return next(itertools.compress(kinds, kinds.values()), "the rest")


def summarise(label: str, runs: list[Run]) -> None:
    false = sum(run.claimed and not run.error <= 1 for run in runs)
    counts = len(runs), sum(run.reached for run in runs), false, sum(run.covered for run in runs)
    row(label, *counts, f"{np.median([run.seconds for run in runs]):.0f}")


def report(runs: list[Run]) -> None:
    header("Kind", "Problems", "Reached", "Reached and wrong", "Within the budget", "Seconds")
    for kind in sorted({kind_of(run.family) for run in runs}):
        summarise(kind, [run for run in runs if kind_of(run.family) == kind])
    summarise("all", runs)
    header("Missed or wrong", "Seed", "In the way", "Error", "Budget", "Seconds")
    for run in runs:
        if not (run.reached and run.error <= 1):
            shares = f"{run.error:.2f}", f"{run.total:.2f}"
            row(run.family, run.seed, run.blocker, *shares, round(run.seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--seed", type=int, default=8000, help="of the first round")
    parser.add_argument("--rtol", type=float, default=1e-3)
    parser.add_argument("--jobs", type=int, default=1, help="searches at once, which share the CPU")
    parser.add_argument("--log", type=Path, default=OUTPUT / "tolerance.jsonl")
    parser.add_argument("--resume", action="store_true", help="go on from the end of the log")
    options = parser.parse_args()
    options.log.parent.mkdir(exist_ok=True)
    lines = options.log.read_text().splitlines() if options.resume else []
    runs = [Run(**json.loads(line)) for line in lines]
    # Each round has an order of its own, so that the last, short one favours no kind.
    rounds = (
        (str(family), seed)
        for seed in itertools.count(options.seed)
        for family in np.random.default_rng(seed).permutation(options.families)
    )
    problems = itertools.islice(rounds, len(runs), options.problems)
    context = multiprocessing.get_context("spawn")  # JAX does not survive a fork.
    pool = ProcessPoolExecutor(options.jobs, context, max_tasks_per_child=1)
    with pool, options.log.open("a" if options.resume else "w") as log:
        for run in pool.map(partial(search, rtol=options.rtol), problems):
            runs.append(run)
            print(json.dumps(run._asdict()), file=log, flush=True)
    report(runs)


if __name__ == "__main__":
    main()
