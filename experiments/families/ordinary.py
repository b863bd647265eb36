"""Ordinary differential equations: ξ is a constant, so the noise plays no part."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import solve_ivp

import jaxbsde as jb
from experiments.families._case import Case, log_uniform


def _constant(path: jb.Path, p: Any) -> Array:
    return p["end"]


def _polynomial(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    return jnp.polyval(p["coefficients"], y)


def cubic_ode(rng: np.random.Generator) -> Case:
    """A cubic driver, drawn until |Y| stays below 5 and the driver's slope below 10/horizon.

    Y may cross 0, so the scale is the larger of |Y0| and the mean of |Y| over time.
    """
    while True:
        horizon, end = log_uniform(rng, 0.25, 4), rng.uniform(-2, 2)
        cubic = np.polynomial.Polynomial(rng.normal(size=4) * [1, 1, 0.7, 0.4])
        found = solve_ivp(
            lambda t, y, cubic=cubic: cubic(y.clip(-6, 6)),
            (0, horizon),
            [end],
            "DOP853",
            np.linspace(0, horizon, 101),
            rtol=1e-10,
            atol=1e-12,
        )
        y = found.y[0]
        if np.abs(y).max() < 5 and horizon * np.abs(cubic.deriv()(y)).max() < 10:
            break
    params = dict(end=end, coefficients=cubic.coef[::-1].copy())
    problem = jb.BSDE(_constant, _polynomial, horizon=horizon, params=params)
    return Case(problem=problem, y0=float(y[-1]), scale=float(max(abs(y[-1]), np.abs(y).mean())))
