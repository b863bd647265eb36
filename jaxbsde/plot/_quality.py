"""How good a fit is: its iterations, and its hedge."""

from __future__ import annotations

import warnings
from typing import Any

import jax
import numpy as np

from jaxbsde import BackwardRegression, Solution, SolveWarning
from jaxbsde.plot._common import axes_for, check_finite, check_single


def convergence(solution: Solution, ax: Any = None) -> Any:
    """The estimate of Y0 after each iteration, and the final one with ±2 standard errors."""
    check_single(solution)
    ax, y0 = axes_for(ax), float(solution.y0)
    iterations = np.arange(1, len(solution.history) + 1)
    ax.plot(iterations, solution.history, "o-", label="iterate")
    ax.axhline(y0, color="C1", linewidth=1, label="result")
    if solution.y0_stderr is not None:
        margin = 2 * float(solution.y0_stderr)
        ax.axhspan(y0 - margin, y0 + margin, color="C1", alpha=0.2, label="±2 standard errors")
    # Only a linear axis has these settings, and the user's axes may be logarithmic.
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    if hasattr(formatter := ax.yaxis.get_major_formatter(), "set_useOffset"):
        formatter.set_useOffset(False)
    ax.set(xlabel="iteration", ylabel="Y0")
    ax.legend()
    return ax


def hedging_error(
    solution: Solution, key: jax.Array, ax: Any = None, *, samples: int = 10_000
) -> Any:
    """Histograms of `ξ − Y_T`, and of the unhedged `ξ − E ξ`, on new paths."""
    check_finite(solution)
    if isinstance(solution.method, BackwardRegression):
        raise ValueError(
            "`solution` is by `BackwardRegression`, whose Y ends at the payoff on every path. Read "
            "its hedging error from `residual`, or solve with `CorrectedPicard`."
        )
    ax, problem = axes_for(ax), solution.problem
    with warnings.catch_warnings(action="ignore", category=SolveWarning):  # a poor fit is drawn
        trajectories = solution.paths(key, samples)
    at_dates = jax.tree.map(lambda rows: rows[:, solution.date_rows], trajectories.path)
    payoffs = np.asarray(jax.vmap(problem.terminal, (0, None))(at_dates, problem.params), float)
    hedged = payoffs - np.asarray(trajectories.y[:, -1])
    if not np.isfinite(hedged).all():
        raise ValueError(
            "`solution` is not finite on some of the new paths. Look for the cause with "
            "`find_nan`, or raise `max_jumps`."
        )
    errors = {"unhedged": payoffs - payoffs.mean(), "hedged": hedged}
    bins = np.histogram_bin_edges([], 80, tuple(np.quantile(list(errors.values()), [0.002, 0.998])))
    for name, values in errors.items():
        rms = np.sqrt(np.mean(values**2))
        ax.hist(values, bins, alpha=0.7, log=True, label=f"{name}: RMS {rms:.3g}")
    ax.set(xlabel="payoff less the portfolio, at the horizon", ylabel="paths")
    ax.legend()
    return ax
