"""Algorithm 1 of Geiss and Labart, to the letter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._arrays import matmul, nonzero, prepend, real, running_sum, safe_sqrt
from jaxbsde._batching import Batching
from jaxbsde._chaos.basis import Basis, Coefficients, Integrands
from jaxbsde._chaos.features import Features
from jaxbsde._chaos.indices import basis_size
from jaxbsde._equation import Equation
from jaxbsde._methods.estimate import FEWEST_FIRST_JUMPS, MOST_NAN_STATES, Estimate
from jaxbsde._sampling.paths import Increments, hides_nan, simulate, terminal_values
from jaxbsde._sampling.sampler import Sampler
from jaxbsde._status import Status

_SAMPLES_PER_FUNCTION = 4  # with fewer, the coefficients' noise is half the size of F itself
_SETTLED = 0.02  # the most that one more iteration may move Y0, relative to the size of F


@dataclass(frozen=True)
class Picard:
    """Algorithm 1 of Geiss and Labart. It gives no standard errors.

    Attributes:
        order: The order of the chaos expansion, p.
        samples: The number of paths, M.
        iterations: The number of Picard iterations, K_it.
        fresh_samples: Draw new paths for each iteration, and replay all earlier coefficients on
            them (Remark `rem2`). This keeps no paths in memory, and costs `iterations / 2` times
            as much.
    """

    order: int = 2
    samples: int = 100_000
    iterations: int = 5
    fresh_samples: bool = False


class Expansion(NamedTuple):
    """The chaos decomposition of one F."""

    mean: Array
    coefficients: Coefficients


class _Samples(NamedTuple):
    brownian: Array
    counts: Array
    states: Any  # after each step
    terminal: Array
    weight: Array  # 1, but for its derivatives in the intensity and the horizon
    lost: Array  # how many paths overflowed, and how many hid a NaN


def tile_size(method: Picard) -> int:
    """The same for every order, so that one key gives every order the same samples."""
    return 512


def _basis(equation: Equation, steps: int, order: int) -> Basis:
    dt = equation.horizon / steps
    return Basis(order, np.ones(steps, int), dt, jnp.zeros(equation.brownians), equation.rates)


def _drift(equation: Equation, steps: int, states: Any, y: Array, zu: Integrands) -> Array:
    """The terms `h·f(t_i, Y_i, Z_i, U_i)`, i ≥ 1, of the sum in `eq:YZ_qpNM_barre`.

    On a finer grid, the unfinished step takes the driver's current value, so Y stays adapted.
    """
    driver = jax.vmap(jax.vmap(equation.driver, (None, -1, -1, -1, -1)))
    terms = driver(equation.times(len(y))[1:], states, y, *zu) * (equation.horizon / steps)
    if len(y) == steps:
        return terms
    terms = terms.reshape(steps, len(y) // steps, -1)
    elapsed = real(np.arange(1, terms.shape[1] + 1) / terms.shape[1])[None, :, None]
    return jnp.diff(elapsed * terms, axis=1, prepend=0.0).reshape(y.shape)


def _first_drift(equation: Equation, steps: int, samples: _Samples) -> Array:
    """The drift along Y = Z = U = 0."""
    zu = Integrands(jnp.zeros_like(samples.brownian), jnp.zeros_like(samples.counts))
    y = jnp.zeros((len(zu.z), zu.z.shape[-1]))
    return _drift(equation, steps, samples.states, y, zu)


def _iterate(features: Features, expansion: Expansion, drift: Array) -> tuple[Array, Integrands]:
    """Y, Z and U after each step, from F's expansion and the drift that F was built with."""
    if len(drift) == features.basis.blocks:
        increments, integrands = features.at_block_ends(expansion.coefficients)
    else:
        increments, _, integrands = features.martingale(expansion.coefficients)
    return expansion.mean + running_sum(increments - drift), integrands


def _replay(
    equation: Equation, features: Features, samples: _Samples, expansions: Expansion, count: Any
) -> tuple[Array, Array]:
    """The drift along iterate number `count`, and that iterate's Y at the horizon."""
    steps = features.basis.blocks

    def advance(carry: tuple[Array, Array], inputs: tuple[Array, Expansion]) -> tuple:
        def apply() -> tuple[Array, Array]:
            y, integrands = _iterate(features, inputs[1], carry[0])
            return _drift(equation, steps, samples.states, y, integrands), y[-1]

        return lax.cond(inputs[0] < count, apply, lambda: carry), None

    drift = _first_drift(equation, steps, samples)
    inputs = jnp.arange(len(expansions.mean)), expansions
    return lax.scan(advance, (drift, jnp.zeros_like(drift[0])), inputs)[0]


class _Means(NamedTuple):
    """What one pass over the samples yields."""

    expansion: Expansion  # of F
    square: Array  # of F
    miss: Array  # the square of ξ − Y_T, for the iterate that F was built on
    lost: Array


class _Passes:
    """The iterations, and one more pass that measures the residual and the next change of Y0."""

    def __init__(self, sampler: Sampler, method: Picard, batching: Batching) -> None:
        self.sampler, self.method, self.batching = sampler, method, batching
        self.equation, self.steps = sampler.equation, sampler.steps
        self.basis = _basis(self.equation, self.steps, method.order)

    def _draw(self, stream: Array | int, index: Array, mask: Array) -> _Samples:
        increments = self.sampler.draw(stream, index)
        paths = simulate(self.equation, increments)
        terminal = terminal_values(self.equation, paths)
        lost = self.sampler.overflow(increments), hides_nan(self.equation, paths, terminal)
        return _Samples(
            increments.brownian,
            increments.counts,
            states=jax.tree.map(lambda leaf: leaf[1:], paths.state),
            terminal=terminal,
            weight=mask * self.sampler.density(increments, self.equation.rates),
            lost=matmul(jnp.stack(lost), mask),
        )

    def _share(self, features: Features, samples: _Samples, drift: Array, last: Array) -> _Means:
        """One tile's share of `d_hat`, for `F = ξ + h Σ f`."""
        value, weight = samples.terminal + drift.sum(axis=0), samples.weight / self.method.samples
        expansion = Expansion(jnp.sum(weight * value), features.project(weight * value))
        miss = jnp.sum(weight * (samples.terminal - last) ** 2)
        return _Means(expansion, jnp.sum(weight * value**2), miss, samples.lost)

    def _pass(self, tile: Any, number: Array | int, stored: Any = None) -> tuple[_Means, Any]:
        stage = number, self.method.iterations + 1
        means, kept = self.batching.sum(tile, self.method.samples, stored, stage=stage)
        coefficients = self.basis.truncated(means.expansion.coefficients, self.method.order)
        return means._replace(expansion=Expansion(means.expansion.mean, coefficients)), kept

    def on_same_samples(self) -> _Means:
        """A row for each pass. The samples and their drifts are kept in memory."""

        def first(index: Array, mask: Array, _: None) -> tuple:
            samples = self._draw(0, index, mask)
            drift = _first_drift(self.equation, self.steps, samples)
            features = Features(self.basis, samples.brownian, samples.counts)
            return self._share(features, samples, drift, real(0)), (samples, drift)

        start, (tiles, drifts) = self._pass(first, 0)

        def iteration(carry: tuple[Expansion, Array], number: Array) -> tuple[Any, _Means]:
            def later(index: Array, mask: Array, stored: tuple[_Samples, Array]) -> tuple:
                samples, drift = stored
                features = Features(self.basis, samples.brownian, samples.counts)
                y, integrands = _iterate(features, carry[0], drift)
                drift = _drift(self.equation, self.steps, samples.states, y, integrands)
                return self._share(features, samples, drift, y[-1]), drift

            means, drifts = self._pass(later, number, (tiles, carry[1]))
            return (means.expansion, drifts), means

        numbers = jnp.arange(1, self.method.iterations + 1)
        _, rest = lax.scan(iteration, (start.expansion, drifts), numbers)
        return jax.tree.map(prepend, start, rest)

    def on_fresh_samples(self) -> _Means:
        """A row for each pass. Each replays the earlier expansions on its own samples."""

        def iteration(earlier: Expansion, number: Array) -> tuple[Expansion, _Means]:
            def fresh(index: Array, mask: Array, _: None) -> tuple:
                samples = self._draw(number, index, mask)
                features = Features(self.basis, samples.brownian, samples.counts)
                drift, last = _replay(self.equation, features, samples, earlier, number)
                return self._share(features, samples, drift, last), None

            means, _ = self._pass(fresh, number)
            return jax.tree.map(lambda a, b: a.at[number].set(b), earlier, means.expansion), means

        passes, zero = self.method.iterations + 1, Expansion(real(0), self.basis.zeros())
        blank = jax.tree.map(lambda part: jnp.zeros((passes, *part.shape)), zero)
        return lax.scan(iteration, blank, jnp.arange(passes))[1]


def estimate(
    equation: Equation, steps: int, method: Picard, key: Array, batching: Batching
) -> Estimate:
    """Run the algorithm."""
    sampler = Sampler(equation, steps, key, batching.tile, stratified=False)
    passes = _Passes(sampler, method, batching)
    means = passes.on_fresh_samples() if method.fresh_samples else passes.on_same_samples()
    fit = jax.tree.map(lambda part: part[:-1], means.expansion)
    final = jax.tree.map(lambda part: part[-1], fit)
    faults = _faults(sampler, method, means)
    values = final.mean, *passes.basis.initial(final.coefficients)
    residuals = safe_sqrt(means.miss[1:])
    return Estimate(values, None, None, fit.mean, residuals[-1], residuals, faults, fit)


def _faults(sampler: Sampler, method: Picard, means: _Means) -> dict[Status, Array]:
    """From the mean and the mean square of each F, the one after the last iteration included."""
    sizes = jnp.sqrt(means.square)
    noise = 6 * method.samples**-0.5 if method.fresh_samples else 0.0
    moves = jnp.maximum(jnp.abs(jnp.diff(means.expansion.mean)), jnp.abs(jnp.diff(sizes)))
    unsettled = moves[-1] / nonzero(sizes[-1]) > _SETTLED + noise
    functions = basis_size(sampler.equation.channels, sampler.steps, method.order)
    first_jumps = sampler.means * method.samples
    overflow, nan_share = means.lost[:, 0], means.lost[0, 1] / method.samples
    return {
        Status.TOO_MANY_JUMPS: overflow.sum() >= 0.5,
        Status.NOT_FINITE: ~jnp.isfinite(sizes[-1]) | (nan_share > MOST_NAN_STATES),
        Status.DIVERGING: unsettled & (moves[-1] > moves[max(len(moves) - 2, 0)]),
        Status.FEW_SAMPLES: jnp.any((first_jumps > 0) & (first_jumps < FEWEST_FIRST_JUMPS))
        | (method.samples < _SAMPLES_PER_FUNCTION * functions),
        Status.NOT_CONVERGED: unsettled,
    }


def trajectories(
    equation: Equation,
    steps: int,
    method: Picard,
    fit: Expansion,
    increments: Increments,
    states: Any,
) -> tuple[Array, Array, Array]:
    """Y, Z and U of the last iterate at every date, by replaying every iteration."""
    basis = _basis(equation, steps, method.order)
    features = Features(basis, increments.brownian, increments.counts)
    later = jax.tree.map(lambda leaf: leaf[1:], states)
    samples = _Samples(increments.brownian, increments.counts, later, real(0), real(1), real(0))
    drift, _ = _replay(equation, features, samples, fit, method.iterations - 1)
    final = jax.tree.map(lambda part: part[-1], fit)
    y, (z, u) = _iterate(features, final, drift)
    z0, u0 = basis.initial(final.coefficients)
    return prepend(final.mean, y), prepend(z0[:, None], z), prepend(u0[:, None], u)
