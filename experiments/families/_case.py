"""What a family returns, and the draws that several families share."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import jaxbsde as jb


@dataclass(frozen=True, eq=False)
class Case:
    """A random problem and its answer.

    Attributes:
        problem: The equation.
        y0: Its Y0, computed without the solver.
        scale: The size against which an error is judged. It is `abs(y0)`, unless the family says
            otherwise because Y0 can be near 0 by cancellation.
        steps: The number of time steps to solve it with.
        hedge: Its Z and U along a batch of paths, where those are known.
    """

    problem: jb.BSDE
    y0: float
    scale: float
    steps: int = 32
    hedge: Callable[[jb.Path], tuple[np.ndarray, np.ndarray]] | None = None


def relative(problem: jb.BSDE, y0: float) -> Case:
    """The case whose error is judged against its own Y0."""
    return Case(problem=problem, y0=y0, scale=abs(y0))


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def uniform(rng: np.random.Generator, **ranges: tuple[float, float]) -> dict[str, Any]:
    """A uniform draw for each name."""
    return {name: rng.uniform(low, high) for name, (low, high) in ranges.items()}


def directions(rng: np.random.Generator, count: int, dimension: int) -> np.ndarray:
    """Independent unit vectors, as rows."""
    rows = rng.normal(size=(count, dimension))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def near_the_money(rng: np.random.Generator, deviation: float, forward: float = 100.0) -> float:
    """A strike within 1.25 times this `deviation` of the log-price from the `forward`."""
    return forward * math.exp(rng.uniform(-1.25, 1.25) * deviation)


def merton_jumps(rng: np.random.Generator, horizon: float) -> dict[str, float]:
    """From rare crashes to frequent small jumps, with at most six expected before the horizon."""
    intensity = log_uniform(rng, 0.05, min(5, 6 / horizon))
    size = min(0.6, 0.25 / math.sqrt(intensity))
    law = uniform(rng, jump_mean=(-size, size / 3), jump_std=(size / 10, 0.7 * size))
    return law | dict(intensity=intensity)


def intensity(p: Any) -> Any:
    return p["intensity"]
