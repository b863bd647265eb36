"""What the fit's error does to coupled paths, beyond the Newton step.

The step reads a q that is off by δq, and so ends δx away from where it should. The Newton step
values that move by the fit, and to first order. It misses two things:

    E[δx]·∇e + E[δx·Δx]·∇²e,        for the fit's error e,
    E[δ²x]·∇v + E[δx²]·∇²v/2,       for the fit v and the step's own curvature δ²x in q.

Δx is the step's noise. Neither gradient is known well where the fit is poor. So each function is
taken to change by its own deviation over one deviation ℓ of the state, as in `∇e = |e|/ℓ` and
`∇²e = |e|/ℓ²`. The means are over the path's own noise and its mirror image.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._features.inputs import as_rows
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import Step
from jaxbsde._problem.unknowns import Unknowns
from jaxbsde._runtime.arrays import finite, nonzero, real, row_sum
from jaxbsde._sampling.increments import Increments, advance
from jaxbsde._sampling.paths import Paths


class Deviations(NamedTuple):
    """Over a tile's samples and times."""

    state: Array  # ℓ for each number of the state
    value: Array  # of v

    @staticmethod
    def of(paths: Paths, y: Array) -> Deviations:
        rows = jax.vmap(lambda x: as_rows(x, y.shape[-1]))(paths.path.state)
        return Deviations(state=finite(rows.std(axis=(0, 2))), value=y.std())


def path_remainder(
    equation: Equation, step: Step, x: Any, noise: Increments, move: Unknowns, sizes: Deviations
) -> Array:
    """The size of both misses over one step, where the `noise` and its feedback were taken from x.

    `move` is this component's δq.
    """
    samples, whole = len(move.y), equation.components.whole(move)

    def arrival(mirror: Array, side: Array) -> Array:
        feedback = jax.tree.map(lambda q, by: q + side * by, noise.feedback, whole)
        mirrored = noise._replace(brownian=mirror * noise.brownian, feedback=feedback)
        rows = as_rows(advance(equation, step, x, mirrored)[0], samples)
        return finite(rows) / nonzero(sizes.state)[:, None]

    # The axes are (side, mirror, number, sample).
    over_mirrors = jax.vmap(arrival, (0, None))
    down, here, up = jax.vmap(over_mirrors, (None, 0))(real([1, -1]), real([-1, 0, 1]))
    first, second, own = (up - down) / 2, (up + down) / 2 - here, (here - here[::-1]) / 2

    def size(of_mean: Array, of_square: Array) -> Array:
        return row_sum(jnp.abs(of_mean.mean(axis=0)) + jnp.abs(of_square.mean(axis=0)))

    of_the_error = jnp.abs(move.y) * 2**0.5 * size(first, first * own)
    return of_the_error + sizes.value * size(second, second * own + first**2 / 2)
