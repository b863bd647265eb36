"""The memory mappings and the memory of a process that solves one new problem after another.

Each problem holds a constant of its own, so each is compiled. It runs on Linux alone.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxbsde as jb
from experiments.common import header, row


def solve_number(number: int) -> None:
    """Mostly by the method that compiles soonest. Some take a gradient, or follow paths."""
    size, key = 1 + number / 1000, jax.random.key(number)
    problem = jb.BSDE(
        lambda path, p: jnp.sin(size * path.brownian[-1]),
        lambda t, x, y, z, u, p: p["a"] * jnp.cos(size * y),
        horizon=1.0,
        params=dict(a=0.1),
    )
    method = {0: None, 10: "auto"}.get(number % 20, jb.Picard(1, 2**16, 3))

    def solve(problem: jb.BSDE) -> jb.Solution:
        return jb.solve(problem, key, steps=8, method=method)  # type: ignore[arg-type]

    if number % 20 == 5:
        jax.grad(lambda problem: solve(problem).y0)(problem)
    elif number % 20 == 15:
        solve(problem).paths(key, 256)
    else:
        solve(problem)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solves", type=int, default=300)
    header("Solves", "Mappings", "Resident GB")
    for number in range(1, parser.parse_args().solves + 1):
        solve_number(number)
        if number % 20 == 0:
            status = dict(line.split(":") for line in lines("status"))
            row(number, len(lines("maps")), int(status["VmRSS"].split()[0]) * 1024 / 1e9)


def lines(name: str) -> list[str]:
    return Path("/proc/self", name).read_text().splitlines()


if __name__ == "__main__":
    main()
