"""Checks of single arguments. Each error names the argument and the remedy."""

from __future__ import annotations

import functools
import math
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxbsde._runtime.arrays import is_traced
from jaxbsde._runtime.placement import is_checked_as_varying, is_in_shard_map
from jaxbsde._sampling.uniforms import derived


def surely(flags: Array) -> bool:
    """Whether any flag is set, where that is known."""
    return not is_traced(flags) and bool(jax.device_get(flags).any())


def outside_jit(name: str, arguments: Any, remedy: str) -> None:
    """Require that no argument of the function `name` is traced."""
    if is_traced(arguments):
        raise TypeError(f"`{name}` cannot run under `jit`, `vmap` or `grad`. {remedy}")


def check_shard_map(name: str, value: Any) -> None:
    """Refuse JAX's check of varying values, which every loop of the solver would fail."""
    if is_checked_as_varying(value):
        raise TypeError(
            f"`{name}` differs between the devices of a `jax.shard_map`. Pass `check_vma=False` to "
            "`jax.shard_map`."
        )


def check_mesh(mesh: Any) -> None:
    """Require `None`, or a mesh whose devices are not shared out already."""
    if mesh is None:
        return
    instance("mesh", mesh, Mesh)
    if is_in_shard_map():
        raise ValueError(
            "`mesh` is given inside `jax.shard_map`, where each device has work of its own "
            "already. Leave `mesh` out."
        )


def number(name: str, value: Any) -> float:
    """A known real scalar."""
    if is_traced(value):
        raise TypeError(f"`{name}` cannot be traced. Pass a Python number, static under `jit`.")
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    numeric = isinstance(value, float | np.generic | np.ndarray | Array)
    if not numeric or (array := np.asarray(value)).shape or array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be a single number, not {value!r}.")
    return array.item()


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number of at least `least`; `1e6` is one."""
    value = number(name, value)
    if not (math.isfinite(value) and value == int(value) and value >= least):
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def instance(name: str, value: Any, *kinds: type) -> None:
    """Require an instance of one of `kinds`."""
    if isinstance(value, type) and issubclass(value, kinds):
        kind = value.__name__
        raise TypeError(f"`{name}` is the class {kind}. Pass an instance: `{kind}(...)`.")
    if not isinstance(value, kinds):
        wanted = " or ".join(f"`{kind.__name__}(...)`" for kind in kinds)
        remedy = f" Pass what its `.{name}` gives." if hasattr(value, name) else ""
        raise TypeError(f"`{name}` must be a {wanted}, not a {type(value).__name__}.{remedy}")


def seed_of(key: Any) -> Array:
    """The two words of one Threefry key, from a typed or a legacy key of any kind.

    Other generators give other numbers under `vmap` than in a loop. Bare words may be used again
    on purpose, which JAX's check of key reuse would refuse of a key.
    """
    dtype = getattr(key, "dtype", None)
    if dtype == jnp.uint32 and key.shape[-1:] in ((2,), (4,)):
        words = key
    elif dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
    else:
        remedy = "Pass `jax.random.key(seed)`, and check the order of the arguments."
        raise TypeError(f"`key` must be a JAX random key, not {reprlib.repr(key)}. {remedy}")
    check_shard_map("key", words)
    if words.ndim > 1:
        raise ValueError(
            f"`key` holds keys of shape {words.shape[:-1]}. Pass one, and `jax.vmap` for more."
        )
    return words if len(words) == 2 else functools.reduce(derived, words[2:], words[:2])


def within(number: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a size beyond its limit."""
    if number > limit:
        shown = f"{number:,}" if number < 10**15 else f"about 1e{math.log10(number):.0f}"
        raise ValueError(f"Too large: {shown} {what}, where the limit is {limit:,}. {remedy}")
