"""The solution against time: along single paths, and in law."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxbsde import Exposure, Solution, Trajectories
from jaxbsde.plot._common import axes_for, picker


def paths(
    trajectories: Trajectories,
    ax: Any = None,
    *,
    show: str | None = None,
    limit: int = 8,
    component: int = 0,
) -> Any:
    """Y, Z and U against time, with a dot at the end of each step in which the path jumped.

    Args:
        trajectories: From `Solution.paths` or `Solution.evaluate`.
        ax: One axes for each letter of `show`; by default a new figure. Several are an array.
        show: Any of the letters "yzu". By default all that the problem has, or as many as `ax`.
        limit: The most paths to draw. A path's channels share its colour.
        component: The one to show of a vector Y.
    """
    if isinstance(trajectories, Solution):
        raise TypeError("`trajectories` is a Solution. Pass `solution.paths(key, samples)`.")
    if np.ndim(trajectories.path.times) == 1:
        trajectories = jax.tree.map(lambda part: part[None], trajectories)
    pick = picker(component, np.shape(trajectories.y)[2:])
    trajectories = Trajectories(trajectories.path, *(pick(part, 2) for part in trajectories[1:]))
    path, count = trajectories.path, min(limit, len(trajectories.y))
    if show is None:
        show = "y" + "z" * bool(np.size(trajectories.z)) + "u" * bool(np.any(trajectories.u))
        show = show if ax is None else (show if np.size(ax) < 3 else "yzu")[: np.size(ax)]
    if not show or set(show) - set("yzu") or (ax is not None and np.size(ax) != len(show)):
        raise ValueError(f"`show` is {show!r}. Pass letters of 'yzu', one for each axes in `ax`.")
    ax = axes_for(ax, len(show))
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


def exposure(profile: Exposure, ax: Any = None, *, component: int = 0) -> Any:
    """The mean positive and negative exposure and the quantiles, each with ±2 standard errors.

    Args:
        profile: From `Solution.exposure`.
        ax: The axes to draw on; by default a new figure.
        component: The one to show of a vector Y.
    """
    if not isinstance(profile, Exposure):
        kind = type(profile).__name__
        raise TypeError(f"`profile` is a {kind}. Pass `solution.exposure(key, samples)`.")
    pick = picker(component, np.shape(profile.positive)[1:])
    ax, profile = axes_for(ax), jax.device_get(profile)
    curves = [
        ("mean positive", "-", profile.positive, profile.positive_stderr),
        ("mean negative", "-", profile.negative, profile.negative_stderr),
    ]
    for row, level in enumerate(profile.levels):
        label = f"{100 * level:g} % quantile"
        curves.append((label, "--", profile.quantiles[row], profile.quantiles_stderr[row]))
    for label, style, values, errors in curves:
        values, errors = pick(values, 1), pick(errors, 1)
        colour = ax.plot(profile.times, values, style, label=label)[0].get_color()
        band = values - 2 * errors, values + 2 * errors
        ax.fill_between(profile.times, *band, color=colour, alpha=0.25, linewidth=0)
    ax.set(xlabel="time", ylabel="exposure")
    ax.legend()
    return ax
