"""A batch that is solved one member after another, where `vmap` would only slow it down.

Members with different grids share no path. Batched, a CPU then has many tiles in its cache at once,
and XLA stops vectorising a long forward step: Heston's took 20 times as long for each sample, and
the solve 3 times (jaxlib 0.10.2).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax

from jaxbsde._runtime.derivatives import jvp_of_moving

T = TypeVar("T")


def _batched_results(function: Callable[[list], Any], axes: list, leaves: list) -> list[bool]:
    """For each leaf of the result, whether a `vmap` over these `axes` would batch it."""
    found: list[bool] = []
    probe = jax.custom_batching.custom_vmap(lambda results: results)

    @probe.def_vmap
    def _(size: int, in_batched: list[list[bool]], results: list) -> tuple[list, list[bool]]:
        found[:] = in_batched[0]
        return results, in_batched[0]

    probed = jax.vmap(lambda leaves: probe(jax.tree.leaves(function(leaves))), (axes,))
    count = len(jax.eval_shape(probed, leaves))
    return found or [False] * count


def _with_rule(function: Callable[[list], T], marked: Sequence[bool]) -> Callable[[list], T]:
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, in_batched: list[list[bool]], leaves: list) -> tuple[T, Any]:
        (batched,) = in_batched
        axes = [0 if flag else None for flag in batched]

        def member(own: dict[int, Any]) -> T:
            return wrapped([own.get(*place) for place in enumerate(leaves)])

        if any(a and b for a, b in zip(batched, marked, strict=True)):
            results = lax.map(member, {i: leaf for i, leaf in enumerate(leaves) if batched[i]})
        else:  # A further `vmap` around this one may still batch a marked leaf.
            results = _with_rule(jax.vmap(function, (axes,)), marked)(leaves)
        # What the members share stays unbatched, for the caller's `out_axes=None`.
        flags = [flag or not size for flag in _batched_results(function, axes, leaves)]
        own = jax.tree.unflatten(jax.tree.structure(results), flags)
        return jax.tree.map(lambda part, flag: part if flag else part[0], results, own), own

    return wrapped


def in_turn(function: Callable[[list], T], leaves: list, marked: Sequence[bool]) -> T:
    """`function(leaves)`, which a `vmap` over any `marked` leaf turns into `lax.map`.

    JAX cannot transpose such a rule, so derivatives are batched as usual.
    """
    wrapped = jax.custom_jvp(_with_rule(function, marked))
    wrapped.defjvp(partial(_rule, function), symbolic_zeros=True)
    return wrapped(leaves)


def _rule(function: Callable[[list], T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    return jvp_of_moving(function, primals[0], tangents[0])
