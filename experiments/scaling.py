"""The compile time and the memory of some solves and gradients.

Each case runs in a new process, on one device.
"""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbsde as jb
from experiments.common import (
    compiled,
    header,
    in_new_process,
    median_times,
    peak_megabytes,
    row,
    timed,
)

EXPONENTIAL = jb.examples.get("exponential").problem
HUNDRED = jb.examples.get("hjb_100").problem
SOLVES: dict[str, tuple[jb.BSDE, dict[str, Any]]] = {
    "exponential, default": (EXPONENTIAL, {}),
    "hjb_100, backward": (HUNDRED, dict(method=jb.BackwardRegression())),
    "max_call_100": (jb.examples.get("max_call_100").problem, dict(steps=9)),
    "exponential, 10,000,000 samples": (
        EXPONENTIAL,
        dict(method=jb.CorrectedPicard(None, None, 10**7, 1, 10**7)),
    ),
    "Picard, order 3, 20 steps": (EXPONENTIAL, dict(steps=20, method=jb.Picard(3, 100_000))),
}


def with_parameters(count: int) -> jb.BSDE:
    """A nonlinear problem with jumps, whose payoff has `count` − 3 weights."""

    def terminal(path: jb.Path, p: Any) -> jax.Array:
        dates = np.linspace(len(path.times) - 1, 1, count - 3).astype(int)
        weights = jnp.zeros(len(path.times)).at[dates].add(p["weights"])
        return jnp.tanh(weights @ (path.brownian + 0.3 * path.counts))

    def driver(t: Any, x: Any, y: Any, z: Any, u: Any, p: Any) -> jax.Array:
        return -p["rate"] * y + p["spread"] * jnp.maximum(z - y, 0) + p["loss"] * u**2

    params = dict(rate=0.05, spread=0.1, loss=0.2, weights=np.full(count - 3, 1 / (count - 3)))
    return jb.BSDE(terminal, driver, horizon=1.0, intensity=1.0, params=params)


GRADIENTS = {
    "5 parameters": with_parameters(5),
    "500 parameters": with_parameters(500),
}


def one_solve(name: str) -> None:
    problem, options = SOLVES[name]
    solve, compiling = compiled(problem, **options)
    solution, seconds = timed(solve, 0)
    row(name, compiling, seconds, round(peak_megabytes()), jb.Status(int(solution.status)).name)


def one_gradient(name: str) -> None:
    problem, key = GRADIENTS[name], jax.random.key(0)
    gradient = jax.jit(jax.grad(lambda problem, key: jb.solve(problem, key).y0))
    ready, compiling = timed(lambda: gradient.lower(problem, key).compile())
    jax.block_until_ready(ready(problem, key))
    peak, buffers = peak_megabytes(), ready.memory_analysis().temp_size_in_bytes / 1e6
    solve, backward = median_times(partial(compiled(problem)[0], 0), partial(ready, problem, key))
    row(name, backward, backward / solve, compiling, round(buffers), round(peak))


def main() -> None:
    header("Solve", "Compile, s", "Run, s", "Peak memory, MB", "Status")
    for name in SOLVES:
        in_new_process("experiments.scaling", name)
    header("Gradient", "Run, s", "In solves", "Compile, s", "Its arrays, MB", "Peak memory, MB")
    for name in GRADIENTS:
        in_new_process("experiments.scaling", name)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        (one_solve if sys.argv[1] in SOLVES else one_gradient)(sys.argv[1])
