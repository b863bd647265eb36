"""The time step's error in Y0, from solves on several grids.

If the error goes with h^p, and k times the steps change Y0 by Δ, then the limit is

    Y0 + Δ / (k^p − 1).

The order p is never taken on trust. It is measured from three grids, or from the `step_error` that
the solves state on two. Y0 is then moved to the middle of the limits that the orders near it give,
and half of their range is the error. Without that evidence Y0 stays, and its error is what a very
slow order would leave.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

# The orders to allow for without evidence: in what may be noise, and in what is clearly a change.
# A maximum or a game that is watched on the grid has 1/2, and a rough volatility may have far less.
SLOW, SLOWEST = 1 / 3, 0.1
_LEEWAY = 0.2  # On finer grids the order may differ from the measured one by this share.
_CLEAR = 4.0  # A change shows an order only if it is so many times its standard error.
_MARGIN = 2.0  # standard errors
# A solve's `step_error` explains a change if it is within these multiples of the error shown.
_EXPLAINS = 0.2, 4.0
_ORDERS = np.linspace(0.01, 4, 400)


class Level(NamedTuple):
    """One component's estimate on one grid."""

    steps: int
    y0: float
    stderr: float
    stated: float  # `Stated.size`
    bound: float  # `Stated.bound`


class StepBias(NamedTuple):
    """One account of the time error."""

    error: float
    at_least: float  # what no further samples would remove of it
    reach: float = 0.0  # Y0 is moved on by this multiple of its change from the grid before


class _Change(NamedTuple):
    """From one grid to a finer one."""

    value: float
    noise: float
    factor: float  # k

    @staticmethod
    def of(coarse: Level, fine: Level) -> _Change:
        noise = math.hypot(coarse.stderr, fine.stderr)
        return _Change(fine.y0 - coarse.y0, noise, fine.steps / coarse.steps)

    @property
    def is_clear(self) -> bool:
        return abs(self.value) > _CLEAR * self.noise

    def left(self, order: float) -> float:
        """The error that remains at this order, over the change."""
        return 1 / (self.factor**order - 1) if order > 0 else math.inf

    def times(self, multiple: float) -> StepBias:
        """Noise may cancel a change by chance, so the error is never below it."""
        if math.isinf(multiple):
            return StepBias(math.inf, math.inf)
        beyond_noise = max(abs(self.value) - _MARGIN * self.noise, 0.0)
        return StepBias(multiple * math.hypot(self.value, self.noise), multiple * beyond_noise)


def _by_three_grids(first: _Change, second: _Change) -> tuple[float, float] | None:
    """The range of the orders that give these two changes, within their noise."""
    if not (first.is_clear and second.is_clear and first.value * second.value > 0):
        return None
    ratios = (first.factor**_ORDERS - 1) / (1 - second.factor**-_ORDERS)
    noise = math.hypot(first.noise / first.value, second.noise / second.value)
    ends = first.value / second.value * np.exp([-noise, noise])
    low, high = np.interp(ends, ratios, _ORDERS, left=0.0)
    return float(low), float(high)


def _by_stated_errors(coarse: Level, fine: Level) -> tuple[float, float] | None:
    """The order at which `step_error` fell, if that also explains the change of Y0."""
    change = _Change.of(coarse, fine)
    if not (change.is_clear and 0 < fine.stated < coarse.stated < math.inf):
        return None
    order = math.log(coarse.stated / fine.stated, change.factor)
    multiple = (coarse.stated - fine.stated) / abs(change.value)
    return (order, order) if _EXPLAINS[0] < multiple < _EXPLAINS[1] else None


def _orders(levels: Sequence[Level]) -> tuple[float, float] | None:
    """The least and the largest order that the finest grids give evidence for."""
    found = None
    if len(levels) > 2:
        found = _by_three_grids(_Change.of(*levels[-3:-1]), _Change.of(*levels[-2:]))
    return found or _by_stated_errors(*levels[-2:])


def step_biases(levels: Sequence[Level], own: Level, fastest: float) -> Iterator[StepBias]:
    """Every account of the error in `own`, which is one of these `levels` from coarse to fine.

    An error that falls faster than the `fastest` order has terms that cancel on these grids. It may
    grow again on finer ones, so that gain is not believed.
    """
    if len(levels) == 1:
        yield StepBias(own.bound, own.bound)
        return
    coarse, fine = levels[-2:]
    change, orders = _Change.of(coarse, fine), _orders(levels)
    if change.times(1.0).at_least <= coarse.bound + fine.bound:  # No change contradicts them.
        bound = max(own.bound, coarse.stated * (coarse.steps / own.steps) ** fastest)
        yield StepBias(bound, bound)
    further = 0.0 if own is fine else 1.0
    if orders is None:
        slow, slowest = (change.times(further + change.left(order)) for order in (SLOW, SLOWEST))
        yield StepBias(slow.error + slowest.at_least - slow.at_least, slowest.at_least)
        return
    most = change.left(min(orders[0], fastest) * (1 - _LEEWAY))
    yield change.times(further + most)
    if own is fine and math.isfinite(most) and orders[0] * (1 - _LEEWAY) < fastest:
        least = change.left(orders[1] * (1 + _LEEWAY))
        yield change.times((most - least) / 2)._replace(reach=(most + least) / 2)
