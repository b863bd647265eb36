"""The state and the drift that the models of an asset share."""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from jaxbsde.drivers import Params


class Market(NamedTuple):
    """The state of the asset models: `path.state.spot` in a payoff, `x.spot` in a driver."""

    spot: Array
    variance: Array | None = None  # Only `heston` and `bates` have one.


def growth(p: Params) -> Any:
    """The spot's expected rate of growth."""
    return p["drift"] if "drift" in p else p["rate"] - p["dividend"]


def start(p: Params) -> Market:
    """The state at time 0."""
    return Market(p["spot"], p.get("variance"))
