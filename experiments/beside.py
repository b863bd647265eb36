"""A method at its defaults on the examples, over the same in a checkout of another commit.

Each example takes the steps that its checkout's accuracy table gives it. Errors are root mean
squares over the seeds, so with 8 seeds a ratio between 0.5 and 2 may be noise.
"""

from __future__ import annotations

import argparse
import json
import tempfile

import numpy as np

import jaxbsde as jb
from experiments.accuracy import METHODS, NAMES, TARGETS
from experiments.checkouts import add_other, python
from experiments.common import ROOT, header, row

# This uses only what every release has.
_SOLVES = """
import json, statistics, sys
import jaxbsde as jb
from experiments.accuracy import FIELDS, METHODS, steps_for
from experiments.common import compiled, rms, timed

example = jb.examples.get(sys.argv[1])
options = dict(steps=steps_for(sys.argv[1]), method=METHODS[sys.argv[3]])
solve, compiling = compiled(example.problem, **options)
solutions, seconds = zip(*(timed(solve, seed) for seed in range(int(sys.argv[2]))))
known = {field: getattr(example, field) for field in FIELDS}
errors = [
    None if exact is None else rms([getattr(s, field) for s in solutions], exact)
    for field, exact in known.items()
]
print(json.dumps([*errors, compiling, statistics.median(seconds)]))
"""
COLUMNS = "Y0 error", "Z0 error", "U0 error", "Compile, s", "Run, s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_other(parser)
    parser.add_argument("--method", choices=list(METHODS), default="corrected")
    parser.add_argument("--names", nargs="+", choices=list(jb.examples.EXAMPLES))
    parser.add_argument("--seeds", type=int, default=8)
    options, ratios = parser.parse_args(), []
    header("Here / there", *COLUMNS)
    for name in options.names or (TARGETS if options.method == "corrected" else NAMES["backward"]):
        with tempfile.TemporaryDirectory() as home:
            arguments = home, "-c", _SOLVES, name, str(options.seeds), options.method
            printed = [python(checkout, *arguments) for checkout in (ROOT, options.other)]
        here, there = np.array(list(map(json.loads, printed)), float)
        pairs = zip(here, there, strict=True)
        row(name, *("" if np.isnan(a + b) else f"{a:.2g} / {b:.2g}" for a, b in pairs))
        ratios.append(here / there)
    row("geometric mean of the ratios", *np.exp(np.nanmean(np.log(ratios), axis=0)))


if __name__ == "__main__":
    main()
