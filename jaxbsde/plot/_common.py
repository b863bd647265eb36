"""What every picture starts from: axes to draw on, and something to draw."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbsde import Solution, Status


def axes_for(ax: Any, rows: int = 1) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        remedy = 'Run `pip install matplotlib`, or `pip install ".[plot]"` in a clone of jaxbsde.'
        raise ImportError(f"Pictures need Matplotlib. {remedy}") from error
    _, ax = plt.subplots(rows, sharex=True, figsize=(7, 2.2 + 1.6 * rows), layout="constrained")
    return ax


def check_single(solution: Any) -> None:
    """Require one solution."""
    if np.ndim(solution.y0) > len(solution.problem.value_shape):
        raise ValueError("`solution` is a batch. Pick one: `jax.tree.map(lambda x: x[0], batch)`.")


def picker(component: Any, shape: tuple[int, ...]) -> Callable[[Any, int], Any]:
    """Takes `component` from an array's axis of components. A scalar Y has this `shape` ()."""
    count = math.prod(shape)
    if not isinstance(component, int | np.integer) or not -count <= component < count:
        raise ValueError(
            f"`component` is {component!r}. Pass an index of Y, from 0 to {count - 1}."
        )
    return lambda values, axis: np.asarray(values.take(component, axis) if shape else values)


def check_finite(solution: Solution) -> None:
    """Require one solution that has paths to draw."""
    check_single(solution)
    if not np.isfinite(solution.y0).any():
        status = Status(int(solution.status))
        raise ValueError(f"`solution` is NaN, so it has no paths. {status.name}: {status.message}")
