"""What each path is paid under the linearised equation, and the martingale that hedges it.

`Y0 = E[Σ Γ·(g·h + cash) + Γ·(ξ or the exercise value)]`, up to where the fitted rule stops. Less
the martingale `Σ Γ·(V − Ê[V])` of the fitted value V, that sum has the same mean and little noise.
This holds for any fit. The largest such sum over all the chances to stop is Rogers' upper bound.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._methods.backward.inner import Averages
from jaxbsde._methods.backward.linearised import Linearised
from jaxbsde._methods.backward.walk import Walk
from jaxbsde._problem.equation import Equation
from jaxbsde._runtime.arrays import prepend, real, row_sum, running_product, running_sum
from jaxbsde._sampling.paths import offers_along


class Ledger:
    """One tile's accounts. The axes are (step, sample).

    The first step's tilt is left out of every weight, since Z0 and U0 replace it.
    """

    def __init__(self, equation: Equation, walk: Walk, linear: Linearised) -> None:
        paths, steps = linear.paths, equation.grid.each
        self.is_first = np.arange(equation.grid.steps)[:, None] == 0
        self.is_last = self.is_first[::-1]
        self._linear = linear
        tilts = jnp.where(self.is_first, 1.0, linear.tilt)
        factors = running_product(jnp.stack([linear.growth, tilts], axis=1))
        self.discounts, self.tilt = factors[:, 0], factors[-1, 1]
        self.weights = factors[:, 0] * factors[:, 1]  # Γ at the end of each step
        self.starts = prepend(real(1), self.weights[:-1])
        # A martingale's weight must be known when its step starts, so it takes that slope alone.
        self.stakes = self.starts * jnp.exp(linear.slopes.y * steps.dt[:, None])
        self.flows = self.weights * (linear.late + paths.cash)
        self.flows += jnp.where(self.is_first, 0.0, self.starts * linear.early)

        offers = offers_along(equation, paths)
        self.nan_offers = jnp.isnan(offers)
        takes_terminal = self.is_last & ~(offers > paths.terminal[None])
        self.prizes = jnp.where(takes_terminal, paths.terminal[None], offers)
        self.stops = self.is_last | (lax.stop_gradient(offers) > walk.going_on)
        self.alive = np.ones_like(self.is_first)
        if equation.problem.exercise is not None:
            self.alive = running_sum(real(self.stops)) - real(self.stops) == 0

    def until_stopped(self, terms: Array) -> Array:
        """The sum over the steps that the holder takes."""
        return row_sum(jnp.where(self.alive, terms, 0.0))

    @property
    def payments(self) -> Array:
        """All that is paid from the end of the first step on."""
        return self.until_stopped(
            self.flows + self.weights * jnp.where(self.stops, self.prizes, 0.0)
        )

    def gains(self, surprises: Array, averages: Averages) -> Array:
        """The martingale's increments, from the `surprises` in the fitted value.

        Those have no derivative. Their linear part has one, which is of the mean 0 and takes the
        noise out of the tilt's derivative.
        """
        linear, in_jumps = self._linear, jax.vmap(Averages.linear)
        guess = linear.hedge + linear.tilt * in_jumps(averages, linear.paths.increments.counts)
        guess -= in_jumps(averages, linear.expected)
        return self.stakes * (surprises + (guess - lax.stop_gradient(guess)))

    def running_totals(self, gains: Array) -> Array:
        """For the first samples, as many as `gains` has: the hedged sum if stopped at each step."""
        parts = self.flows, self.weights, self.prizes, self._linear.tilt, self._linear.early
        flows, weights, prizes, tilt, early = (
            lax.stop_gradient(part[:, : gains.shape[1]]) for part in parts
        )
        hedged = tilt[:1] * flows - jnp.where(self.is_first, 1.0, tilt[:1]) * gains
        prizes = jnp.where(prizes == -jnp.inf, prizes, tilt[:1] * weights * prizes)
        return early[:1] + running_sum(hedged) + prizes
