"""Pictures of a solution. They need the `plot` extra, and each returns the axes it drew on."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxbsde import Solution, Trajectories

__all__ = ["convergence", "hedging_error", "paths"]


def _axes(ax: Any, rows: int = 1) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        remedy = 'Run `pip install matplotlib`, or `pip install ".[plot]"` in a clone of jaxbsde.'
        raise ImportError(f"Pictures need Matplotlib. {remedy}") from error
    _, ax = plt.subplots(rows, sharex=True, figsize=(7, 2.2 + 1.6 * rows), layout="constrained")
    return ax


def paths(
    trajectories: Trajectories, ax: Any = None, *, show: str | None = None, limit: int = 8
) -> Any:
    """Y, Z and U against time, with a dot at the end of each step in which the path jumped.

    Args:
        trajectories: From `Solution.paths` or `Solution.evaluate`.
        ax: One axes for each letter of `show`; by default a new figure. Several are an array.
        show: Any of the letters "yzu". By default all that the problem has, or as many as `ax`.
        limit: The most paths to draw. A path's channels share its colour.
    """
    if isinstance(trajectories, Solution):
        raise TypeError("`trajectories` is a Solution. Pass `solution.paths(key, samples)`.")
    if np.ndim(trajectories.y) == 1:
        trajectories = jax.tree.map(lambda part: part[None], trajectories)
    path, count = trajectories.path, min(limit, len(trajectories.y))
    if show is None:
        show = "y" + "z" * bool(np.size(trajectories.z)) + "u" * bool(np.any(trajectories.u))
        show = show if ax is None else (show if np.size(ax) < 3 else "yzu")[: np.size(ax)]
    if not show or set(show) - set("yzu") or (ax is not None and np.size(ax) != len(show)):
        raise ValueError(f"`show` is {show!r}. Pass letters of 'yzu', one for each axes in `ax`.")
    ax = _axes(ax, len(show))
    for letter, axes in zip(show, np.ravel(ax), strict=True):
        for sample in range(count):
            times = np.asarray(path.times[sample])
            values = np.reshape(getattr(trajectories, letter)[sample], (len(times), -1))
            counts = np.reshape(path.counts[sample], (len(times), -1)).sum(axis=1)
            jumped = np.diff(counts, prepend=0) > 0
            axes.plot(times, values, color=f"C{sample}", linewidth=1.1)
            axes.plot(times[jumped], values[jumped], "o", color=f"C{sample}", markersize=3.5)
        axes.set_ylabel(letter.upper())
    np.ravel(ax)[-1].set_xlabel("time" + " (dots mark jumps)" * bool(np.any(path.counts[:count])))
    return ax


def convergence(solution: Solution, ax: Any = None) -> Any:
    """The estimate of Y0 after each iteration, and the final one with ±2 standard errors."""
    ax, y0 = _axes(ax), float(solution.y0)
    iterations = np.arange(1, len(solution.history) + 1)
    ax.plot(iterations, solution.history, "o-", label="iterate")
    ax.axhline(y0, color="C1", linewidth=1, label="result")
    if solution.y0_stderr is not None:
        margin = 2 * float(solution.y0_stderr)
        ax.axhspan(y0 - margin, y0 + margin, color="C1", alpha=0.2, label="±2 standard errors")
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="iteration", ylabel="Y0")
    ax.legend()
    return ax


def hedging_error(
    solution: Solution, key: jax.Array, ax: Any = None, *, samples: int = 10_000
) -> Any:
    """Histograms of `ξ − Y_T`, and of the unhedged `ξ − E ξ`, on new paths."""
    ax, problem = _axes(ax), solution.problem
    trajectories = solution.paths(key, samples)
    at_dates = jax.tree.map(lambda rows: rows[:, solution.date_rows], trajectories.path)
    payoffs = np.asarray(jax.vmap(problem.terminal, (0, None))(at_dates, problem.params), float)
    errors = {
        "unhedged": payoffs - payoffs.mean(),
        "hedged": payoffs - np.asarray(trajectories.y[:, -1]),
    }
    bins = np.histogram_bin_edges([], 80, tuple(np.quantile(list(errors.values()), [0.002, 0.998])))
    for name, values in errors.items():
        rms = np.sqrt(np.mean(values**2))
        ax.hist(values, bins, alpha=0.7, log=True, label=f"{name}: RMS {rms:.3g}")
    ax.set(xlabel="payoff less the portfolio, at the horizon", ylabel="paths")
    ax.legend()
    return ax
