"""What a traced function can depend on. Every doubt is resolved towards "it does"."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax

_ARITHMETIC = {"add", "sub", "neg", "mul", "div"}


def _trace(function: Callable[[Any], Any], argument: Any) -> tuple[set[str], bool]:
    """The operations that `argument` flows through, and whether it reaches the result."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    reached, operations = set(map(id, jaxpr.invars)), set()
    for operation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, operation.invars)):
            reached.update(map(id, operation.outvars))
            operations.add(operation.primitive.name)
    return operations, not reached.isdisjoint(map(id, jaxpr.outvars))


def depends(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether the result of `function` may depend on an argument shaped like this one."""
    return _trace(function, argument)[1]


def is_rational(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether the argument surely meets nothing but the four operations of arithmetic."""
    return _trace(function, argument)[0] <= _ARITHMETIC


def ignored(function: Callable[[Any], Any], argument: Any) -> list[bool]:
    """For each leaf of `argument`, whether the result of `function` surely ignores it."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    needed = set(map(id, jaxpr.outvars))
    for operation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, operation.outvars)):
            needed.update(map(id, operation.invars))
    return [id(variable) not in needed for variable in jaxpr.invars]
