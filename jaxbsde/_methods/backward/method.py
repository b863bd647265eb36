"""`BackwardRegression`: its settings, their defaults and refinements, and its two phases."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._checks.functions import check_features
from jaxbsde._checks.meaning import form
from jaxbsde._checks.values import within
from jaxbsde._features.layer import Layer
from jaxbsde._features.readout import Readout
from jaxbsde._features.valuation import Regressions, StepAhead, Valuation
from jaxbsde._methods.backward.feedback import at_time_zero
from jaxbsde._methods.backward.fit import RegressionFit
from jaxbsde._methods.backward.halves import by_half_steps
from jaxbsde._methods.backward.linearisation import linearisation_of
from jaxbsde._methods.backward.outcome import faults, outcome, size_of
from jaxbsde._methods.backward.sweep import Sweeps
from jaxbsde._methods.backward.walk import hedges_of
from jaxbsde._methods.correction import Corrected, finished, summed
from jaxbsde._methods.interface import (
    Estimate,
    Method,
    Refinement,
    WithTestSamples,
    fewer,
    path_numbers,
    setting,
)
from jaxbsde._methods.verdict import either
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.outline import Outline
from jaxbsde._problem.statement import BSDE, Path
from jaxbsde._problem.status import Remedies, Status
from jaxbsde._problem.unknowns import Unknowns
from jaxbsde._runtime.arrays import at, for_all, nonzero, safe_sqrt
from jaxbsde._runtime.batching import Batching
from jaxbsde._runtime.derivatives import first_order_only, without_derivative
from jaxbsde._runtime.jaxprs import fingerprint
from jaxbsde._sampling.increments import Increments
from jaxbsde._sampling.inner import Inner
from jaxbsde._sampling.paths import Paths
from jaxbsde._sampling.sampler import MAX_ITERATIONS, Sampler
from jaxbsde._sampling.sobol import MOST_POINTS
from jaxbsde._sampling.uniforms import derived

MAX_WIDTH = 2048
MAX_STATE = 2000  # numbers in one state, each of which is an input
MAX_STORED = 2_000_000_000  # numbers that a sweep keeps: 8 GB in single precision

_SECOND_DERIVATIVES = (
    "`BackwardRegression` has no second derivatives under `exercise` or `cancel`, a nonlinear "
    "driver, a driver that mixes components or a `CoupledForward`, since they would miss how the "
    "rule and the fit move. Use `sensitivities(..., second=...)`, which takes central differences "
    "on common random numbers."
)
_ACROSS_AN_INDICATOR = (
    "With `exercise` or `cancel`, there is no derivative through an `indicator` in the state or in "
    "what the right pays: the rule differs on its two sides, so it is biased at any width. Use "
    "`sensitivities` with its `check`, which takes central differences there. `z0` gives the hedge."
)


def _defaults(outline: Outline) -> dict[str, int]:
    """The default settings. Few steps and few dimensions afford more paths.

    A rule to stop in several dimensions needs the closest fit.
    """
    sweeps = 2 if outline.reads_integrands and not outline.is_linear else 1
    paths = 2 ** min(max(round(math.log2(2**20 / outline.steps)), 15), 17)
    fitted = paths // 2
    # Each path of the correction compares every pair of modes. With jumps, none can be spared.
    if outline.switches and not outline.poissons:
        paths //= 4 if outline.components > 16 else 2 if outline.components > 8 else 1
    dearer = 8 if outline.brownians > 64 else 2 if outline.brownians > 32 else 1
    settings = dict(width=128 if outline.brownians > 1 else 64, sweeps=sweeps)
    if outline.is_coupled:  # Its step's bias asks for many steps, and hides a little noise.
        samples = 2**13 if outline.brownians > 1 else 2**12
        return settings | dict(sweeps=3, samples=samples, inner_samples=2, test_samples=paths // 4)
    if outline.has_choices and outline.brownians > 1:
        test_samples = paths // 4 if outline.brownians >= 20 else paths
        return settings | dict(samples=fitted, inner_samples=8, test_samples=test_samples)
    if outline.has_choices and outline.poissons:
        return settings | dict(samples=2**14, inner_samples=8, test_samples=paths // 2)
    if outline.misses_spread:  # The sizes of such jumps vary widely, and so do their inner draws.
        return settings | dict(samples=2**14, inner_samples=8, test_samples=2 * paths)
    samples = 2**13 // sweeps if outline.brownians > 64 else 2**14
    return settings | dict(samples=samples, inner_samples=2, test_samples=paths // dearer)


def _with_feedback(valuation: Valuation, fit: Regressions, result: Corrected) -> Corrected:
    """With the Z0 and U0 of a first step that reads them."""
    hedges, first = hedges_of(valuation.equation), at(valuation.equation.grid.each, 0)
    ahead = StepAhead(valuation, at(fit.layers, 0), fit.limits, first, valuation.origin(1))
    rule = at(hedges.rules, 0)
    ahead = hedges.fed(ahead, rule, for_all(fit.start, 1))
    values, stderrs = at_time_zero(ahead, rule, result.values, result.stderrs)
    return result._replace(values=values, stderrs=stderrs)


@dataclass(frozen=True)
class BackwardRegression(WithTestSamples, Method):
    """Regression on the state, backward in time, then a correction on fresh samples.

    It is the method for decisions, strongly nonlinear drivers and many dimensions. A payoff of
    the whole path needs no state of its own. `None` is chosen from the problem's size, and the
    choice may improve between releases.

    Attributes:
        features: `features(t, x, params)`, a vector that replaces the default inputs of the
            regression. The payoff and what each right pays are always added to it.
        width: The number of nonlinear basis functions (tanh units) at each time.
        samples: The paths of each sweep. They are kept in memory.
        sweeps: How often to fit, from the horizon back. The paths of each later sweep drift with
            the driver's slope in z along the fit before.
        inner_samples: The draws that average each step of each path of the correction. They are
            rounded up to a power of two, and to at least 2.
        test_samples: The paths of the correction, which set the standard errors.
    """

    name = "backward"
    usual_samples = 2**15
    closer_fit = "Raise `width`, `samples` and `steps`, or keep what ξ reads in the state."
    remedies: ClassVar[Remedies] = {
        Status.FEW_SAMPLES: "Raise `test_samples`. For a steep driver, raise `steps` too.",
        Status.NOT_CONVERGED: (
            "Raise `steps`, `samples` and `width`, or let `solve_to_tolerance` choose them. For a "
            "driver that is nonlinear in z or u, raise `sweeps` too, and any `bins` of "
            "`jump_size`. If the payoff reads earlier rows, keep what it reads in the state."
        ),
    }

    fit_axes: ClassVar[Any] = Regressions(0, Layer(None, None, None, None, 0), 0)  # type: ignore[arg-type]

    features: Callable[..., Any] | None = None
    # The types are `int | None` for a user, and `int` once the method is completed.
    width: Any = setting(None, "the nonlinear units at each time")
    samples: Any = setting(None, "the paths of each pass of the fit")
    sweeps: Any = setting(None, "the number of backward sweeps")
    inner_samples: Any = setting(None, "the draws that average each step of the correction")
    test_samples: Any = setting(None, "the paths of the correction")

    def completed(self, outline: Outline) -> Self:
        settings: dict[str, Any] = _defaults(outline) | self.given()
        settings["inner_samples"] = 2 << ((settings["inner_samples"] - 1) // 2).bit_length()
        method = replace(self, **settings)
        within(method.width, MAX_WIDTH, "as the `width`", "Lower it.")
        within(method.inner_samples, 2 * MOST_POINTS, "`inner_samples`", "Lower them.")
        within(method.sweeps, MAX_ITERATIONS, "`sweeps`", "Lower them.")
        if self.features is None:
            within(outline.state, MAX_STATE, "numbers in the state", "Pass fewer as `features`.")
        method.check_samples("test_samples", "samples")
        kept = outline.state + 3 * outline.channels + 3
        if outline.reads_integrands or outline.is_coupled:  # Then each component's fit is kept.
            kept += (outline.components - 1) * (1 + outline.channels)
        per_path = (outline.steps + 1) * kept + method.width + outline.components
        remedy = "Lower `samples` or `steps`."
        within(method.samples * per_path, MAX_STORED, "numbers to keep", remedy)
        return method

    def halves_its_steps(self, equation: Equation) -> bool:
        return equation.is_coupled or equation.domain is not None

    def meaning(self, problem: BSDE, steps: int) -> Hashable:
        if self.features is None:
            return self
        inputs = fingerprint(lambda p: check_features(Equation(p, steps), self.features), problem)
        return inputs.along_with(form(self))

    def thinned(self, factor: int, outline: Outline) -> Self:
        """A rule to stop needs all of its fit, and more so on a finer grid."""
        samples = self.samples if outline.has_choices else fewer(self.samples, factor)
        return replace(self, samples=samples, test_samples=fewer(self.test_samples, factor))

    def numbers_per_sample(self, outline: Outline) -> int:
        layer = self.width + 3 * (outline.state + outline.channels) + 40
        return 3 * path_numbers(outline) + 40 * layer + 12 * outline.rows_read * outline.state

    def cost(self, outline: Outline) -> float:
        layer = self.width * (2 + (outline.state + outline.channels) / 20) + 10 * outline.channels
        layer += 3 * outline.rows_read * outline.state  # for the continuations
        inner = 2 * self.inner_samples * (2 if outline.poissons else 1)
        passes = self.test_samples * (4 + outline.poissons + inner)
        return (
            outline.steps
            * layer
            * (passes + self.samples * self.sweeps * (12 + 3 * outline.poissons))
        )

    def refinements(self, source: str, outline: Outline) -> Iterator[Refinement]:
        richer = replace(self, width=2 * self.width, samples=4 * self.samples)
        if source == "iteration":
            yield Refinement(replace(self, sweeps=self.sweeps + 1, samples=2 * self.samples))
        if source == "gap":
            yield Refinement(replace(richer, inner_samples=2 * self.inner_samples))
            yield Refinement(replace(self, inner_samples=4 * self.inner_samples))
        if source in ("iteration", "chaos", "gap"):
            yield Refinement(richer)
            yield Refinement(replace(self, samples=2 * self.samples))

    def rescues(self, status: Status, outline: Outline) -> Iterator[Refinement]:
        if status in (Status.NOT_FINITE, Status.NOT_CONVERGED) and not outline.is_linear:
            follows_the_fit = outline.reads_integrands or outline.is_coupled
            patient = replace(self, sweeps=self.sweeps + follows_the_fit)
            yield Refinement(replace(patient, samples=2 * self.samples), finer=2)
        yield from super().rescues(status, outline)

    def estimate(self, equation: Equation, seed: Array, batching: Batching) -> Estimate:
        held = equation.held()
        valuation, pairs = Valuation(held, self.features), self.inner_samples // 2
        sampler = Sampler(equation, seed, batching.tile, stratified=True)
        inner = Inner(held, derived(seed, 2**32 - 3), max(pairs // 4, 1), batching.tile)
        sweeps = Sweeps(valuation, sampler.held(), inner, batching, self.samples)
        regressions, history = lax.stop_gradient(sweeps.fitted(self.width, self.sweeps))
        fit_for = partial(RegressionFit, seed=derived(seed, 2**32 - 4), pairs=pairs)
        fit = fit_for(valuation, sampler, regressions)
        sums = summed(fit, sampler, batching, self.test_samples, self.sweeps + 1)
        result = finished(sums, equation)
        if self.halves_its_steps(equation):
            in_halves = by_half_steps(fit_for, valuation, regressions, result, seed, batching)
            result = result._replace(time_error=in_halves)
        if equation.is_coupled:
            result = _with_feedback(valuation, regressions, result)
        values, stderrs, bounds, loss = final = outcome(valuation, equation, result)
        if not equation.is_linear or bounds is not None:
            values, bounds = first_order_only((values, bounds), _SECOND_DERIVATIVES)
        if held.stops_at_an_indicator:
            values, bounds = without_derivative((values, bounds), _ACROSS_AN_INDICATOR)
        residual, in_time = safe_sqrt(result.fit_error.residual_square), result.time_error
        in_time = in_time if loss is None else loss.plus(in_time)
        if in_time is not None:
            in_time = in_time._replace(scale=jnp.fmax(in_time.scale, size_of(result)[1]))
        found, bias = faults(sampler, result, final), result.fit_error.nonlinear_error
        if bounds is not None and equation.interacts:
            # No comparison holds then, so a poor rule may bias Y0 either way.
            bias, bounds = bias + lax.stop_gradient(bounds.upper - bounds.lower), None
        return Estimate(
            values=values,
            stderrs=stderrs,
            nonlinear_error=bias,
            history=history.y0,
            residual=residual,
            residual_history=history.residual,
            faults=either(history.faults, found),
            fit=regressions._replace(start=lax.stop_gradient(result.values)),
            misfit=residual / nonzero(safe_sqrt(result.payments.variance)),
            bounds=bounds,
            time_error=in_time,
            size=result.payments.level,
        )

    def _readout(self, equation: Equation, fit: Regressions) -> Readout:
        return Readout(equation, self.features, fit, linearisation_of(equation.held()).at_start)

    def trajectories(self, equation: Equation, fit: Regressions, paths: Paths) -> Unknowns:
        return self._readout(equation, fit).along(paths)

    def paths(self, equation: Equation, fit: Regressions, increments: Increments) -> Paths:
        if equation.is_coupled:
            return self._readout(equation, fit).coupled_paths(increments)
        return super().paths(equation, fit, increments)

    def check_state_suffices(self, equation: Equation) -> None:
        if Valuation(equation, self.features).inputs.reads_noise:
            raise ValueError(
                "`terminal` reads the path's noise beside its state, so the fit is no function of "
                "the state alone. Keep what it reads in the state, or use `evaluate`."
            )

    def at_state(self, equation: Equation, fit: Regressions, row: Array, x: Any) -> Unknowns:
        return self._readout(equation, fit).at(row, x)

    def expected(self, equation: Equation, fit: Regressions, path: Path) -> Array:
        return self._readout(equation, fit).expected(path)
