"""A traced function, run again with another rule for its operations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

Traced = Any  # a `JaxprEqn`, whose operands all have a shape and a dtype


def as_traced(operation: JaxprEqn, *inputs: Any) -> list[Any]:
    """The results of the operation itself."""
    primitive = operation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(operation.params))
    return outputs if primitive.multiple_results else [outputs]


def interpreted(
    traced: ClosedJaxpr,
    arguments: Sequence[Any],
    rule: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    of_constant: Callable[[Any, Any], Any] = lambda constant, dtype: constant,
) -> list[Any]:
    """`rule` gives each operation's results, and `of_constant` puts a constant in its form."""
    jaxpr = getattr(traced, "jaxpr", traced)  # An open one has no constants.
    held = zip(getattr(traced, "consts", ()), jaxpr.constvars, strict=True)
    constants = [of_constant(value, variable.aval.dtype) for value, variable in held]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def one(atom: Any) -> Any:
        is_literal = isinstance(atom, Literal)
        return of_constant(atom.val, atom.aval.dtype) if is_literal else values[atom]

    def read(atoms: Sequence[Any]) -> list[Any]:
        return list(map(one, atoms))

    for operation in jaxpr.eqns:
        outputs = rule(operation, read(operation.invars))
        values.update(zip(operation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)
