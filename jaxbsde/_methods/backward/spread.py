"""What a driver misses because it sees U as its mean ū over each bin of the jump sizes.

An `additive` driver stands for an integral over all the sizes. As a sum over the bins, it misses

    E[f(U(v_1), …, U(v_bins))] − f(ū),    for each v_k uniform in its bin.

To first order, Y0 gains the discounted integral of that under Q. The mean is taken by the tanh-sinh
rule, since U grows without bound towards the far end of an outer bin.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._features.hedge import jump_responses
from jaxbsde._features.valuation import StepAhead
from jaxbsde._methods.backward.walk import Walk
from jaxbsde._runtime.arrays import finite, real, row_sum
from jaxbsde._sampling.increments import Increments

_POINTS = np.linspace(-1.6, 1.6, 7)
_NODES = (1 + np.tanh(np.pi / 2 * np.sinh(_POINTS))) / 2
_WEIGHTS = np.cosh(_POINTS) * _NODES * (1 - _NODES)
_WILD_EVERY = 16  # One sample in so many, at each end, has its U clipped to that of the rest.


def missed_spread(ahead: StepAhead, noise: Increments, fitted: Walk) -> Array:
    """Over one step, for a few samples that took it with this `noise`."""
    equation, step = ahead.valuation.equation, ahead.step
    arrival, bins, weights = ahead(noise), equation.poissons, real(_WEIGHTS / _WEIGHTS.sum())
    sizes = equation.jump_sizes(real((np.arange(bins)[None] + _NODES[:, None]) / bins))

    def landed(noise: Increments) -> Array:
        return ahead(noise).landed

    def responses(sizes: Array) -> Array:
        return jump_responses(equation, landed, arrival.noise, arrival.value, sizes[None])

    def driver(u: Array) -> Array:
        return equation.driver_tile(step.closing, arrival.state, fitted.end._replace(u=u))

    u = finite(lax.map(responses, sizes))
    # The largest jumps carry a few paths beyond the fit's range, and the driver may be exponential.
    ranked, wild = jnp.sort(u), u.shape[-1] // _WILD_EVERY
    u = jnp.clip(u, ranked[..., wild, None], ranked[..., -1 - wild, None])
    means = jnp.tensordot(weights, u, 1)
    misses = finite(jax.vmap(driver)(u) - driver(means)[None])
    return step.dt * row_sum(weights[:, None] * misses)
