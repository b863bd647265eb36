"""The fit: one least squares at each time, from the horizon back.

Each path carries a *target* T, which starts as ξ. One step of the linearised equation takes the
fitted value G at the step's end back to its start, and the path keeps what G missed of its target:

    T_i = ∫ D·g dt + D·Ê[G] + min(D, 1)·(T′_{i+1} − G).

T′ is the target with the date's cash flow, or the offer where the fitted rule stops. The regression
v_i is the projection of T_i on the features of the state. Its errors do not pile up from time to
time, since the last term carries them (Bender and Denk, 2007). That term is mostly noise, so it is
discounted but never grown.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._features.inputs import Place
from jaxbsde._features.layer import Layer, Scales, placed, roughness, solved
from jaxbsde._methods.adjoint import count_density, expected_jumps
from jaxbsde._methods.backward.hedge import Hedges
from jaxbsde._methods.backward.inner import Inner
from jaxbsde._methods.backward.linearisation import half_step, linearisation_of
from jaxbsde._methods.backward.valuation import (
    UNLIMITED,
    Arrival,
    Regressions,
    StepAhead,
    Valuation,
)
from jaxbsde._methods.backward.walk import walk
from jaxbsde._methods.interface import History
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._runtime.arrays import at, matmul, nonzero, real, row_sum, safe_sqrt
from jaxbsde._runtime.batching import Batching
from jaxbsde._sampling.paths import Increments, Paths, simulate
from jaxbsde._sampling.sampler import MAX_TILES, Sampler

# In the inputs' scales, a jump keeps this share of a path's weight, lest it land far beyond them.
_LEAST_SHARE = 0.02
# Sharper units than this would be too few to cover the boundary.
_MOST_SHARPNESS = 24.0


class _Stored(NamedTuple):
    """A tile of paths, with time as the first axis."""

    places: Place
    increments: Increments  # with the drift
    drift: Array  # by the sweep before
    start: Unknowns | None  # likewise, where the driver reads z or u


class _Targets(NamedTuple):
    """What a tile's paths have carried back to one time."""

    target: Array  # T, for a holder who goes on
    weight: Array  # of the samples, under the problem's own law of the jumps from here on


class _Later(NamedTuple):
    """What one time hands to the time before."""

    targets: _Targets  # of every tile
    layer: Layer
    inputs: Array  # of the first tile
    scales: Scales
    level: Array  # the targets' mean, around which single precision resolves the next fit best


def _sharpest(equation: Equation) -> float:
    """At an exercise boundary the value bends within one step's move, which units must resolve.

    That narrows the bounds severalfold on a fine grid. In more dimensions, sharp units are too far
    apart to help. They also make Z rough, so a driver that reads it does without them.
    """
    resolves = (
        equation.decision.has_choices and equation.brownians <= 1 and not equation.reads_integrands
    )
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
        self.hedges, self.linearisation = Hedges(self.equation), linearisation_of(self.equation)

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
        sides += real(slopes.u < -equation.rates[None, : slopes.u.shape[1], None]).sum()
        return sides + real([0, equation.decision.has_choices])

    def _draw(
        self, last: Regressions, number: Array, index: Array, mask: Array
    ) -> tuple[tuple[Array, Array, Array], tuple[_Stored, _Targets]]:
        """A tile of sweep `number`, and its sums of overflows, of `_open_sides` and of ξ."""
        equation, increments = self.equation, self.sampler.draw(1 + number, index)
        drift, start = increments.brownian[:, :0], None
        if equation.reads_integrands:
            drift, start, _, _ = walk(self.valuation, last, increments, fitted=number > 0)
        increments = increments.drifted(drift, equation.grid.dt)
        paths, weight = simulate(equation, increments), mask * increments.weight
        overflow = jnp.sum(mask * self.sampler.overflow(increments))
        stored = _Stored(self.valuation.places(paths), increments.by_step(), drift, start)
        sums = overflow, self._open_sides(paths), matmul(paths.terminal, weight)
        return sums, (stored, _Targets(paths.terminal, weight))

    def _carried_back(
        self,
        ahead: StepAhead,
        row: Array,
        here: _Stored,
        shift: Array,
        later: _Targets,
        is_first: Array,
    ) -> _Targets:
        """Over step number `row`, in a sweep that `is_first` or follows another."""
        equation, step, counts = self.equation, ahead.step, here.increments.counts
        arrival, end = self.hedges.at_end(ahead, here.increments)
        held = here.start or equation.zeros(len(end.y))

        def followed(arrival: Arrival) -> Array:
            return arrival.value + half_step(equation, step, arrival.state, held)

        controls, drift = end._replace(z=end.z[:0]), here.drift
        means = self.inner.means(
            lambda w: (followed(ahead(w)),) * 2, step.dt, drift, controls, shift
        )
        own = equation.rates[:, None] * step.dt
        # A later sweep is a Newton step from the one before, and keeps that one's Z and U here.
        guess = jax.tree.map(partial(jnp.where, is_first), end, here.start or end)
        guess = guess._replace(y=means.after(jnp.broadcast_to(own, counts.shape)))
        start = self.hedges.at_start(ahead, at(self.hedges.rules, row), guess, ~is_first)
        # The paths have their drift already, so it takes the place of b.
        linear = self.linearisation.over(
            step, ahead.origin.state, arrival.state, start, end, here.drift
        )

        # The jumps have the problem's own law, so Ê and the source's end are tilted to Q here.
        expected = jnp.broadcast_to(
            expected_jumps(equation, linear.slopes.u, step.dt), counts.shape
        )
        tilt = count_density(expected, own, counts)
        # On a step with several jumps, the path's own value makes up for what `means` leaves out.
        several = jnp.where(row_sum(counts) > 1, means.after(counts), followed(arrival))
        mean = means.after(expected) + tilt * (end.y - several)
        is_last = row == equation.grid.steps - 1
        going_on = jnp.where(is_last, later.target, arrival.going_on)
        target = self.valuation.with_events(step, arrival.place.state, going_on, later.target)
        missed = jnp.minimum(linear.discount, 1.0) * (target - end.y)
        driven = linear.early + tilt * linear.late + linear.discount * mean
        return _Targets(
            target=mean + self.linearisation.clipped(driven - mean) + missed,
            weight=later.weight * count_density(own, self.sampler.rates[:, None] * step.dt, counts),
        )

    def _shares(self, counts: Array, time: Array) -> Array:
        """Of a tile's paths at this time, without the sampler's oversampling of rare jumps.

        A crash on every other path would make the inputs' scales far too wide for the rest.
        """
        ratios = jnp.maximum(self.equation.rates / nonzero(self.sampler.rates), _LEAST_SHARE)
        past = real(jnp.arange(len(counts), dtype=time.dtype) < time)[:, None]
        logs = (past * jnp.log(ratios)[None]).ravel()
        return jax.nn.softmax(matmul(logs, lax.collapse(counts, 0, 2)))

    def _one_sweep(
        self, blank: Layer, last: Regressions, number: Array, sweeps: int
    ) -> tuple[Regressions, History]:
        valuation, steps, batching = self.valuation, self.equation.grid.steps, self.batching
        (overflow, open_sides, total), (stored, final) = self._sum(
            lambda index, mask, _: self._draw(last, number, index, mask)
        )
        limits = jnp.where(open_sides == 0, 0.0, real(UNLIMITED))
        stored, tile_rows = batching.by_tile(stored, self.samples)
        pilot = batching.first(stored)

        def one_time(later: _Later, time: Array) -> tuple[_Later, tuple[Layer, Array]]:
            self._report((number, sweeps + 1), steps - time, steps + 1)
            step, row = at(self.steps, jnp.maximum(time - 1, 0)), jnp.minimum(time, steps - 1)
            rows = valuation.inputs(step, at(pilot.places, time))
            shares, sharpest = self._shares(pilot.increments.counts, time), _sharpest(self.equation)
            layer, scales = placed(
                rows, shares, step.end, later.layer, later.inputs, later.scales, sharpest
            )

            def project(
                index: Array, _: Array, own: tuple[Array, _Targets]
            ) -> tuple[Array, _Targets]:
                tile, targets = own
                here = at(stored, tile, row)
                shift = self.inner.shifts(jnp.uint32(number) * MAX_TILES + jnp.uint32(index))[row]
                ahead = StepAhead(valuation, later.layer, limits, at(self.steps, row), here.places)
                now = self._carried_back(ahead, row, here, shift, targets, number == 0)
                now = jax.tree.map(lambda a, b: jnp.where(time == steps, a, b), targets, now)
                inputs = valuation.inputs(step, at(stored.places, tile, time)).stacked()
                columns = (
                    layer.features(inputs, now.target - later.level) * jnp.sqrt(now.weight)[None]
                )
                return matmul(columns, columns.T), now

            moments, targets = self._sum(project, (tile_rows, later.targets))
            moments /= moments[0, 0]
            rough = roughness(layer, rows.stacked(), later.inputs, self.steps.dt[row] / step.end)
            damped, mean = _is_damped(self.equation), moments[0, -1]
            layer = solved(layer, moments, later.level, rough, self.samples, damped)
            now = _Later(targets, layer, rows.stacked(), scales, later.level + mean)
            return now, (layer, moments[-1, -1] - mean**2)

        zeros = jnp.zeros_like(blank.centre)
        inputs, times = jnp.zeros((len(zeros), batching.tile)), jnp.arange(steps + 1, dtype="i4")
        horizon = _Later(final, blank, inputs, Scales(zeros, zeros), total / self.samples)
        scanned: tuple[_Later, tuple[Layer, Array]] = lax.scan(
            one_time, horizon, times, reverse=True
        )
        first, (layers, variances) = scanned

        # Z and U at time 0 are the means of those at the end of the first step.
        ahead = StepAhead(valuation, at(layers, 1), limits, at(self.steps, 0), at(pilot.places, 0))
        _, z, u = self.hedges.at_end(ahead, at(pilot.increments, 0))[1]
        start = Unknowns(first.level, z.mean(axis=1), u.mean(axis=1))
        history = History(y0=first.level, residual=safe_sqrt(variances[0]), overflow=overflow)
        return Regressions(start=start, layers=at(layers, slice(1, None)), limits=limits), history

    def fitted(self, width: int, sweeps: int) -> tuple[Regressions, History]:
        """Each sweep follows the one before, on new samples. The first follows the payoff."""
        valuation, steps = self.valuation, self.equation.grid.steps
        rows = valuation.inputs(at(self.steps, 0), valuation.origin(1))
        inputs = sum(map(len, rows))
        blank = Layer.of_one_input(inputs - len(rows.payoffs), inputs, width)
        layers = jax.tree.map(lambda part: jnp.broadcast_to(part, (steps, *part.shape)), blank)
        return lax.scan(
            lambda last, number: self._one_sweep(blank, last, number, sweeps),
            Regressions(
                self.equation.zeros()._replace(y=rows.payoffs[0, 0]), layers, real(UNLIMITED)
            ),
            jnp.arange(sweeps, dtype=jnp.int32),
        )
