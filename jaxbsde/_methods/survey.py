"""What the grid misses of a coefficient that changes sharply in time.

A user's coefficient is read at a few times in each step, and a feature of one day may fall between
them on every grid that is tried. So it is *surveyed*: read at far more times, at a few states.

**The driver.** To first order, what the trapezoid rule misses of its mean moves Y0 by

    Σ_i h_i·|mean of f over step i − (f at its start + f at its end)/2|,

where the part that does not grow with y is discounted. The other terms of `step_error` state a
smooth miss with its sign, so a step counts here only as far as no low polynomial follows f.

**The forward step and the intensity.** Let C(τ) hold the drift, the variance, the jump and the
intensity that they give at the time τ. Halving the steps shows how C differs between a step's start
and its middle m. That leaves `mean C − C(m)`, which a matching pursuit (Mallat and Zhang, 1993)
writes as `Σ_k γ_k·(C(τ_k) − C(m))`. Each step is then cut into parts with the shares |γ_k|. Reading
those at τ_k in place of m, on the same noise, shows how Y0 moves.
"""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._features.inputs import as_rows
from jaxbsde._methods.adjoint import StepWeights, discounts
from jaxbsde._methods.duality import with_hindsight
from jaxbsde._methods.no_fit import NoFit
from jaxbsde._methods.time_error import (
    BIAS_OVER_CHANGE,
    BIAS_OVER_LEADING_TERM,
    FEWEST_TILES,
    TimeError,
)
from jaxbsde._problem.curve import timeless
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import Grid, Moment, Step
from jaxbsde._problem.unknowns import Unknowns
from jaxbsde._runtime.arrays import finite, fixed_signs, for_all, matmul, nonzero, real
from jaxbsde._runtime.batching import Batching
from jaxbsde._sampling.increments import Increments, arrived
from jaxbsde._sampling.paths import simulate
from jaxbsde._sampling.sampler import Sampler
from jaxbsde._sampling.statistics import Groups

_TIMES = 40_960  # on an even grid, which is one a day for over a century
_MOST_IN_A_STEP = 4096  # Uneven steps take half of this each, since any of them may be long.
_STATES = 8
_DEGREE = 4  # What a polynomial of this degree follows over a step is smooth.
_HALF_A_DAY = 1 / 730  # C comes from a step of this length. A shorter one is lost in rounding.
_ROUNDS = 2  # of the pursuit: so many coefficients may each have a feature in one step
_LEAST_SHARE = 1e-4  # of a step for one part, by whose length a forward step may divide
_RIDGE = 1e-3  # Of the readings that serve alike, this prefers the one that differs most.


def _shares(grid: Grid) -> Array:
    """The middles of equal cells of a step. Their number is odd, so one is the step's middle."""
    cells = max(-(-_TIMES // grid.steps), 0 if grid.is_even else _MOST_IN_A_STEP // 2)
    cells = min(cells, _MOST_IN_A_STEP) | 1
    return real((np.arange(cells) + 0.5) / cells)


def _fed(equation: Equation, noise: Increments, values: Unknowns) -> Increments:
    """A coupled step reads the `values` of time 0 throughout."""
    if not equation.is_coupled:
        return noise
    whole = for_all(equation.components.whole(values), noise.brownian.shape[-1])
    return noise._replace(feedback=jax.vmap(lambda _: whole)(noise.brownian))


def _with_sizes(equation: Equation, brownian: Array, counts: Array) -> Increments:
    if equation.problem.jump_size is None:
        return Increments(brownian, counts, weight=None)
    sizes = equation.jump_sizes(real((np.arange(_STATES) + 0.5) / _STATES))
    return Increments(brownian, counts, counts.sum(axis=1) * sizes[None], weight=None)


def _typical_states(equation: Equation, values: Unknowns) -> Any:
    """Of a few fixed paths, at the start of each step."""
    random, dt = np.random.RandomState(0), equation.grid.dt[:, None, None]
    normals = real(random.standard_normal((len(dt), equation.brownians, _STATES)))
    levels = real(random.uniform(size=(len(dt), equation.poissons, _STATES)))
    counts = jnp.floor(levels + dt * equation.rates[None, :, None])
    noise = _with_sizes(equation, normals * jnp.sqrt(dt), counts)
    return simulate(equation, _fed(equation, noise, values)).departures


def _sharp_miss(rows: Array) -> Array:
    """The size of the trapezoid rule's miss, from a row for each cell and then for both ends."""
    cells = len(rows) - 2
    places = np.append((2 * np.arange(cells) + 1) / cells - 1, [-1, 1])
    basis = np.polynomial.legendre.legvander(places, _DEGREE)
    rows -= rows[-2:].mean(axis=0)[None]
    left = jnp.abs(rows - matmul(real(basis), matmul(real(np.linalg.pinv(basis[:-2])), rows[:-2])))
    # Where f has a jump, the polynomial may follow about half of what the rule misses.
    rough = 2 * (left[:-2].mean(axis=0) + left[-2:].mean(axis=0))
    return finite(jnp.minimum(jnp.abs(rows[:-2].mean(axis=0)), rough))


def of_the_driver(equation: Equation, values: Unknowns, size: Array) -> TimeError:
    """For a solve that found these `values`, and whose payments have this `size`."""
    equation, (values, size) = equation.held(), lax.stop_gradient((values, size))
    grid, shares = equation.grid, _shares(equation.grid)
    point = for_all(values, _STATES)
    levels = jnp.stack([real(0), values.y, size, -size])

    def one_step(inputs: tuple[Step, Any]) -> tuple[Array, Array]:
        step, x = inputs

        def driver(when: Moment) -> Array:
            def at_level(y: Array) -> Array:
                return equation.driver_tile(when, x, point._replace(y=jnp.full(_STATES, y)))

            return jax.vmap(at_level)(levels)

        middles, half = step.start + shares * step.dt, step.dt / (2 * len(shares))
        cells = Moment(middles, middles - half, middles + half)
        ends = step.opening, step.closing
        read = jax.vmap(driver)(
            jax.tree.map(lambda a, *b: jnp.append(a, jnp.stack(b)), cells, *ends)
        )
        read = jnp.concatenate([read[:, :1], read[:, 1:] - read[:, :1]], axis=1)
        missed = _sharp_miss(read.reshape(len(read), -1)).reshape(read.shape[1:]).mean(axis=1)
        return missed, finite(equation.linearised_tile(step.opening, x, point)[1].y).mean()

    states = jax.vmap(lambda _: for_all(equation.initial_state, _STATES))(grid.dt)
    states = _typical_states(equation, values) if equation.reads_state else states
    missed, a = lax.map(one_step, (grid.each, states))
    a = a if equation.is_linear else jnp.minimum(a, 0.0)  # The slope at one point shows no growth.
    rule = StepWeights.of(a, grid.dt)
    weights = discounts(a[:, None], grid.dt)[:-1, 0] * (rule.early + rule.late)
    source = matmul(weights, missed[:, 0])
    # The discounted y is about Y0 for as long as the slope leaves it a say.
    in_y = missed[:, 1:].max(axis=1)
    bias = source + matmul(jnp.minimum(rule.early + rule.late, grid.dt), in_y)
    return TimeError.measured(bias, real(0), BIAS_OVER_LEADING_TERM).hidden()


def _coefficients(equation: Equation, values: Unknowns, spread: Array, step: Step, x: Any) -> Array:
    """C, with a row for each of the `_shares`. Its unit is the `spread` over the whole horizon."""
    shares, horizon = _shares(equation.grid), equation.grid.horizon
    dt = jnp.clip(_HALF_A_DAY, step.dt / len(shares), step.dt)
    flat = Equation(timeless(equation.problem, step.start, step.end, dt), 1)
    brownian = jnp.sqrt(dt) * fixed_signs(equation.brownians, _STATES)
    counts = real([0, 0, 1])[:, None, None] * jnp.ones((1, equation.poissons, _STATES))
    noises = _with_sizes(equation, real([1, -1, 1])[:, None, None] * brownian[None], counts)
    now = as_rows(x, _STATES)

    def at_time(reading: Array) -> Array:
        short = step._replace(dt=dt, reading=reading)

        def move(noise: Increments) -> Array:
            return (as_rows(arrived(flat, short, x, noise), _STATES) - now) / spread[:, None]

        up, down, jumped = jax.vmap(move)(_fed(equation, noises, values))
        rates = flat.rates_tile(short, x) / (equation.rates + 1 / horizon)[:, None]
        rows = (up + down) / 2 * (horizon / dt), (up - down) ** 2 / 4 * (horizon / dt), jumped - up
        return finite(jnp.concatenate([part.ravel() for part in (*rows, rates)]))

    return jax.vmap(at_time)(step.start + shares * step.dt)


def _pursued(coefficients: Array) -> tuple[Array, Array]:
    """γ, and the rows of the τ."""
    changes = coefficients - coefficients[len(coefficients) // 2][None]
    changes /= nonzero(jnp.abs(changes).max())
    squares = jnp.sum(changes**2, axis=1)
    squares = nonzero(squares + _RIDGE * squares.max())

    def one_round(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        overlaps = matmul(changes, left)
        shares = jnp.clip(overlaps / squares, -1, 1)
        best = jnp.argmax(shares * (2 * overlaps - shares * squares))
        return left - shares[best] * changes[best], (shares[best], best)

    return lax.scan(one_round, changes.mean(axis=0), length=_ROUNDS)[1]


def _in_parts(equation: Equation, values: Unknowns) -> tuple[Grid, Array]:
    """The grid of the parts, and their two sets of readings: with what was missed, and without."""
    grid, states = equation.grid, _typical_states(equation, values)
    rows = finite(jax.vmap(lambda x: as_rows(x, _STATES))(states))
    spread = nonzero(jnp.abs(rows - rows[:1]).mean(axis=(0, 2)) + 1e-3 * jnp.abs(rows[0, :, 0]))
    of_step = partial(_coefficients, equation, values, spread)
    gamma, best = lax.map(lambda inputs: _pursued(of_step(*inputs)), (grid.each, states))

    starts, dt = grid.times[:-1, None], grid.dt[:, None]
    sizes = jnp.maximum(jnp.abs(gamma), _LEAST_SHARE)
    sizes /= jnp.maximum(sizes.sum(axis=1, keepdims=True) + _LEAST_SHARE, 1.0)
    lengths = dt * jnp.hstack([sizes, 1 - sizes.sum(axis=1, keepdims=True)])
    signed = jnp.stack([gamma, -gamma]) > _LEAST_SHARE
    places = jnp.where(signed, _shares(grid)[best][None], 0.5)
    places = jnp.pad(places, ((0, 0), (0, 0), (0, 1)), constant_values=0.5)
    times = jnp.append(starts + jnp.cumsum(lengths, axis=1) - lengths, grid.horizon)
    readings = (starts[None] + places * dt[None]).reshape(2, -1)
    return Grid(times, lengths.ravel(), grid.date_rows * (_ROUNDS + 1), readings[0]), readings


def of_the_forward(
    equation: Equation, values: Unknowns, seed: Array, batching: Batching
) -> TimeError:
    """For a solve that found these `values`."""
    equation, values = equation.held(), lax.stop_gradient(values)
    grid, readings = _in_parts(equation, values)
    sampler = Sampler(equation.on(grid), seed, batching.tile, stratified=True)
    groups = Groups.of(FEWEST_TILES * batching.tile, batching.tile)

    def total(index: Array, readings: Array) -> Array:
        fine = equation.on(dataclasses.replace(grid, readings=readings))
        own = sampler.for_equation(fine)
        paths = simulate(fine, _fed(fine, own.draw(0, index), values))
        track = NoFit(own, None if fine.is_linear else values).on(paths)
        return track.tilt * with_hindsight(fine, track, every=_ROUNDS + 1)

    def tile(index: Array, mask: Array, _: None) -> tuple[Array, None]:
        surveyed, seen = lax.map(partial(total, index), readings)
        terms = jnp.stack([surveyed - seen, jnp.abs(seen)])
        return groups.summand(index, matmul(terms, mask)), None

    quiet = dataclasses.replace(batching, progress=False, chunk=max(batching.chunk // 3, 1))
    terms = quiet.sum(tile, groups.samples, stage=(0, 1))[0]
    return TimeError.of(groups, terms, BIAS_OVER_CHANGE).hidden()
