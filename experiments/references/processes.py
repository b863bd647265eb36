"""The one-dimensional processes that the grid solver takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri


class Jump(NamedTuple):
    """One channel of jumps: its intensity, and the sizes of a jump with their probabilities."""

    intensity: float
    sizes: np.ndarray
    weights: np.ndarray

    def cumulant(self, tilt: Any) -> Any:
        """The logarithm of `E exp(tilt·J)`, where J sums the jumps of one unit of time."""
        return self.intensity * np.expm1(np.multiply.outer(tilt, self.sizes)) @ self.weights


@dataclass(frozen=True)
class Process:
    """`start + drift·t + sigma·B` plus the jumps, which are not compensated.

    The state that a problem's functions see is this or, with `exponential`, its exponential.
    """

    start: float = 0.0
    drift: float = 0.0
    sigma: float = 1.0
    jumps: Sequence[Jump] = ()
    exponential: bool = False

    def state(self, t: float, noise: Any) -> Any:
        """The state at time t, given the sum of `sigma·B` and the jumps."""
        level = self.start + self.drift * t + noise
        return np.exp(level) if self.exponential else level

    def noise(self, t: float, state: Any) -> Any:
        """The inverse of `state`. A price of 0 counts as a very small one."""
        level = np.log(np.maximum(state, 1e-12)) if self.exponential else state
        return level - self.start - self.drift * t


def asset(spot: float, growth: float, sigma: float, jumps: Sequence[Jump] = ()) -> Process:
    """A price whose mean grows at the rate `growth`. The jumps are those of its logarithm."""
    drift = growth - sigma**2 / 2 - sum(jump.cumulant(1.0) for jump in jumps)
    return Process(start=np.log(spot), drift=drift, sigma=sigma, jumps=jumps, exponential=True)


def fixed_jumps(intensity: float, size: float) -> list[Jump]:
    """One channel, whose jumps all have the same size."""
    return [Jump(intensity, np.array([size]), np.ones(1))]


def binned_jumps(intensity: float, quantile: Callable[[Any], Any], bins: int = 1) -> list[Jump]:
    """Jumps of size `quantile(v)`, with a channel for each of `bins` equally likely ranges of v."""
    channels = []
    # The nodes are evenly spaced in the normal score of v, which resolves both tails.
    for low, high in pairwise(ndtri(np.linspace(0, 1, bins + 1)).clip(-6, 6)):
        edges = np.linspace(low, high, 2001)
        sizes, weights = quantile(ndtr((edges[1:] + edges[:-1]) / 2)), np.diff(ndtr(edges))
        channels.append(Jump(intensity / bins, sizes, weights / weights.sum()))
    return channels


def normal_jumps(intensity: float, jump_mean: float, jump_std: float, bins: int = 1) -> list[Jump]:
    """The jumps of Merton's model."""
    return binned_jumps(intensity, lambda v: jump_mean + jump_std * ndtri(v), bins)


def double_exponential_jumps(
    intensity: float, up_probability: float, up_decay: float, down_decay: float
) -> list[Jump]:
    """The jumps of Kou's model."""

    def quantile(v: np.ndarray) -> np.ndarray:
        rise, fall = np.log((1 - v) / up_probability), np.log(v / (1 - up_probability))
        return np.where(v > 1 - up_probability, -rise / up_decay, fall / down_decay)

    return binned_jumps(intensity, quantile)
