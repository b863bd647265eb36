"""What a traced function can depend on. Every doubt is resolved towards "it does"."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

_CONSTANT, _AFFINE, _GENERAL = range(3)

# These are linear in all their operands at once, or take indices, which are never affine.
_LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "copy", "pad", "rev"}
    | {"broadcast_in_dim", "reshape", "squeeze", "transpose", "concatenate", "stack", "split"}
    | {"slice", "dynamic_slice", "gather", "convert_element_type"}
)


def is_traced(value: Any) -> bool:
    """Whether any leaf of `value` is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def ignored(function: Callable[[Any], Any], argument: Any) -> list[bool]:
    """For each leaf of `argument`, whether the result of `function` surely ignores it."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    needed = set(map(id, jaxpr.outvars))
    for operation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, operation.outvars)):
            needed.update(map(id, operation.invars))
    return [id(variable) not in needed for variable in jaxpr.invars]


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
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return _GENERAL not in _degrees(jaxpr, [_AFFINE] * len(jaxpr.invars))
