"""The few numbers in which a function sums up a large argument."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxbsde._runtime.jaxprs.general import or_else

FEW = 8
_SELECTIONS = frozenset({"slice", "dynamic_slice", "gather", "split"})
_SIGNS = {"reduce_max": 1.0, "reduce_min": -1.0}


class Summaries(NamedTuple):
    """A function's result, and some of what it computed on the way."""

    result: Any
    reads_argument: bool
    narrow: list[Array]  # such as a basket's value, a norm, or a few projections
    ranked: list[Array]  # vectors whose largest entry it took, or the negatives for the smallest


def _summaries(closed: ClosedJaxpr, shape: Any, argument: Any) -> Summaries:
    jaxpr, narrow, ranked, signs = closed.jaxpr, [], [], []
    reached = set(map(id, jaxpr.invars))
    for operation in jaxpr.eqns:
        operands = [variable for variable in operation.invars if id(variable) in reached]
        if not operands:
            continue
        reached.update(map(id, operation.outvars))
        name, size = operation.primitive.name, max(variable.aval.size for variable in operands)
        for result in operation.outvars:
            fewer = 0 < result.aval.size < size and result.aval.size <= FEW
            if not (fewer and jnp.issubdtype(result.aval.dtype, jnp.floating)):
                continue
            is_final = any(result is final for final in jaxpr.outvars)
            if name in _SIGNS and result.aval.size == 1:
                ranked.append(operands[0])
                signs.append(_SIGNS[name])
            # The result and a few entries of the argument are known to the caller already.
            elif not is_final and (name not in _SELECTIONS or size > 3 * FEW):
                narrow.append(result)
    extended = jaxpr.replace(outvars=[*jaxpr.outvars, *narrow, *ranked])
    values = jax.core.eval_jaxpr(extended, closed.consts, *jax.tree.leaves(argument))
    own, kept = len(jaxpr.outvars), len(jaxpr.outvars) + len(narrow)
    return Summaries(
        result=jax.tree.unflatten(jax.tree.structure(shape), values[:own]),
        reads_argument=not reached.isdisjoint(map(id, jaxpr.outvars)),
        narrow=[value.ravel() for value in values[own:kept]],
        ranked=[sign * value.ravel() for sign, value in zip(signs, values[kept:], strict=True)],
    )


def summaries(function: Callable[[Any], Any], argument: Any) -> Summaries:
    """Call `function`, and keep each result of `FEW` numbers that it makes from more of them."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(argument)
    return or_else(
        lambda: _summaries(closed, shape, argument),
        lambda: Summaries(result=function(argument), reads_argument=True, narrow=[], ranked=[]),
    )
