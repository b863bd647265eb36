"""A method at its defaults on the examples without early exercise: errors over 8 seeds."""

from __future__ import annotations

import argparse
import math

import jax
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

# Those of the backward method are absolute. Any other example is held to 0.3 %.
BACKWARD_TARGETS = {
    "sine": (2e-3, 2e-2, math.inf),
    **dict.fromkeys(("nonlinear_jumps", "nonlinear_jumps_20"), (1e-3, 1e-2, 1e-2)),
    **{
        name: (error, math.inf, math.inf)
        for name, error in dict(
            cosine=1e-3,
            cosine_20=3e-3,
            cosine_long=1e-2,
            hjb=1e-3,
            hjb_100=2e-3,
            hjb_100_5=2e-3,
            hjb_100_10=2e-3,
            hjb_100_40=0.01 * 4.0131,
            allen_cahn=0.001 * 0.052802,
            default_risk=0.001 * 57.3,
            two_rates_100=0.005 * 21.175,
            burgers_50=3e-3,
        ).items()
    },
}
NAMES = {
    "corrected": [*TARGETS, "sine", "cosine", "hjb_100_5"],
    "backward": [name for name, e in jb.examples.EXAMPLES.items() if e.problem.exercise is None],
}
METHODS = dict(corrected=jb.CorrectedPicard(), backward=jb.BackwardRegression())


def steps_for(name: str) -> int:
    """The contract's dates, or the default, or half of that in 20 dimensions or more."""
    example = jb.examples.get(name)
    return example.steps or (16 if math.prod(example.problem.brownian_shape) >= 20 else 32)


def meets_target(name: str, solutions: list[jb.Solution]) -> bool:
    """Whether the errors are within the targets. A hard problem may be flagged instead."""
    example, backward = jb.examples.get(name), solutions[0].method.name == "backward"
    if name == "hjb_100_40" or (example.hard and not backward):
        return all(not s.ok or abs(s.y0 - example.y0) < 0.01 * abs(example.y0) for s in solutions)
    if backward:
        limits = BACKWARD_TARGETS.get(name, (3e-3, math.inf, math.inf))
        relative = name not in BACKWARD_TARGETS
    else:
        limits, relative = TARGETS[name][:3], TARGETS[name][3]
    return all(s.ok for s in solutions) and all(
        rms([getattr(s, field) for s in solutions], exact)
        <= limit * (np.abs(exact).min() if relative else 1)
        for field, limit in zip(FIELDS, limits, strict=True)
        if (exact := getattr(example, field)) is not None and limit < math.inf
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=list(METHODS), nargs="?", default="corrected")
    parser.add_argument("--names", nargs="+", choices=NAMES["backward"], help="some examples alone")
    parser.add_argument("--seeds", type=int, default=8)
    options, mesh = parser.parse_args(), all_devices()

    errors = "Y0 error", "stderr", "Z0 error", "U0 error"
    header("Problem", "Y0", *errors, "`ok`", "Compile, s", "Run, s", "Target")
    for name in options.names or NAMES[options.method]:
        example, method = jb.examples.get(name), METHODS[options.method]
        solve, compiling = compiled(
            example.problem, steps=steps_for(name), method=method, mesh=mesh
        )
        solutions, seconds = zip(
            *(timed(solve, seed) for seed in range(options.seeds)), strict=True
        )
        y, z, u = (
            "" if exact is None else f"{rms([getattr(s, field) for s in solutions], exact):.1e}"
            for field, exact in zip(FIELDS, (example.y0, example.z0, example.u0), strict=True)
        )
        stderr = f"{np.mean([s.y0_stderr for s in solutions]):.1e}"
        ok = f"{sum(bool(s.ok) for s in solutions)}/{options.seeds}"
        verdict = "met" if meets_target(name, list(solutions)) else "MISSED"
        times = round(compiling), f"{np.median(seconds):.2g}"
        known = ", ".join(f"{value:g}" for value in np.ravel(example.y0))
        row(name, known, y, stderr, z, u, ok, *times, verdict)
        jax.clear_caches()


if __name__ == "__main__":
    main()
