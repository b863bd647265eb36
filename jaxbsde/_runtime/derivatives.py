"""Control over how a whole computation is differentiated."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxbsde._runtime.jaxprs import without_closure

T = TypeVar("T")


def jvp_of_moving(function: Callable[[Any], T], point: Any, tangent: Any) -> tuple[T, T]:
    """`jax.jvp` in the leaves that move. A zero tangent would cost time, and 0 × NaN is NaN."""
    (leaves, structure), every = jax.tree.flatten(point), enumerate(jax.tree.leaves(tangent))
    moves = {i: move for i, move in every if not isinstance(move, SymbolicZero)}

    def moved(values: dict[int, Any]) -> T:
        return function(
            jax.tree.unflatten(structure, [values.get(*at) for at in enumerate(leaves)])
        )

    return jax.jvp(moved, ({i: leaves[i] for i in moves},), (moves,))


def value_and_slopes(function: Callable[[T], jax.Array], point: T) -> tuple[jax.Array, T]:
    """The value, and the gradient of its sum.

    It is taken in forward mode where JAX has no reverse, as for a `while_loop`.
    """

    def summed(at: T) -> tuple[jax.Array, jax.Array]:
        value = function(at)
        return value.sum() if value.ndim else value, value

    try:
        slopes, value = jax.grad(summed, has_aux=True)(point)
    except ValueError:
        slopes, value = jax.jacfwd(summed, has_aux=True)(point)
    return value, slopes


def value_and_rows(function: Callable[[T], jax.Array], point: T) -> tuple[jax.Array, T]:
    """The value, and the gradient of the sum of each of its rows, along a new first axis.

    Only a vector falls back on forward mode, which would take a pass for each sample of a tile.
    """
    try:
        value, pullback = jax.vjp(function, point)
        units = jnp.expand_dims(jnp.eye(len(value), dtype=value.dtype), range(2, value.ndim + 1))
        return value, jax.vmap(pullback)(jnp.broadcast_to(units, (len(value), *value.shape)))[0]
    except ValueError:
        if (value := function(point)).ndim > 1:
            raise
        return value, jax.jacfwd(function)(point)


@jax.custom_jvp
def stationary(optimum: T) -> T:
    """The identity, for a value in which the caller's result has no first derivative.

    That is the envelope theorem. Unlike `stop_gradient`, this keeps second derivatives right: the
    first derivative is itself a function of `optimum`, and is differentiated as one.
    """
    return optimum


@partial(stationary.defjvp, symbolic_zeros=True)
def _(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
    return primals[0], zero_from_primal(primals[0], symbolic_zeros=True)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_derivative(value: T, reason: str) -> T:
    """The identity. Differentiating through it raises, where it would give a wrong number."""
    return value


@without_derivative.defjvp
def _(reason: str, primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError(reason)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def first_order_only(value: T, reason: str) -> T:
    """The identity. Differentiating through it twice raises."""
    return value


@partial(first_order_only.defjvp, symbolic_zeros=True)
def _(reason: str, primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
    # The tangents depend on the guarded values, so that no second derivative can pass them by.
    def guarded(value: Any, tangent: Any) -> Any:
        if isinstance(tangent, SymbolicZero):
            return tangent
        return jnp.where(jnp.isnan(without_derivative(value, reason)), jnp.nan, 1.0) * tangent

    return without_derivative(primals[0], reason), jax.tree.map(guarded, primals[0], tangents[0])


def with_derivatives_of(general: Callable[[], T], quick: Callable[[], T]) -> T:
    """`quick()`, with the derivatives of `general`, which computes the same in a dearer way."""
    (general_call, read), (quick_call, needed) = map(without_closure, (general, quick))
    wrapped = jax.custom_jvp(lambda read, needed: quick_call(needed))

    def rule(primals: tuple, tangents: tuple) -> tuple[T, T]:
        return wrapped(*primals), jvp_of_moving(general_call, primals[0], tangents[0])[1]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(read, needed)


def at_full_precision(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, with no matrix product rounded as accelerators do by default.

    A user's own derivative rules are traced only when the call is differentiated, so the setting
    is made again then, by a rule of our own. A rule may close over no tracer, and a user's function
    may, so those become arguments.
    """
    with jax.default_matmul_precision("highest"):
        # As one call, the program is not gone through again when it is evaluated.
        call, tracers = without_closure(jax.jit(function), *arguments)

    def run(inputs: tuple[dict, list]) -> T:
        with jax.default_matmul_precision("highest"):
            return call(*inputs)

    def rule(primals: tuple, tangents: tuple) -> tuple[T, T]:
        with jax.default_matmul_precision("highest"):
            return jvp_of_moving(run, primals[0], tangents[0])

    wrapped = jax.custom_jvp(run)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped((tracers, jax.tree.leaves(arguments)))
