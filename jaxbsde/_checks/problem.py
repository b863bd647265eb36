"""Check a problem, and bring it to the one form that the compiled solver is keyed on."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._checks import times
from jaxbsde._checks.functions import call
from jaxbsde._checks.meaning import found, meaning_of
from jaxbsde._checks.values import check_shard_map, count, flag, instance, within
from jaxbsde._problem.curve import Curve
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.intensity import first_state
from jaxbsde._problem.labels import refuse_other_orders
from jaxbsde._problem.numbers import as_array, as_floats, refuse_calendar
from jaxbsde._problem.outline import Outline
from jaxbsde._problem.statement import (
    BSDE,
    American,
    Barrier,
    Bermudan,
    CoupledForward,
    Forward,
    Intensity,
    JumpSize,
    Switching,
)
from jaxbsde._runtime.arrays import is_traced

DEFAULT_STEPS = 32
MAX_INCREMENTS = 500_000  # steps × channels, which one sample holds at once


def param_name(path: tuple) -> str:
    """Such as `params['sigma']`."""
    return f"params{jax.tree_util.keystr(path)}"


def _floats(name: str, value: Any) -> Any:
    """Floats take the working precision, so that no way of writing one recompiles."""
    if (floats := as_floats(value)) is None:
        refuse_calendar(name, value)
        raise TypeError(f"`{name}` holds {value!r}. Pass real numbers or arrays of them.")
    return floats


def _param(name: str, value: Any) -> Any:
    if callable(value):
        raise TypeError(
            f"`{name}` holds a function. Pass real numbers or arrays of them. The functions of a "
            "contract are `on_date`, `cash_flow`, `exercise`, `cancel` and "
            "`knock_out=Barrier(...)`, spelled like this."
        )
    array = as_array(value)
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu":
        # An integer too wide for JAX to hold is an amount, not an index or a key.
        held = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        return value if np.array_equal(held, array) else _floats(name, array)
    if isinstance(array, Array) or array.dtype.kind in "bc":
        return _floats(name, array) if jnp.issubdtype(array.dtype, jnp.floating) else array
    return _floats(name, value)


def _resolved(name: str, value: Any, params: Any) -> tuple[Any, Any]:
    """The leaf to solve with, and the number that it stands for: on the host, if it is known."""
    with jax.ensure_compile_time_eval():
        number = call(name, "params", value, params) if callable(value) else value
        number = _floats(name, number)
    return value if callable(value) else number, (
        number if is_traced(number) else jax.device_get(number)
    )


def _shape(name: str, shape: Any, forms: str, least: int) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple) else (shape,)
    if len(sizes) > 1:
        raise ValueError(f"`{name}` must be {forms}, not {shape}. Flatten it.")
    return tuple(count(name, size, least) for size in sizes)


def _time_leaves(problem: BSDE, params: Any) -> tuple[dict[str, Any], Any]:
    """The checked `horizon` or `dates` by name, and the horizon's value."""
    if (problem.horizon is None) == (problem.dates is None):
        given = "neither `horizon` nor" if problem.dates is None else "both `horizon` and"
        raise ValueError(f"The problem has {given} `dates`. Give one: the last date is T.")
    if problem.dates is None:
        leaf, horizon = _resolved("horizon", problem.horizon, params)
        times.check_horizon(horizon)
        return dict(horizon=leaf), horizon
    leaf, dates = _resolved("dates", problem.dates, params)
    times.check_dates(dates)
    return dict(dates=leaf), dates[-1]


def _varying_intensity(problem: BSDE, varying: Curve | Intensity, horizon: Any) -> Any:
    """Its values at the first state, with a row for each of some times."""
    if isinstance(varying, Curve):
        rows = as_floats(varying.values)
    else:
        with jax.ensure_compile_time_eval():
            if problem.forward is not None:
                call("forward.init", "params", problem.forward.init, problem.params)
            x, rate = first_state(problem, varying), varying.rate

            def at_time(t: Array) -> Any:
                value = call("intensity.rate", "t, x, params", rate, t, x, problem.params)
                return jnp.asarray(_floats("intensity.rate", value))

            # Only the first step surely starts at that state, so a later time may be out of range.
            rows = jax.vmap(at_time)(horizon * as_floats([1e-6, 0.25, 0.5, 0.75]))
            rows = rows.at[1:].set(jnp.where(rows[1:] > 0, jnp.fmin(rows[1:], 1e30), 0.0))
    return rows if is_traced(rows) else jax.device_get(rows)


def _with_jumps(problem: BSDE, horizon: Any, steps: int) -> BSDE:
    """With its `intensity` and `jump_size` checked."""
    changes, intensity, given = {}, None, problem.intensity
    if isinstance(given, jax.tree_util.Partial):
        with jax.ensure_compile_time_eval():
            given = call("intensity", "params", given, problem.params)
    if isinstance(given, Curve | Intensity):
        rows = _varying_intensity(problem, given, horizon)
        times.check_intensity(rows.min(axis=0), horizon, steps)
        changes["intensity"] = jax.tree.map(as_floats, problem.intensity)
        intensity = rows.max(axis=0)
    elif given is not None:
        changes["intensity"], intensity = _resolved("intensity", problem.intensity, problem.params)
    if intensity is not None:
        times.check_intensity(intensity, horizon, steps)
    if problem.jump_size is not None:
        changes["jump_size"] = times.complete_jump_size(problem.jump_size, intensity, horizon)
    return dataclasses.replace(problem, **changes)


def _check_static(problem: BSDE) -> None:
    if problem.forward is not None:
        instance("forward", problem.forward, Forward, CoupledForward)
        flag("forward.approximate", problem.forward.approximate)
        count("forward.uniforms", problem.forward.uniforms, least=0)
    if problem.knock_out is not None:
        instance("knock_out", problem.knock_out, Barrier)
    if problem.exercise is not None:
        instance("exercise", problem.exercise, Bermudan, American, Switching)
    if problem.cancel is not None:
        instance("cancel", problem.cancel, Bermudan, American)
    if isinstance(problem.exercise, Switching) and not problem.value_shape:
        raise ValueError(
            "`Switching` needs a value for each of its m modes. Pass `value_shape=(m,)`."
        )
    if problem.jump_size is not None:
        instance("jump_size", problem.jump_size, JumpSize)
    for field in dataclasses.fields(problem):
        try:
            hash(getattr(problem, field.name) if field.metadata.get("static") else None)
        except TypeError:
            remedy = "Pass plain functions, and put their numbers in `params`."
            raise TypeError(f"`{field.name}` cannot be hashed. {remedy}") from None


def prepare(problem: Any, steps: int) -> tuple[BSDE, Outline]:
    """The checked problem and its outline. Nothing of the solver is compiled."""
    instance("problem", problem, BSDE)
    check_shard_map("problem", problem)
    within(steps, MAX_INCREMENTS, "steps", "Lower `steps`.")
    leaves = jax.tree.leaves_with_path(problem)
    refuse_other_orders({jax.tree_util.keystr(at)[1:]: leaf for at, leaf in leaves})
    params = jax.tree_util.tree_map_with_path(
        lambda at, leaf: _param(param_name(at), leaf), problem.params
    )
    changes, horizon = _time_leaves(problem, params)
    changes["brownian_shape"] = _shape(
        "brownian_shape", problem.brownian_shape, "(), (d,) or (0,)", least=0
    )
    changes["value_shape"] = _shape("value_shape", problem.value_shape, "() or (m,)", least=1)
    problem = dataclasses.replace(problem, params=params, **changes)
    _check_static(problem)
    problem = _with_jumps(problem, horizon, steps)
    meaning = meaning_of(problem, steps)
    outline = found("outline", lambda p: Outline.of(Equation(p, steps), meaning), problem, meaning)
    within(outline.steps * outline.channels, MAX_INCREMENTS, "steps × channels", "Lower `steps`.")
    if outline.has_own_barriers and (outline.interacts or outline.switches):
        raise ValueError(
            "`knock_out.distance` has a row for each component, but they read each other or are "
            "modes, and so must end together. Return a scalar: `jnp.min` takes the nearest barrier."
        )
    if outline.is_coupled and outline.rates_read_state:
        raise ValueError(
            "`intensity` reads the state of a `CoupledForward`, whose paths are not known when the "
            "jumps are drawn. Give a constant intensity κ, and add `(λ(t, x) − κ)·u` to the driver."
        )
    return problem, outline
