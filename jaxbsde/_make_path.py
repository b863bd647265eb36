"""`make_path`: one path of a problem, from the user's own noise."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._arrays import real
from jaxbsde._equation import Equation
from jaxbsde._problem import BSDE, Path
from jaxbsde._problem_checks import prepare
from jaxbsde._sampling.paths import PATH_AXES, one_sample, simulate
from jaxbsde._values import surely


def _increments(name: str, values: Any, steps: int, shape: tuple[int, ...], needed: bool) -> Array:
    if values is None:
        if needed:
            raise ValueError(f"`{name}` is missing. Pass an array of shape {(steps, *shape)}.")
        return jnp.zeros((steps, *shape))
    values = real(values)
    if values.shape != (steps, *shape):
        raise ValueError(f"`{name}` has shape {values.shape}. Pass shape {(steps, *shape)}.")
    if surely(~jnp.isfinite(values)):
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
    if surely((counts < 0) | (counts != jnp.floor(counts))):
        raise ValueError("`count_increments` must be whole numbers of at least 0, not compensated.")
    if not equation.poissons and surely(counts != 0):
        raise ValueError("`count_increments` holds jumps, but `intensity` is None. Pass None.")
    increments = one_sample(equation, brownian, counts)
    if problem.jump_size is not None:
        sizes = _increments("jump_increments", jump_increments, steps, (), True)
        increments = increments._replace(sizes=sizes[:, None])
    elif jump_increments is not None and surely(~jnp.array_equal(real(jump_increments), counts)):
        raise ValueError("`jump_increments` needs a problem with `jump_size`. Leave it out.")
    paths = jax.vmap(lambda path: path, (PATH_AXES,))(simulate(equation, increments))
    return jax.tree.map(lambda part: part[0], paths)
