"""A function of one sample, applied to a tile whose samples stay on the last axis.

`vmap` moves the samples to the front as soon as they meet an array that all of them share, as in
`path.counts - intensity * path.times`, and at any `x[-1]`. A CPU then works along a path's few
rows, and not along the tile's many samples. That took two thirds of a solve for a running maximum
with jaxlib 0.10.2. Here each operation is mapped by itself, and leaves the samples where they are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from jaxbsde._runtime.jaxprs.general import or_else
from jaxbsde._runtime.jaxprs.interpreter import as_traced, interpreted

_ENTRYWISE = frozenset(
    {"add", "sub", "mul", "div", "pow", "max", "min", "clamp", "select_n"}
    | {"eq", "ne", "lt", "le", "gt", "ge", "and", "or"}
)
_SCATTERS = frozenset({"scatter", "scatter-add"})


class _Value(NamedTuple):
    array: Any
    has_samples: bool

    def spread(self, shape: tuple[int, ...], samples: int) -> Any:
        array = self.array if self.has_samples else jnp.expand_dims(self.array, -1)
        return jax.lax.broadcast_in_dim(
            array, (*shape, samples), range(len(shape) + 1 - array.ndim, len(shape) + 1)
        )


def _scattered(operation: Any, operands: list[_Value], samples: int) -> Any:
    """`x.at[indices].set(values)` and its kin, where all the samples have the same indices."""
    shapes = [variable.aval.shape for variable in operation.invars]
    table, values = (operands[i].spread(shapes[i], samples) for i in (0, 2))
    axes = operation.params["dimension_numbers"]
    axes = axes._replace(update_window_dims=(*axes.update_window_dims, values.ndim - 1))
    options = operation.params | dict(dimension_numbers=axes)
    return operation.primitive.bind(table, operands[1].array, values, **options)


def _applied(operation: Any, operands: list[_Value], samples: int) -> list[_Value]:
    primitive, arrays = operation.primitive, [operand.array for operand in operands]
    call = partial(as_traced, operation)
    if not any(operand.has_samples for operand in operands):
        return [_Value(result, False) for result in call(*arrays)]
    if primitive.name == "jit":
        return _evaluated(operation.params["jaxpr"], operands, partial(_applied, samples=samples))
    if primitive.name in _ENTRYWISE:
        shape = operation.outvars[0].aval.shape
        results = call(*(operand.spread(shape, samples) for operand in operands))
    elif primitive.name == "squeeze":  # It counts axes from the front, so the last one may stay.
        results = call(*arrays)
    elif primitive.name in _SCATTERS and not operands[1].has_samples:
        results = [_scattered(operation, operands, samples)]
    else:
        axes = tuple(-1 if operand.has_samples else None for operand in operands)
        results = jax.vmap(call, axes, -1)(*arrays)
    return [_Value(result, True) for result in results]


def _evaluated(closed: ClosedJaxpr, arguments: Sequence[_Value], rule: Callable) -> list[_Value]:
    return interpreted(closed, arguments, rule, lambda constant, _: _Value(constant, False))


def _mapped(function: Callable[..., Any], tile: tuple, apply: Callable) -> Callable[[], Any]:
    leaves = jax.tree.leaves(tile)
    samples, one = leaves[0].shape[-1], jax.tree.map(lambda leaf: leaf[..., 0], tile)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)

    def by_operation() -> Any:
        arguments = [_Value(leaf, True) for leaf in leaves]
        values = _evaluated(closed, arguments, partial(apply, samples=samples))
        values = jax.tree.unflatten(jax.tree.structure(shapes), values)
        return jax.tree.map(lambda like, value: value.spread(like.shape, samples), shapes, values)

    return partial(or_else, by_operation, partial(jax.vmap(function, -1, -1), *tile))


def on_tile(function: Callable[..., Any], *tile: Any) -> Any:
    """`jax.vmap(function, -1, -1)(*tile)`."""
    return _mapped(function, tile, _applied)()


def on_tile_later(function: Callable[..., Any], *tile: Any, large: int) -> Callable[[], Any]:
    """The same, for a branch to call. Only arrays of `large` numbers a sample are left until then.

    XLA would fuse the small operations into the large ones, and repeat them for every entry. One
    `table[index]` among them made a swing's choice four to eight times slower (jaxlib 0.10.2).
    """
    done: dict[int, list[_Value]] = {}

    def once(operation: Any, operands: list[_Value], samples: int) -> list[_Value]:
        is_large = any(variable.aval.size >= large for variable in operation.outvars)
        if is_large and any(operand.has_samples for operand in operands):
            return _applied(operation, operands, samples)
        if id(operation) not in done:
            done[id(operation)] = _applied(operation, operands, samples)
        return done[id(operation)]

    later = _mapped(function, tile, once)
    later()  # Its large results have no reader, and are dropped.
    return later
