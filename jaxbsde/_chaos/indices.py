"""Index tables of the basis.

Each basis function but the constant is a *local* polynomial, of degree at least 1 in the channels
of its last block, times a *prefix* in the blocks before. Both are listed by rising degree.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np

Monomial = tuple[int, ...]  # its variables in order, each as often as its degree

# Matrices below this many entries are merged across degrees: fewer products compile faster.
_SMALL_MATRIX = 16_384


def basis_size(channels: int, blocks: int, order: int) -> int:
    """The number of basis functions, with the constant."""
    return math.comb(channels * blocks + order, order)


class Tier(NamedTuple):
    """One coefficient matrix. Its rows are (block, local polynomial), its columns prefixes."""

    locals: slice
    degrees: np.ndarray  # of each entry; infinite unless the prefix ends before the block


class Terms(NamedTuple):
    """Sums `output += factor · coefficient · local`, an entry for each term.

    Output 0 is the martingale and output 1 + c its derivative in channel c. Local polynomial 0 is
    the constant. The terms are sorted by coefficient.
    """

    output: np.ndarray
    coefficient: np.ndarray
    local: np.ndarray
    factor: np.ndarray


class Indices(NamedTuple):
    """Everything static about a basis. A row of `locals` or `prefixes` lists its factors, each as
    `degree · variables + variable`; the variables of a prefix are `block · channels + channel`."""

    locals: np.ndarray
    local_degrees: np.ndarray
    prefixes: np.ndarray  # without the constant
    prefix_degrees: np.ndarray
    prefix_ends: np.ndarray  # the last block of each
    tiers: tuple[Tier, ...]
    terms: Terms


def _monomials(variables: int, degrees: range) -> list[Monomial]:
    choose = itertools.combinations_with_replacement
    return [monomial for degree in degrees for monomial in choose(range(variables), degree)]


def _factors(monomials: list[Monomial], variables: int) -> np.ndarray:
    rows = [[n * variables + v for v, n in Counter(monomial).items()] for monomial in monomials]
    width = max([1, *map(len, rows)])
    return np.array([row + [0] * (width - len(row)) for row in rows], np.int32).reshape(-1, width)


def _terms(monomials: list[Monomial]) -> Terms:
    position = {monomial: index for index, monomial in enumerate(monomials)}
    rows = []
    for index, monomial in enumerate(monomials[1:], 1):
        rows.append((0, index, index, 1))
        for channel, degree in Counter(monomial).items():
            at = monomial.index(channel)
            rows.append((1 + channel, index, position[monomial[:at] + monomial[at + 1 :]], degree))
    output, coefficient, local, degree_of = np.array(rows, np.int32).reshape(-1, 4).T
    return Terms(output, coefficient, local, np.sqrt(degree_of))


@lru_cache(maxsize=32)
def indices(channels: int, blocks: int, order: int) -> Indices:
    """The tables of one basis."""
    local = _monomials(channels, range(order + 1))
    prefix = _monomials(channels * (blocks - 1), range(1, order))
    degrees = np.array([len(monomial) for monomial in local])
    prefix_degrees = np.array([len(monomial) for monomial in prefix], int)
    ends = np.array([monomial[-1] // channels for monomial in prefix], int)
    counts = np.searchsorted(prefix_degrees, np.arange(order + 1), side="right")
    starts = np.searchsorted(degrees, np.arange(order + 1)).tolist()

    tiers, low = [], 1
    while prefix and low < order:
        high, columns = low + 1, counts[order - low]
        while high < order and (starts[high + 1] - starts[low]) * blocks * columns < _SMALL_MATRIX:
            high += 1
        rows = slice(starts[low], starts[high])
        total = degrees[rows, None] + prefix_degrees[:columns]
        before = ends[:columns] < np.arange(blocks)[:, None, None]
        tiers.append(Tier(rows, np.where(before, total, np.inf).reshape(-1, columns)))
        low = high
    return Indices(
        _factors(local, channels),
        degrees,
        _factors(prefix, channels * (blocks - 1)),
        prefix_degrees,
        ends,
        tuple(tiers),
        _terms(local),
    )
