"""The equation along a tile of paths, linearised around the fit.

The slopes `(a, b, c)` of f in `(y, z, u)` give the adjoint weight Γ, and `g = f − a·y − b·z − c·u`
is paid continuously. b and c are frozen at the start of each step. The fit's values are plain
numbers here, so a derivative in the problem's numbers never passes through a layer.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._methods.adjoint import count_density, trapezoid_weight
from jaxbsde._methods.backward.walk import Walk, drift_of
from jaxbsde._problem.equation import Equation, Slopes, Unknowns
from jaxbsde._runtime.arrays import row_sum
from jaxbsde._sampling.paths import Increments, Paths, simulate
from jaxbsde._sampling.sampler import Sampler


class Linearised(NamedTuple):
    """The axes are (step, [channel,] sample)."""

    paths: Paths  # with the drift
    driver: Array  # f at the start of the step
    slopes: Slopes  # as used there
    early: Array  # g at the start, times its share of the step
    late: Array  # g at the end, likewise
    rest_change: Array  # of g over the step, if a were frozen too
    growth: Array  # exp ∫ a
    tilt: Array  # the density of the tilted law against the one that was drawn
    linear: Array  # `Y + Z·ΔW + U·ΔN`, the fit's guess of the next value
    linear_mean: Array  # its mean under the tilted law


def step_tilt(
    equation: Equation, dt: Array, drawn: Array, excess: Array, shift: Array, noise: Increments
) -> Array:
    """For one step, with the drift's `excess` over that drawn and the intensities' `shift`."""
    tilt = count_density((equation.rates[:, None] + shift) * dt, drawn[:, None], noise.counts)
    if not equation.reads_integrands:
        return tilt
    return tilt * jnp.exp(row_sum(excess * (noise.brownian - excess * (dt / 2))))


def drawn_drift(walk: Walk, dt: Array) -> Array:
    """The walk's drift, held in deviations of a step, so that it does not move with the grid."""
    return walk.drift * jnp.sqrt(lax.stop_gradient(dt) / dt)[:, None, None]


def linearise(sampler: Sampler, walk: Walk, increments: Increments) -> Linearised:
    """`increments` have no drift yet. `walk` has no derivative."""
    equation, steps = sampler.equation, sampler.grid.each
    drift = drawn_drift(walk, steps.dt)
    paths = simulate(equation, increments.drifted(drift, steps.dt))
    linearised = jax.vmap(equation.linearised, (None, -1, -1), -1)

    def rest(value: Array, a: Array, slopes: Slopes, at: Unknowns) -> Array:
        if equation.reads_integrands:
            value -= row_sum(slopes.z * at.z) + row_sum(slopes.u * at.u)
        return value - a * at.y

    def one_step(inputs: tuple) -> tuple:
        step, departure, arrival, start, end, drift, drawn, noise = inputs
        early, slopes = linearised(step.start, departure, start)
        late, (late_slope, _, _) = linearised(step.end, arrival, end)
        slopes = slopes._replace(z=drift_of(equation, slopes.z, step.dt))
        rests = rest(early, slopes.y, slopes, start), rest(late, late_slope, slopes, end)
        exponent = step.dt * (slopes.y + late_slope) / 2
        share = step.dt * trapezoid_weight(exponent)
        means = (equation.rates[:, None] + slopes.u) * step.dt
        linear, mean = (start.y + row_sum(start.u * part) for part in (noise.counts, means))
        if equation.reads_integrands:
            linear += row_sum(start.z * noise.brownian)
            mean += row_sum(start.z * (slopes.z - drift)) * step.dt
        return (
            early,
            slopes,
            share * rests[0],
            share * rests[1],
            rests[1] - rests[0] + (late_slope - slopes.y) * end.y,
            jnp.exp(exponent),
            step_tilt(equation, step.dt, drawn, slopes.z - drift, slopes.u, noise),
            linear,
            mean,
        )

    drawn = jnp.broadcast_to(sampler.means, increments.counts.shape[:2])
    inputs = steps, paths.departures, paths.arrivals, walk.start, walk.end, drift, drawn
    return Linearised(paths, *lax.map(one_step, (*inputs, increments.by_step())))
