"""Which rows of its argument a function reads, followed from its result backwards."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxbsde._runtime.jaxprs.general import or_else
from jaxbsde._runtime.jaxprs.indices import called, folded

# Each entry of the result comes from the same entry of the operands.
_ENTRYWISE = frozenset(
    {"add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"}
    | {"pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "floor", "ceil", "round"}
    | {"exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "tanh", "sinh", "cosh"}
    | {"sin", "cos", "tan", "atan", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"}
    | {"is_finite", "select_n", "convert_element_type", "copy", "stop_gradient", "real", "imag"}
    | {"asin", "acos", "atan2", "asinh", "acosh", "atanh", "erf_inv", "lgamma", "digamma", "xor"}
)


def _length(variable: Any) -> int:
    """A scalar counts as one row."""
    return variable.aval.shape[0] if variable.aval.shape else 1


def _keeps_rows(operation: Any, place: int) -> bool:
    """Whether each row of the result reads only that row of the operand in this `place`."""
    name, options = operation.primitive.name, operation.params
    if _length(operation.invars[place]) != _length(operation.outvars[0]):
        return False
    if name.startswith("reduce_") and "axes" in options:
        return 0 not in options["axes"]
    if name == "dot_general":
        summed, batched = options["dimension_numbers"]
        if batched[place]:  # The result's first axis is the first of those.
            return batched[place][0] == 0
        is_first = place == 0 or operation.invars[0].aval.ndim == len(summed[0])
        return is_first and 0 not in summed[place]
    rules: dict[str, Callable[[], bool]] = {
        "squeeze": lambda: 0 not in options["dimensions"],
        "reshape": lambda: options["dimensions"] is None,
        "transpose": lambda: options["permutation"][0] == 0,
        "concatenate": lambda: options["dimension"] != 0,
        "stack": lambda: options["axis"] != 0,
        "cumsum": lambda: options["axis"] != 0,
        "broadcast_in_dim": lambda: options["broadcast_dimensions"][:1] == (0,),
    }
    return rules[name]() if name in rules else name in _ENTRYWISE


def _selected(operation: Any, integers: list[Any], needed: np.ndarray) -> Any:
    """The rows that a slice or a lookup takes from its first operand, if they are constants."""
    name, options = operation.primitive.name, operation.params
    rows = np.arange(_length(operation.invars[0]))
    if name == "slice" and options["start_indices"]:
        stride = (options["strides"] or (1,))[0]
        return rows[options["start_indices"][0] : options["limit_indices"][0] : stride][needed]
    if name == "rev":
        return (rows[::-1] if 0 in options["dimensions"] else rows)[needed]
    if name not in ("dynamic_slice", "gather") or len(integers) < 2 or integers[1] is None:
        return None
    starts, size = integers[1], options["slice_sizes"][0]
    if name == "gather":
        if options["dimension_numbers"].start_index_map[:1] != (0,):
            return None
        starts = starts[..., 0]
    return np.clip(np.ravel(starts), 0, len(rows) - size)[:, None] + np.arange(size)


def _joined(operation: Any, needed: np.ndarray) -> list[Any] | None:
    """The rows of each operand, if the operation lays its operands end to end."""
    name, options = operation.primitive.name, operation.params
    if name == "concatenate" and options["dimension"] == 0:
        return np.split(needed, np.cumsum([_length(part) for part in operation.invars])[:-1])
    if name == "stack" and options["axis"] == 0:
        return [... if flag else np.s_[:0] for flag in needed]
    return None


def _needed(closed: Any, arguments: Sequence[Any], results: Sequence[Any]) -> list[np.ndarray]:
    """A flag for each row of each argument, from those of the `results`."""
    jaxpr = closed.jaxpr
    marks: dict[int, np.ndarray] = {}

    def flags(variable: Any) -> np.ndarray:
        return marks.setdefault(id(variable), np.zeros(_length(variable), bool))

    for variable, rows in zip(jaxpr.outvars, results, strict=True):
        flags(variable)[rows] = True
    operands = folded(closed, arguments)[0]
    for operation, integers in reversed(list(zip(jaxpr.eqns, operands, strict=True))):
        needed = list(map(flags, operation.outvars))
        if not any(map(np.any, needed)):
            continue
        if inner := called(operation):
            read: list[Any] = _needed(inner, integers, needed)
        elif joined := _joined(operation, needed[0]):
            read = joined
        else:
            read = [needed[0] if _keeps_rows(operation, i) else ... for i in range(len(integers))]
            if read and (selected := _selected(operation, integers, needed[0])) is not None:
                read[0] = selected
        for variable, rows in zip(operation.invars, read, strict=True):
            flags(variable)[rows] = True
    return list(map(flags, jaxpr.invars))


def rows_read(function: Callable[[Any], Any], argument: Any) -> Any:
    """For each leaf of `argument`, a flag for each of its rows that the result may depend on."""
    closed, (leaves, structure) = jax.make_jaxpr(function)(argument), jax.tree.flatten(argument)
    flags = or_else(
        lambda: _needed(closed, (), [...] * len(closed.jaxpr.outvars)),
        lambda: [np.ones(leaf.shape[0], bool) for leaf in leaves],
    )
    return jax.tree.unflatten(structure, flags)


def keeps_rows_apart(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether each row of the results surely reads only that row of every leaf of `argument`.

    Two different rows differ in some binary digit. So it is enough that the rows with one value of
    a digit read no row with the other.
    """
    closed, count = jax.make_jaxpr(function)(argument), len(jax.tree.leaves(argument)[0])
    digits = [np.arange(count) >> place & 1 for place in range((count - 1).bit_length())]

    def stays_within(rows: np.ndarray) -> bool:
        read = _needed(closed, (), [rows] * len(closed.jaxpr.outvars))
        return not any((flags & ~rows).any() for flags in read)

    halves = [digit == value for digit in digits for value in (0, 1)]
    return or_else(lambda: all(map(stays_within, halves)), lambda: False)
