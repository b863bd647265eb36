"""Four payoffs of the whole path under the entropic driver, against their exact values.

Each is stated as a user would state it, with a `terminal` that reads the rows of the path. Its twin
is the same equation with a state made by hand, and shows what it costs to do without one.
X is `B − 0.4·Ñ`, with an intensity of 2. The horizon is 1, and there are 32 steps.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.common import compiled, header, median_times, row
from experiments.families._case import on_walk
from experiments.families.path_entropic import call_on_average, clipped_moves, largest_row
from experiments.references import walks
from experiments.references.walks import Law, Walk

B = Walk(horizon=1.0)
X = Walk(horizon=1.0, size=-0.4, intensity=2.0)
PERIODS, FLOOR, CAP = 4, -0.3, 0.5


@dataclass(frozen=True, eq=False)
class Row:
    """A payoff of the whole path and its answer.

    Attributes:
        name: ξ in words.
        problem: The equation, without a `forward`.
        twin: The same with a `forward` that carries all that ξ needs of the past.
        y0: The exact Y0 of both on 32 steps.
        deviation: The standard deviation of ξ.
    """

    name: str
    problem: jb.BSDE
    twin: jb.BSDE
    y0: float
    deviation: float


class State(NamedTuple):
    """The walk, or its move in the current period, and what is kept of its past."""

    level: Array
    record: Array


def _start(p: Any) -> State:
    return State(level=jnp.zeros(()), record=jnp.zeros(()))


def _moved(x: State, step: jb.Increment, p: Any) -> Array:
    compensated = jnp.sum(step.counts - step.intensity * step.dt)
    return x.level + p["sigma"] * step.brownian + p["size"] * compensated


def _keep_largest(x: State, step: jb.Increment, p: Any) -> State:
    level = _moved(x, step, p)
    return State(level=level, record=jnp.maximum(x.record, level))


def _keep_clipped(x: State, step: jb.Increment, p: Any) -> State:
    level = _moved(x, step, p)
    # A period ends with this step if the middle of the next step lies in another.
    ends = jnp.floor(PERIODS * (step.t + 1.5 * step.dt)) > PERIODS * (step.t + 0.5 * step.dt)
    clipped = jnp.where(ends, jnp.clip(level, p["floor"], p["cap"]), 0.0)
    return State(level=jnp.where(ends, 0.0, level), record=x.record + clipped)


def _keep_mean(x: State, step: jb.Increment, p: Any) -> State:
    level = _moved(x, step, p)
    return State(level=level, record=x.record + level * step.dt)


def _record(path: jb.Path, p: Any) -> Array:
    return path.state.record[-1]


def _call_on_record(path: jb.Path, p: Any) -> Array:
    return p["amount"] * jnp.maximum(path.state.record[-1] - p["strike"], 0)


def _row(
    name: str,
    walk: Walk,
    law: Law,
    aversion: float,
    terminal: Callable[..., Array],
    keep: Callable[..., State],
    last: Callable[..., Array] = _record,
    **params: float,
) -> Row:
    problem = on_walk(walk, terminal, jb.drivers.entropic, risk_aversion=aversion, **params)
    twin = replace(problem, terminal=last, forward=jb.Forward(_start, keep))
    return Row(name, problem, twin, law.entropic(aversion), law.deviation)


ROWS = (
    _row("the largest row of B", B, walks.largest(B), 1.0, largest_row, _keep_largest),
    _row("the largest row of X", X, walks.largest(X), 1.5, largest_row, _keep_largest),
    _row(
        "X's clipped quarterly moves",
        X,
        walks.clipped_sum(replace(X, steps=PERIODS), FLOOR, CAP),
        2.0,
        partial(clipped_moves, periods=PERIODS),
        _keep_clipped,
        floor=FLOOR,
        cap=CAP,
    ),
    _row(
        "−(the mean of B)⁺",
        B,
        walks.average(B).of(lambda x: -np.maximum(x, 0)),
        3.0,
        call_on_average,
        _keep_mean,
        _call_on_record,
        amount=-1.0,
        strike=0.0,
    ),
)


def _cells(case: Row, solution: jb.Solution) -> tuple[str, str, str]:
    value, status = float(solution.y0), jb.Status(int(solution.status))
    error = (value - case.y0) / case.deviation
    return f"{value:.5f}", str(status.name).replace("|", ", "), f"{error:+.2%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    numbers = range(len(ROWS))
    parser.add_argument("--rows", nargs="+", type=int, choices=numbers, default=numbers)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=3, help="timed solves of each kind")
    options = parser.parse_args()
    print("Errors are shares of ξ's standard deviation. Times are warm.")
    results = '`"auto"`', "Status", "Error", "Default", "Status", "Error"
    header("ξ", "Exact", *results, "Twin's error", "Seconds", "Over the twin's")
    for case in (ROWS[number] for number in options.rows):
        auto, default, twin = (
            partial(compiled(problem, steps=X.steps, method=method)[0], options.seed)
            for problem, method in (
                (case.problem, "auto"),
                (case.problem, None),
                (case.twin, jb.BackwardRegression()),
            )
        )
        cells = *_cells(case, auto()), *_cells(case, default()), _cells(case, twin())[-1]
        seconds, by_hand = median_times(auto, twin, rounds=options.rounds)
        row(case.name, f"{case.y0:.6f}", *cells, seconds, f"{seconds / by_hand:.1f}")


if __name__ == "__main__":
    main()
