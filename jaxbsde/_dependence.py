"""What a traced function can depend on. Every doubt is resolved towards "it does"."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax

_ARITHMETIC = {"add", "sub", "neg", "mul", "div"}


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


def is_rational(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether the argument surely meets nothing but the four operations of arithmetic."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    reached = set(map(id, jaxpr.invars))
    for operation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, operation.invars)):
            if operation.primitive.name not in _ARITHMETIC:
                return False
            reached.update(map(id, operation.outvars))
    return True
