"""Compare autodiff with finite differences on the same samples.

Autodiff misses what a discontinuity contributes, and a finite difference does not.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._problem.equation import Equation
from jaxbsde._problem.statement import BSDE
from jaxbsde._runtime.arrays import real
from jaxbsde._sensitivities.numbers import names, vector, with_vector

_BUMP = 0.01  # relative; wide enough for many samples to cross a discontinuity
_AGREEMENT = 0.02  # relative
_MOST_GROUPS = 24  # with more numbers than this, they are bumped in groups
_CONFIRMATIONS = 4  # replications that must agree on a disagreement


def solves_needed(problem: BSDE) -> int:
    """About how many the check takes, if nothing disagrees."""
    return 2 * min(len(vector(problem)), _MOST_GROUPS)


def disagreeing(
    value: Callable[[np.ndarray, int], float],
    point: np.ndarray,
    gradients: np.ndarray,
    candidates: np.ndarray,
    rounding: float,
) -> list[int]:
    """The candidates whose derivative a central difference contradicts.

    Args:
        value: Y0 at a point, on the samples of one replication.
        point: All the numbers of the problem.
        gradients: By autodiff, a row for each replication.
        candidates: The indices to check.
        rounding: The rounding error of Y0.
    """
    signs = np.random.RandomState(0).choice([-1.0, 1.0], len(point))  # a stream that NumPy keeps
    bumps = _BUMP * signs * np.where(point == 0, 1.0, np.abs(point))

    def contradicted(group: np.ndarray) -> bool:
        move = np.zeros_like(point)
        move[group] = bumps[group]
        slopes = gradients[:, group] @ move[group]

        def difference(replication: int, share: float = 1.0) -> float:
            up, down = (value(point + s * share * move, replication) for s in (1, -1))
            return (up - down) / (2 * share)

        first = difference(0)
        allowance = _AGREEMENT * max(abs(first), abs(slopes.mean())) + rounding
        allowance += 3 * slopes.std(ddof=1) / np.sqrt(len(slopes))
        if not abs(first - slopes[0]) > allowance:
            return False
        others = range(1, min(_CONFIRMATIONS, len(slopes)))
        gaps = np.array([first, *map(difference, others)]) - slopes[:_CONFIRMATIONS]
        # Curvature also separates the two, and shows when the bump is halved.
        allowance += 2 * abs(first - difference(0, 0.5))
        return abs(gaps.mean()) > allowance + 4 * gaps.std(ddof=1) / np.sqrt(len(gaps))

    def search(group: np.ndarray) -> list[int]:
        if not len(group) or not contradicted(group):
            return []
        if len(group) == 1:
            return group.tolist()
        return [index for half in np.array_split(group, 2) for index in search(half)]

    return [index for group in np.array_split(candidates, _MOST_GROUPS) for index in search(group)]


@partial(jax.jit, keep_unused=True)  # an unused number may be all that says which mesh this is on
@partial(jax.grad, allow_int=True)
def _slope_of_law(problem: BSDE) -> Array:
    """Not 0 in the numbers that move the dates or the law of the counts, and NaN in those that
    move an intensity of 0. Unequal weights prevent cancelling."""
    equation = Equation(problem, 1)
    moving = equation.rates * equation.grid.horizon
    if problem.dates is not None:
        moving = jnp.append(moving, equation.grid.times)
    return jnp.sum(jnp.sqrt(2 + real(jnp.arange(len(moving)))) * moving)


def not_finite(problem: BSDE, gradient: BSDE) -> tuple[str, ...]:
    """The names of the derivatives that should exist, and are not finite."""
    missing = np.isfinite(vector(problem)) & ~np.isfinite(vector(gradient))
    if missing.any():
        missing &= np.isfinite(vector(_slope_of_law(problem)))
    return tuple(itertools.compress(names(problem), missing))


def suspects(
    value: Callable[[BSDE, int], float], problem: BSDE, y0: float, gradients: list[BSDE]
) -> tuple[str, ...]:
    """The names of the contradicted derivatives. `value` and `gradients` are by replication."""
    rows = np.stack([vector(gradient) for gradient in gradients])
    same_law = vector(_slope_of_law(problem)) == 0
    candidates = np.flatnonzero(same_law & np.isfinite([*rows, vector(problem)]).all(axis=0))
    rounding = 16 * float(jnp.finfo(jnp.result_type(float)).eps) * abs(y0)

    def value_at(point: np.ndarray, replication: int) -> float:
        return value(with_vector(problem, point), replication)

    found = disagreeing(value_at, vector(problem), rows, candidates, rounding)
    return tuple(name for index, name in enumerate(names(problem)) if index in found)
