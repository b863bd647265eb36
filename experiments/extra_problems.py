"""More problems with exact solutions to try the error budget on."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxbsde as jb
from experiments.closed_forms import black_scholes
from jaxbsde.examples import Example


def _vasicek_bond() -> Example:
    """Euler steps of the short rate, which discounts through the driver."""
    model = jb.models.jump_diffusion(
        lambda t, x, p: 0.8 * (0.08 - x), lambda t, x, p: 0.05, initial=0.02
    )
    duration = (1 - math.exp(-0.8 * 3)) / 0.8
    level = (0.08 - 0.05**2 / (2 * 0.8**2)) * (duration - 3) - 0.05**2 * duration**2 / (4 * 0.8)
    problem = model.problem(lambda path, p: 1.0, lambda t, x, y, z, u, p: -x * y, horizon=3.0)
    return Example(problem, math.exp(level - duration * 0.02))


def _exchange() -> Example:
    """Margrabe's formula."""
    model = jb.models.gbm(
        spot=[100, 95], rate=0.03, sigma=[0.3, 0.2], correlation=[[1, 0.4], [0.4, 1]]
    )
    problem = model.problem(
        lambda path, p: jnp.maximum(-jnp.diff(path.state.spot[-1])[0], 0), horizon=1.0
    )
    return Example(
        problem, float(black_scholes(100, 95, 0.0, math.sqrt(0.09 + 0.04 - 0.8 * 0.06), 1.0))
    )


def _gompertz() -> Example:
    """Here log Y is `a(t)·B_t + b(t)`, with a = exp(t − T)/2."""
    problem = jb.BSDE(
        lambda path, p: jnp.exp(path.brownian[-1] / 2),
        lambda t, x, y, z, u, p: y - y * jnp.log(y),
        horizon=1.0,
    )
    return Example(problem, math.exp((1 - math.exp(-1)) * (1 + math.exp(-1) / 8)))


_RATES, _LOSSES = np.array([1.5, 0.2]), np.array([0.3, -0.8])


def extra_problems() -> dict[str, Example]:
    """Built on demand, since building computes, and the devices must be chosen before that."""
    return {
        "vasicek_bond": _vasicek_bond(),
        "exchange": _exchange(),
        "gompertz": _gompertz(),
        "entropic": Example(
            jb.BSDE(
                lambda path, p: 1 + 0.4 * path.brownian[-1] + path.counts[-1] @ _LOSSES,
                jb.drivers.entropic,
                horizon=1.0,
                intensity=lambda p: p["intensity"],
                params=dict(risk_aversion=1.0, intensity=_RATES),
            ),
            1 + 0.4**2 / 2 + float(_RATES @ np.expm1(_LOSSES)),
        ),
        # The mean of Brownian motion's maximum. On a grid the error falls only as √step.
        "maximum": Example(
            jb.BSDE(lambda path, p: 10 + path.brownian.max(), horizon=1.0),
            10 + math.sqrt(2 / math.pi),
        ),
        # Z > 0 throughout, so f = |z|/2 is a drift of 1/2.
        "ambiguity": Example(
            jb.BSDE(
                lambda path, p: jnp.maximum(path.brownian[-1], 0),
                lambda t, x, y, z, u, p: jnp.abs(z) / 2,
                horizon=1.0,
            ),
            float(norm.pdf(0.5) + 0.5 * norm.cdf(0.5)),
        ),
    }
