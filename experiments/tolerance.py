"""Whether `solve_to_tolerance` reaches its tolerance, and its budget holds the true error."""

from __future__ import annotations

import argparse
import warnings

import jax

import jaxbsde as jb
from experiments.common import all_devices, header, row, timed
from experiments.extra_problems import extra_problems


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="default: every problem")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tolerances", type=float, nargs="+", default=[1e-2, 1e-3])
    options, mesh = parser.parse_args(), all_devices()
    problems = {**jb.examples.EXAMPLES, **extra_problems()}
    warnings.simplefilter("ignore", jb.SolveWarning)

    header(
        "Problem",
        "Tolerance",
        "Reached",
        "Within budget",
        "Largest error",
        "Largest total",
        "Longest, s",
        "In the way",
    )
    runs = []
    for name in options.names or problems:
        example = problems[name]
        jax.clear_caches()  # so that the first seed pays for compiling, as a user would
        # The tighter tolerance goes first, since it has the less time to spare.
        for tolerance in sorted(options.tolerances):
            limits = dict(rtol=tolerance) if example.y0 else dict(rtol=0.0, atol=tolerance)
            unit, group = abs(example.y0) or 1.0, []
            for seed in range(options.seeds):
                result, seconds = timed(
                    lambda e=example, s=seed, given=limits: jb.solve_to_tolerance(
                        e.problem, jax.random.key(s), steps=e.steps, mesh=mesh, **given
                    )
                )
                error = abs(float(result.solution.y0) - example.y0) / unit
                total = result.error.total / unit
                # An infinite total claims nothing, so it holds even where the estimate is NaN.
                within = error <= total or total == float("inf")
                blocker = result.error.largest if result.solution.ok else "not ok"
                group.append(
                    (
                        result.reached,
                        within,
                        error,
                        total,
                        seconds,
                        "" if result.reached else blocker,
                    )
                )
            reached, within, errors, totals, times, blockers = zip(*group, strict=True)
            shares = (f"{sum(flags)}/{len(group)}" for flags in (reached, within))
            sources = ", ".join(sorted(set(blockers) - {""}))
            row(
                name,
                tolerance,
                *shares,
                f"{max(errors):.1e}",
                f"{max(totals):.1e}",
                round(max(times)),
                sources,
            )
            runs += [(example.hard, tolerance, *run) for run in group]

    print(f"\nThe total holds the true error in {sum(run[3] for run in runs)} of {len(runs)} runs.")
    print(f"In {sum(run[5] == float('inf') for run in runs)} of them the total is infinite.")
    false = sum(run[2] and not run[4] <= 2 * run[1] for run in runs)
    print(f"Reached, with a true error above twice the tolerance: {false} runs.")
    for tolerance in options.tolerances:
        reached = [run[2] for run in runs if run[1] == tolerance and not run[0]]
        print(
            f"Reached {tolerance:g} in {sum(reached)} of {len(reached)} runs, hard problems apart."
        )


if __name__ == "__main__":
    main()
