"""What a function depends on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import subjaxprs

from jaxbsde._runtime.arrays import is_traced
from jaxbsde._runtime.jaxprs.general import T, or_else

_CONSTANT, _AFFINE, _GENERAL = range(3)

# These are linear in all their operands at once, or take indices, which are never affine.
_LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "copy", "pad", "rev"}
    | {"broadcast_in_dim", "reshape", "squeeze", "transpose", "concatenate", "stack", "split"}
    | {"slice", "dynamic_slice", "gather", "convert_element_type"}
)


def ignored(function: Callable[[Any], Any], argument: Any) -> list[bool]:
    """For each leaf of `argument`, whether the result of `function` surely ignores it."""
    closed = jax.make_jaxpr(function)(argument)

    def read() -> list[bool]:
        needed = set(map(id, closed.jaxpr.outvars))
        for operation in reversed(closed.jaxpr.eqns):
            if not needed.isdisjoint(map(id, operation.outvars)):
                needed.update(map(id, operation.invars))
        return [id(variable) not in needed for variable in closed.jaxpr.invars]

    return or_else(read, lambda: [False] * len(jax.tree.leaves(argument)))


def depends(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether the result of `function` may depend on an argument shaped like this one."""
    return not all(ignored(function, argument))


def _degree(name: str, operands: list[int]) -> int:
    if name in _LINEAR or (name == "div" and operands[1] == _CONSTANT):
        return max(operands)
    if name in ("mul", "dot_general"):
        return min(sum(operands), _GENERAL)
    return _GENERAL if any(operands) else _CONSTANT


def _degrees(jaxpr: Any, inputs: Sequence[int]) -> list[int]:
    """How each output depends on the argument, from how each input does."""
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for operation in jaxpr.eqns:
        name = operation.primitive.name
        operands = [known.get(id(variable), _CONSTANT) for variable in operation.invars]
        if name == "jit":
            results = _degrees(operation.params["jaxpr"].jaxpr, operands)
        else:
            results = [_degree(name, operands)] * len(operation.outvars)
        for variable, degree in zip(operation.outvars, results, strict=True):
            rounded = degree and not jnp.issubdtype(variable.aval.dtype, jnp.floating)
            known[id(variable)] = _GENERAL if rounded else degree
    return [known.get(id(variable), _CONSTANT) for variable in jaxpr.outvars]


def is_affine(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether `function` is surely a constant plus a linear map of its argument."""
    closed, inputs = jax.make_jaxpr(function)(argument), [_AFFINE] * len(jax.tree.leaves(argument))
    return or_else(lambda: _GENERAL not in _degrees(closed.jaxpr, inputs), lambda: False)


def enters_scope(name: str, function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `function` may compute anything within the `jax.named_scope` of this name."""

    def search(jaxpr: Any) -> bool:
        here = any(name in str(operation.source_info.name_stack) for operation in jaxpr.eqns)
        return here or any(map(search, subjaxprs(jaxpr)))

    closed = jax.make_jaxpr(function)(*arguments)
    return or_else(lambda: search(closed.jaxpr), lambda: True)


def without_closure(function: Callable[..., T], *arguments: Any) -> tuple[Callable[..., T], dict]:
    """`function` as one of `(tracers, *arguments)`, and the tracers that it had closed over."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shape)
    tracers = {i: value for i, value in enumerate(closed.consts) if is_traced(value)}
    known = [None if i in tracers else value for i, value in enumerate(closed.consts)]

    def call(tracers: dict, *arguments: Any) -> T:
        constants = [tracers.get(*place) for place in enumerate(known)]
        results = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    return call, tracers
