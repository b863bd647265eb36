"""Whether the upper bound's standard error is honest where the gap comes from rare paths.

Each put is seldom in the money. A key fixes the fit whatever `test_samples` is, so a solve with
many more of them gives that fit's own bound. The shortfall is how far the usual solve's bound is
below that, in its standard errors.
"""

from __future__ import annotations

import argparse
import dataclasses
import itertools
import warnings

import numpy as np

import jaxbsde as jb
from experiments import contracts
from experiments.common import compiled, header, row

DATES, SAMPLES, MORE = np.arange(1, 7) / 6, 32_768, 8
MARKET = dict(spot=100.0, rate=0.1, sigma=0.2)
CRASH = dict(intensity=0.01, jump_mean=-1.0, jump_std=0.2)
PUTS = {"far from the money": dict(strike=60.0), "paid by a crash": dict(strike=55.0, **CRASH)}
FITS = {
    "default": jb.BackwardRegression(test_samples=SAMPLES),
    "one unit": jb.BackwardRegression(
        features=lambda t, x, p: t, width=1, samples=256, test_samples=SAMPLES
    ),
}


def report(put: str, fit: str, seeds: int) -> None:
    problem, value = contracts.bermudan_put(dates=DATES.tolist(), **MARKET, **PUTS[put])
    usual = compiled(problem, steps=len(DATES), method=FITS[fit])[0]
    method = dataclasses.replace(FITS[fit], test_samples=MORE * SAMPLES)
    longer = compiled(problem, steps=len(DATES), method=method)[0]
    shortfalls, shares, holds = [], [], 0
    for seed in range(seeds):
        found, known = usual(seed).bounds, longer(seed).bounds
        shortfalls.append((known.upper - found.upper) / found.upper_stderr)
        shares.append((found.upper - found.lower) / (known.upper - known.lower))
        holds += bool(value <= found.upper + 3 * found.upper_stderr)
    within = int(np.sum(np.abs(shortfalls) <= 2))
    counts = f"{within}/{seeds}", f"{max(shortfalls):.1f}", f"{holds}/{seeds}"
    row(put, fit, *counts, f"{min(shares):.2f} to {max(shares):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jb.SolveWarning)
    columns = "Within 2 stderr", "Largest shortfall", "Holds the value", "Share of the gap found"
    header("Put", "Fit", *columns)
    for put, fit in itertools.product(PUTS, FITS):
        report(put, fit, options.seeds)


if __name__ == "__main__":
    main()
