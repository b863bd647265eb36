"""Constant indices and slices that are out of range, which JAX passes over in silence."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbsde._runtime.arrays import is_traced
from jaxbsde._runtime.jaxprs.general import or_else


def _broadcast(value: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Any:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(value, new_axes), shape)


# What an index passes through on its way to the lookup. In NumPy, so that nothing compiles.
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(which, cases),
    "convert_element_type": lambda value, new_dtype, **_: value.astype(new_dtype),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "broadcast_in_dim": _broadcast,
}


def _lookups(operation: Any, inputs: list[Any]) -> Iterator[tuple[Any, int]]:
    """The indices of one operation, each with its axis. A stated `mode` is left alone."""
    options = operation.params
    if operation.primitive.name == "dynamic_slice":
        for axis, size in enumerate(options["slice_sizes"]):
            if size == 1 and inputs[1 + axis] is not None:
                yield inputs[1 + axis], axis
    unchecked = options.get("mode") is jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if operation.primitive.name == "gather" and unchecked and inputs[1] is not None:
        axes = options["dimension_numbers"].start_index_map
        yield from zip(np.moveaxis(inputs[1], -1, 0), axes, strict=True)


def called(operation: Any) -> Any:
    """The closed jaxpr that this operation only calls, if it is such a call."""
    key = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(operation.primitive.name)
    return key and operation.params[key]


def folded(closed: Any, arguments: Sequence[Any] = ()) -> tuple[list[list[Any]], list[Any]]:
    """Each operation's operands, and the results, as integers where known and else `None`."""
    jaxpr = closed.jaxpr
    pairs = zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=False)
    known = {id(variable): value for variable, value in pairs if not is_traced(value)}

    def integers(variable: Any) -> np.ndarray | None:
        value = getattr(variable, "val", known.get(id(variable)))
        whole = value is not None and getattr(variable.aval.dtype, "kind", "") in ("i", "b")
        return np.asarray(value) if whole else None

    operands = []
    for operation in jaxpr.eqns:
        name, inputs = operation.primitive.name, list(map(integers, operation.invars))
        if inner := called(operation):
            known |= zip(map(id, operation.outvars), folded(inner, inputs)[1], strict=True)
        if name in _FOLDS and all(value is not None for value in inputs):
            known[id(operation.outvars[0])] = _FOLDS[name](*inputs, **operation.params)
        operands.append(inputs)
    return operands, list(map(integers, jaxpr.outvars))


def unfolded(tree: Any) -> Any:
    """Within a trace, values that stand for any others, and so are not taken for constants."""
    return jax.tree.map(jnp.copy, tree)


def _search(closed: Any) -> Iterator[tuple[int, int, tuple[int, ...]]]:
    for operation, inputs in zip(closed.jaxpr.eqns, folded(closed)[0], strict=True):
        if operation.primitive.name == "jit":
            yield from _search(operation.params["jaxpr"])
        for indices, axis in _lookups(operation, inputs):
            shape = operation.invars[0].aval.shape
            for index in np.ravel(indices).tolist():
                if not 0 <= index < shape[axis]:
                    # A negative index has had the length added by now.
                    yield index - shape[axis] * (index < 0), axis, shape


def out_of_range(function: Callable[[], Any]) -> list[tuple[int, int, tuple[int, ...]]]:
    """Each such index outside loops and branches, with its axis and the array's shape."""
    closed = jax.make_jaxpr(function)()
    return or_else(lambda: list(_search(closed)), list)


def makes_empty(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether it may make an array with no rows, outside loops and branches."""
    closed = jax.make_jaxpr(function)(*arguments)
    return or_else(
        lambda: any(v.aval.shape[:1] == (0,) for op in closed.jaxpr.eqns for v in op.outvars),
        lambda: True,
    )
