"""Arrays whose columns are all the same, as where a tile's samples share a coefficient.

NumPy works out one column of such an array, and compiled code repeats it at no cost.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxbsde._runtime.jaxprs.interpreter import Traced
from jaxbsde._runtime.jaxprs.staging import host

_FEWEST = 128  # Fewer columns are not worth the care.


def is_repeated(array: np.ndarray) -> bool:
    """Whether this known array is of that kind."""
    return array.ndim > 0 and array.shape[-1] >= _FEWEST and bool((array == array[..., :1]).all())


def is_flat(array: np.ndarray) -> bool:
    return bool((array == array.flat[0]).all())


def repeats(operation: Traced, repeated: Sequence[bool]) -> bool:
    """Whether its results are surely of that kind, if the flagged operands are."""
    name, options = operation.primitive.name, operation.params
    shapes, result = [atom.aval.shape for atom in operation.invars], operation.outvars[0].aval.shape
    last = len(result) - 1
    if not result or result[-1] < _FEWEST:
        return False
    if name == "broadcast_in_dim" and last not in options["broadcast_dimensions"]:
        return True
    if name == "iota":
        return options["dimension"] != last
    if name == "dot_general":  # The result's last axis is that of the right operand, if it is free.
        used = [axis for pair in options["dimension_numbers"] for axis in pair[1]]
        return repeated[1] and len(shapes[1]) - 1 not in used
    keeps_the_last_axis = {
        "broadcast_in_dim": True,
        "slice": True,
        "squeeze": True,
        "reshape": options.get("dimensions") is None and shapes[:1] != [()],
        "concatenate": options.get("dimension") != last,
        "stack": options.get("axis") != last,
    }.get(name, name in host.ENTRYWISE)
    if name in ("reshape", "squeeze") and shapes[0][-1:] != result[-1:]:
        return False
    alike = (flag or shape[-1:] in ((), (1,)) for flag, shape in zip(repeated, shapes, strict=True))
    return keeps_the_last_axis and all(alike)


def first(array: Any) -> Any:
    return array[..., :1] if array.ndim else array


def by_first(function: Callable[..., Any], shape: tuple[int, ...]) -> Callable[..., Any]:
    """An entrywise `function` of such arrays, whose result has this `shape`."""
    return lambda *operands: np.broadcast_to(function(*map(first, operands)), shape)
