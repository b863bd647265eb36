"""The fit: one least squares at each time, from the horizon back.

Each path carries a *target*, from ξ backward. With the path's drift b, and `ΔB = b·h + ΔW`,

    T_i = T_{i+1} + h/2·((f − b·Z)_i + (f − b·Z)_{i+1}) − Z_i·ΔW − U_i·(ΔN − κh).

The last two terms have the mean 0, and take out most of the noise. Where stopping is worth more
than the fitted value of going on, the exercise value replaces the target.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._features.inputs import Place
from jaxbsde._features.layer import Layer, LeastSquares, Scales, placed
from jaxbsde._methods.adjoint import count_density
from jaxbsde._methods.backward.valuation import Fit, Valuation
from jaxbsde._methods.backward.walk import walk
from jaxbsde._problem.equation import Unknowns
from jaxbsde._runtime.arrays import matmul, real, row_sum, safe_sqrt
from jaxbsde._runtime.batching import Batching
from jaxbsde._sampling.paths import Increments, simulate
from jaxbsde._sampling.sampler import Sampler

# The driver is clipped at this many of a tile's mean deviations, so that one wild sample cannot
# spoil a layer.
MOST_DEVIATIONS = 30.0
# The first pass at each time takes the driver from the next one, and has no control variate.
_PASSES = 2


class History(NamedTuple):
    """A row for each sweep."""

    y0: Array
    residual: Array  # the deviation of the first step's targets
    overflow: Array


class _Stored(NamedTuple):
    """A tile of paths, with time as the first axis."""

    places: Place
    increments: Increments  # with the drift
    drift: Array


class _Targets(NamedTuple):
    """What a tile's paths carry back over a step."""

    target: Array  # at its end, before the date's events
    driver: Array  # `f − b·Z` there
    weight: Array  # of the samples, under the problem's own law of the jumps from its start on


class _Evidence(NamedTuple):
    """Weighted sums over the samples at one time."""

    correlations: Array  # of the features with the residual
    start: Array  # the moments that give the solution one step earlier, if that is time 0


def _at(tree: Any, *index: Array) -> Any:
    return jax.tree.map(lambda rows: rows[index], tree)


def _clipped(values: Array) -> Array:
    centre = values.mean()
    reach = MOST_DEVIATIONS * jnp.abs(values - centre).mean()
    return jnp.clip(values, centre - reach, centre + reach)


class _Sweep:
    """One sweep, on paths that are drawn when it is made."""

    def __init__(
        self,
        valuation: Valuation,
        sampler: Sampler,
        batching: Batching,
        samples: int,
        last: Fit,
        number: Array,
    ) -> None:
        self.valuation, self.equation, self.sampler = valuation, valuation.equation, sampler
        self.batching, self.samples = dataclasses.replace(batching, progress=False), samples
        self.steps = self.equation.grid.each
        (self.overflow, signs), (stored, self.final) = self._sum(
            lambda index, mask, _: self._draw(last, number, index, mask)
        )
        self.limits = jnp.where(signs == 0, 0.0, real([-jnp.inf, jnp.inf]))
        self.stored, self.shelves = self.batching.shelved(stored, samples)
        self.pilot = self.batching.first(self.stored.places)

    def _sum(self, function: Any, stored: Any = None) -> tuple[Any, Any]:
        return self.batching.sum(function, self.samples, stored, stage=(0, 1))

    def _draw(self, last: Fit, number: Array, index: Array, mask: Array) -> tuple:
        equation, increments = self.equation, self.sampler.draw(1 + number, index)
        drift = jnp.zeros_like(increments.brownian)
        if equation.reads_integrands:
            drift = lax.cond(
                (number > 0) | equation.is_linear,
                lambda: walk(self.valuation, last, increments).drift,
                lambda: drift,
            )
            increments = increments.drifted(drift, equation.grid.dt)
        paths = simulate(equation, increments)

        # By comparison, Y keeps the sign that ξ, the cash flows and the driver at 0 all have.
        linearised = jax.vmap(jax.vmap(equation.linearised, (None, -1, None), -1), (0, 0, None))
        source, slopes = linearised(self.steps.end, paths.arrivals, equation.zeros())
        paid = jnp.concatenate([paths.terminal[None], paths.cash, source])
        signs = jnp.stack([~jnp.all(paid >= 0), ~jnp.all(paid <= 0)])
        signs |= jnp.any(slopes.u < -equation.rates[None, :, None])
        signs |= jnp.array([False, equation.problem.exercise is not None])

        sums = jnp.sum(mask * self.sampler.overflow(increments)), real(signs)
        kept = drift if equation.reads_integrands else drift[:, :0]
        stored = _Stored(self.valuation.places(paths), increments.by_step(), kept)
        weight = mask * increments.weight
        return sums, (stored, _Targets(paths.terminal, jnp.zeros_like(mask), weight))

    def _driver(self, t: Array, x: Any, at: Unknowns, drift: Array) -> Array:
        value = jax.vmap(self.equation.driver, (None, -1, -1))(t, x, at)
        return _clipped(value - row_sum(drift * at.z)) if len(drift) else _clipped(value)

    def _carry_back(
        self, layer: Layer, row: Array, shelf: Array, later: _Targets
    ) -> tuple[Array, _Targets, Array]:
        """For the end of step `row`: the targets there, those to carry back, and `_Evidence.start`."""
        equation, step = self.equation, _at(self.steps, row)
        origin, increments, drift = _at(self.stored, shelf, row)
        sides = self.valuation.sides(layer, self.limits, step, origin, increments)
        after, state = sides.after, sides.place.state

        goes_on, following = (
            row + 1 < equation.grid.steps,
            jnp.minimum(row + 1, equation.grid.steps - 1),
        )
        _, noise, next_drift = _at(self.stored, shelf, following)
        dt = self.steps.dt[following]
        brownian = noise.brownian - next_drift * dt if len(next_drift) else noise.brownian
        counts = noise.counts - equation.rates[:, None] * dt
        change = dt / 2 * (later.driver + self._driver(step.end, state, after, next_drift))
        change -= row_sum(after.z * brownian) + row_sum(after.u * counts)
        target = later.target + jnp.where(goes_on, change, 0.0)

        offer = jax.vmap(equation.offer, (None, -1))(step, state)
        stops = offer > jnp.where(goes_on, after.y, target)
        cash = jax.vmap(equation.cash, (None, -1))(step, state)
        drawn = self.sampler.rates[:, None] * step.dt
        density = count_density(equation.rates[:, None] * step.dt, drawn, increments.counts)
        earlier = _Targets(
            target=cash + jnp.where(stops, offer, target),
            driver=self._driver(step.end, sides.arrival, sides.before, drift),
            weight=later.weight * density,
        )
        first = sides.before._replace(y=earlier.target + step.dt * earlier.driver).stacked()
        square = (earlier.target - sides.before.y)[None] ** 2
        moments = jnp.concatenate([jnp.ones_like(square), square, first])
        return target, earlier, matmul(moments, earlier.weight)

    def _one_time(self, carry: tuple, row: Array) -> tuple[tuple, tuple[Layer, Array]]:
        """Fit the end of step `row`."""
        (later, later_layer, later_inputs, scales), step = carry, _at(self.steps, row)
        units, dt = len(later_layer.biases), jnp.append(self.steps.dt, 0.0)[row + 1]
        rows = self.valuation.inputs(step, _at(self.pilot, row + 1))
        layer, scales = placed(rows, step.end, later_layer, later_inputs, scales, units)

        def project(index: Array, mask: Array, stored: tuple[Array, _Targets]) -> tuple:
            shelf, later = stored
            places = _at(self.stored.places, shelf, row + 1)
            features = layer.features(self.valuation.inputs(step, places).stacked())
            weighted = features * later.weight[None]
            guess = later.target + dt * later.driver
            return (matmul(weighted, features.T), matmul(weighted, guess)), features

        (gram, correlations), features = self._sum(project, (self.shelves, later))
        total = gram[0, 0]
        squares = LeastSquares(gram / total, units)

        def one_pass(carry: tuple[Layer, _Evidence, _Targets], _: None) -> tuple:
            layer = squares.improved(carry[0], carry[1].correlations / total)

            def follow(index: Array, mask: Array, stored: tuple) -> tuple:
                shelf, later, features = stored
                target, earlier, start = self._carry_back(layer, row, shelf, later)
                residual = later.weight * (target - matmul(layer.coefficients, features))
                return _Evidence(matmul(features, residual), start), earlier

            return (layer, *self._sum(follow, (self.shelves, later, features))), None

        start = layer, _Evidence(correlations, jnp.zeros(3 + self.equation.channels)), later
        layer, evidence, earlier = lax.scan(one_pass, start, length=_PASSES)[0]
        return (earlier, layer, rows.stacked(), scales), (layer, evidence.start)

    def run(self, blank: Layer, report: Any) -> tuple[Fit, History]:
        """`report(done)` is called after each time."""

        def one_time(carry: tuple, row: Array) -> tuple:
            report(self.equation.grid.steps - 1 - row)
            return self._one_time(carry, row)

        zeros, tile = jnp.zeros_like(blank.centre), self.batching.tile
        start = self.final, blank, jnp.zeros((len(zeros), tile)), Scales(zeros, zeros)
        rows = jnp.arange(self.equation.grid.steps, dtype=jnp.int32)
        layers, moments = lax.scan(one_time, start, rows, reverse=True)[1]
        means = moments[0, 1:] / moments[0, 0]
        fit = Fit(self.equation.unstacked(means[1:]), layers, self.limits)
        return fit, History(fit.start.y, safe_sqrt(means[0]), self.overflow)


def fitted(
    valuation: Valuation,
    sampler: Sampler,
    batching: Batching,
    width: int,
    samples: int,
    sweeps: int,
) -> tuple[Fit, History]:
    """Each sweep follows the one before, on new samples. Stream 0 of the sampler is left unused."""
    equation, steps = valuation.equation, valuation.equation.grid.steps
    first = _at(equation.grid.each, jnp.int32(0))
    inputs = jax.eval_shape(lambda: valuation.inputs(first, valuation.origin(1)).stacked())
    blank = Layer.zero(len(inputs), width)

    def one_sweep(last: Fit, number: Array) -> tuple[Fit, History]:
        sweep = _Sweep(valuation, sampler, batching, samples, last, number)
        return sweep.run(blank, lambda done: batching.report((number, sweeps + 1), done, steps))

    layers = jax.tree.map(lambda part: jnp.zeros((steps, *part.shape)), blank)
    start = Fit(equation.zeros(), layers, jnp.zeros(2))
    return lax.scan(one_sweep, start, jnp.arange(sweeps, dtype=jnp.int32))
