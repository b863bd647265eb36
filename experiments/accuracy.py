"""The default method on every example: errors over 8 seeds, and how often its error bars cover."""

from __future__ import annotations

import argparse
import math

import numpy as np

import jaxbsde as jb
from experiments.common import all_devices, compiled, header, rms, row, timed

# The errors aimed at in Y0, Z0 and U0, and whether they are relative.
_LOOSE = 1e-3, 5e-3, 5e-3, False
TARGETS = {
    "exponential": (2e-4, 3e-3, 3e-3, True),
    **dict.fromkeys(("counting", "nonlinear_jumps", "logistic", "burgers"), _LOOSE),
    "call_spread": (4e-3, 0.03, math.inf, False),
    **dict.fromkeys(
        ("asian", "merton_asian", "merton", "merton_crash", "kou"), (2e-3, math.inf, math.inf, True)
    ),
    "barrier": (3e-3, 1e-2, math.inf, True),
    **dict.fromkeys(("hjb", "heston"), (7e-3, math.inf, math.inf, True)),
}
FIELDS = "y0", "z0", "u0"


def steps_for(name: str) -> int:
    """The contract's dates, or the default. Heston's forward scheme needs more."""
    return 128 if name == "heston" else jb.examples.get(name).steps or 32


def meets_target(name: str, solutions: list[jb.Solution]) -> bool:
    """Whether the errors are within `TARGETS`. A hard problem may be reported as failed instead."""
    example = jb.examples.get(name)
    if example.hard:
        return all(not s.ok or abs(s.y0 - example.y0) < 0.02 for s in solutions)
    *limits, relative = TARGETS[name]
    return all(s.ok for s in solutions) and all(
        rms([getattr(s, field) for s in solutions], exact)
        <= limit * (abs(exact) if relative else 1)
        for field, limit in zip(FIELDS, limits, strict=True)
        if (exact := getattr(example, field)) is not None and limit < math.inf
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coverage-seeds", type=int, default=200, help="0 skips the second table")
    seeds, mesh, solvers = parser.parse_args().coverage_seeds, all_devices(), {}

    header("Problem", "Y0", "Y0 error", "stderr", "Z0 error", "U0 error", "ok", "seconds", "target")
    for name, example in jb.examples.EXAMPLES.items():
        solvers[name] = compiled(example.problem, steps=steps_for(name), mesh=mesh)[0]
        solutions, seconds = zip(*(timed(solvers[name], seed) for seed in range(8)), strict=True)
        y, z, u = (
            "" if exact is None else f"{rms([getattr(s, field) for s in solutions], exact):.1e}"
            for field, exact in zip(FIELDS, (example.y0, example.z0, example.u0), strict=True)
        )
        stderr = f"{np.mean([s.y0_stderr for s in solutions]):.1e}"
        ok, met = f"{sum(bool(s.ok) for s in solutions)}/8", meets_target(name, list(solutions))
        verdict = "met" if met else "MISSED"
        row(name, f"{example.y0:g}", y, stderr, z, u, ok, float(np.median(seconds)), verdict)

    if seeds:
        header(f"±2 standard errors cover, of {seeds} seeds", "Y0", "Z0", "U0")
        for name in ("exponential", "call_spread", "merton"):
            solutions, cells = [solvers[name](seed) for seed in range(seeds)], []
            for field in FIELDS:
                values, errors = (
                    np.array([getattr(s, f) for s in solutions], float)
                    for f in (field, f"{field}_stderr")
                )
                covered = np.mean(np.abs(values - values.mean(axis=0)) <= 2 * errors, axis=0)
                cells.append(
                    ", ".join(f"{c:.1%}" for c in np.ravel(covered)) if errors.any() else ""
                )
            row(name, *cells)


if __name__ == "__main__":
    main()
