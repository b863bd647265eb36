"""Y, run forward from a fitted martingale M: `dy = −f dt + dM`.

The driver is its frame `a·y + b·z + c·u` plus a source g. Only g needs a quadrature, which is the
exponential form of Heun's rule (Cox and Matthews, 2002), with the weights of `StepWeights` for −a:

    p = e^(−ah)·y_i + ΔM − (early + late)·g(y_i),    y_{i+1} = p − early·(g(p) − g(y_i)) − cash.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._chaos.basis import Coefficients, Integrands
from jaxbsde._chaos.features import Features, Martingale
from jaxbsde._methods.adjoint import StepWeights
from jaxbsde._methods.corrected_picard.frame import Frame, scales
from jaxbsde._methods.corrected_picard.guard import guarded
from jaxbsde._methods.corrected_picard.truncation import truncated
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.grid import Moment
from jaxbsde._problem.unknowns import Slopes, Unknowns
from jaxbsde._runtime.arrays import dot, expand, first_row, real
from jaxbsde._sampling.paths import Paths


class Iterate(NamedTuple):
    """An approximate solution."""

    y0: Array
    coefficients: Coefficients  # of the martingale, in money at the horizon
    frame: Frame
    box: Array  # see `guard`
    limits: Array | None = None  # see `truncation`


class Marched(NamedTuple):
    """An `Iterate` along a tile of paths. The axes are (time, [channel,] sample)."""

    last: Array  # Y at the horizon, after its cash flow
    start: Unknowns  # at the start of each step
    end: Unknowns  # at its end, before its cash flow
    driver: Array  # at the start of each step
    source: Array  # g, there too
    slopes: Slopes  # there too
    end_slopes: Slopes
    first_response: Array  # see `Residual`


class March:
    """An `Iterate` on the equation's grid, which may be finer than its own by a whole factor.

    Unless `driven`, the source is observed but does not move Y.
    """

    def __init__(self, equation: Equation, fit: Iterate, driven: Array | bool = True):
        self.equation, self.fit, grid = equation, fit, equation.grid
        self._growth = jnp.repeat(fit.frame.growth, grid.steps // len(fit.frame.growth))
        self.scale = scales(self._growth, grid.dt)
        early, late, decay = StepWeights.of(-self._growth, grid.dt)
        self._weights = decay, real(driven) * (early + late), real(driven) * early

    def cheapest_martingale(self, features: Features) -> Martingale:
        """The fitted martingale, without what the driver cannot tell the absence of."""
        if self.equation.has_fixed_discount:
            return features.block_martingale(self.fit.coefficients)
        return features.martingale(self.fit.coefficients, self.equation.reads_integrands)

    def _source(self, side: tuple, y: Array) -> tuple[Array, Array, Slopes]:
        """`g`, `f` and the slopes of `f`, at one end of a step."""
        growth, t, x, zu = side
        value, slopes = guarded(self.equation, self.fit.box, t, x, Unknowns(y, *zu))
        linear = growth * y
        if self.equation.reads_integrands:
            linear += dot(self.fit.frame.drift, zu.z) + dot(self.fit.frame.shift, zu.u)
        return value - linear, value, slopes

    def _step(self, y: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        (decay, whole, early), change, cash, at_start, at_end = inputs
        source = self._source(at_start, y)[0]
        predicted = decay * y + change - whole * source
        after = predicted - early * (self._source(at_end, predicted)[0] - source)
        return after if cash is None else after - cash, (y, after)

    def run(self, martingale: Martingale, paths: Paths) -> Marched:
        """Run Y to the horizon."""
        if self.fit.limits is not None:
            limits = lax.stop_gradient(self.fit.limits[None] / self.scale[:-1, None, None])
            noise = paths.increments
            martingale = truncated(self.equation, self.fit.frame, limits, martingale, noise)

        def side(rows: slice, when: Moment, x: Any, integrands: Integrands) -> tuple:
            zu = jax.tree.map(lambda part: expand(self.scale[rows, None], part) * part, integrands)
            return self._growth, when, x, zu

        steps = self.equation.grid.each
        starts = side(np.s_[:-1], steps.opening, paths.departures, martingale.start)
        ends = side(np.s_[1:], steps.closing, paths.arrivals, martingale.end)
        changes = expand(self.scale[1:], martingale.increments) * martingale.increments
        cash = None if self.equation.problem.cash_flow is None else paths.cash
        inputs = self._weights, changes, cash, starts, ends
        step = jax.checkpoint(self._step, prevent_cse=False)
        last, (before, after) = lax.scan(step, jnp.full(changes.shape[1], self.fit.y0), inputs)

        # The scan keeps Y alone, which is faster. What no caller reads is never computed.
        early, value, slopes = jax.vmap(self._source)(starts, before)
        late, _, end_slopes = jax.vmap(self._source)(ends, after)
        first_step = StepWeights.of(self._growth[0], self.equation.grid.dt[0])
        return Marched(
            last=last,
            start=Unknowns(before, *starts[-1]),
            end=Unknowns(after, *ends[-1]),
            driver=value,
            source=early,
            slopes=slopes,
            end_slopes=end_slopes,
            first_response=first_step.early * first_row(late - early),
        )
