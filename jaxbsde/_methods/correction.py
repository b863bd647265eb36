"""Y0, Z0 and U0 from any fit, by one Newton step on fresh samples.

Linearise the driver around the fit, and solve that linear equation exactly. With the discount D and
the tilt L of `adjoint`, and the fit's defects d of `fit`, the sum telescopes into

    Y0 = y_0 + E[L·(Σ_{i<τ} D_i·d_i + D_τ·(payment − y_τ))].

τ is where the fit's rule ends the contract, or the horizon, where the payment is ξ. Under a linear
driver this holds for any fit, and a good one only lowers the noise. Under a nonlinear driver what
is left is of second order in the fit's error. Z0 and U0 are the same mean with other weights for L.

With early exercise Y0 is the value of one rule, and so a lower bound. Choosing τ with hindsight
gives an upper one (Rogers, 2002; Haugh and Kogan, 2004).

`summed` goes through the samples, `Sums.joined` adds more, and `finished` gives the estimates.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._methods.fit import Fit, Residual, Track
from jaxbsde._methods.fit_error import FitError, fit_error
from jaxbsde._methods.time_error import TimeError, source_terms
from jaxbsde._methods.verdict import Coverage, Spread
from jaxbsde._problem.equation import Equation, Unknowns
from jaxbsde._runtime.arrays import matmul, real
from jaxbsde._runtime.batching import Batching, combined
from jaxbsde._runtime.fusion import unhoisted
from jaxbsde._sampling.sampler import Sampler
from jaxbsde._sampling.statistics import Groups


class _ByGroup(NamedTuple):
    """Means over each group of tiles, for what needs a standard error. Axes: (group, quantity)."""

    totals: Array  # `tilts` times the residual's total, then the unhedged one's, then times 1
    fit_error: Array | None
    time_terms: Array | None


class _Overall(NamedTuple):
    """Means over all the samples, from which the verdict is drawn."""

    spreads: list[Spread]  # of the residual's total, and of the unhedged one's
    coverage: Coverage
    evidence: Any


class Sums(NamedTuple):
    """All that is kept of the samples."""

    groups: Groups
    by_group: _ByGroup
    overall: _Overall

    def joined(self, more: Sums) -> Sums:
        """With the sums of the same fit over other tiles."""
        groups = self.groups.joined(more.groups)
        share = more.groups.samples / groups.samples
        return Sums(
            groups=groups,
            by_group=jax.tree.map(lambda *two: jnp.concatenate(two), self.by_group, more.by_group),
            overall=combined(
                lambda a, b: a + share * (b - a), jnp.maximum, self.overall, more.overall
            ),
        )


class Corrected(NamedTuple):
    """The estimates, and the evidence on them."""

    values: Unknowns
    stderrs: Unknowns
    samples: int
    terms: Spread  # of the terms whose mean is Y0
    payments: Spread  # of the present value without a hedge, where the fit gives that
    coverage: Coverage
    fit_error: FitError
    gap_stderr: Array
    time_error: TimeError | None
    evidence: Any  # the means of `Track.evidence`


def _weighted(track: Track, residual: Residual, total: Array) -> Array:
    """Each sample's terms of Y0, Z0 and U0."""
    is_hedge = np.arange(len(track.tilts))[:, None] > 0
    return track.tilts * (total[None] + jnp.where(is_hedge, residual.first_response[None], 0.0))


def summed(
    fit: Fit, sampler: Sampler, batching: Batching, samples: int, passes: int, first_tile: int = 0
) -> Sums:
    """Over so many samples, from `first_tile` on. This is the last of the solve's `passes`."""
    groups = Groups.of(samples, sampler.tile)

    def tile(index: Array, mask: Array, _: None) -> tuple[tuple[_ByGroup, _Overall], None]:
        increments = sampler.draw(0, first_tile + index)
        track = fit.along(increments, first_tile + index)
        residuals = [r for r in (track.residual, track.unhedged) if r is not None]
        totals, shares = list(map(track.total, residuals)), mask / samples
        terms = [_weighted(track, *pair) for pair in zip(residuals, totals, strict=True)]

        def for_whole_tile(means: Array | None) -> Array | None:
            return None if means is None else groups.summand(index, mask.sum() * means)

        by_group = _ByGroup(
            totals=groups.summand(index, matmul(jnp.concatenate([*terms, track.tilts]), mask)),
            fit_error=for_whole_tile(fit_error(sampler.equation, fit.start.y, track)),
            time_terms=for_whole_tile(source_terms(sampler, track, increments)),
        )
        overall = _Overall(
            spreads=[Spread.of(total, track.tilts[0], shares) for total in totals],
            coverage=Coverage.of(sampler, track, shares),
            evidence=jax.tree.map(lambda values: matmul(values, shares), track.evidence),
        )
        return (by_group, overall), None

    return Sums(groups, *batching.sum(unhoisted(tile), samples, stage=(passes - 1, passes))[0])


def _with_known_means(groups: Groups, terms: Array, tilts: Array) -> Array:
    """L has the mean 1 and the other weights have 0, so they serve as control variates."""
    level = groups.mean(terms)[0] / groups.mean(tilts)[0]
    return terms - level * (tilts - real(np.eye(1, tilts.shape[1])))


def finished(sums: Sums, fit: Fit, equation: Equation) -> Corrected:
    """The estimates from these sums."""
    groups, by_group, overall = sums
    *terms, tilts = jnp.split(by_group.totals, len(overall.spreads) + 1, axis=1)
    means, *unhedged = (_with_known_means(groups, part, tilts) for part in terms)
    start, spread = fit.start.stacked(), overall.spreads[0]
    for other in unhedged:
        # A poor fit adds more noise than it takes, so the two estimates are mixed for the least.
        share = groups.best_share(means, other - start[None])
        # A share of 1 must also leave out a fit that overflowed.
        start, means = jnp.where(share < 1, start, 0.0), jnp.where(share[None] < 1, means, 0.0)
        means += share[None] * (other - start[None] - means)
        spread = jax.tree.map(partial(jnp.where, share[0] < 0.5), *overall.spreads)
    errors = by_group.fit_error
    if errors is None:
        errors = jnp.zeros((len(means), len(FitError._fields)))
    in_time = by_group.time_terms
    return Corrected(
        values=equation.unstacked(start + groups.mean(means)),
        stderrs=equation.unstacked(groups.stderr(means)),
        samples=groups.samples,
        terms=spread,
        payments=overall.spreads[-1],
        coverage=overall.coverage,
        fit_error=FitError(*groups.mean(errors)),
        gap_stderr=FitError(*groups.stderr(errors)).gap,
        time_error=None if in_time is None else TimeError.of_source(groups, in_time),
        evidence=overall.evidence,
    )


def corrected(
    fit: Fit, sampler: Sampler, batching: Batching, samples: int, passes: int
) -> Corrected:
    """Both halves at once."""
    return finished(summed(fit, sampler, batching, samples, passes), fit, sampler.equation)
