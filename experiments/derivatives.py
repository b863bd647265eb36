"""How often `sensitivities` at its defaults is right, and how often its stated errors say so.

The problems are random, and their derivatives are differences of a grid's values. An error is
judged against the derivative itself. So the count within 1 % leaves out those that are 0 or nearly
so by their nature: in the drift, in the strike of a call that is not held, and in an inner date.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxbsde as jb
from experiments.common import header, row, timed
from experiments.families import burgers, dated, kinked
from experiments.references import derivatives

RIGHT = 0.01
FAMILIES = {
    "two_rates_close_strikes": (kinked.two_rates_close_strikes, kinked.two_rates_value),
    "two_rates_long": (kinked.two_rates_long, kinked.two_rates_value),
    "bermudan_put": (dated.bermudan_put, dated.bermudan_put_value),
    "burgers_front": (burgers.front, burgers.value),
}
METHODS = {"auto": "auto", "default": None}


class Derivative(NamedTuple):
    name: str
    exact: float
    error: float
    stderr: float
    bias: float
    counts: bool  # whether its error can be judged against itself

    @property
    def is_right(self) -> bool:
        return abs(self.error) <= RIGHT * abs(self.exact)

    @property
    def is_covered(self) -> bool:
        return abs(self.error) <= self.bias + 3 * self.stderr


def compared(problem: jb.BSDE, exact: jb.BSDE, found: jb.Sensitivities) -> Iterator[Derivative]:
    trees = exact, found.gradient, found.gradient_stderr, found.gradient_bias
    paths = [jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(problem)]
    for path, *leaves in zip(paths, *map(jax.tree.leaves, trees), strict=True):
        rows = np.stack([np.ravel(np.asarray(leaf, float)) for leaf in leaves], axis=1)
        for index, (known, value, stderr, bias) in enumerate(rows):
            name = f"{path}[{index}]" if len(rows) > 1 else path
            # The hedge takes the drift out of the value, whatever the grid's differences leave.
            known = 0.0 if "drift" in path else known
            inner = path == "dates" and index < len(rows) - 1
            counts = abs(known) > 1e-9 and not inner
            yield Derivative(name, known, value - known, stderr, bias, counts)


def first(families: list[str], methods: list[str], seeds: range) -> None:
    columns = "Problems", "Derivatives", "Within 1 %", "Median error", "Covered, of all", "Seconds"
    header("Family", "Method", *columns)
    misses = []
    for family in families:
        draw, value = FAMILIES[family]
        problems = {n: draw(np.random.default_rng([n, *family.encode()])).problem for n in seeds}
        exact = {n: derivatives.gradient(value, problem) for n, problem in problems.items()}
        for method in methods:
            found, times = [], []
            for n, problem in problems.items():
                key, options = jax.random.key(n), dict(method=METHODS[method])
                result, seconds = timed(partial(jb.sensitivities, problem, key, **options))
                own = list(compared(problem, exact[n], result))
                found, times = found + own, [*times, seconds]
                missed = (d for d in own if not d.is_covered or (d.counts and not d.is_right))
                misses += [(family, method, n, d) for d in missed]
            counted = [d for d in found if d.counts]
            right, covered = sum(d.is_right for d in counted), sum(d.is_covered for d in found)
            median = np.median([abs(d.error / d.exact) for d in counted])
            cells = len(counted), right, f"{median:.2%}", f"{covered} of {len(found)}"
            row(family, method, len(problems), *cells, f"{np.median(times):.0f}")
            jax.clear_caches()
    header("Missed", "Method", "Seed", "In", "Exact", "Error", "stderr", "Bias")
    for *where, d in misses:
        row(*where, d.name, *(f"{number:.3g}" for number in d[1:5]))


def _call_spread(problem: jb.BSDE) -> float:
    book = dict(strikes=np.array([95.0, 105.0]), amounts=np.array([1.0, -2.0]))
    return kinked.two_rates_value(
        jb.BSDE(problem.terminal, horizon=0.25, params=problem.params | book)
    )


def _bermudan_put(problem: jb.BSDE) -> float:
    dates = np.arange(1, 51) / 50
    return dated.bermudan_put_value(jb.BSDE(problem.terminal, dates=dates, params=problem.params))


def second(methods: list[str], seeds: range) -> None:
    header("Example", "Method", "In", "Exact", "Largest error", "Median stderr")
    for name, value in (("bermudan_put", _bermudan_put), ("call_spread", _call_spread)):
        example = jb.examples.get(name)
        for method in methods[: 1 if example.problem.exercise else None]:
            options: dict[str, Any] = dict(steps=example.steps or 32, method=METHODS[method])
            options |= dict(second=("spot", "sigma"), check=False)
            runs = [jb.sensitivities(example.problem, jax.random.key(n), **options) for n in seeds]
            for a, b in (("spot", "spot"), ("spot", "sigma"), ("sigma", "sigma")):
                exact = derivatives.second_derivative(value, example.problem, a, b)
                error = max((float(run.hessian[a][b]) / exact - 1 for run in runs), key=abs)
                stderr = np.median([run.hessian_stderr[a][b] for run in runs]) / abs(exact)
                row(name, method, f"{a}, {b}", f"{exact:.5g}", f"{error:+.2%}", f"{stderr:.2%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("order", choices=["first", "second"])
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES)[:3])
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=["auto"])
    parser.add_argument("--seeds", nargs=2, type=int, default=[8000, 8005], help="from, and below")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jb.SolveWarning)
    if options.order == "first":
        first(options.families, options.methods, range(*options.seeds))
    else:
        second(options.methods, range(*options.seeds))


if __name__ == "__main__":
    main()
