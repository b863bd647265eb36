"""The laws of functions of a whole random walk, by recursions on a lattice.

The walk is `X = sigma·B + size·(N − intensity·t)`, seen at the ends of equal steps. A step's
density, sampled on a lattice of spacing h, integrates smooth functions to rounding error. A kink on
a node, or a step half way between two, leaves an error in h², which extrapolation removes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.stats import norm, poisson

from experiments.references.formulas import cole_hopf
from experiments.references.processes import Process, fixed_jumps


class Law(NamedTuple):
    """A random number's values and their masses. Extrapolation makes some masses negative."""

    values: np.ndarray
    masses: np.ndarray

    @property
    def mean(self) -> float:
        return float(self.masses @ self.values)

    @property
    def deviation(self) -> float:
        return math.sqrt(self.masses @ (self.values - self.mean) ** 2)

    def of(self, function: Callable[[np.ndarray], np.ndarray]) -> Law:
        """The law of a function of this number."""
        return Law(values=function(self.values), masses=self.masses)

    def entropic(self, aversion: float) -> float:
        """`log E[exp(aversion·ξ)]/aversion`."""
        return cole_hopf(self.values, self.masses, aversion)


@dataclass(frozen=True)
class Walk:
    """X at time 0 and after each of `steps` equal steps to the `horizon`."""

    horizon: float
    sigma: float = 1.0
    size: float = 0.0
    intensity: float = 0.0
    steps: int = 32

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    @property
    def deviation(self) -> float:
        """The standard deviation of X at the horizon."""
        return math.sqrt(self.horizon * (self.sigma**2 + self.intensity * self.size**2))

    @property
    def process(self) -> Process:
        """X as the grids take it."""
        jumps = fixed_jumps(self.intensity, self.size)
        return Process(drift=-self.size * self.intensity, sigma=self.sigma, jumps=jumps)

    def density(self, move: np.ndarray) -> np.ndarray:
        """The density of one step, which is normal given its number of jumps."""
        expected = self.intensity * self.dt
        counts = np.arange(poisson.isf(1e-15, expected) + 1 if expected else 1)
        centres, width = self.size * (counts - expected), self.sigma * math.sqrt(self.dt)
        return norm.pdf(move[..., None], centres, width) @ poisson.pmf(counts, expected)

    def transitions(self, spacing: float, points: int) -> np.ndarray:
        """The probability of a step from the row's node to the column's."""
        masses = spacing * self.density(spacing * np.arange(1 - points, points))
        return masses[np.arange(points) - np.arange(points)[:, None] + points - 1]


# A lattice reaches this many deviations, which leaves room for the jumps' tail under a tilt.
_REACH = 12


def _extrapolated(law: Callable[[int], Law]) -> Law:
    """Richardson's `(4·fine − coarse)/3`, where `law(n)` divides the spacing by n."""
    coarse, fine = law(1), law(2)
    masses = np.concatenate([-coarse.masses, 4 * fine.masses]) / 3
    return Law(values=np.concatenate([coarse.values, fine.values]), masses=masses)


def weighted_sum(walk: Walk, weights: np.ndarray, points: int = 2**14) -> Law:
    """`Σ weights[i]·ΔX[i]`, by Fourier inversion on a lattice that is fine enough for any kink."""
    spacing = 2 * _REACH * walk.deviation * math.sqrt(np.mean(weights**2)) / points
    # log E exp(iθ·ΔX) = dt·(−(sigma·θ)²/2 + intensity·(exp(iθ·size) − 1 − iθ·size)).
    angles = np.outer(2 * np.pi * fft.fftfreq(points, spacing), weights)
    jumps = walk.intensity * (np.expm1(1j * walk.size * angles) - 1j * walk.size * angles)
    transform = np.exp(walk.dt * np.sum(jumps - (walk.sigma * angles) ** 2 / 2, axis=1))
    masses = fft.fft(transform).real / points
    # An exponential would magnify the rounding errors in the tails.
    kept = masses > 1e-16
    return Law(values=fft.fftfreq(points, 1 / (spacing * points))[kept], masses=masses[kept])


def average(walk: Walk) -> Law:
    """The mean of the rows after time 0. A step counts in its own row and in all later ones."""
    return weighted_sum(walk, np.arange(walk.steps, 0, -1) / walk.steps)


def _reflected(walk: Walk, refinement: int, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the transition matrix of Lindley's chain `W ← max(W + sign·ΔX, 0)`."""
    spacing = walk.sigma * math.sqrt(walk.dt) / 2
    points = refinement * math.ceil(_REACH * walk.deviation / spacing)
    nodes = spacing / refinement * np.arange(points)
    matrix = walk.transitions(nodes[1], points)
    matrix = matrix if sign > 0 else matrix.T.copy()
    # What would end at 0 or below ends at 0.
    below = nodes[1] * walk.density(-sign * nodes)
    matrix[:, 0] = np.cumsum(below[::-1])[::-1]
    return nodes, matrix


def largest(walk: Walk) -> Law:
    """The largest row, with time 0. Reversing the steps shows that it is W's last row in law."""

    def law(refinement: int) -> Law:
        nodes, matrix = _reflected(walk, 2 * refinement, sign=1)
        return Law(values=nodes, masses=reduce(np.matmul, [matrix] * (walk.steps - 1), matrix[0]))

    return _extrapolated(law)


def drawdown(walk: Walk) -> Law:
    """The largest fall from a row to a later one, which is the largest row of W for −X."""

    def law(refinement: int) -> Law:
        nodes, matrix = _reflected(walk, refinement, sign=-1)
        # Row k holds the masses of W on the paths where it has never been above node k.
        masses = np.tril(np.broadcast_to(matrix[0], matrix.shape))
        for _ in range(walk.steps - 1):
            masses = np.tril(masses @ matrix)
        return Law(values=nodes, masses=np.diff(masses.sum(axis=1), prepend=0))

    return _extrapolated(law)


def clipped_sum(walk: Walk, floor: float, cap: float) -> Law:
    """The sum of the steps, each clipped to lie between `floor` and `cap`."""

    def law(refinement: int) -> Law:
        cells = 32 * refinement
        spacing = (cap - floor) / cells
        reach = math.ceil((_REACH * walk.deviation + abs(floor)) / spacing)
        nodes = np.arange(-reach, reach + 1)
        one = np.bincount(nodes.clip(0, cells), spacing * walk.density(floor + spacing * nodes))
        masses = reduce(np.convolve, [one] * walk.steps)
        return Law(values=walk.steps * floor + spacing * np.arange(len(masses)), masses=masses)

    return _extrapolated(law)


def share_in_range(walk: Walk, low: float, high: float) -> Law:
    """The share of the rows after time 0 that lie between `low` and `high`."""

    def law(refinement: int) -> Law:
        cells = refinement * math.ceil(3 * (high - low) / (walk.sigma * math.sqrt(walk.dt)))
        spacing = (high - low) / cells
        # A path that leaves the lattice is lost, but one in 10⁸ or so goes that far.
        reach = math.ceil(_REACH * 2 / 3 * walk.deviation / spacing)
        nodes = low + spacing * (np.arange(-reach, reach) - round(low / spacing) + 0.5)
        inside, matrix = (low < nodes) & (nodes < high), walk.transitions(spacing, len(nodes))
        # Row k holds the masses of X on the paths that have had k rows in the range.
        masses = np.zeros((walk.steps + 1, len(nodes)))
        masses[0] = spacing * walk.density(nodes)
        for step in range(walk.steps):
            masses = masses @ matrix if step else masses
            masses[:, inside] = np.roll(masses[:, inside], 1, axis=0)
        return Law(values=np.linspace(0, 1, walk.steps + 1), masses=masses.sum(axis=1))

    return _extrapolated(law)


def larger(first: Law, second: Law) -> Law:
    """The larger of two independent numbers, whose distribution function is their product."""
    values = np.concatenate([first.values, second.values])
    order, split = np.argsort(values), len(first.values)
    masses = np.concatenate([first.masses, second.masses])[order]
    product = np.cumsum(masses * (order < split)) * np.cumsum(masses * (order >= split))
    return Law(values=values[order], masses=np.diff(product, prepend=0))
