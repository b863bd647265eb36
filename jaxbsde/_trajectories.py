"""A solution along paths: new ones, or the user's own."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._equation import Equation
from jaxbsde._methods import Method, scheme_of
from jaxbsde._problem import BSDE, Path, Trajectories
from jaxbsde._sampling.paths import PATH_AXES, Increments, one_sample, simulate
from jaxbsde._sampling.sampler import Sampler
from jaxbsde._values import count, instance, random_key, surely

_TILE = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fitted:
    """The part of a `Solution` that paths are built from."""

    problem: BSDE
    fit: Any
    y0: Array
    steps: int = field(metadata={"static": True})
    method: Method = field(metadata={"static": True})


def _follow(fitted: Fitted, increments: Increments, paths: Path, void: Array) -> Trajectories:
    """From the solver's axes to the user's. Samples that are `void` become NaN."""
    equation, scheme = Equation(fitted.problem), scheme_of(fitted.method)
    with jax.default_matmul_precision("highest"):
        y, z, u = scheme.trajectories(
            equation, fitted.steps, fitted.method, fitted.fit, increments, paths.state
        )

    def one(path: Path, y: Array, z: Array, u: Array, void: Array) -> Trajectories:
        factor = jnp.where(void | jnp.isnan(fitted.y0), jnp.nan, 1.0)
        parts = y, equation.as_z(z, axis=1), equation.as_u(u, axis=1)
        return Trajectories(path, *(factor * part for part in parts))

    return jax.vmap(one, (PATH_AXES, -1, -1, -1, -1))(paths, y, z, u, void)


def _check_steps(name: str, steps: int, fitted: Fitted) -> None:
    if steps < 1 or steps % fitted.steps:
        raise ValueError(
            f"`{name}` gives {steps} steps. Use a multiple of the solve's {fitted.steps}."
        )


def on_new_paths(fitted: Fitted, key: Any, samples: Any, steps: Any) -> Trajectories:
    """`Solution.paths`."""
    steps = fitted.steps if steps is None else count("steps", steps)
    _check_steps("steps", steps, fitted)
    return _on_new_paths(fitted, random_key(key), count("samples", samples), steps)


@partial(jax.jit, static_argnums=(2, 3))
def _on_new_paths(fitted: Fitted, key: Array, samples: int, steps: int) -> Trajectories:
    equation = Equation(fitted.problem)
    # Another key than the solve's, even where the user passes the same.
    sampler = Sampler(equation, steps, jax.random.split(key, 3)[2], _TILE, stratified=False)

    def tile(index: Array) -> Trajectories:
        increments = sampler.draw(0, index)
        lost = sampler.overflow(increments) > 0
        return _follow(fitted, increments, simulate(equation, increments), lost)

    tiles = lax.map(tile, jnp.arange(-(-samples // _TILE)))
    return jax.tree.map(lambda part: lax.collapse(part, 0, 2)[:samples], tiles)


def on_path(fitted: Fitted, path: Any) -> Trajectories:
    """`Solution.evaluate`."""
    instance("path", path, Path)
    equation, dates = Equation(fitted.problem), jnp.shape(path.times)
    shapes = jnp.shape(path.brownian), jnp.shape(path.counts)
    if len(dates) != 1 or shapes != (dates + equation.z_shape, dates + equation.u_shape):
        raise ValueError(
            f"`path` has `brownian` and `counts` of shapes {shapes}, which is not one path of this "
            "problem. Build it with `make_path`; for several, use `jax.vmap(solution.evaluate)`."
        )
    _check_steps("path", dates[0] - 1, fitted)
    wrong_end = ~jnp.isclose(path.times[-1], equation.horizon, rtol=1e-5, atol=0)
    if surely(wrong_end):
        raise ValueError(f"`path` must end at the horizon, {equation.horizon}. Use `make_path`.")
    return _on_path(fitted, path, wrong_end)


@jax.jit
def _on_path(fitted: Fitted, path: Path, void: Array) -> Trajectories:
    brownian, counts = jnp.diff(path.brownian, axis=0), jnp.diff(path.counts, axis=0)
    increments = one_sample(Equation(fitted.problem), brownian, counts)
    paths = jax.vmap(lambda _: path, out_axes=PATH_AXES)(void[None])
    return jax.tree.map(lambda part: part[0], _follow(fitted, increments, paths, void[None]))
