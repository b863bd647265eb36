"""Compare autodiff with finite differences on the same samples.

Autodiff misses what a discontinuity contributes, and a finite difference does not.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._problem.equation import Equation
from jaxbsde._problem.statement import BSDE
from jaxbsde._runtime.arrays import real
from jaxbsde._runtime.programs import program
from jaxbsde._sensitivities.numbers import names, slopes, vector
from jaxbsde._sensitivities.solves import Solves, rounding_of

_BUMP = 0.01  # relative; wide enough for many samples to cross a discontinuity
_AGREEMENT = 0.02  # relative
MOST_GROUPS = 24  # with more numbers than this, they are bumped in groups
_ROUNDING_MARGIN = 4  # times the rounding error of one solve
_CONFIRMATIONS = 4  # replications that must agree on a disagreement


def bumps(point: np.ndarray) -> np.ndarray:
    """One for each number. Their signs are random, so that errors do not cancel in a group."""
    signs = np.random.RandomState(0).choice([-1.0, 1.0], len(point))  # a stream that NumPy keeps
    return _BUMP * signs * np.where(point == 0, 1.0, np.abs(point))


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
    sizes = bumps(point)

    def contradicted(group: np.ndarray) -> bool:
        move = np.zeros_like(point)
        move[group] = sizes[group]
        along = gradients[:, group] @ move[group]

        def difference(replication: int, share: float = 1.0) -> float:
            up, down = (value(point + s * share * move, replication) for s in (1, -1))
            return (up - down) / (2 * share)

        first = difference(0)
        allowance = _AGREEMENT * max(abs(first), abs(along.mean())) + rounding
        allowance += 3 * along.std(ddof=1) / np.sqrt(len(along))
        if not abs(first - along[0]) > allowance:
            return False
        others = range(1, min(_CONFIRMATIONS, len(along)))
        gaps = np.array([first, *map(difference, others)]) - along[:_CONFIRMATIONS]
        # Curvature also separates the two, and shows when the bump is halved.
        allowance += 2 * abs(first - difference(0, 0.5))
        return abs(gaps.mean()) > allowance + 4 * gaps.std(ddof=1) / np.sqrt(len(gaps))

    def search(group: np.ndarray) -> list[int]:
        if not len(group) or not contradicted(group):
            return []
        if len(group) == 1:
            return group.tolist()
        return [index for half in np.array_split(group, 2) for index in search(half)]

    return [index for group in np.array_split(candidates, MOST_GROUPS) for index in search(group)]


def _law(problem: BSDE) -> Array:
    """One number that moves with the dates and the law of the counts. Unequal weights prevent
    cancelling."""
    equation = Equation(problem, 1)
    moving = equation.rates * equation.grid.horizon
    if problem.dates is not None:
        moving = jnp.append(moving, equation.grid.times)
    return jnp.sum(jnp.sqrt(2 + real(jnp.arange(len(moving)))) * moving)


@program
def _slopes_of_law(problem: BSDE) -> list[Array]:
    """They are NaN in the numbers that move an intensity of 0."""
    # The barrier reads every number. An unused one may be all that says which mesh this is on.
    both = slopes(jax.grad(_law, allow_int=True)(problem)), jax.tree.leaves(problem)
    return jax.lax.optimization_barrier(both)[0]


def not_finite(solves: Solves, gradient: np.ndarray) -> tuple[str, ...]:
    """The names of the derivatives that should exist, and are not finite."""
    problem = solves.problem
    missing = np.isfinite(vector(problem)) & ~np.isfinite(gradient)
    if missing.any():
        missing &= np.isfinite(vector(_slopes_of_law(solves.meaning, problem)))
    return tuple(itertools.compress(names(problem), missing))


def suspects(solves: Solves, y0: float, rows: np.ndarray, wanted: np.ndarray) -> tuple[str, ...]:
    """The names of the `wanted` derivatives that are contradicted. `rows` are by replication."""
    if not wanted.any():
        return ()
    keep_the_law = vector(_slopes_of_law(solves.meaning, solves.problem)) == 0
    candidates = np.flatnonzero(wanted & keep_the_law)

    def value(point: np.ndarray, replication: int) -> float:
        return float(solves.at(point, replication).y0)

    found = disagreeing(value, solves.point, rows, candidates, _ROUNDING_MARGIN * rounding_of(y0))
    return tuple(name for index, name in enumerate(names(solves.problem)) if index in found)
