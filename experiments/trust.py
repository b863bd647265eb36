"""How often a solve at the default settings is right, flagged, or wrong and yet `ok`.

The problems are random, and their answers do not come from the solver. An error is judged against
|Y0|, or against the size of the payments where Y0 can vanish by cancellation. For a payoff of the
whole path that size is ξ's standard deviation. Where the hedge is known too, Z and U are judged
along paths, at the row where they are worst. A vector Y is judged by its worst component.
"""

from __future__ import annotations

import argparse
import itertools
import json
import multiprocessing
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxbsde as jb
from experiments.common import OUTPUT, header, row, timed
from experiments.families import (
    BARRIERS,
    DECISIONS,
    FAMILIES,
    MANY_DIMENSIONS,
    MARKETS,
    SYSTEMS,
    WHOLE_PATH,
    Case,
)
from experiments.families.hedged import hedge_errors

RIGHT, WRONG, RIGHT_HEDGE = 0.003, 0.01, 0.05
METHODS: dict[str, Any] = {
    "corrected": jb.CorrectedPicard(),
    "backward": jb.BackwardRegression(),
    "auto": "auto",  # the one that the manual recommends
}


class Trial(NamedTuple):
    """One solve. Errors are shares of the problem's scale."""

    family: str
    method: str
    seed: int
    status: int
    error: float
    stderr: float
    bias: float  # `nonlinear_error` and `step_error` together
    gap: float  # from Y0 up to the upper bound
    seconds: float
    z_error: float | None = None  # along paths, as shares of their own size
    u_error: float | None = None
    gap_below: float = 0.0  # from Y0 down to the lower bound, which is Y0 itself without `cancel`

    @property
    def covered(self) -> bool:
        """Whether the true value is within all the errors that the solution states."""
        margin = 2 * self.stderr + self.bias
        return -margin - self.gap <= self.error <= margin + self.gap_below


def solves(case: Case, seed: int, methods: list[str]) -> Iterator[tuple[str, jb.Solution, float]]:
    """Each method's name, solution and seconds. Names for the same settings share one solve."""
    done = {}
    for name in methods:
        is_coupled = isinstance(case.problem.forward, jb.CoupledForward)
        has_decision = case.problem.exercise or case.problem.cancel
        needs_fit = case.problem.knock_out and "borrowing_rate" in case.problem.params
        needs_fit = needs_fit or (
            case.problem.driver and type(case.problem.intensity) is jb.Intensity
        )
        if name == "corrected" and (has_decision or case.hedge or is_coupled or needs_fit):
            continue
        options = dict(steps=case.steps, method=METHODS[name])
        solve = partial(jb.solve, case.problem, jax.random.key(seed), **options)
        settings = jax.eval_shape(solve).method
        if settings not in done:
            done[settings] = timed(solve)
        yield name, *done[settings]


def trials(family: str, seeds: range, methods: list[str]) -> list[Trial]:
    """A family compiles once for each method. A dear one takes a third of the seeds."""
    warnings.simplefilter("ignore", jb.SolveWarning)
    found = []
    is_dear = family in MANY_DIMENSIONS | WHOLE_PATH | SYSTEMS
    for seed in seeds[: -(-len(seeds) // 3)] if is_dear else seeds:
        case = FAMILIES[family](np.random.default_rng([seed, *family.encode()]))
        for name, s, seconds in solves(case, seed, methods):
            bias = s.nonlinear_error + (0.0 if s.step_error is None else s.step_error)
            gaps = (0, 0) if s.bounds is None else (s.bounds.upper - s.y0, s.y0 - s.bounds.lower)
            parts = np.broadcast_arrays(s.y0 - case.y0, s.y0_stderr, bias, *gaps)
            shares = np.reshape(np.array(parts, float) / case.scale, (len(parts), -1))
            *errors, below = shares[:, np.abs(shares[0]).argmax()].tolist()
            hedged = case.hedge and name == "backward"
            hedge = hedge_errors(case, s, jax.random.key(~seed)).max(axis=1) if hedged else ()
            fields = family, name, seed, int(s.status), *errors, seconds, *hedge
            found.append(Trial(*fields, gap_below=below))  # type: ignore
    jax.clear_caches()
    return found


def summarise(label: str, method: str, group: list[Trial]) -> None:
    ok = [trial for trial in group if not trial.status]
    sizes = np.abs([trial.error for trial in ok])
    right, wrong = int(np.sum(sizes <= RIGHT)), int(np.sum(~(sizes <= WRONG)))
    counts = len(group), right, len(ok) - right - wrong, len(group) - len(ok), wrong
    by_noise = sum(abs(trial.error) <= 2 * trial.stderr for trial in ok)
    covers = (f"{n / max(len(ok), 1):.0%}" for n in (by_noise, sum(t.covered for t in ok)))
    row(label, method, *counts, *covers, f"{np.median([t.seconds for t in group]):.1f}")


def report_hedges(found: list[Trial]) -> None:
    columns = "Median Z error", "Largest", "Median U error", "Largest"
    header("Family", "Problems", f"Within {100 * RIGHT_HEDGE:g} % at every row", *columns)
    for family, trials in itertools.groupby(found, lambda trial: trial.family):
        errors = np.array([(trial.z_error, trial.u_error) for trial in trials])
        sizes = (
            f"{size(part):.1%}" * bool(part.any())
            for part in errors.T
            for size in (np.median, np.max)
        )
        row(family, len(errors), int(np.sum(errors.max(axis=1) <= RIGHT_HEDGE)), *sizes)


def report(found: list[Trial]) -> None:
    counts = "Problems", "Within 0.3 %", "0.3 to 1 %", "Flagged", "Wrong and `ok`"
    header("Family", "Method", *counts, "± covers", "All errors cover", "Seconds")
    for family, method in itertools.product(FAMILIES, METHODS):
        if group := [t for t in found if (t.family, t.method) == (family, method)]:
            summarise(family, method, group)
    kinds = {"whole path": WHOLE_PATH, "systems and coupled": SYSTEMS, "decisions": DECISIONS}
    kinds |= {"barriers": BARRIERS, "markets": MARKETS}
    for kind, method in itertools.product(kinds, METHODS):
        if group := [t for t in found if t.family in kinds[kind] and t.method == method]:
            summarise(kind, method, group)
    for method in METHODS:
        if group := [trial for trial in found if trial.method == method]:
            summarise("all", method, group)
    if hedged := [trial for trial in found if trial.z_error is not None]:
        report_hedges(hedged)
    for trial in found:
        if not trial.status and not abs(trial.error) <= WRONG:
            print(f"Wrong and ok: {trial}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    for flag, kind, words in (
        ("--whole-path", WHOLE_PATH, "only the payoffs of the whole path"),
        ("--systems", SYSTEMS, "only the systems and the coupled equations"),
        ("--decisions", DECISIONS, "only the games and the switching problems"),
        ("--barriers", BARRIERS, "only the barriers"),
        ("--markets", MARKETS, "only the curves, the Lévy models and the intensities that vary"),
    ):
        families = [family for family in FAMILIES if family in kind]
        parser.add_argument(flag, action="store_const", dest="families", const=families, help=words)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--seeds", nargs=2, type=int, default=[7000, 7025], help="from, and below")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    parser.add_argument("--log", type=Path, default=OUTPUT / "trust.jsonl", help="for each solve")
    options, found = parser.parse_args(), []
    options.log.parent.mkdir(exist_ok=True)
    work = partial(trials, seeds=range(*options.seeds), methods=options.methods)
    context = multiprocessing.get_context("spawn")  # JAX does not survive a fork.
    with ProcessPoolExecutor(options.jobs, context) as pool, options.log.open("w") as log:
        for group in pool.map(work, options.families):
            found += group
            log.writelines(json.dumps(trial._asdict()) + "\n" for trial in group)
            log.flush()
    report(found)


if __name__ == "__main__":
    main()
