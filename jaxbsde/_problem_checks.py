"""Check a problem, and bring it to the one form that the compiled solver is keyed on."""

from __future__ import annotations

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._equation import Equation
from jaxbsde._function_checks import call, check_functions
from jaxbsde._problem import BSDE, Forward, JumpSize
from jaxbsde._sampling.arrivals import slots_for
from jaxbsde._sampling.counts import MAX_MEAN
from jaxbsde._values import count, instance, is_traced

MAX_JUMPS = 16_384
_TRACED_MAX_JUMPS = 128


class Sizes(NamedTuple):
    channels: int
    state: int  # the numbers in one forward state


def param_name(path: tuple) -> str:
    """Such as `params['sigma']`."""
    return f"params{jax.tree_util.keystr(path)}"


def _leaf(name: str, value: Any, keep_integers: bool) -> Any:
    """Floats take the working precision, so that no way of writing one recompiles."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        array = value if isinstance(value, Array) else np.asarray(None)  # a random key, or ragged
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(jnp.result_type(float))
    if jnp.issubdtype(array.dtype, jnp.integer):
        # An integer too wide for the working integer type is an amount, not an index.
        wide = isinstance(array, np.ndarray) and np.any(np.abs(array) >= 2**31)
        return value if keep_integers and not wide else array.astype(jnp.result_type(float))
    if keep_integers and (isinstance(array, Array) or array.dtype.kind in "bc"):
        return array
    raise TypeError(f"`{name}` holds {value!r}. Pass real numbers or arrays of them.")


def _resolved(name: str, value: Any, params: Any) -> tuple[Any, Any]:
    """The leaf to solve with, and the number that it stands for."""
    if not callable(value):
        return (_leaf(name, value, False),) * 2
    with jax.ensure_compile_time_eval():
        return value, _leaf(name, call(name, "params", value, params), False)


def _brownian_shape(shape: Any) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple) else (shape,)
    if len(sizes) > 1:
        raise ValueError(f"`brownian_shape` must be (), (d,) or (0,), not {shape}. Flatten it.")
    return tuple(count("brownian_shape", size, least=0) for size in sizes)


def _jump_size(sizes: Any, intensity: Any, horizon: Any) -> JumpSize:
    instance("jump_size", sizes, JumpSize)
    if intensity is None or intensity.shape:
        raise ValueError("`jump_size` needs a scalar `intensity`. Pass one number for it.")
    if sizes.max_jumps is not None:
        most = count("max_jumps", sizes.max_jumps)
    elif is_traced((intensity, horizon)):
        most = _TRACED_MAX_JUMPS
    else:
        most = slots_for(float(intensity * horizon))
    if most > MAX_JUMPS:
        raise ValueError(
            f"`jump_size` would need room for {most:,} jumps a path, where the limit is "
            f"{MAX_JUMPS:,}. Lower `max_jumps`, or the `intensity` by moving small jumps into B."
        )
    return JumpSize(sizes.quantile, count("bins", sizes.bins), most)


def in_range(equation: Equation, steps: int) -> Array:
    """What `prepare` requires of known values, for traced ones."""
    means = equation.rates * equation.horizon / steps
    horizon = (equation.horizon > 0) & jnp.isfinite(equation.horizon)
    return horizon & jnp.all((equation.rates >= 0) & (means <= MAX_MEAN))


def _check_values(horizon: Any, intensity: Any, steps: int) -> None:
    if horizon.shape:
        raise ValueError(
            f"`horizon` has shape {horizon.shape}. Pass a scalar; `jax.vmap` for more."
        )
    if not is_traced(horizon) and not 0 < horizon < math.inf:
        raise ValueError(f"`horizon` must be finite and above 0, not {horizon}.")
    if intensity is None:
        return
    if intensity.ndim > 1:
        raise ValueError(f"`intensity` has shape {intensity.shape}. Pass a scalar or shape (k,).")
    if not is_traced(intensity) and not np.all((intensity >= 0) & (intensity < math.inf)):
        raise ValueError(f"`intensity` must be finite and at least 0, not {intensity}.")
    if not is_traced((intensity, horizon)) and np.any(intensity * horizon / steps > MAX_MEAN):
        raise ValueError(f"`intensity` gives over {MAX_MEAN:,} jumps a step. Raise `steps`.")


@partial(jax.jit, static_argnums=1)
def _trace_functions(problem: BSDE, steps: int) -> Any:
    """Only ever traced. `jit` is for its cache, which spares a repeated solve the checks."""
    equation = Equation(problem)
    check_functions(equation, steps)
    return jnp.zeros(equation.channels), equation.initial_state if problem.forward else None


def prepare(problem: Any, steps: int) -> tuple[BSDE, Sizes]:
    """The checked problem and its sizes. Nothing of the solver is compiled."""
    instance("problem", problem, BSDE)
    params = jax.tree_util.tree_map_with_path(
        lambda at, leaf: _leaf(param_name(at), leaf, True), problem.params
    )
    horizon, horizon_value = _resolved("horizon", problem.horizon, params)
    intensity = intensity_value = sizes = None
    if problem.intensity is not None:
        intensity, intensity_value = _resolved("intensity", problem.intensity, params)
    _check_values(horizon_value, intensity_value, steps)
    if problem.forward is not None:
        instance("forward", problem.forward, Forward)
    if problem.jump_size is not None:
        sizes = _jump_size(problem.jump_size, intensity_value, horizon_value)
    for name in ("terminal", "driver", "forward", "jump_size"):
        try:
            hash(getattr(problem, name))
        except TypeError:
            remedy = "Pass plain functions, and put their numbers in `params`."
            raise TypeError(f"`{name}` cannot be hashed. {remedy}") from None
    problem = dataclasses.replace(
        problem,
        params=params,
        horizon=horizon,
        intensity=intensity,
        brownian_shape=_brownian_shape(problem.brownian_shape),
        jump_size=sizes,
    )
    channels, state = _trace_functions.eval_shape(problem, steps)
    return problem, Sizes(channels.size, sum(leaf.size for leaf in jax.tree.leaves(state)))
