"""How long the first answer takes in a new process, here and in a checkout of another commit.

No process has a compilation cache, but for the one that the command line makes in its first run.
Wall times need a quiet machine. CPU times add up all threads, and depend less on it.
"""

from __future__ import annotations

import argparse
import json
import os
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.checkouts import add_other, python
from experiments.common import ROOT, blocks, header, row

# This uses only what every release has. It prints what the first call and the warm ones took.
_CALLS = """
import json, resource, statistics, sys, time
import jax
import jaxbsde as jb

example, key = jb.examples.get(sys.argv[1]), jax.random.key(0)
options = dict(steps=example.steps) if example.steps else {}

def solve(problem, key):
    return jb.solve(problem, key, **options)

def timed(function):
    wall, cpu = time.perf_counter(), time.process_time()
    jax.block_until_ready(function(example.problem, key))
    return time.perf_counter() - wall, time.process_time() - cpu

gradient = jax.jit(jax.grad(lambda problem, key: solve(problem, key).y0, allow_int=True))
wall, cpu = timed(gradient if sys.argv[2] == "gradient" else solve)
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
solves = None
if sys.argv[2] == "gradient":
    timed(solve)
    solves = statistics.median(timed(gradient)[0] / timed(solve)[0] for _ in range(3))
print(json.dumps([wall, cpu, peak / 1e9, solves]))
"""


class Cost(NamedTuple):
    wall: float
    cpu: float
    gigabytes: float | None = None
    warm_solves: float | None = None


def _run(checkout: Path, home: str, *arguments: str) -> tuple[Cost, str]:
    """A whole process: its cost and what it printed."""
    wall, cpu = time.perf_counter(), sum(os.times()[2:4])
    printed = python(checkout, home, *arguments)
    return Cost(time.perf_counter() - wall, sum(os.times()[2:4]) - cpu), printed


def readme(checkout: Path, home: str) -> Cost:
    """The first program in that checkout's own README, from start to print."""
    return _run(checkout, home, "-c", blocks(checkout / "README.md")[0])[0]


def first_call(kind: str, name: str, checkout: Path, home: str) -> Cost:
    """Without the imports."""
    return Cost(*json.loads(_run(checkout, home, "-c", _CALLS, name, kind)[1]))


def second_command(checkout: Path, home: str) -> Cost:
    return [_run(checkout, home, "-m", "jaxbsde")[0] for _ in range(2)][1]


Work = Callable[[Path, str], Cost]
_SOLVE = partial(first_call, "solve", "exponential")
# The work here, the work there if that is another, and the largest share that is aimed at.
ROWS: dict[str, tuple[Work, Work | None, float]] = {
    "readme": (readme, None, 0.33),
    "gradient_exponential": (partial(first_call, "gradient", "exponential"), None, 0.5),
    "gradient_call_spread": (partial(first_call, "gradient", "call_spread"), None, 0.5),
    "solve_exponential": (_SOLVE, None, 0.7),
    "second_command": (second_command, None, 0.35),
    "solve_bermudan_put": (partial(first_call, "solve", "bermudan_put"), _SOLVE, 1.0),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_other(parser)
    parser.add_argument("--rows", nargs="*", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--rounds", type=int, default=1, help="take the median of so many")
    options = parser.parse_args()

    @cache
    def measured(work: Work, checkout: Path, number: int) -> Cost:
        with tempfile.TemporaryDirectory() as home:
            return work(checkout, home)

    header("Work", "Seconds", "There", "Share", "CPU share", "At most", "GB", "Warm, in solves")
    for name in options.rows:
        here, there, most = ROWS[name]
        sides = (here, ROOT), (there or here, options.other)
        costs = [[measured(*side, number) for side in sides] for number in range(options.rounds)]
        ours, theirs = np.median(np.array(costs, float), axis=0)
        extras = ("" if np.isnan(value) else value for value in ours[2:])
        row(name, ours[0], theirs[0], *(ours / theirs)[:2], most, *extras)


if __name__ == "__main__":
    main()
