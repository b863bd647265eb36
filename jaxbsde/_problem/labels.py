"""Labelled arrays, such as the Series and DataFrames of pandas, which is never imported."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np


def labels_of(value: Any) -> list[list[Hashable]]:
    """Those of each axis. A plain array has no such axes."""
    return [list(axis) for axis in value.axes] if hasattr(value, "iloc") else []


def _same_things(one: Sequence[Hashable], other: Sequence[Hashable]) -> bool:
    """Whether two axes seem to run over the same things, so that a user's code may pair them."""
    return len(one) == len(other) and not set(one).isdisjoint(other)


def aligned(value: Any, labels: Sequence[Hashable]) -> Any:
    """A labelled `value` as an array, with each axis that has these `labels` in their order."""
    array, labels = np.asarray(value), list(labels)
    for axis, own in enumerate(labels_of(value)):
        are_names = len(own) == len(labels) and all(isinstance(x, str) for x in own + labels)
        if own == labels or not (are_names or _same_things(own, labels)):
            continue
        if set(own) != set(labels) or len(set(own)) < len(own):
            raise ValueError(
                f"The labels {own} do not match {labels}. Give both the same labels, once each, or "
                "pair them by position with `.to_numpy()`."
            )
        array = array.take([own.index(label) for label in labels], axis)
    return array


def refuse_other_orders(values: Mapping[str, Any]) -> None:
    """The user's functions get bare arrays, and would pair such labels by their position."""
    axes = [(name, axis) for name, value in values.items() for axis in labels_of(value)]
    for place, (name, axis) in enumerate(axes):
        for earlier, other in axes[:place]:
            if axis != other and _same_things(axis, other):
                raise ValueError(
                    f"`{name}` has the labels {axis}, where `{earlier}` has {other}. They would be "
                    "paired by position. Put them in one order with `.reindex` or `.loc`."
                )
