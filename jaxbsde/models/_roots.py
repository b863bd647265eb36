"""Finite derivatives for coefficients such as `sigma·sqrt(max(x, 0))`.

Where x < 0, autodiff multiplies the root's infinite slope by the maximum's slope of 0, and gets
NaN. Masking the whole coefficient's slopes would also drop the finite ones that the NaN has
spread to. So the coefficient is traced, and each root in it alone gets a slope of 0 there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, primitives

_ROOTS = (primitives.sqrt_p, primitives.cbrt_p, primitives.pow_p)


def _root(operation: JaxprEqn, base: Array, *power: Array) -> Array:
    """The same value, with no slope where it would be infinite or the value is NaN."""

    def apply(base: Array) -> Array:
        return operation.primitive.bind(base, *power, **operation.params)

    value = lax.stop_gradient(apply(base))
    steep = power[0] < 1 if power else True
    flat = ((base == 0) & steep) | ((base < 0) & jnp.isnan(value))
    return jnp.where(flat, value, apply(jnp.where(flat, jnp.ones_like(base), base)))


def _apply(operation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    primitive, params = operation.primitive, operation.params
    if primitive in _ROOTS and jnp.issubdtype(jnp.result_type(inputs[0]), jnp.floating):
        return [_root(operation, *inputs)]
    if primitive is primitives.jit_p:
        return _evaluate(params["jaxpr"], *inputs)
    if primitive is primitives.cond_p:
        branches = [
            lambda *x, branch=branch: _evaluate(branch, *x) for branch in params["branches"]
        ]
        return lax.switch(inputs[0], branches, *inputs[1:])
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]


def _evaluate(traced: ClosedJaxpr, *arguments: Any) -> list[Any]:
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for operation in jaxpr.eqns:
        outputs = _apply(operation, read(operation.invars))
        values.update(zip(operation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def with_flat_roots(coefficient: Callable[..., Any], *arguments: Any) -> Array:
    """`coefficient(*arguments)`, whose roots and powers below 1 have a slope of 0 at 0.

    Roots inside a loop or a function with a derivative rule of its own are left as they are.
    """
    return _evaluate(jax.make_jaxpr(lambda: jnp.asarray(coefficient(*arguments)))())[0]
