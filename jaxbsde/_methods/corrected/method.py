"""`CorrectedPicard`: its settings, its two phases, and the verdict on them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._arrays import safe_sqrt
from jaxbsde._batching import Batching
from jaxbsde._chaos.features import Features
from jaxbsde._equation import Equation
from jaxbsde._methods.corrected.correction import Evidence, correct
from jaxbsde._methods.corrected.fitting import WARM_UP, Progress, iterate
from jaxbsde._methods.corrected.frame import centred_basis
from jaxbsde._methods.corrected.march import Fit, March
from jaxbsde._methods.estimate import FEWEST_FIRST_JUMPS, MOST_NAN_STATES, Estimate
from jaxbsde._sampling.paths import Increments
from jaxbsde._sampling.sampler import Sampler
from jaxbsde._status import Status

_LARGEST_TILE = 1024
_FEWEST_TILES = 32  # for a standard error that is itself reliable


@dataclass(frozen=True)
class CorrectedPicard:
    """Picard iteration on a small chaos basis, then a correction on fresh samples.

    `None` is chosen from the problem's size, and the choice may improve between releases.
    `Solution.method` holds the values that were used.

    Attributes:
        order: The order of the chaos expansion.
        blocks: The intervals of the basis. More than `steps` means one for each step.
        samples: The paths of each iteration.
        iterations: The number of iterations.
        test_samples: The paths of the correction, which set the standard errors.
    """

    order: int | None = None
    blocks: int | None = None
    samples: int | None = None
    iterations: int | None = None
    test_samples: int | None = None


class ForY0Alone(CorrectedPicard):
    """The same, for a caller that differentiates nothing but Y0.

    Where the driver only discounts, Y0 is right for any fit. The fit then needs no derivative,
    which halves the time to compile. Paths and residuals would have wrong ones.
    """


def tile_size(method: Any) -> int:
    """A power of two, as a Sobol net needs."""
    share = method.test_samples // _FEWEST_TILES
    return min(_LARGEST_TILE, 1 << max(share.bit_length() - 1, 2))


def estimate(
    equation: Equation, steps: int, method: Any, key: Array, batching: Batching
) -> Estimate:
    """Solve, with a `method` whose settings are all chosen."""
    sampler = Sampler(equation, steps, key, batching.tile, stratified=True)
    shape = method.order, method.blocks
    fitting = sampler
    if isinstance(method, ForY0Alone) and equation.only_discounts:
        held = Equation(lax.stop_gradient(equation.problem))
        fitting = Sampler(held, steps, key, batching.tile, stratified=True)
    fit, progress = iterate(fitting, batching, *shape, method.samples, method.iterations)
    basis, passes = centred_basis(equation, fit.frame, *shape), WARM_UP + method.iterations + 1
    values, stderrs, evidence = correct(sampler, batching, basis, fit, method.test_samples, passes)
    faults = _faults(sampler, method.test_samples, values.y, stderrs.y, progress, evidence)
    residual = safe_sqrt(evidence.residual_square)
    missed = lax.stop_gradient(evidence.nonlinear_error)
    return Estimate(
        values,
        stderrs,
        missed,
        progress.y0,
        residual,
        progress.residual,
        faults,
        fit._replace(y0=values.y),
    )


def _faults(
    sampler: Sampler, samples: int, y0: Array, stderr: Array, progress: Progress, evidence: Evidence
) -> dict[Status, Array]:
    """Every test is a ratio, so the unit of money does not matter."""
    spread = jnp.minimum(evidence.spread, 3 * evidence.own_spread)
    size = jnp.maximum(jnp.abs(y0), spread)
    # Γ's mean is known to be 1, and its variance says how many samples effectively count.
    bad_weights = (jnp.abs(evidence.tilt - 1) > 0.1) | (samples < 100 * evidence.tilt_square)
    # One sample makes a tenth of the variance, and alone moves Y0 by a hundredth of its spread.
    largest = evidence.largest_correction / samples
    one_sample = largest**2 > 0.1 * evidence.correction_square / samples
    one_sample &= largest > 0.01 * spread
    first_jumps = sampler.means * samples
    no_jumps = jnp.any((first_jumps > 0) & (first_jumps < FEWEST_FIRST_JUMPS))
    # `nonlinear_error` is local, and runs several times too low while Y0 is still on the move.
    moving = jnp.abs(y0 - progress.y0[-1]) > 0.05 * size
    unconverged = evidence.nonlinear_error > jnp.where(moving, 0.003, 0.015) * size
    growing = progress.residual[-1] > 3 * progress.residual.min()
    # Far more noise than plain Monte Carlo would have, or a fit that has run off in the tails.
    reach = jnp.maximum(size, evidence.own_spread)
    heavy_tails = stderr > reach * max(0.05, 5 * samples**-0.5)
    heavy_tails |= growing & (progress.residual[-1] > 10 * reach)
    return {
        Status.TOO_MANY_JUMPS: evidence.overflow + progress.overflow.sum() >= 0.5,
        Status.NOT_FINITE: evidence.nan_states > MOST_NAN_STATES,
        Status.DIVERGING: growing & unconverged,
        Status.FEW_SAMPLES: bad_weights | one_sample | no_jumps | heavy_tails,
        Status.NOT_CONVERGED: unconverged,
    }


def trajectories(
    equation: Equation, steps: int, method: Any, fit: Fit, increments: Increments, states: Any
) -> tuple[Array, Array, Array]:
    """Y, Z and U at every date. Z and U are those held from each date, and up to the last."""
    basis = centred_basis(equation, fit.frame, method.order, method.blocks)
    features = Features(basis, increments.brownian, increments.counts)
    run = March(equation, fit, len(increments.brownian)).run(
        features.martingale(fit.coefficients), states
    )
    return jax.tree.map(lambda start, end: jnp.concatenate([start, end[-1:]]), run.start, run.end)
