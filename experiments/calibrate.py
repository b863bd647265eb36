"""Recover a Merton model from a strip of call prices, by gradients through a vmapped solve."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxbsde as jb
from experiments.closed_forms import merton_call
from experiments.common import header, row, timed

KNOWN = dict(spot=100.0, rate=0.03, dividend=0.0, jump_std=0.15)
TRUTH = dict(sigma=0.18, intensity=0.6, jump_mean=-0.25)
START = dict(sigma=0.3, intensity=1.5, jump_mean=-0.1)
STRIKES, HORIZON = np.array([60.0, 70.0, 80.0, 90.0, 100.0, 110.0, 125.0]), 1.0


def call(path: jb.Path, p: dict) -> jax.Array:
    return jnp.maximum(path.state.spot[-1] - p["strike"], 0)


@jax.vmap
def market_price(strike: jax.Array) -> jax.Array:
    return merton_call({**KNOWN, **TRUTH, "strike": strike}, HORIZON)


def price(unknowns: jax.Array, strike: jax.Array) -> jax.Array:
    # One key throughout, so the optimiser sees one surface. The model is exact in a single step.
    model = jb.models.merton(**KNOWN, **dict(zip(TRUTH, unknowns, strict=True)))
    problem = model.problem(call, horizon=HORIZON, strike=strike)
    return jb.solve(problem, jax.random.key(0), steps=1).y0


def main() -> None:
    prices = jax.jit(jax.vmap(price, (None, 0)))
    gradients = jax.jit(jax.vmap(jax.grad(price), (None, 0)))
    quotes = np.asarray(market_price(STRIKES), float)
    fit, seconds = timed(
        lambda: least_squares(
            lambda x: np.asarray(prices(x, STRIKES), float) - quotes,
            list(START.values()),
            jac=lambda x: np.asarray(gradients(x, STRIKES), float),
            bounds=([0.01, 0.01, -1], [1, 5, 1]),
            xtol=1e-4,
        )
    )
    header("Parameter", "Start", "Recovered", "Truth")
    for name, value in zip(TRUTH, fit.x, strict=True):
        row(name, START[name], f"{value:.4f}", TRUTH[name])
    print(f"\n{fit.nfev} strips and {fit.njev} gradients in {seconds:.0f} s, compiling included.")
    print(f"The largest price error is {np.abs(fit.fun).max():.1e}.")


if __name__ == "__main__":
    main()
