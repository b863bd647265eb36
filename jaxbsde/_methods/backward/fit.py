"""The regressions as a fit for the correction.

Their martingale is `ΔM_i = e^(a·h)·(G − Ê_i[G])`, where G is the fitted value at the end of step i
and Ê is the unbiased mean of `inner`, under Q. The defect of `_methods.fit` is then what one step
of the equation, applied to the next regression, differs by from this one.

The fit's values are plain numbers here. A derivative in the problem's numbers passes through the
paths, the payments, the driver and the tilt, but never through a layer.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._features.inputs import Place
from jaxbsde._features.layer import Layer
from jaxbsde._methods.adjoint import brownian_tilt, discounts, expected_jumps, tilts
from jaxbsde._methods.backward.inner import Inner, Means
from jaxbsde._methods.backward.linearisation import LinearStep, half_step, linearisation_of
from jaxbsde._methods.backward.valuation import Regressions, StepAhead, Valuation
from jaxbsde._methods.backward.walk import Walk, walk
from jaxbsde._methods.fit import Probe, Residual, Track
from jaxbsde._methods.time_error import Source, source_terms
from jaxbsde._problem.grid import Step
from jaxbsde._runtime.arrays import at, dot, row_sum
from jaxbsde._sampling.paths import Increments, simulate
from jaxbsde._sampling.sampler import Sampler
from jaxbsde._sampling.sobol import MOST_POINTS

_PROBED_SHARE = 64  # One sample in so many is probed for the fit's error.
# It has so many times the inner draws. Their noise widens the bounds, so those need more.
_COPIES, _COPIES_FOR_BOUNDS = 16, 64
_LEAST_SHARE = 16  # In many dimensions, one path in so many gives the time step's error.


class _OneStep(NamedTuple):
    """What a tile brings to one step."""

    step: Step
    layer: Layer
    shift: Array  # of the inner draws
    origin: Place
    arrival: Any  # the state at the end, before `on_date`
    fitted: Walk
    noise: Increments  # without the drift


class _Martingale(NamedTuple):
    increment: Array  # ΔM
    probed: Array  # the same for the probed samples, with their many inner draws
    whole: Array  # for those too: all of G − Ê[G], even where several jumps interact
    unseen_z: Array  # for those too
    source_noise: Array  # the part of the source's change that ΔM does not follow


class RegressionFit:
    """Only `sampler` has derivatives in the problem's numbers."""

    def __init__(
        self, valuation: Valuation, sampler: Sampler, fit: Regressions, seed: Array, pairs: int
    ) -> None:
        self._valuation, self._sampler, self._fit, self.start = valuation, sampler, fit, fit.start
        self._equation = equation = sampler.equation
        self._linearisation = linearisation_of(equation)
        self._probed = max(sampler.tile // _PROBED_SHARE, 2)
        copies = _COPIES_FOR_BOUNDS if equation.decision.has_choices else _COPIES
        copies = min(copies, MOST_POINTS // pairs)
        self._inner = Inner(valuation.equation, seed, pairs, sampler.tile, self._probed, copies)

    def _inner_means(self, now: _OneStep, discount: Array) -> tuple[Array, Means, Means]:
        """The martingale follows G and the half step of the driver that responds to the state.

        This gives the path's own half step, and the sum's means for all and for the probed samples.
        """
        equation, step = self._valuation.equation, now.step
        origin, fitted, discount = self._inner.with_copies((now.origin, now.fitted, discount))
        ahead = StepAhead(self._valuation, now.layer, self._fit.limits, step, origin)

        def of_noise(noise: Increments) -> tuple[Array, Array]:
            arrival = ahead(noise)
            half = half_step(equation, step, arrival.state, fitted.start)
            # The odd part of this is what Z misses, such as the share of a discontinuity.
            unhedged = discount * (arrival.value + 2 * half) - row_sum(
                fitted.start.z * noise.brownian
            )
            return arrival.value + half, unhedged

        means = self._inner.means(of_noise, step.dt, fitted.drift, fitted.start, now.shift)
        return half_step(
            equation, step, now.arrival, now.fitted.start
        ), *self._inner.without_copies(means)

    def _martingale(self, now: _OneStep, linear: LinearStep, drift: Array) -> _Martingale:
        dt, counts, few = now.step.dt, now.noise.counts, slice(self._probed)
        half, means, probed = self._inner_means(*lax.stop_gradient((now, linear.discount)))
        own = now.fitted.end.y + half
        expected = jnp.broadcast_to(
            expected_jumps(self._equation, linear.slopes.u, dt), counts.shape
        )
        # The paths have the drift b, so this excess is 0 but for its derivatives. Under it, the
        # hedge's gain is recentred, and dividing by the tilt keeps the rest's mean at 0.
        excess, z = linear.slopes.z - drift, now.fitted.start.z[: len(drift)]
        brownian = now.noise.brownian[: len(drift)]
        rest = means.deviation(own, counts, expected) - lax.stop_gradient(row_sum(z * brownian))
        gain = row_sum(z * (brownian - excess * dt)) + rest / brownian_tilt(excess, dt, brownian)
        # Its factor must be known when the step starts, so it is not `linear.discount`.
        factor = jnp.exp(linear.slopes.y * dt)
        return _Martingale(
            increment=factor * gain,
            probed=factor[few] * probed.deviation(*at((own, counts, expected), ..., few)),
            whole=factor[few] * (own[few] - probed.after(expected[:, few])),
            unseen_z=probed.odd_variance / dt,
            source_noise=dt
            / 2
            * (linear.change + linear.driver * float(self._equation.reads_state))
            - half,
        )

    def along(self, increments: Increments, index: Array) -> Track:
        equation, steps, noise = self._equation, self._equation.grid.each, increments.by_step()
        fitted = walk(self._valuation, self._fit, lax.stop_gradient(increments))
        # The drift is held in deviations of a step, so that it does not move with the grid.
        drift = fitted.drift * jnp.sqrt(lax.stop_gradient(steps.dt) / steps.dt)[:, None, None]
        paths = simulate(equation, increments.drifted(drift, steps.dt))

        def one_step(inputs: tuple[_OneStep, Array]) -> tuple[LinearStep, _Martingale]:
            now, drift = inputs
            ends = now.origin.state, now.arrival, now.fitted.start, now.fitted.end
            linear = self._linearisation.over(now.step, *ends)
            return linear, self._martingale(now, linear, drift)

        each = _OneStep(
            step=steps,
            layer=self._fit.layers,
            shift=self._inner.shifts(index),
            origin=at(self._valuation.places(paths), slice(-1)),
            arrival=paths.arrivals,
            fitted=fitted,
            noise=noise,
        )
        linear, martingale = lax.map(one_step, (each, drift))

        payments = linear.early + linear.late + linear.discount * paths.cash
        unhedged = Residual.of_zero(payments, steps.dt[0] / 2 * linear.change[0])
        change = payments + linear.discount * fitted.going_on - fitted.start.y
        known = dot(self.start.z, noise.brownian[0]) + dot(self.start.u, noise.counts[0])
        response = unhedged.first_response + martingale.increment[0] - known
        residual = Residual(change - martingale.increment, fitted.going_on, response)

        few = partial(jax.tree.map, lambda rows: rows[..., : self._probed])
        probe = Probe(
            residual=few(residual)._replace(defects=few(change) - martingale.whole),
            for_bounds=few(residual)._replace(defects=few(change) - martingale.probed),
            start=few(fitted.start),
            driver=few(linear.driver),
            slopes=few(linear.slopes),
            unseen_z=martingale.unseen_z,
            source_noise=few(martingale.source_noise),
        )
        # At the horizon the holder knows what going on pays.
        going_on = jnp.concatenate([fitted.going_on[:-1], paths.terminal[None]])
        track = Track(
            paths=paths,
            discounts=discounts(linear.mean_a, steps.dt),
            tilts=tilts(
                self._sampler, linear.slopes._replace(z=linear.slopes.z - drift), increments
            ),
            ending=equation.decision.along(steps, at(paths.path.state, slice(1, None)), going_on),
            residual=residual,
            unhedged=unhedged,
            probe=probe,
            evidence=jax.vmap(self._linearisation.is_held_back)(steps, linear.slopes).mean(axis=0),
        )
        return track._replace(time_terms=self._time_terms(track, fitted, linear, increments))

    def _time_terms(
        self, track: Track, fitted: Walk, linear: LinearStep, increments: Increments
    ) -> Array | None:
        """A linear driver's term is found without a fit, and one step has none to compare with."""
        equation, sampler = self._equation, self._sampler.held()
        if equation.is_linear or equation.grid.steps == 1:
            return None
        source = Source(
            start=fitted.start,
            end=fitted.end,
            slopes=linear.slopes,
            change=linear.change,
            noise=increments.by_step(),
            discounts=track.discounts[:-1],
            alive=track.ending.alive[:-1],
        )
        samples = max(sampler.tile // min(max(equation.brownians, 1), _LEAST_SHARE), 1)
        return source_terms(
            sampler, *at(lax.stop_gradient((source, increments.weight)), ..., slice(samples))
        )
