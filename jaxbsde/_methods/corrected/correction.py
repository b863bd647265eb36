"""Y0, Z0 and U0 from fresh samples.

A nonlinear driver takes a Newton step from the fit. A linear one has a second estimate that needs
no fit, the *plain* mean of the tilted present value. The two are then mixed for the least noise,
so the fit serves as a control variate where it is good, and is ignored where it is not.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._methods.adjoint import present_value, tilts
from jaxbsde._methods.corrected.newton import Newton, Quality
from jaxbsde._methods.statistics import Groups
from jaxbsde._methods.verdict import Coverage, Terms
from jaxbsde._problem.equation import Unknowns
from jaxbsde._runtime.arrays import matmul, real
from jaxbsde._runtime.batching import Batching
from jaxbsde._runtime.fusion import unhoisted
from jaxbsde._sampling.paths import simulate
from jaxbsde._sampling.sampler import Sampler


class Corrected(NamedTuple):
    """The estimates, and the evidence on them."""

    values: Unknowns
    stderrs: Unknowns
    coverage: Coverage
    terms: Terms
    plain_spread: Array | None  # the mean deviation of the present value, under a linear driver
    quality: Quality | None  # where there is a fit


class _Sums(NamedTuple):
    """Of one of the two estimates."""

    means: Array  # by group
    terms: Terms
    evidence: Array  # the plain spread, or the stacked `Quality`


def _plain_means(groups: Groups, sums: Array) -> Array:
    """The weights' means are known, so their noise is taken out, in proportion to Y0."""
    weighted, weights = jnp.split(sums, 2, axis=1)
    y0 = groups.mean(weighted)[0] / groups.mean(weights)[0]
    return weighted - y0 * (weights - real(np.eye(1, weights.shape[1])))


def correct(
    sampler: Sampler, batching: Batching, newton: Newton | None, samples: int, passes: int
) -> Corrected:
    """The last of so many `passes`. Only a linear driver can do without `newton`."""
    equation, groups = sampler.equation, Groups(samples, sampler.tile)

    def tile(index: Array, mask: Array, _: None) -> tuple:
        paths, shares = simulate(equation, sampler.draw(0, index)), mask / samples
        plain = fitted = weights = None
        if equation.is_linear:
            value, slopes = present_value(equation, paths, equation.zeros())[:2]
            weights = tilts(sampler, slopes, paths.increments)
            tilt, rows = weights[0], jnp.concatenate([weights * value[None], weights])
            terms = lax.stop_gradient(tilt * (value - matmul(tilt, value) / tilt.sum()))
            spread = matmul(jnp.abs(terms), shares)
            plain = _Sums(groups.summand(index, mask, rows), Terms.of(terms, shares), spread)
        if newton is not None:
            rows, tilt, quality = newton(paths, index, weights)
            means, evidence = groups.summand(index, mask, rows), matmul(quality, shares)
            fitted = _Sums(means, Terms.of(rows[0], shares), evidence)
        return (plain, fitted, Coverage.of(sampler, paths, tilt, shares)), None

    plain, fitted, coverage = batching.sum(unhoisted(tile), samples, stage=(passes - 1, passes))[0]
    if newton is None:
        start, means, terms = real(0), _plain_means(groups, plain.means), plain.terms
    else:
        start, means, terms = newton.start, fitted.means, fitted.terms
    if newton is not None and plain is not None:
        other = _plain_means(groups, plain.means)
        share = groups.best_share(means, other - start[None])
        # A share of 1 must also leave out a fit that overflowed.
        start, means = jnp.where(share < 1, start, 0.0), jnp.where(share[None] < 1, means, 0.0)
        means += share[None] * (other - start[None] - means)
        terms = jax.tree.map(lambda a, b: jnp.where(share[0] > 0.5, a, b), plain.terms, terms)
    return Corrected(
        values=equation.unstacked(start + groups.mean(means)),
        stderrs=equation.unstacked(groups.stderr(means)),
        coverage=coverage,
        terms=terms,
        plain_spread=None if plain is None else plain.evidence,
        quality=None if fitted is None else Quality(*fitted.evidence),
    )
