"""What a family returns, and the draws that several families share."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

import jaxbsde as jb
from experiments.references.walks import Walk


@dataclass(frozen=True, eq=False)
class Case:
    """A random problem and its answer.

    Attributes:
        problem: The equation.
        y0: Its Y0, computed without the solver. For a vector Y, this and `scale` are arrays.
        scale: The size against which an error is judged. It is `abs(y0)`, unless the family says
            otherwise because Y0 can be near 0 by cancellation.
        steps: The number of time steps to solve it with.
        hedge: Its Z and U along a batch of paths, where those are known.
        unbinned: Its Y0 as the bins of the jump sizes grow, where the driver depends on them.
    """

    problem: jb.BSDE
    y0: Any
    scale: Any
    steps: int = 32
    hedge: Callable[[jb.Path], tuple[np.ndarray, np.ndarray]] | None = None
    unbinned: Callable[[], float] | None = None


def relative(problem: jb.BSDE, y0: float) -> Case:
    """The case whose error is judged against its own Y0."""
    return Case(problem=problem, y0=y0, scale=abs(y0))


def of_whole_path(problem: jb.BSDE, y0: float, deviation: float, steps: int = 32) -> Case:
    """The case whose error is judged against the larger of |Y0| and ξ's standard deviation."""
    return Case(problem=problem, y0=y0, scale=max(abs(y0), deviation), steps=steps)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def uniform(rng: np.random.Generator, **ranges: tuple[float, float]) -> dict[str, Any]:
    """A uniform draw for each name."""
    return {name: rng.uniform(low, high) for name, (low, high) in ranges.items()}


def directions(rng: np.random.Generator, count: int, dimension: int) -> np.ndarray:
    """Independent unit vectors, as rows."""
    rows = rng.normal(size=(count, dimension))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def uneven_dates(
    rng: np.random.Generator, count: int, shortest: float, longest: float
) -> list[float]:
    """Gaps that differ up to tenfold, to a horizon between `shortest` and `longest`."""
    ends = np.cumsum(rng.uniform(0.1, 1, count))
    return (ends / ends[-1] * log_uniform(rng, shortest, longest)).tolist()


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


def random_walk(rng: np.random.Generator, jumps: bool = True) -> Walk:
    """Half a year to two, with half a jump to three a year, all upward or all downward."""
    horizon, sigma = log_uniform(rng, 0.5, 2), rng.uniform(0.7, 1.2)
    if not jumps:
        return Walk(horizon=horizon, sigma=sigma)
    size = float(rng.choice([-1, 1])) * rng.uniform(0.2, 0.6)
    return Walk(horizon=horizon, sigma=sigma, size=size, intensity=log_uniform(rng, 0.5, 3))


def on_walk(
    walk: Walk, terminal: Callable[..., Array], driver: Callable[..., Array], **params: Any
) -> jb.BSDE:
    """The problem without a `forward` whose `terminal` reads this walk by `walk_rows`."""
    params |= dict(sigma=walk.sigma, size=walk.size, intensity=walk.intensity)
    jumps = intensity if walk.intensity else None
    return jb.BSDE(terminal, driver, horizon=walk.horizon, params=params, intensity=jumps)


def walk_rows(path: jb.Path, p: Any) -> Array:
    """`X = sigma·B + size·(N − intensity·t)` at every row."""
    counts = path.counts if path.counts.size else 0.0
    return p["sigma"] * path.brownian + p["size"] * (counts - p["intensity"] * path.times)


def memory_weights(times: Any, power: Any) -> Any:
    """Each step's weight: the share of the horizon that is left at its start, to this power."""
    return (1 - times[:-1] / times[-1]) ** power
