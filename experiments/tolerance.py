"""Whether `solve_to_tolerance` reaches its tolerance, and its budget holds the true error."""

from __future__ import annotations

import argparse
import math
import warnings
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxbsde as jb
from experiments.common import all_devices, header, row, timed
from experiments.extra_problems import extra_problems


class Run(NamedTuple):
    """One search. Errors are relative, or absolute where Y0 is 0."""

    hard: bool
    tolerance: float
    reached: bool
    error: float
    total: float
    seconds: float
    blocker: str

    @property
    def within(self) -> bool:
        """An infinite total claims nothing, so it holds even where the estimate is NaN."""
        return self.error <= self.total or self.total == math.inf


def search(
    example: jb.examples.Example, tolerance: float, seed: int, mesh: jax.sharding.Mesh
) -> Run:
    limits = dict(rtol=tolerance) if np.all(example.y0) else dict(rtol=0.0, atol=tolerance)
    solve = partial(jb.solve_to_tolerance, steps=example.steps, mesh=mesh, **limits)
    result, seconds = timed(solve, example.problem, jax.random.key(seed))
    unit = np.abs(example.y0) if np.all(example.y0) else 1.0
    errors = np.abs(result.solution.y0 - example.y0), result.error.total
    error, total = (float(np.max(part / unit)) for part in errors)
    blocker = result.error.largest if result.solution.ok else "not ok"
    return Run(example.hard, tolerance, result.reached, error, total, seconds, blocker)


def summarise(name: str, runs: list[Run]) -> None:
    shares = (f"{sum(getattr(r, f) for r in runs)}/{len(runs)}" for f in ("reached", "within"))
    largest = (f"{max(getattr(r, f) for r in runs):.1e}" for f in ("error", "total"))
    blockers = ", ".join(sorted({r.blocker for r in runs if not r.reached}))
    row(name, runs[0].tolerance, *shares, *largest, round(max(r.seconds for r in runs)), blockers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="default: every problem")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tolerances", type=float, nargs="+", default=[1e-2, 1e-3])
    options, mesh = parser.parse_args(), all_devices()
    problems = {**jb.examples.EXAMPLES, **extra_problems()}
    warnings.simplefilter("ignore", jb.SolveWarning)

    columns = "Reached", "Within budget", "Largest error", "Largest total", "Longest, s"
    header("Problem", "Tolerance", *columns, "In the way")
    runs: list[Run] = []
    for name in options.names or problems:
        jax.clear_caches()  # so that the first seed pays for compiling, as a user would
        # The tighter tolerance goes first, since it has the less time to spare.
        for tolerance in sorted(options.tolerances):
            group = [search(problems[name], tolerance, s, mesh) for s in range(options.seeds)]
            summarise(name, group)
            runs += group

    print(f"\nThe total holds the true error in {sum(r.within for r in runs)} of {len(runs)} runs.")
    print(f"In {sum(r.total == math.inf for r in runs)} of them the total is infinite.")
    false = sum(r.reached and not r.error <= 2 * r.tolerance for r in runs)
    print(f"Reached, with a true error above twice the tolerance: {false} runs.")
    for tolerance in options.tolerances:
        reached = [r.reached for r in runs if r.tolerance == tolerance and not r.hard]
        print(f"Reached {tolerance:g} in {sum(reached)} of {len(reached)}, hard problems apart.")


if __name__ == "__main__":
    main()
