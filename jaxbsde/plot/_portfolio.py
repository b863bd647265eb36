"""A portfolio that starts with Y0, and holds each row's Z and U over the step ahead:

    V_{i+1} = V_i − ∫ f(t, x, V, Z_i, U_i) dt + Z_i·ΔB + U_i·(ΔN − κ·h) − cash_{i+1}.

The integral is by Heun's rule. The hedging error is what is due at the end, less V.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde import BSDE, Trajectories


def payoff(problem: BSDE, date_rows: Array, one: Trajectories) -> Array:
    """ξ on one path."""
    at_dates = jax.tree.map(lambda rows: rows[date_rows], one.path)
    paid = jnp.asarray(problem.terminal(at_dates, problem.params), float)
    return jnp.broadcast_to(paid, one.y.shape[1:])


def _rates(problem: BSDE) -> Array:
    """κ for each entry of u."""
    rate = problem.intensity(problem.params) if callable(problem.intensity) else problem.intensity
    bins = 1 if problem.jump_size is None else problem.jump_size.bins
    return jnp.asarray(0 if rate is None else rate, float) / bins


def shortfall(problem: BSDE, date_rows: Array, one: Trajectories, stops: Array) -> Array:
    """The hedging error on one path, at the horizon or at the row where the holder `stops`.

    Each component of a vector Y has a portfolio of its own.
    """
    path, params = one.path, problem.params

    def one_step(wealth: Array, row: Array) -> tuple[Array, Array]:
        start, end = (jax.tree.map(lambda rows, i=i: rows[i], path) for i in (row, row + 1))
        z, u, dt = one.z[row], one.u[row], end.times - start.times

        def driver(t: Array, x: Any, y: Array) -> Array:
            return jnp.asarray(
                problem.driver(t, x, y, z, u, params) if problem.driver else 0, float
            )

        def held(hedge: Array, moves: Array) -> Array:
            return jnp.tensordot(hedge, moves, moves.ndim, precision="highest")

        gain = held(z, end.brownian - start.brownian)
        gain += held(u, end.counts - start.counts - _rates(problem) * dt)
        early = driver(start.times, start.state, wealth)
        late = driver(end.times, end.state, wealth + gain - dt * early)
        wealth += gain - dt * (early + late) / 2
        if problem.cash_flow is not None:
            date = jnp.searchsorted(date_rows[1:], row + 1)
            cash = jnp.asarray(problem.cash_flow(date, end.state, params), float)
            wealth -= jnp.where(date_rows[date + 1] == row + 1, cash, 0.0)
        return wealth, wealth

    later = lax.scan(one_step, one.y[0], jnp.arange(len(one.y) - 1))[1]
    # Where the holder stops, Y is the exercise value.
    errors = one.y - jnp.concatenate([one.y[:1], later])
    return jnp.where(
        stops.any(axis=0),
        jnp.where(stops, errors, 0.0).sum(axis=0),
        payoff(problem, date_rows, one) - later[-1],
    )
