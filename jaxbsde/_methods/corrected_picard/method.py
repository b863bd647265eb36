"""`CorrectedPicard`: its settings, their defaults and refinements, and its two phases."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._chaos.features import Features
from jaxbsde._chaos.indices import basis_size
from jaxbsde._chaos.limits import MAX_ORDER, basis_numbers, check_basis
from jaxbsde._checks.values import within
from jaxbsde._methods.corrected_picard.fit import ChaosFit
from jaxbsde._methods.corrected_picard.frame import centred_basis
from jaxbsde._methods.corrected_picard.halves import with_halves
from jaxbsde._methods.corrected_picard.iteration import WARM_UP, Iterated, iterate, stayed_finite
from jaxbsde._methods.corrected_picard.march import Iterate, March
from jaxbsde._methods.corrected_picard.second_order import with_second_order
from jaxbsde._methods.corrected_picard.verdict import faults
from jaxbsde._methods.correction import Corrected, finished, summed
from jaxbsde._methods.interface import (
    Estimate,
    History,
    Method,
    Refinement,
    WithTestSamples,
    path_numbers,
    refuse_what_needs_each_time,
    setting,
)
from jaxbsde._methods.no_fit import NoFit
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.outline import Outline
from jaxbsde._problem.status import Remedies, Status
from jaxbsde._problem.unknowns import Unknowns
from jaxbsde._runtime.arrays import real, safe_sqrt
from jaxbsde._runtime.batching import Batching
from jaxbsde._runtime.derivatives import first_order_only, stationary
from jaxbsde._sampling.paths import Paths
from jaxbsde._sampling.sampler import MAX_ITERATIONS, Sampler

# A default basis has at most this many functions, and this many in one block.
_BUDGET, _LOCAL_BUDGET = 500, 130
_ITERATIONS = 5

_SECOND_DERIVATIVES = (
    "`CorrectedPicard` has no second derivatives where the driver mixes components, since they "
    "would miss how its slopes move. Use `sensitivities(..., second=...)`."
)


def _default_basis(outline: Outline, order: int | None, blocks: int | None) -> tuple[int, int]:
    """Blocks follow the path, and the order the payoff's shape. Few channels afford both."""
    channels = outline.channels
    if blocks is None:
        blocks = {1: 3, 2: 4}.get(channels, 2)
        while (
            order is not None
            and blocks > 1
            and basis_size(channels, blocks, min(order, MAX_ORDER)) > 4 * _BUDGET
        ):
            blocks -= 1
    blocks = min(blocks, outline.steps)
    if order is None:
        order = 1
        while (
            order < 12
            and basis_size(channels, blocks, order + 1) <= (4 if order == 1 else 1) * _BUDGET
            and basis_size(channels, 1, order + 1) <= (4 if order == 1 else 1) * _LOCAL_BUDGET
        ):
            order += 1
    return order, blocks


@dataclass(frozen=True)
class CorrectedPicard(WithTestSamples, Method):
    """Picard iteration on a small chaos basis, then a correction on fresh samples.

    `None` is chosen from the problem's size, and the choice may improve between releases.
    `Solution.method` holds the values that were used. The method cannot solve a problem with
    `exercise`, `cancel` or a `CoupledForward`, and `solve` raises `ValueError` for those.

    Attributes:
        order: The order of the chaos expansion.
        blocks: The number of time intervals on which the basis is built. More than `steps` means
            one for each step.
        samples: The paths of each iteration.
        iterations: The number of iterations. A driver that is linear in y, z and u may take 0:
            the fit then waits until `paths` or `residual` needs it, and Y0 comes far sooner.
            That is the default for a vector Y whose driver only discounts. A `knock_out` needs 0,
            and so does an intensity that varies.
        test_samples: The paths of the correction, which set the standard errors.
    """

    name = "corrected"
    usual_samples = 2**18
    closer_fit = "Use `BackwardRegression`, or raise `order`, `blocks` and `samples`."
    remedies: ClassVar[Remedies] = {
        Status.NOT_FINITE: "Then use `BackwardRegression`, or raise `steps` and `samples`.",
        Status.DIVERGING: (
            "Use `BackwardRegression`. To keep this method, raise `samples` and `steps`, or lower "
            "`order`."
        ),
        Status.FEW_SAMPLES: (
            "Raise `test_samples`. Under a nonlinear driver, use `BackwardRegression`, or raise "
            "`samples` and lower `order`."
        ),
        Status.NOT_CONVERGED: (
            "Use `BackwardRegression`, or raise `iterations`, `order`, `blocks` or `samples`. "
            "`solve_to_tolerance` tries all of these. With `jump_size` and a driver that is "
            "nonlinear in u, raise its `bins`."
        ),
    }

    # The types are `int | None` for a user, and `int` once the method is completed.
    order: Any = setting(None, "the order of the chaos expansion")
    blocks: Any = setting(None, "the intervals of the basis")
    samples: Any = setting(None, "the paths of each pass of the fit")
    iterations: Any = setting(None, "the number of iterations", least=0)
    test_samples: Any = setting(None, "the paths of the correction")

    def completed(self, outline: Outline) -> Self:
        given = self.given()
        fits = bool(given.get("iterations", not outline.is_linear))
        refuse_what_needs_each_time(self, outline, fits)
        order, blocks = _default_basis(outline, given.get("order"), given.get("blocks"))
        check_basis(outline.channels, blocks, order, "Lower `order`, and `blocks` or `steps`.")
        # In multiples of 2,048, so that two devices get equal shares.
        samples = 2048 * max(8, -(-32 * basis_size(outline.channels, blocks, order) // 2048))
        test_samples = self.usual_samples // (1 if outline.channels <= 5 else 2)
        # Near a barrier few paths survive, and its Greeks rest on the few that graze it.
        if outline.has_barrier:
            test_samples *= 4 if outline.brownians == 1 else 2
        elif outline.has_heavy_tails:  # An option far from the money rests on a few large jumps.
            test_samples *= 4
        # A book's components share their paths, and could not share this fit. It can wait.
        waits = outline.components > 1 and self._needs_no_fit(outline)
        iterations = 0 if waits or outline.has_no_chaos else _ITERATIONS
        defaults = dict(samples=samples, iterations=iterations, test_samples=test_samples)
        method = replace(self, **{**defaults, **given, "order": order, "blocks": blocks})
        if not (method.iterations or outline.is_linear):
            raise ValueError(
                "`iterations` is 0, which needs a driver that is plainly linear in y, z and u, "
                "and mixes no components. Pass at least 1."
            )
        method.check_samples("test_samples", "samples")
        within(method.iterations, MAX_ITERATIONS, "`iterations`", "Lower them.")
        return method

    def _needs_no_fit(self, outline: Outline) -> bool:
        return self.given().keys() <= {"test_samples"} and outline.only_discounts

    def for_y0_alone(self, outline: Outline) -> Self:
        return replace(self, iterations=0) if self._needs_no_fit(outline) else self

    def with_fit(self) -> Self:
        return replace(self, iterations=_ITERATIONS, test_samples=None)

    def replication(self, outline: Outline) -> Self:
        method = self.for_y0_alone(outline).completed(outline)
        if self.test_samples is None and method.iterations:
            return method.with_y0_samples(method.test_samples // 4)
        return method

    def states_its_time_error(self, outline: Outline) -> bool:
        return not (outline.is_linear and self.iterations)  # Such a fit drops its defects.

    def numbers_per_sample(self, outline: Outline) -> int:
        basis = basis_numbers(outline.channels, self.blocks, self.order)
        return 2 * path_numbers(outline) + basis * bool(self.iterations)

    def cost(self, outline: Outline) -> float:
        channels, per_sample = outline.channels, outline.steps * (20 + 10 * outline.channels) / 4
        if not self.iterations:
            return per_sample * self.test_samples
        local = basis_size(channels, 1, self.order) * min(channels, 3) / 2
        per_sample += (
            outline.steps * (15 + local) + basis_size(channels, self.blocks, self.order) / 3
        )
        return per_sample * (self.test_samples + 1.5 * self.samples * (WARM_UP + self.iterations))

    def refinements(self, source: str, outline: Outline) -> Iterator[Refinement]:
        if source == "sampling" and not (self.iterations or outline.has_no_chaos):
            yield Refinement(replace(self, iterations=_ITERATIONS))
        if source == "iteration":
            yield Refinement(replace(self, iterations=2 * self.iterations))
        if source not in ("iteration", "chaos"):
            return
        more = replace(self, samples=None, iterations=self.iterations + 1)
        # Half as many degrees again, on fewer blocks if need be. Then more blocks instead.
        order = min(self.order + max(self.order // 2 + self.order // 6, 1), MAX_ORDER)
        if order > self.order:
            yield Refinement(replace(more, order=order, blocks=None))
        yield Refinement(replace(more, blocks=self.blocks * 2))
        yield Refinement(replace(more, blocks=self.blocks * 2, order=None))
        yield Refinement(replace(more, blocks=self.blocks + 1))
        yield Refinement(replace(self, samples=4 * self.samples))

    def rescues(self, status: Status, outline: Outline) -> Iterator[Refinement]:
        yield from Method.rescues(replace(self, samples=2 * self.samples), status, outline)
        if status in (Status.NOT_FINITE, Status.DIVERGING) and not outline.is_linear:
            patient = replace(self, iterations=2 * self.iterations, samples=2 * self.samples)
            lower = replace(patient, order=max(self.order // 2, 1), blocks=2 * self.blocks)
            yield from (Refinement(patient, finer=2), Refinement(lower, finer=2))

    def _corrected(
        self, iterated: Iterated, sampler: Sampler, seed: Array, batching: Batching
    ) -> Corrected:
        equation, (last, history, probes) = sampler.equation, iterated

        def on_its_grid(equation: Equation, start: Iterate) -> Callable[[Sampler], ChaosFit]:
            basis = centred_basis(equation, start.frame, self.order, self.blocks)
            return partial(ChaosFit, basis, start, probes.curvature)

        # A Newton step does not depend on where it starts, to first order.
        start = stationary(last)._replace(frame=last.frame.standardised(equation))
        fit, passes = on_its_grid(equation, start)(sampler), WARM_UP + self.iterations + 1
        sums = summed(fit, sampler, batching, self.test_samples, passes)
        if equation.is_linear:
            sums = sums.plain_unless(stayed_finite(history))
            return finished(sums, equation, drops_defects=True)
        result = with_second_order(finished(sums, equation), sums, probes, equation)
        held = on_its_grid(equation.held(), lax.stop_gradient(last))
        return with_halves(result, sums, held, sampler, seed, batching)

    def estimate(self, equation: Equation, seed: Array, batching: Batching) -> Estimate:
        sampler = Sampler(equation, seed, batching.tile, stratified=True)
        last, history = None, History(*[real([])] * 3)
        if self.iterations:
            shape = self.order, self.blocks
            iterated = iterate(sampler, batching, *shape, self.samples, self.iterations)
            last, history = iterated.fit, iterated.history
            result = self._corrected(iterated, sampler, seed, batching)
        else:
            sums = summed(NoFit(sampler), sampler, batching, self.test_samples, passes=1)
            result = finished(sums, equation)
        values = result.values
        if equation.interacts:
            values = first_order_only(values, _SECOND_DERIVATIVES)
        return Estimate(
            values=values,
            stderrs=result.stderrs,
            nonlinear_error=result.fit_error.nonlinear_error,
            history=history.y0,
            residual=result.evidence and safe_sqrt(result.evidence.residual_square),
            residual_history=history.residual,
            faults=faults(sampler, result, history),
            fit=last and last._replace(y0=result.values.y),
            misfit=result.evidence and result.evidence.misfit,
            time_error=result.time_error,
            size=result.payments.level if equation.is_linear else result.evidence.own_spread,
        )

    def trajectories(self, equation: Equation, fit: Iterate, paths: Paths) -> Unknowns:
        """Z and U are those at the start of each step, and then at the end of the last."""
        basis = centred_basis(equation.coarse(), fit.frame, self.order, self.blocks)
        features = Features(basis, paths.increments.brownian, paths.increments.counts)
        run = March(equation, fit).run(features.martingale(fit.coefficients), paths)
        last = Unknowns(run.last, run.end.z[-1], run.end.u[-1])
        return jax.tree.map(lambda rows, end: jnp.concatenate([rows, end[None]]), run.start, last)
