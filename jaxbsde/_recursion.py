"""A recursion in time, elementwise over samples, with a cheap derivative.

Differentiating a scan leaves dozens of small operations in every step. But the tangent obeys the
linear recursion `dy' = A·dy + B`, and A and B can be computed for all steps at once.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

Values = tuple[Array, Array, Array]  # y before each step, after each step, and at the end


def _scan(step: Callable[[Array, Any], Array], start: Array, inputs: Any) -> Values:
    def advance(y: Array, row: Any) -> tuple[Array, tuple[Array, Array]]:
        after = step(y, row)
        return after, (y, after)

    end, (before, after) = lax.scan(advance, start, inputs)
    return before, after, end


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _recur(step: Callable[..., Array], start: Array, constants: list, inputs: list) -> Values:
    return _scan(partial(step, constants), start, inputs)


@partial(_recur.defjvp, symbolic_zeros=True)
def _(step: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    values = _recur(step, *primals)
    all_steps, count = jax.vmap(step, (None, 0, 0)), len(primals[1])
    arguments, changes = primals[1] + primals[2], tangents[1] + tangents[2]
    moving = {i: change for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

    def of(y: Array, moved: dict[int, Array]) -> Array:
        merged = [moved.get(i, argument) for i, argument in enumerate(arguments)]
        return all_steps(merged[:count], y, merged[count:])

    slopes = jax.jvp(lambda y: of(y, {}), (values[0],), (jnp.ones_like(values[0]),))[1]
    sources = jax.jvp(partial(of, values[0]), ({i: arguments[i] for i in moving},), (moving,))[1]
    start = jnp.zeros_like(primals[0]) if isinstance(tangents[0], SymbolicZero) else tangents[0]
    return values, _scan(lambda dy, row: row[0] * dy + row[1], start, (slopes, sources))


def recur(step: Callable[[Array, Any], Array], start: Array, inputs: Any) -> Values:
    """`y = step(y, row)` for each row of `inputs`. Each element of y must depend on itself alone."""
    # A custom derivative must be given everything that `step` closes over.
    traced = jax.make_jaxpr(step)(start, jax.tree.map(lambda rows: rows[0], inputs))

    def closed(constants: list, y: Array, row: list) -> Array:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, y, *row)[0]

    return _recur(closed, start, list(traced.consts), jax.tree.leaves(inputs))
