"""Steer which operations XLA joins into one kernel. No result depends on it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._runtime.arrays import real
from jaxbsde._runtime.batching import batch_max
from jaxbsde._runtime.jaxprs import without_closure

T = TypeVar("T")


@jax.custom_jvp
def _tied(values: T) -> T:
    """The identity, which makes each of `values` seem to depend on all of them."""
    return lax.optimization_barrier(values)


@partial(_tied.defjvp, symbolic_zeros=True)
def _(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
    # The barrier's own rule would give a tangent to what has none.
    return _tied(primals[0]), tangents[0]


def unhoisted(function: Callable[..., T]) -> Callable[..., T]:
    """A loop's body, out of which XLA lifts nothing.

    Lifted out, each scalar becomes a kernel that takes 25 ms to compile. Left in, most of them fuse
    with the arrays that they scale. Measured with jaxlib 0.10.2 on a CPU.
    """

    def body(*arguments: Any) -> T:
        call, tracers = without_closure(function, *arguments)
        return call(*_tied((tracers, *arguments)))

    return body


def apart(function: Callable[[Any], T], argument: Any, unknown: Array) -> T:
    """`function(argument)`, fused with nothing that reads its result.

    XLA would repeat the work in each reader, and does not vectorise a kernel that grows too long.
    A branch that is always taken prevents that. `unknown` is any array that is no constant.
    Measured with jaxlib 0.10.2 on a CPU.
    """
    function = jax.jit(function)  # so that its shapes and the branch share one trace
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, argument))
    # As a float, since XLA knows that no unsigned integer is below 0, and would drop the branch.
    first = real(lax.stop_gradient(unknown.ravel()[0]))
    return lax.cond(batch_max((first < 1) | ~(first < 0)), function, lambda _: zeros, argument)
