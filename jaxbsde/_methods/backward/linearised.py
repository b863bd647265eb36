"""The equation along a tile of paths, linearised around the fit.

The slopes `(a, b, c)` of f in `(y, z, u)` give the adjoint weight Γ, and `g = f − a·y − b·z − c·u`
is paid continuously. The slopes are frozen at the start of each step, but for a linear driver's a,
which no fit affects. The fit's values are plain numbers here, so a derivative in the problem's
numbers never passes through a layer.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._methods.adjoint import step_tilt, trapezoid_weight
from jaxbsde._methods.backward.walk import Walk, drift_of
from jaxbsde._problem.equation import Slopes, Unknowns
from jaxbsde._runtime.arrays import row_sum
from jaxbsde._sampling.paths import Increments, Paths, simulate
from jaxbsde._sampling.sampler import Sampler

_MOST_EXPONENT = 40.0  # so that no weight overflows, where Γ has long vanished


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
    expected: Array  # the jumps of each channel under the tilted law
    hedge: Array  # `Z·ΔW` times the tilt, less its mean


def drawn_drift(walk: Walk, dt: Array) -> Array:
    """The walk's drift, held in deviations of a step, so that it does not move with the grid."""
    return walk.drift * jnp.sqrt(lax.stop_gradient(dt) / dt)[:, None, None]


def _end_weight(exponent: Array) -> Array:
    """`(eˣ − 1 − x)/x²`: the weight of g(0) in `∫ exp(xv)·g dv` over (0, 1), exact for a linear g.

    g holds `−a·y`, so with plain halves even a constant Y would drift where Γ grows.
    """
    small = jnp.abs(exponent) < 0.03
    safe = jnp.where(small, 1.0, jnp.minimum(exponent, _MOST_EXPONENT))
    series = 0.5 + exponent * (1 / 6 + exponent * (1 / 24 + exponent / 120))
    return jnp.where(small, series, (jnp.expm1(safe) - safe) / safe**2)


def linearise(sampler: Sampler, walk: Walk, increments: Increments) -> Linearised:
    """`increments` have no drift yet. `walk` has no derivative."""
    equation, steps = sampler.equation, sampler.grid.each
    drift = drawn_drift(walk, steps.dt)
    drifted = increments.drifted(drift, steps.dt) if equation.reads_integrands else increments
    paths = simulate(equation, drifted)

    def rest(value: Array, a: Array, slopes: Slopes, at: Unknowns) -> Array:
        if equation.reads_integrands:
            value -= row_sum(slopes.z * at.z) + row_sum(slopes.u * at.u)
        return value - a * at.y

    def one_step(inputs: tuple) -> tuple:
        step, departure, arrival, start, end, drift, drawn, noise = inputs
        early, slopes = equation.linearised_tile(step.start, departure, start)
        late, (late_slope, _, _) = equation.linearised_tile(step.end, arrival, end)
        slopes = slopes._replace(z=drift_of(equation, slopes.z, step.dt))
        late_slope = late_slope if equation.is_linear else slopes.y
        rests = rest(early, slopes.y, slopes, start), rest(late, late_slope, slopes, end)
        exponent = step.dt * (slopes.y + late_slope) / 2
        shares = [trapezoid_weight(exponent)] * 2
        if not equation.is_linear:
            shares = [_end_weight(exponent), _end_weight(-exponent)]
        excess = slopes.z - drift if equation.reads_integrands else drift
        tilt, hedge = step_tilt(equation, step.dt, drawn, excess, slopes.u, noise), 0 * early
        if equation.reads_integrands:
            hedge = row_sum(start.z * (tilt[None] * noise.brownian - excess * step.dt))
        return (
            early,
            slopes,
            step.dt * shares[0] * rests[0],
            step.dt * shares[1] * rests[1],
            rests[1] - rests[0] + (late_slope - slopes.y) * end.y,
            jnp.exp(exponent),
            tilt,
            (equation.rates[:, None] + slopes.u) * step.dt,
            hedge,
        )

    drawn = jnp.broadcast_to(sampler.means, increments.counts.shape[:2])
    inputs = steps, paths.departures, paths.arrivals, walk.start, walk.end, drift, drawn
    return Linearised(paths, *lax.map(one_step, (*inputs, increments.by_step())))
