"""Y, run forward from a fitted martingale.

The driver is its frame plus a rest `g`. Only the rest needs a quadrature, which is the exponential
form of Heun's rule. A linear driver with constant slopes leaves no rest.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._chaos.basis import Coefficients, Integrands
from jaxbsde._chaos.features import Features, Martingale
from jaxbsde._methods.corrected.frame import Frame, scales
from jaxbsde._methods.corrected.guard import guarded
from jaxbsde._problem.equation import Equation, Slopes, Unknowns
from jaxbsde._runtime.arrays import dot, expand, first_row, matmul, real
from jaxbsde._sampling.paths import Paths


class Fit(NamedTuple):
    """An approximate solution."""

    y0: Array
    coefficients: Coefficients  # of the martingale, in money at the horizon
    frame: Frame
    box: Array  # see `guard`


class Marched(NamedTuple):
    """A `Fit` along a tile of paths. The axes are (time, [channel,] sample)."""

    last: Array  # Y at the horizon, after its cash flow
    start: Unknowns  # at the start of each step
    end: Unknowns  # at its end, before its cash flow
    driver: Array  # at the start of each step
    rest: Array  # `g`, there too
    slopes: Slopes  # there too, but in y the mean of both ends
    end_slopes: Slopes
    rest_change: Array  # of `g` over the first step


def _step_weights(exponents: Array) -> Array:
    """For each x: `eˣ`, `∫ exp(xv) dv` and `∫ exp(xv)(1 − v) dv` over (0, 1).

    By Gauss's rule, since the closed forms cancel near 0.
    """
    nodes, weights = np.polynomial.legendre.leggauss(12)
    nodes, weights = np.append(1, (nodes + 1) / 2), np.append(0, weights / 2)
    rules = np.stack([nodes == 1, weights, weights * (1 - nodes)], axis=1)
    return matmul(jnp.exp(exponents[:, None] * real(nodes)[None]), real(rules))


class March:
    """A `Fit` on the equation's grid, which may be finer than its own by a whole factor.

    Unless `driven`, the rest of the driver is observed but does not move Y.
    """

    def __init__(self, equation: Equation, fit: Fit, driven: Array | bool = True):
        self.equation, self.fit, grid = equation, fit, equation.grid
        self._growth = jnp.repeat(fit.frame.growth, grid.steps // len(fit.frame.growth))
        self.scale = scales(self._growth, grid.dt)
        units = jnp.where(np.arange(3)[None] == 0, 1.0, real(driven) * grid.lengths[:, None])
        self._weights = _step_weights(-self._growth * grid.dt) * units

    def cheapest_martingale(self, features: Features) -> Martingale:
        """The fitted martingale, without what the driver cannot tell the absence of."""
        if self.equation.has_fixed_discount:
            return features.block_martingale(self.fit.coefficients)
        return features.martingale(self.fit.coefficients, self.equation.reads_integrands)

    def _rest(self, side: tuple, y: Array) -> tuple[Array, Array, Slopes]:
        """`g`, `f` and the slopes of `f`, at one end of a step."""
        growth, t, x, zu = side
        value, slopes = guarded(self.equation, self.fit.box, t, x, Unknowns(y, *zu))
        linear = growth * y
        if self.equation.reads_integrands:
            linear += dot(self.fit.frame.drift, zu.z) + dot(self.fit.frame.shift, zu.u)
        return value - linear, value, slopes

    def _step(self, y: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        (decay, whole, late), change, cash, at_start, at_end = inputs
        early = self._rest(at_start, y)[0]
        predicted = decay * y + change - whole * early
        after = predicted - late * (self._rest(at_end, predicted)[0] - early)
        return after if cash is None else after - cash, (y, after)

    def run(self, martingale: Martingale, paths: Paths) -> Marched:
        """Run Y to the horizon."""

        def side(rows: slice, x: Any, integrands: Integrands) -> tuple:
            zu = jax.tree.map(lambda part: expand(self.scale[rows, None], part) * part, integrands)
            return self._growth, self.equation.grid.times[rows], x, zu

        starts = side(np.s_[:-1], paths.departures, martingale.start)
        ends = side(np.s_[1:], paths.arrivals, martingale.end)
        changes = expand(self.scale[1:], martingale.increments) * martingale.increments
        cash = None if self.equation.problem.cash_flow is None else paths.cash
        inputs = tuple(self._weights.T), changes, cash, starts, ends
        step = jax.checkpoint(self._step, prevent_cse=False)
        last, (before, after) = lax.scan(step, jnp.full(changes.shape[1], self.fit.y0), inputs)

        # The scan keeps Y alone, which is faster. What no caller reads is never computed.
        early, value, slopes = jax.vmap(self._rest)(starts, before)
        late, _, end_slopes = jax.vmap(self._rest)(ends, after)
        return Marched(
            last=last,
            start=Unknowns(before, *starts[-1]),
            end=Unknowns(after, *ends[-1]),
            driver=value,
            rest=early,
            slopes=slopes._replace(y=(slopes.y + end_slopes.y) / 2),
            end_slopes=end_slopes,
            rest_change=first_row(late - early),
        )
