"""A solution along paths: new ones, or the user's own."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._arrays import real
from jaxbsde._equation import Equation
from jaxbsde._problem import BSDE, Path, Trajectories
from jaxbsde._problem_checks import prepare
from jaxbsde._sampling.paths import PATH_AXES, Increments, simulate
from jaxbsde._sampling.sampler import Sampler
from jaxbsde._settings import Method, scheme_of
from jaxbsde._values import count, instance, is_traced, random_key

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


def _surely(flags: Array) -> bool:
    """Whether any flag is set, where that is known."""
    return not is_traced(flags) and bool(flags.any())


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
    if _surely(wrong_end):
        raise ValueError(f"`path` must end at the horizon, {equation.horizon}. Use `make_path`.")
    return _on_path(fitted, path, wrong_end)


@jax.jit
def _on_path(fitted: Fitted, path: Path, void: Array) -> Trajectories:
    increments = _one_sample(
        Equation(fitted.problem), *(jnp.diff(part, axis=0) for part in (path.brownian, path.counts))
    )
    paths = jax.vmap(lambda _: path, out_axes=PATH_AXES)(void[None])
    return jax.tree.map(lambda part: part[0], _follow(fitted, increments, paths, void[None]))


def _one_sample(equation: Equation, brownian: Array, counts: Array) -> Increments:
    steps = len(brownian)
    counts = counts.reshape(steps, -1, 1) if equation.poissons else jnp.zeros((steps, 0, 1))
    return Increments(real(brownian).reshape(steps, equation.brownians, 1), real(counts))


def _increments(name: str, values: Any, steps: int, shape: tuple[int, ...], needed: bool) -> Array:
    if values is None:
        if needed:
            raise ValueError(f"`{name}` is missing. Pass an array of shape {(steps, *shape)}.")
        return jnp.zeros((steps, *shape))
    values = real(values)
    if values.shape != (steps, *shape):
        raise ValueError(f"`{name}` has shape {values.shape}. Pass shape {(steps, *shape)}.")
    if _surely(~jnp.isfinite(values)):
        raise ValueError(f"`{name}` holds NaN or infinity. Pass finite numbers.")
    return values


def make_path(
    problem: BSDE, brownian_increments: Any, count_increments: Any, jump_increments: Any = None
) -> Path:
    """One path of `problem` from the user's own noise, for `Solution.evaluate`.

    Args:
        problem: Its horizon sets the grid, and its forward process is run.
        brownian_increments: Shape `(steps, *brownian_shape)`; `None` without Brownian motion.
        count_increments: The jumps in each step, shape `(steps, *u.shape)`; `None` without jumps.
        jump_increments: The sum of each step's jump sizes, shape `(steps,)`; with `jump_size` only.
    """
    given = real(count_increments if brownian_increments is None else brownian_increments)
    if not given.shape or not len(given):
        raise ValueError("`brownian_increments` and `count_increments` need a row for each step.")
    steps = len(given)
    equation = Equation(prepare(problem, steps)[0])
    brownian = _increments(
        "brownian_increments", brownian_increments, steps, equation.z_shape, equation.brownians > 0
    )
    counts = _increments(
        "count_increments", count_increments, steps, equation.u_shape, equation.poissons > 0
    )
    if _surely((counts < 0) | (counts != jnp.floor(counts))):
        raise ValueError("`count_increments` must be whole numbers of at least 0, not compensated.")
    if not equation.poissons and _surely(counts != 0):
        raise ValueError("`count_increments` holds jumps, but `intensity` is None. Pass None.")
    increments = _one_sample(equation, brownian, counts)
    if problem.jump_size is not None:
        sizes = _increments("jump_increments", jump_increments, steps, (), True)
        increments = increments._replace(sizes=sizes[:, None])
    elif jump_increments is not None and _surely(~jnp.array_equal(real(jump_increments), counts)):
        raise ValueError("`jump_increments` needs a problem with `jump_size`. Leave it out.")
    paths = jax.vmap(lambda path: path, (PATH_AXES,))(simulate(equation, increments))
    return jax.tree.map(lambda part: part[0], paths)
