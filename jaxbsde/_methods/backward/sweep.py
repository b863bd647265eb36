"""The fit: one least squares at each time, from the horizon back.

Each path carries a *target*, from ξ backward. With the path's drift b and the fitted value V,

    T_i = T_{i+1} + h/2·((f − b·Z)_i + (f − b·Z)_{i+1}) − (V_{i+1} − Ê[V_{i+1}]).

The last term has the mean 0, and takes out most of the noise. The layer at time i is fitted with
the later driver in place of its own, moved by the last sweep's difference of the two. Where
stopping is worth more than the fitted value of going on, the exercise value replaces the target.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._features.inputs import Place
from jaxbsde._features.layer import Layer, Scales, placed, roughness, solved
from jaxbsde._methods.adjoint import count_density
from jaxbsde._methods.backward.inner import Inner
from jaxbsde._methods.backward.valuation import Fit, Valuation
from jaxbsde._methods.backward.walk import walk
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._runtime.arrays import at, matmul, nonzero, real, row_sum, safe_sqrt
from jaxbsde._runtime.batching import Batching
from jaxbsde._sampling.paths import Increments, Paths, simulate
from jaxbsde._sampling.sampler import MAX_TILES, Sampler

# The driver is clipped at this many of a tile's mean deviations, so that one wild sample cannot
# spoil a layer.
MOST_DEVIATIONS = 30.0
# In the inputs' scales, a jump keeps this share of a path's weight, lest it land far beyond them.
_LEAST_SHARE = 0.02
# Sharper units than this would be too few to cover the boundary.
_MOST_SHARPNESS = 24.0
_UNLIMITED = -jnp.inf, jnp.inf


class History(NamedTuple):
    """A row for each sweep."""

    y0: Array
    residual: Array  # the deviation of the targets at time 0
    overflow: Array


class _Stored(NamedTuple):
    """A tile of paths, with time as the first axis."""

    places: Place
    increments: Increments  # with the drift
    drift: Array  # with no rows where the driver ignores z
    lag: Array  # `f − b·Z` at each step's start less that at its end, by the last sweep


class _Targets(NamedTuple):
    """What a tile's paths have carried back to one time."""

    target: Array  # for a holder who goes on, but for this time's own half of the driver
    guess: Array  # of that half
    weight: Array  # of the samples, under the problem's own law of the jumps from here on


def _clipped(values: Array) -> Array:
    centre = values.mean()
    reach = MOST_DEVIATIONS * jnp.abs(values - centre).mean()
    return jnp.clip(values, centre - reach, centre + reach)


def _sharpest(equation: Equation) -> float:
    """At an exercise boundary the value bends within one step's move, which units must resolve.

    That narrows the bounds severalfold on a fine grid. In more dimensions, sharp units are too far
    apart to help. They also make Z rough, so a driver that reads it does without them.
    """
    stops = equation.problem.exercise is not None
    resolves = stops and equation.brownians <= 1 and not equation.reads_integrands
    return min(equation.grid.steps**0.5, _MOST_SHARPNESS) if resolves else 0.0


def _is_damped(equation: Equation) -> bool:
    """A driver that reads Z feeds its roughness into the next targets, where it can grow.

    With one Brownian motion the samples are dense enough to prevent that. There the ridge's bias
    does more harm: it leaves some of the payoff's kink in Z, which biases the derivatives.
    """
    return equation.reads_integrands and equation.brownians > 1


class Sweeps:
    """The sweeps of one solve. Stream 0 of the sampler is left unused."""

    def __init__(
        self, valuation: Valuation, sampler: Sampler, inner: Inner, batching: Batching, samples: int
    ) -> None:
        self.valuation, self.equation, self.sampler = valuation, valuation.equation, sampler
        self.inner, self.samples, self.steps = inner, samples, self.equation.grid.each
        self.batching, self._report = dataclasses.replace(batching, progress=False), batching.report

    def _sum(self, function: Callable[..., Any], stored: Any = None) -> tuple[Any, Any]:
        return self.batching.sum(function, self.samples, stored, stage=(0, 1))

    def _open_sides(self, paths: Paths) -> Array:
        """Whether Y may be negative, and whether it may be positive.

        By comparison, Y keeps the sign that ξ, the cash flows and the driver at 0 all have.
        """
        equation = self.equation
        linearised = jax.vmap(equation.linearised_tile, (0, 0, None))
        zeros = equation.zeros(len(paths.terminal))
        source, slopes = linearised(self.steps.end, paths.arrivals, zeros)
        paid = paths.terminal[None], paths.cash, source
        sides = jnp.stack([sum(real(~(s * part >= 0)).sum() for part in paid) for s in (1, -1)])
        sides += real(slopes.u < -equation.rates[None, :, None]).sum()
        return sides + real([0, equation.problem.exercise is not None])

    def _draw(self, last: Fit, number: Array, index: Array, mask: Array) -> tuple:
        equation, increments = self.equation, self.sampler.draw(1 + number, index)
        drift, lag = increments.brownian[:, :0], jnp.zeros((equation.grid.steps, 1))
        if equation.reads_integrands:
            earlier = walk(self.valuation, last, increments, fitted=number > 0)
            drift, lag = earlier.drift, jnp.where(number > 0, earlier.lag, 0.0)
            increments = increments.drifted(drift, equation.grid.dt)
        paths, weight = simulate(equation, increments), mask * increments.weight
        overflow = jnp.sum(mask * self.sampler.overflow(increments))
        stored = _Stored(self.valuation.places(paths), increments.by_step(), drift, lag)
        sums = overflow, self._open_sides(paths), matmul(paths.terminal, weight)
        return sums, (stored, _Targets(paths.terminal, jnp.zeros_like(mask), weight))

    def _driver(self, t: Array, x: Any, values: Unknowns, drift: Array) -> Array:
        value = jax.vmap(self.equation.driver, (None, -1, -1))(t, x, values)
        value = value - row_sum(drift * values.z) if len(drift) else value
        return value if self.equation.is_linear else _clipped(value)

    def _carry_back(
        self, fit: Fit, row: Array, here: _Stored, next_drift: Array, shift: Array, later: _Targets
    ) -> _Targets:
        """Over step `row`. `fit` holds the one layer of that step's end."""
        equation, valuation, step = self.equation, self.valuation, at(self.steps, row)
        origin, increments, drift, lag = here
        sides = valuation.sides(fit.layers, fit.limits, step, origin, increments)
        state, next_dt = sides.place.state, jnp.append(self.steps.dt, 0.0)[row + 1]
        own_half = next_dt / 2 * self._driver(step.end, state, sides.after, next_drift)
        target = later.target + jnp.where(next_dt > 0, own_half, 0.0)
        going_on = jnp.where(next_dt > 0, sides.after.y, target)
        target = valuation.with_events(step, sides.place, going_on, target)

        def before(draw: Increments) -> tuple[Array, Array]:
            return (valuation.before(fit.layers, fit.limits, step, origin, draw)[1],) * 2

        expected, value = equation.rates[:, None] * step.dt, sides.before.y
        averages = self.inner.averages(before, step.dt, drift, None, sides.before.u, shift)
        gain = value - averages.mean(expected, increments.counts, value, 1.0)
        half = step.dt / 2 * self._driver(step.end, sides.arrival, sides.before, drift)
        density = count_density(expected, self.sampler.rates[:, None] * step.dt, increments.counts)
        return _Targets(
            target - gain + half, half + step.dt / 2 * _clipped(lag), later.weight * density
        )

    def _shares(self, counts: Array, time: Array) -> Array:
        """Of a tile's paths at this time, without the sampler's oversampling of rare jumps.

        A crash on every other path would make the inputs' scales far too wide for the rest.
        """
        ratios = jnp.maximum(self.equation.rates / nonzero(self.sampler.rates), _LEAST_SHARE)
        past = real(jnp.arange(len(counts), dtype=time.dtype) < time)[:, None]
        logs = (past * jnp.log(ratios)[None]).ravel()
        return jax.nn.softmax(matmul(logs, lax.collapse(counts, 0, 2)))

    def _one_sweep(self, blank: Layer, last: Fit, number: Array, sweeps: int) -> tuple:
        valuation, steps, batching = self.valuation, self.equation.grid.steps, self.batching
        (overflow, open_sides, total), (stored, final) = self._sum(
            lambda index, mask, _: self._draw(last, number, index, mask)
        )
        limits = jnp.where(open_sides == 0, 0.0, real(_UNLIMITED))
        stored, shelves = batching.shelved(stored, self.samples)
        pilot = batching.first(stored)

        def one_time(carry: tuple, time: Array) -> tuple[tuple, tuple[Layer, Array]]:
            later, later_layer, later_inputs, scales, level = carry
            self._report((number, sweeps + 1), steps - time, steps + 1)
            step, row = at(self.steps, jnp.maximum(time - 1, 0)), jnp.minimum(time, steps - 1)
            rows = valuation.inputs(step, at(pilot.places, time))
            shares = self._shares(pilot.increments.counts, time)
            layer, scales = placed(
                rows, shares, step.end, later_layer, later_inputs, scales, _sharpest(self.equation)
            )

            def project(index: Array, mask: Array, own: tuple[Array, _Targets]) -> tuple:
                shelf, later = own
                here = at(stored, shelf, row)
                next_drift = stored.drift[shelf, jnp.minimum(row + 1, steps - 1)]
                shift = self.inner.shifts(jnp.uint32(number) * MAX_TILES + jnp.uint32(index))[row]
                fit = Fit(last.start, later_layer, limits)
                now = self._carry_back(fit, row, here, next_drift, shift, later)
                now = jax.tree.map(lambda a, b: jnp.where(time == steps, a, b), later, now)
                # Single precision resolves the fit best around the mean of the later one.
                inputs = valuation.inputs(step, at(stored.places, shelf, time)).stacked()
                columns = layer.features(inputs, now.target + now.guess - level)
                columns *= jnp.sqrt(now.weight)[None]
                return matmul(columns, columns.T), now

            moments, now = self._sum(project, (shelves, later))
            moments /= moments[0, 0]
            rough = roughness(layer, rows.stacked(), later_inputs, self.steps.dt[row] / step.end)
            damped, mean = _is_damped(self.equation), moments[0, -1]
            layer = solved(layer, moments, level, rough, self.samples, damped)
            carry = now, layer, rows.stacked(), scales, level + mean
            return carry, (layer, moments[-1, -1] - mean**2)

        zeros = jnp.zeros_like(blank.centre)
        inputs, times = jnp.zeros((len(zeros), batching.tile)), jnp.arange(steps + 1, dtype="i4")
        start = final, blank, inputs, Scales(zeros, zeros), total / self.samples
        (*_, y0), (layers, variances) = lax.scan(one_time, start, times, reverse=True)

        origin, increments, *_ = at(pilot, 0)
        sides = valuation.sides(at(layers, 1), limits, at(self.steps, 0), origin, increments)
        values = Unknowns(y0, sides.before.z.mean(axis=1), sides.before.u.mean(axis=1))
        fit = Fit(values, at(layers, slice(1, None)), limits)
        return fit, History(y0, safe_sqrt(variances[0]), overflow)

    def fitted(self, width: int, sweeps: int) -> tuple[Fit, History]:
        """Each sweep follows the one before, on new samples. The first follows the payoff."""
        valuation, steps = self.valuation, self.equation.grid.steps
        rows = valuation.inputs(at(self.steps, 0), valuation.origin(1))
        inputs = sum(map(len, rows))
        blank = Layer.of_one_input(inputs - len(rows.payoffs), inputs, width)
        layers = jax.tree.map(lambda part: jnp.broadcast_to(part, (steps, *part.shape)), blank)
        return lax.scan(
            lambda last, number: self._one_sweep(blank, last, number, sweeps),
            Fit(self.equation.zeros()._replace(y=rows.payoffs[0, 0]), layers, real(_UNLIMITED)),
            jnp.arange(sweeps, dtype=jnp.int32),
        )
