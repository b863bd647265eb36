"""Whether every mode of a `Switching` right has an allowed move, before anything is solved."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import Step
from jaxbsde._problem.outline import Outline
from jaxbsde._problem.statement import BSDE
from jaxbsde._runtime.arrays import is_traced
from jaxbsde._runtime.derivatives import at_full_precision
from jaxbsde._runtime.placement import replicated
from jaxbsde._runtime.programs import program

_MOST_NAMED = 8


@program
def _dead_ends(problem: BSDE, steps: int) -> Array:
    """A flag for each date and mode, along the path without noise."""

    def run(problem: BSDE) -> Array:
        equation = Equation(problem, steps)

        def one_step(x: Any, step: Step) -> tuple[Any, Array]:
            moved = equation.advance(step, x, equation.no_noise())
            x = equation.settle(step, jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), moved, x))
            return x, (equation.decision.holder.whole(step, x) == -jnp.inf).all(axis=1)

        flags = lax.scan(one_step, equation.initial_state, equation.grid.each)[1]
        return flags[equation.grid.date_rows[1:] - 1]

    return at_full_precision(replicated(run), problem)


def check_moves(problem: BSDE, outline: Outline) -> None:
    """A solve finds the dead ends of other paths, and of traced numbers, as `INVALID_INPUT`."""
    if not outline.switches or outline.is_coupled or is_traced(problem):
        return
    flags = _dead_ends(outline.meaning, problem, steps=outline.steps)
    if is_traced(flags) or not (flags := jax.device_get(flags)).any():
        return
    date = flags.any(axis=1).argmax()
    modes = np.flatnonzero(flags[date]).tolist()
    names = ", ".join(map(str, modes[:_MOST_NAMED])) + ", ..." * (len(modes) > _MOST_NAMED)
    raise ValueError(
        f"`exercise.reward` leaves mode{'s' * (len(modes) > 1)} {names} with no allowed move at "
        f"the date with index {date}: the whole row is `-inf`. Every mode needs one, even if no "
        "holder should get there. Allow staying on the diagonal, with a finite penalty if need be."
    )
