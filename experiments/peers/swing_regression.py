"""StOpt's regressions in Longstaff and Schwartz's induction, for a swing on the largest asset.

The assets are alike and independent, so the regressions are given their prices in falling order.
That makes the payoff a function of the first coordinate. The rule that they find is then followed
on fresh antithetic paths, which gives a lower bound.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from pystopt import regression

Regression = Callable[[np.ndarray], Any]


class LowerBound(NamedTuple):
    """The mean of what a rule earns from all the rights, and its standard error."""

    value: float
    stderr: float


def hermite(degree: int) -> Regression:
    """Polynomials of this total degree."""
    return lambda prices: regression.GlobalHermiteRegression(False, prices, degree)


def local_linear(*cells: int) -> Regression:
    """A linear function on each cell, with these numbers of cells along the coordinates."""
    return lambda prices: regression.LocalLinearRegression(False, prices, np.array(cells, np.int32))


def _paths(
    p: dict[str, Any], dates: np.ndarray, samples: int, random: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each date's sorted prices and discounted gain. The second half mirrors the first."""
    prices = np.repeat(p["spot"][:, None], samples, axis=1)
    for t, dt in zip(dates, np.diff(dates, prepend=0), strict=True):
        noise = p["sigma"] * dt**0.5 * random.standard_normal((len(prices), samples // 2))
        drift = (p["rate"] - p["dividend"] - p["sigma"] ** 2 / 2) * dt
        prices = prices * np.exp(drift + np.hstack([noise, -noise]))
        ordered = -np.sort(-prices, axis=0)
        yield ordered, np.exp(-p["rate"] * t) * (ordered[0] - p["strike"])


def _uses(gain: np.ndarray, going_on: np.ndarray) -> np.ndarray:
    """Whether to use a right, from the values of going on with 1, 2, ... of them."""
    return (gain > 0) & (gain > np.diff(going_on, axis=0, prepend=0))


def max_call(
    p: dict[str, Any],
    dates: np.ndarray,
    rights: int,
    regress: Regression,
    samples: int,
    test_samples: int,
    seed: int,
) -> LowerBound:
    """The rule is fitted on `samples` paths, and valued on `test_samples` others."""
    random = np.random.default_rng(seed)
    *earlier, (_, gain) = _paths(p, dates, samples, random)
    earned = np.zeros((rights + 1, samples))  # by the number of rights left
    earned[1:], fits = np.maximum(gain, 0), []
    for prices, gain in reversed(earlier):
        # Only the paths in the money have a choice, so the fit is spent on those.
        basis = regress(prices[:, gain > 0])
        weights = basis.getCoordBasisFunctionMultiple(earned[1:, gain > 0])
        going_on = np.zeros((rights, samples))
        going_on[:, gain > 0] = basis.reconstructionMultiple(weights)
        earned[1:] = np.where(_uses(gain, going_on), gain + earned[:-1], earned[1:])
        fits.append((basis, weights))

    left, total = np.full(test_samples, rights), np.zeros(test_samples)
    for prices, gain in _paths(p, dates, test_samples, random):
        (paths,) = np.nonzero((gain > 0) & (left > 0))
        if fits:
            basis, weights = fits.pop()
            going_on = np.array([basis.getValues(prices[:, paths], row) for row in weights])
            paths = paths[_uses(gain[paths], going_on)[left[paths] - 1, np.arange(len(paths))]]
        total[paths] += gain[paths]
        left[paths] -= 1
    pairs = total.reshape(2, -1).mean(axis=0)
    return LowerBound(value=float(pairs.mean()), stderr=float(pairs.std() / len(pairs) ** 0.5))
