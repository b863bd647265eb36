"""Nonlinear equations in 20 to 100 dimensions."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde import BSDE, BackwardRegression, Path, drivers, models
from jaxbsde.examples._equations import burgers_example, cosine_example, log_distance
from jaxbsde.examples._example import Example, last


def _quadratic(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    return -p["strength"] * jnp.sum(z**2) / 2


def _hjb(strength: float, y0: float) -> Example:
    """A linear-quadratic control problem's Hamilton–Jacobi–Bellman equation."""
    problem = BSDE(
        log_distance, _quadratic, horizon=1.0, params=dict(strength=strength), brownian_shape=(100,)
    )
    source = "−ln E exp(−λξ)/λ, by quadrature"
    return Example(problem, y0, z0=0.0, source=source, hard=strength > 1, method=_BACKWARD)


def _default_risk(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    intensity = jnp.clip(0.2 - 0.18 * (y - 50) / 20, 0.02, 0.2)
    return -(intensity / 3 + p["rate"]) * y


def _spread_on_the_largest(path: Path, p: Any) -> Array:
    largest = path.state.spot[-1].max()
    return jnp.maximum(largest - 120, 0) - 2 * jnp.maximum(largest - 150, 0)


def _phase(t: Array, x: Any) -> Array:
    return 0.3 + t + x.brownian @ _LOADINGS + x.counts @ _SHIFTS


def _waves_and_jumps(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    """A nonlinear function, less its value on the solution `sin(phase)` and that one's drift."""

    def g(y: Array, z: Array, u: Array) -> Array:
        in_u = (0.3 * jnp.abs(u) + 0.2 * u**2) @ _RATES
        return 0.5 * jnp.cos(y) + 0.4 * jnp.sin(z[:10].sum()) + 0.5 * y * (z @ _LOADINGS) + in_u

    sine, cosine = jnp.sin(_phase(t, x)), jnp.cos(_phase(t, x))
    jumps = sine * (jnp.cos(_SHIFTS) - 1) + cosine * jnp.sin(_SHIFTS)
    drift = cosine - sine * float(_LOADINGS @ _LOADINGS) / 2 + jumps @ _RATES
    return g(y, z, u) - g(sine, cosine * _LOADINGS, jumps) - drift


_BACKWARD = BackwardRegression()
_LOADINGS = 0.2 * np.cos(np.arange(20) ** 1.5)
_SHIFTS, _RATES = np.array([0.5, -0.3, 0.2]), np.array([0.5, 1.0, 2.0])
_HUNDRED = np.full(100, 100.0)
_HAN = "Han, Jentzen and E (quoted at second hand)"

DIMENSIONS = {
    "cosine_20": cosine_example(20),
    "nonlinear_jumps_20": Example(
        BSDE(
            lambda path, p: jnp.sin(_phase(path.times[-1], last(path))),
            _waves_and_jumps,
            horizon=1.0,
            intensity=_RATES,
            brownian_shape=(20,),
        ),
        y0=math.sin(0.3),
        z0=math.cos(0.3) * _LOADINGS,
        u0=np.sin(0.3 + _SHIFTS) - math.sin(0.3),
        method=_BACKWARD,
    ),
    "burgers_50": burgers_example(50, method=_BACKWARD),
    "hjb_100": _hjb(1.0, 4.590162),
    "hjb_100_5": _hjb(5.0, 4.5485),
    "hjb_100_10": _hjb(10.0, 4.4929),
    "hjb_100_40": _hjb(40.0, 4.0131),
    "allen_cahn": Example(
        BSDE(
            lambda path, p: 1 / (2 + 0.8 * jnp.sum(path.brownian[-1] ** 2)),
            lambda t, x, y, z, u, p: y - y**3,
            horizon=0.3,
            brownian_shape=(100,),
        ),
        y0=0.052802,
        source=_HAN,
        method=_BACKWARD,
    ),
    "default_risk": Example(
        models.gbm(spot=_HUNDRED, rate=0.02, sigma=0.2).problem(
            lambda path, p: path.state.spot[-1].min(), _default_risk, horizon=1.0
        ),
        y0=57.3,
        source=_HAN,
        method=_BACKWARD,
    ),
    "two_rates_100": Example(
        models.gbm(spot=_HUNDRED, rate=0.04, sigma=0.2, drift=0.06).problem(
            _spread_on_the_largest, drivers.two_rates, horizon=0.5, borrowing_rate=0.06
        ),
        y0=21.175,
        source="a lower and an upper bound; E, Han and Jentzen's 21.299 lies above both",
        bounds=(21.168, 21.183),
        method=_BACKWARD,
    ),
}
