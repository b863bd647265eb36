"""Y0, Z0 and U0 from fresh samples: one Newton step from the fit, and the evidence on it.

A few samples of each tile get a *close look*, with many more inner draws. What noise is left in
them is the fit's own error, which gives the bounds' gap and the size of the second-order term.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._methods.adjoint import step_tilt
from jaxbsde._methods.backward.inner import Averages, Inner
from jaxbsde._methods.backward.ledger import Ledger
from jaxbsde._methods.backward.linearised import Linearised, drawn_drift, linearise
from jaxbsde._methods.backward.time_error import TimeError, is_assessed, time_misses
from jaxbsde._methods.backward.valuation import Fit, Valuation
from jaxbsde._methods.backward.walk import Walk, share_held_back, walk
from jaxbsde._methods.curvature import probe_signs
from jaxbsde._methods.statistics import Groups
from jaxbsde._methods.verdict import Coverage, Terms
from jaxbsde._problem.equation import Unknowns
from jaxbsde._runtime.arrays import at, dot, matmul, nonzero, real, row_sum
from jaxbsde._runtime.batching import Batching
from jaxbsde._sampling.paths import Increments
from jaxbsde._sampling.sampler import Sampler
from jaxbsde._sampling.sobol import MOST_POINTS

CLOSE_SHARE = 64  # one sample in so many gets the close look
# It has so many times the inner draws. Their noise widens the bounds, so those need more.
CLOSE_COPIES, CLOSE_COPIES_FOR_BOUNDS = 16, 64
# So much of the noise from the driver's curvature is left out of `nonlinear_error`. The rest stands
# for the time step's error, which is of the same order.
STEP_NOISE = 0.9


class Quality(NamedTuple):
    """Means over the samples of the close look. Money is that of time 0."""

    gap: Array  # between the bounds
    residual_square: Array  # the variance that the fit's martingale leaves
    terminal_square: Array  # the part of it from ξ, which the last layer should equal
    step_square: Array  # the part from the driver's curvature over a step, which no fit removes
    nonlinear_error: Array
    held_back: Array  # the share of the steps whose drift was cut short of the driver's slope


class Corrected(NamedTuple):
    """The estimates, and the evidence on them."""

    values: Unknowns
    stderrs: Unknowns
    coverage: Coverage
    terms: Terms
    quality: Quality
    gap_stderr: Array
    time_error: TimeError | None  # where it is assessed
    level: Array  # the mean absolute present value
    spread: Array  # its mean deviation
    variance: Array


class _Look(NamedTuple):
    """The close look at each step."""

    surprise: Array  # the tilted next value, less its mean
    missed_z: Array  # the square of what Z differs by from the next value's response to the noise
    unhedged: Array  # the late half of `g`, beyond what the inner draws average


class _Correction:
    """The work on one tile."""

    def __init__(
        self, valuation: Valuation, sampler: Sampler, fit: Fit, seed: Array, pairs: int
    ) -> None:
        self.valuation, self.sampler, self.fit = valuation, sampler, fit
        self.equation, self.close = sampler.equation, max(sampler.tile // CLOSE_SHARE, 2)
        stops = self.equation.problem.exercise is not None
        self.copies = min(CLOSE_COPIES_FOR_BOUNDS if stops else CLOSE_COPIES, MOST_POINTS // pairs)
        self._inner = Inner(valuation, seed, pairs, sampler.tile, self.close, self.copies)

    def _surprises(self, walk: Walk, linear: Linearised, index: Array) -> tuple[Any, Any]:
        """By step, the tilted next value less its mean: of all samples, and looked at closely.

        The first comes with its `Averages`. The value includes the half step of the driver that
        responds to the state.
        """
        valuation, equation, tile = self.valuation, self.valuation.equation, self.sampler.tile
        linear, limits = lax.stop_gradient(linear), self.fit.limits

        def with_copies(rows: Array) -> Array:
            copies = jnp.tile(rows[..., : self.close], (1,) * (rows.ndim - 1) + (self.copies,))
            return jnp.concatenate([rows, copies], axis=-1)

        def of_copies(rows: Array) -> Array:
            return rows[..., tile:].reshape(*rows.shape[:-1], self.copies, self.close).mean(axis=-2)

        def one_step(inputs: tuple) -> tuple[Any, Any]:
            step, layer, shift, departure, arrival, value, jumps, rests = inputs
            origin, drift, start, growth = jax.tree.map(with_copies, departure)

            def half_step(x: Any, start: Unknowns) -> Array:
                if not equation.reads_state:
                    return real(0)
                driver = jax.vmap(equation.driver, (None, -1, -1))(step.end, x, start)
                return step.dt / 2 * jnp.where(jnp.isfinite(driver), driver, 0.0)

            def later(draw: Increments) -> tuple[Array, Array]:
                x, value = valuation.before(layer, limits, step, origin, draw)
                half = half_step(x, start)
                if not equation.reads_integrands:
                    return value + half, jnp.zeros_like(value)
                # The odd part of this is what Z misses, such as a discontinuity's share.
                missed = growth * (value + 2 * half) - row_sum(start.z * draw.brownian)
                return value + half, missed

            def surprise(averages: Averages, samples: int) -> Array:
                own, expected, counts, tilt = at((value, *jumps), ..., slice(samples))
                return tilt * own - averages.mean(expected, counts, own, tilt)

            half = half_step(arrival, departure[2])
            value += half
            both = self._inner.averages(later, step.dt, drift, start.z, start.u, shift)
            averages = at(both, ..., slice(tile))
            close = jax.tree.map(of_copies, both)
            unhedged = step.dt / 2 * (rests[0] + rests[1] * float(equation.reads_state)) - half
            look = _Look(surprise(close, self.close), close.probe / step.dt, unhedged[: self.close])
            return (surprise(averages, tile), averages), look

        origins = at(valuation.places(linear.paths), slice(-1))
        departures = origins, walk.drift, walk.start, linear.growth
        jumps = linear.expected, linear.paths.increments.counts, linear.tilt
        steps = equation.grid.each, self.fit.layers, self._inner.shifts(index)
        ends, rests = (linear.paths.arrivals, walk.end.y), (linear.rest_change, linear.driver)
        return lax.map(one_step, (*steps, departures, *ends, jumps, rests))

    def _first_weights(self, walk: Walk, linear: Linearised, noise: Increments) -> Array:
        """The first step's tilt, and its derivatives in the slopes over h: those give Z0 and U0."""
        equation, dt = self.equation, self.equation.grid.dt[0]
        excess = jnp.zeros_like(noise.brownian)
        if equation.reads_integrands:
            excess = linear.slopes.z[0] - drawn_drift(walk, equation.grid.dt)[0]

        def tilt(shift: Array) -> Array:
            return step_tilt(equation, dt, self.sampler.means[0], excess, shift, noise)

        value, pullback = jax.vjp(tilt, linear.slopes.u[0])
        for_u = jnp.where(equation.rates[:, None] == 0, 0.0, pullback(jnp.ones_like(value))[0] / dt)
        return Unknowns(value, value[None] * (noise.brownian / dt - excess), for_u).stacked()

    def _estimates(
        self, walk: Walk, linear: Linearised, ledger: Ledger, increments: Increments, gains: Array
    ) -> tuple[Array, Array, Array]:
        """Corrections of the fit's start, hedged and plain, and each path's present value."""
        noise, start = at(increments.by_step(), 0), self.fit.start
        weights = self._first_weights(walk, linear, noise)
        payments, stake = ledger.payments, ledger.stakes[0]
        later_gains = ledger.until_stopped(jnp.where(ledger.is_first, 0.0, gains))
        value = linear.early[0] + weights[0] * payments

        # Z0 and U0 also see how the rest of the driver responds to the first step's noise.
        response = linear.rest_change[0] * (self.equation.grid.dt[0] / 2)
        guess = start.y + dot(start.z, noise.brownian) + dot(start.u, noise.counts)
        plain = weights * (payments + response - stake * guess)[None]
        plain += start.stacked()[:, None] * (stake - 1)[None]
        hedged = plain - weights * later_gains[None]
        is_y = jnp.arange(len(weights))[:, None] == 0
        hedged_y = value - gains[0] - weights[0] * later_gains - start.y
        plain_y = value - start.y * weights[0] * ledger.tilt
        return jnp.where(is_y, hedged_y[None], hedged), jnp.where(is_y, plain_y[None], plain), value

    def _second_order(
        self, walk: Walk, linear: Linearised, ledger: Ledger, error: Array, missed_z: Array
    ) -> Array:
        """For the close look, what linearising the driver may have missed.

        By Itô's isometry the variance of a path's `error` is the squared error of Z and U,
        integrated over time. Spread it evenly over the steps, move the driver's arguments both
        ways by that much, and see how far `g` moves. In many dimensions a move at random would
        miss the few directions that matter, so half of it goes along Z.
        """
        equation, grid = self.valuation.equation, self.valuation.equation.grid
        driver = jax.vmap(equation.driver, (None, -1, -1))

        def one_step(inputs: tuple) -> Array:
            t, signs, missed_z, (x, values, value, slopes, discount) = inputs
            size = error / discount
            rate = size * lax.rsqrt(grid.horizon)
            z = signs.z[:, None]
            if equation.brownians > 1 and equation.reads_integrands:
                along = values.z * lax.rsqrt(nonzero(row_sum(values.z**2)))[None]
                z = (z + jnp.sign(row_sum(along * z))[None] * along) * 0.5**0.5
            z *= (jnp.sqrt(rate**2 + missed_z) * jnp.where(rate < 0, -1, 1))[None]
            move = Unknowns(size * 0.5**0.5, z, signs.u[:, None] * rate[None])
            linear = slopes.y * move.y + row_sum(slopes.z * move.z) + row_sum(slopes.u * move.u)
            up, down = (
                driver(t, x, jax.tree.map(side, values, move)) for side in (jnp.add, jnp.subtract)
            )
            return (jnp.abs(up - value - linear) + jnp.abs(down - value + linear)) / 2

        discounts = ledger.discounts / linear.growth
        along = linear.paths.departures, walk.start, linear.driver, linear.slopes, discounts
        along, weights, alive = jax.tree.map(
            lambda part: lax.stop_gradient(part)[..., : self.close],
            (along, ledger.starts, ledger.alive),
        )
        missed = lax.map(
            one_step, (grid.times[:-1], probe_signs(equation, equation.rates), missed_z, along)
        )
        return matmul(grid.dt, jnp.where(alive, jnp.abs(weights) * missed, 0.0))

    def _close_look(
        self, walk: Walk, linear: Linearised, ledger: Ledger, look: _Look, weight: Array
    ) -> Quality:
        def close(rows: Array) -> Array:
            return lax.stop_gradient(rows)[..., : self.close]

        gains = close(ledger.stakes) * look.surprise
        totals, chosen = ledger.running_totals(gains), close(ledger.stops & ledger.alive)
        lower = row_sum(jnp.where(chosen, totals, 0.0))
        # The deviation from the tile's own mean is a little too small, for so few samples.
        error = (lower - matmul(weight, lower) / weight.sum()) * (1 - 1 / self.close) ** -0.5
        unfitted = close(ledger.weights[-1] * (linear.paths.terminal - walk.going_on[-1]))
        # Its mean changes slowly, so the change from step to step shows its noise.
        noise = close(ledger.stakes)[1:] * jnp.diff(look.unhedged, axis=0)
        missed = held_back = jnp.zeros_like(error)
        if not self.equation.is_linear:
            held_back = share_held_back(close(walk.drift), lax.stop_gradient(self.equation.grid.dt))
            missed = self._second_order(walk, linear, ledger, error, look.missed_z)
            # A wild path, whose driver may even be NaN, counts as no more than wholly wrong.
            missed = jnp.fmin(missed, jnp.abs(self.fit.start.y) + jnp.abs(error))
        return Quality(
            gap=totals.max(axis=0) - lower,
            residual_square=error**2,
            terminal_square=jnp.where(chosen[-1], unfitted, 0.0) ** 2,
            step_square=row_sum(jnp.where(close(ledger.alive)[1:], noise, 0.0) ** 2) / 2,
            nonlinear_error=missed,
            held_back=held_back,
        )

    def __call__(self, groups: Groups, shares: Array, index: Array, mask: Array) -> tuple:
        increments = self.sampler.draw(0, index)
        path = walk(self.valuation, self.fit, lax.stop_gradient(increments))
        linear = linearise(self.sampler, path, increments)
        ledger = Ledger(self.equation, path, linear)
        surprises, close_surprises = self._surprises(path, linear, index)
        gains = ledger.gains(*surprises)
        hedged, plain, value = self._estimates(path, linear, ledger, increments, gains)

        weight = increments.weight
        own = lax.stop_gradient(weight[: self.close])
        quality = self._close_look(path, linear, ledger, close_surprises, own)
        tilt = lax.stop_gradient(weight * linear.tilt[0] * ledger.tilt)
        value = lax.stop_gradient(weight * value)
        deviation = value - tilt * (value.sum() / tilt.sum())
        growth = lax.stop_gradient(tilt * ledger.discounts[-1])
        sizes = jnp.stack(
            [jnp.abs(value), jnp.abs(deviation), deviation**2 / nonzero(jnp.abs(tilt)), growth]
        )
        # Each sample of the close look stands for as many of its tile's as there are.
        close = jnp.stack(quality) * (own * (mask.sum() / self.close))[None]
        in_time = None
        if is_assessed(self.equation):
            misses = time_misses(self.sampler, path, linear, ledger, increments)
            in_time = groups.summand(index, mask.sum()[None], misses[:, None])
        coverage = Coverage.of(self.sampler, linear.paths, tilt, shares)
        # A comparison would read an exercise value of NaN as "go on".
        unreadable = matmul(real((ledger.nan_offers & ledger.alive).any(axis=0)), shares)
        return (
            groups.summand(index, mask * weight, jnp.concatenate([hedged, plain])),
            groups.summand(index, jnp.ones_like(own), close),
            in_time,
            (Terms.of(weight * hedged[0], shares), Terms.of(weight * plain[0], shares)),
            coverage._replace(nan_states=coverage.nan_states + unreadable),
            matmul(sizes, shares),
        )


def _without_step_noise(quality: Quality) -> Quality:
    share = jnp.minimum(quality.step_square / nonzero(quality.residual_square), 1.0)
    return quality._replace(nonlinear_error=quality.nonlinear_error * (1 - STEP_NOISE * share))


def correct(
    valuation: Valuation,
    sampler: Sampler,
    batching: Batching,
    fit: Fit,
    seed: Array,
    settings: tuple[int, int, int],
) -> Corrected:
    """`settings` are the samples, the pairs of inner draws, and the passes before this one.

    Only `sampler` has derivatives in the problem's numbers.
    """
    samples, pairs, stage = settings
    groups, work = Groups(samples, sampler.tile), _Correction(valuation, sampler, fit, seed, pairs)
    means, close, in_time, terms, coverage, sizes = batching.sum(
        lambda index, mask, _: (work(groups, mask / samples, index, mask), None),
        samples,
        stage=(stage, stage + 1),
    )[0]
    # Where the state misses much of the payoff, the hedge may add more noise than it takes.
    hedged, plain = jnp.split(means, 2, axis=1)
    share = groups.best_share(hedged, plain)
    means = hedged + share[None] * (plain - hedged)
    return Corrected(
        values=sampler.equation.unstacked(fit.start.stacked() + groups.mean(means)),
        stderrs=sampler.equation.unstacked(groups.stderr(means)),
        coverage=coverage,
        terms=jax.tree.map(lambda a, b: jnp.where(share[0] > 0.5, b, a), *terms),
        quality=_without_step_noise(Quality(*groups.mean(close))),
        gap_stderr=groups.stderr(close)[0],
        time_error=None if in_time is None else TimeError.of(groups, in_time),
        level=sizes[0],
        # Discounting shrinks the yardstick. Growth does not stretch it: the driver may cancel that.
        spread=sizes[1] / jnp.maximum(sizes[3], 1.0),
        variance=sizes[2],
    )
