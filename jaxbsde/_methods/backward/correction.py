"""Y0, Z0 and U0 from fresh samples: one Newton step from the fit, and the evidence on it.

A few samples of each tile get a *close look*, with many more inner draws. What noise is left in
them is the fit's own error, which gives the bounds' gap and the size of the second-order term.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._methods.backward.inner import Departures, Inner
from jaxbsde._methods.backward.ledger import Ledger
from jaxbsde._methods.backward.linearised import Linearised, drawn_drift, linearise, step_tilt
from jaxbsde._methods.backward.valuation import Fit, Valuation
from jaxbsde._methods.backward.walk import Walk, walk
from jaxbsde._methods.curvature import probe_signs
from jaxbsde._methods.statistics import Groups
from jaxbsde._methods.verdict import Coverage, Terms
from jaxbsde._problem.equation import Unknowns
from jaxbsde._runtime.arrays import first_row, matmul, nonzero, real, row_sum
from jaxbsde._runtime.batching import Batching
from jaxbsde._sampling.paths import Increments
from jaxbsde._sampling.sampler import Sampler
from jaxbsde._sampling.uniforms import derived

CLOSE_SHARE = 32  # one sample in so many gets the close look, with so many times the inner draws


class Quality(NamedTuple):
    """Means over the samples of the close look. Money is that of time 0."""

    gap: Array  # between the bounds
    residual_square: Array  # the variance that the fit's martingale leaves
    terminal_square: Array  # the part of it from ξ, which the last layer should equal
    nonlinear_error: Array


class Corrected(NamedTuple):
    """The estimates, and the evidence on them."""

    values: Unknowns
    stderrs: Unknowns
    coverage: Coverage
    terms: Terms
    quality: Quality
    gap_stderr: Array
    level: Array  # the mean absolute present value
    spread: Array  # its mean deviation
    variance: Array


class _Correction:
    """The work on one tile."""

    def __init__(
        self, valuation: Valuation, sampler: Sampler, fit: Fit, seed: Array, pairs: int
    ) -> None:
        self.valuation, self.sampler, self.fit = valuation, sampler, fit
        self.equation, self.close = sampler.equation, max(sampler.tile // CLOSE_SHARE, 2)
        self._inner = Inner(valuation, fit, derived(seed, 2**32 - 3), pairs, sampler.tile)
        many = min(pairs * CLOSE_SHARE, 1024)
        self._closely = Inner(valuation, fit, derived(seed, 2**32 - 4), many, self.close)

    def _departures(self, walk: Walk, linear: Linearised) -> Departures:
        linear, dt = lax.stop_gradient((linear, self.equation.grid.dt[:, None, None]))
        places = jax.tree.map(lambda rows: rows[:-1], self.valuation.places(linear.paths))
        means = (self.valuation.equation.rates[None, :, None] + linear.slopes.u) * dt
        many = linear.paths.increments.counts.sum(axis=1) > 1
        surprise = jnp.where(many, linear.tilt * (walk.end.y - linear.linear), 0.0)
        return Departures(places, walk.start, linear.slopes.z, means, surprise)

    def _first_weights(self, walk: Walk, linear: Linearised, increments: Increments) -> Array:
        """The first step's tilt, and its derivatives in the slopes over h: those give Z0 and U0."""
        equation, dt = self.equation, self.equation.grid.dt[0]
        noise = jax.tree.map(first_row, increments.by_step())
        excess = first_row(linear.slopes.z - drawn_drift(walk, equation.grid.dt))

        def tilt(shift: Array) -> Array:
            return step_tilt(equation, dt, self.sampler.means[0], excess, shift, noise)

        value, pullback = jax.vjp(tilt, first_row(linear.slopes.u))
        for_u = jnp.where(equation.rates[:, None] == 0, 0.0, pullback(jnp.ones_like(value))[0] / dt)
        return Unknowns(value, value[None] * (noise.brownian / dt - excess), for_u).stacked()

    def _estimates(
        self, walk: Walk, linear: Linearised, ledger: Ledger, increments: Increments, gains: Array
    ) -> tuple[Array, Array, Array]:
        """Corrections of the fit's start, hedged and plain, and each path's present value."""
        weights, start = self._first_weights(walk, linear, increments), self.fit.start
        payments, stake, early = ledger.payments, first_row(ledger.stakes), first_row(linear.early)
        later_gains = ledger.until_stopped(jnp.where(ledger.is_first, 0.0, gains))
        value = early + weights[0] * payments

        # Z0 and U0 also see how the rest of the driver responds to the first step's noise.
        response = first_row(linear.rest_change) * (self.equation.grid.dt[0] / 2)
        guess = Unknowns(real(0), start.z * real(self.equation.reads_integrands), start.u)
        surprise = payments + response - stake * first_row(linear.linear)
        if not self.equation.reads_integrands:  # the ledger's linear part then leaves out Z
            surprise -= stake * matmul(start.z, first_row(increments.brownian))
            guess = guess._replace(z=start.z)
        plain = weights * surprise[None] + guess.stacked()[:, None] * (stake - 1)[None]
        hedged = plain - weights * later_gains[None]
        is_y = jnp.arange(len(weights))[:, None] == 0
        hedged_y = value - first_row(gains) - weights[0] * later_gains - start.y
        plain_y = value - start.y * weights[0] * ledger.tilt
        return jnp.where(is_y, hedged_y[None], hedged), jnp.where(is_y, plain_y[None], plain), value

    def _second_order(self, walk: Walk, linear: Linearised, ledger: Ledger, error: Array) -> Array:
        """For the close look, what linearising the driver may have missed.

        By Itô's isometry the variance of a path's `error` is the squared error of Z and U,
        integrated over time. Spread it evenly over the steps, move the driver's arguments both
        ways by that much, and see how far `g` moves. In many dimensions a move at random would
        miss the few directions that matter, so half of it goes along Z.
        """
        equation, grid = self.valuation.equation, self.valuation.equation.grid
        driver = jax.vmap(equation.driver, (None, -1, -1))

        def one_step(inputs: tuple) -> Array:
            t, signs, (x, at, value, slopes, discount) = inputs
            size = error / discount
            along = at.z * lax.rsqrt(nonzero(row_sum(at.z**2)))[None]
            z = signs.z[:, None]
            if equation.brownians > 1:
                z = (z + jnp.sign(row_sum(along * z))[None] * along) * 0.5**0.5
            integrands = (
                part * (size * lax.rsqrt(grid.horizon))[None] for part in (z, signs.u[:, None])
            )
            move = Unknowns(size * 0.5**0.5, *integrands)
            linear = slopes.y * move.y + row_sum(slopes.z * move.z) + row_sum(slopes.u * move.u)
            up, down = (
                driver(t, x, jax.tree.map(side, at, move)) for side in (jnp.add, jnp.subtract)
            )
            return (jnp.abs(up - value - linear) + jnp.abs(down - value + linear)) / 2

        discounts = ledger.discounts / linear.growth
        along = linear.paths.departures, walk.start, linear.driver, linear.slopes, discounts
        along, weights, alive = jax.tree.map(
            lambda part: lax.stop_gradient(part)[..., : self.close],
            (along, ledger.starts, ledger.alive),
        )
        missed = lax.map(one_step, (grid.times[:-1], probe_signs(equation, equation.rates), along))
        return matmul(grid.dt, jnp.where(alive, jnp.abs(weights) * missed, 0.0))

    def _close_look(
        self, walk: Walk, linear: Linearised, ledger: Ledger, means: Array, weight: Array
    ) -> Quality:
        def close(rows: Array) -> Array:
            return lax.stop_gradient(rows)[..., : self.close]

        gains = close(ledger.stakes) * (close(linear.tilt * walk.end.y) - means)
        totals, chosen = ledger.running_totals(gains), close(ledger.stops & ledger.alive)
        lower = row_sum(jnp.where(chosen, totals, 0.0))
        # The deviation from the tile's own mean is a little too small, for so few samples.
        error = (lower - matmul(weight, lower) / weight.sum()) * (1 - 1 / self.close) ** -0.5
        unfitted = close(ledger.weights[-1] * (linear.paths.terminal - walk.going_on[-1]))
        missed = jnp.zeros_like(error)
        if not self.equation.is_linear:
            missed = self._second_order(walk, linear, ledger, error)
            # A wild path, whose driver may even be NaN, counts as no more than wholly wrong.
            missed = jnp.fmin(missed, jnp.abs(self.fit.start.y) + jnp.abs(error))
        return Quality(
            gap=totals.max(axis=0) - lower,
            residual_square=error**2,
            terminal_square=jnp.where(chosen[-1], unfitted, 0.0) ** 2,
            nonlinear_error=missed,
        )

    def __call__(self, groups: Groups, shares: Array, index: Array, mask: Array) -> tuple:
        increments = self.sampler.draw(0, index)
        path = walk(self.valuation, self.fit, lax.stop_gradient(increments))
        linear = linearise(self.sampler, path, increments)
        ledger, departures = Ledger(self.equation, path, linear), self._departures(path, linear)
        gains = ledger.gains(self._inner.means(departures, index))
        hedged, plain, value = self._estimates(path, linear, ledger, increments, gains)

        weight = increments.weight
        own = lax.stop_gradient(weight[: self.close])
        quality = self._close_look(
            path, linear, ledger, self._closely.means(departures, index), own
        )
        tilt = lax.stop_gradient(weight * first_row(linear.tilt) * ledger.tilt)
        value = lax.stop_gradient(weight * value)
        deviation = value - tilt * (value.sum() / tilt.sum())
        sizes = jnp.stack(
            [jnp.abs(value), jnp.abs(deviation), deviation**2 / nonzero(jnp.abs(tilt))]
        )
        # Each sample of the close look stands for as many of its tile's as there are.
        close = jnp.stack(quality) * (own * (mask.sum() / self.close))[None]
        return (
            groups.summand(index, mask * weight, jnp.concatenate([hedged, plain])),
            groups.summand(index, jnp.ones_like(own), close),
            (Terms.of(weight * hedged[0], shares), Terms.of(weight * plain[0], shares)),
            Coverage.of(self.sampler, linear.paths, tilt, shares),
            matmul(sizes, shares),
        )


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
    means, close, terms, coverage, sizes = batching.sum(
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
        quality=Quality(*groups.mean(close)),
        gap_stderr=groups.stderr(close)[0],
        level=sizes[0],
        spread=sizes[1],
        variance=sizes[2],
    )
