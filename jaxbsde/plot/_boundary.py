"""The lines between regions, from scattered points that each have a region's number."""

from __future__ import annotations

import collections
from typing import Any

import numpy as np
from scipy import ndimage

_STYLE = dict(colors="black", linewidths=1.2, zorder=3)
_CELLS = 80  # along each axis of a picture at one date
_LEAST_DENSITY = 0.15  # points in a cell, below which no line is drawn


def _crossings(values: np.ndarray, regions: np.ndarray) -> dict[tuple[int, int, int], float]:
    """Where the region changes along one number, by the region below, that above and a count.

    If the choice depends on other numbers too, the regions overlap. Each point then takes the
    majority of its neighbours, until no region comes up more than twice on average.
    """
    order = np.argsort(values)
    values, (names, own), window = values[order], np.unique(regions[order], return_inverse=True), 1
    members, majority = np.eye(len(names))[own], own
    while len(changes := np.flatnonzero(np.diff(majority))) >= 2 * len(names):
        window = 2 * window + 1
        majority = ndimage.uniform_filter1d(members, window, axis=0, mode="nearest").argmax(axis=1)
    found, seen = {}, collections.Counter[tuple[int, int]]()
    for place in changes:
        pair = names[majority[place]], names[majority[place + 1]]
        seen[pair] += 1
        found[*pair, seen[pair]] = (values[place] + values[place + 1]) / 2
    return found


def against_time(ax: Any, times: np.ndarray, values: np.ndarray, regions: np.ndarray) -> None:
    """The arrays have a row for each time. A boundary at one time alone gets a short dash."""
    from matplotlib.collections import LineCollection

    found = [{}, *map(_crossings, values, regions), {}]
    dash, segments = 0.02 * (np.ptp(times) or times[0]), []
    for row, t in enumerate(times):
        before, now, after = found[row : row + 3]
        for key, level in now.items():
            if key in after:
                segments.append([(t, level), (times[row + 1], after[key])])
            elif key not in before:
                segments.append([(t - dash, level), (t + dash, level)])
    if segments:
        ax.add_collection(LineCollection(segments, label="boundary", **_STYLE))  # type: ignore[arg-type]


def in_the_plane(ax: Any, x: np.ndarray, y: np.ndarray, regions: np.ndarray) -> None:
    """Where a region has half of the points nearby."""
    total, *edges = np.histogram2d(x, y, _CELLS)
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    total = ndimage.gaussian_filter(total, 1)
    for region in np.unique(regions)[1:]:
        own = ndimage.gaussian_filter(np.histogram2d(x, y, edges, weights=regions == region)[0], 1)
        shares = np.ma.masked_where(total < _LEAST_DENSITY, own / np.maximum(total, _LEAST_DENSITY))
        if shares.count() and shares.min() < 0.5 < shares.max():
            ax.contour(*centres, shares.T, [0.5], **_STYLE)
