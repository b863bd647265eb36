"""A portfolio that starts with Y0, and holds each row's Z and U over the step ahead:

    V_{i+1} = V_i − ∫ f(t, x, V, Z_i, U_i) dt + Z_i·ΔB + U_i·(ΔN − κ·h) − cash_{i+1}.

The integral is by Heun's rule. The hedging error is what is due at the end, less V.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde import BSDE, Curve, Intensity, Path, Switching, Trajectories


def payoff(problem: BSDE, date_rows: Array, one: Trajectories) -> Array:
    """ξ on one path."""
    at_dates = jax.tree.map(lambda rows: rows[date_rows], one.path)
    paid = jnp.asarray(problem.terminal(at_dates, problem.params), float)
    return jnp.broadcast_to(paid, one.y.shape[1:])


def _over_a_step(problem: BSDE, start: Path, end: Path) -> tuple[Any, Array]:
    """The `params` that the driver gets, and κ for each entry of u."""
    a, b, rate = start.times, end.times, problem.intensity
    params = jax.tree.map(
        lambda leaf: leaf.averaged(a, b) if isinstance(leaf, Curve) else leaf,
        problem.params,
        is_leaf=lambda leaf: isinstance(leaf, Curve),
    )
    rate = rate(params) if isinstance(rate, jax.tree_util.Partial) else rate
    if isinstance(rate, Curve | Intensity):
        read = (a + b) / 2, start.state, params
        rate = rate.mean(a, b) if isinstance(rate, Curve) else rate.rate(*read)
        params = params | dict(current_intensity=rate) if isinstance(params, dict) else params
    bins = 1 if problem.jump_size is None else problem.jump_size.bins
    return params, jnp.asarray(0 if rate is None else rate, float) / bins


def _in_modes(modes: Array | None) -> Callable[[Array, Array | int], Array]:
    """Takes from a whole array each portfolio's entry, in the mode that it has after a row."""

    def taken(whole: Array, row: Array | int) -> Array:
        whole = jnp.asarray(whole, float)
        return whole if modes is None or not whole.ndim else whole[modes[row]]

    return taken


def shortfall(
    problem: BSDE, date_rows: Array, one: Trajectories, stops: Array, modes: Array | None
) -> Array:
    """The hedging error on one path, at the horizon or at the row where the contract `stops`.

    Each component of a vector Y has a portfolio of its own. Under switching it follows the `modes`
    that are chosen at each row, and pays the rewards.
    """
    path, params, taken = one.path, problem.params, _in_modes(modes)

    def one_step(wealth: Array, row: Array) -> tuple[Array, Array]:
        start, end = (jax.tree.map(lambda rows, i=i: rows[i], path) for i in (row, row + 1))
        z, u, dt = one.z[row], one.u[row], end.times - start.times
        for_driver, rates = _over_a_step(problem, start, end)

        def whole_driver(t: Array, x: Any, y: Array) -> Array:
            f = problem.driver(t, x, y, z, u, for_driver) if problem.driver else 0
            return jnp.broadcast_to(jnp.asarray(f, float), y.shape)

        def driver(t: Array, x: Any, y: Array) -> Array:
            def in_one_mode(y: Array, mode: Array) -> Array:
                return whole_driver(t, x, one.y[row].at[mode].set(y))[mode]

            return whole_driver(t, x, y) if modes is None else jax.vmap(in_one_mode)(y, modes[row])

        def held(hedge: Array, moves: Array) -> Array:
            return taken(jnp.tensordot(hedge, moves, moves.ndim, precision="highest"), row)

        gain = held(z, end.brownian - start.brownian)
        gain += held(u, end.counts - start.counts - rates * dt)
        early = driver(start.times, start.state, wealth)
        late = driver(end.times, end.state, wealth + gain - dt * early)
        wealth += gain - dt * (early + late) / 2
        date = jnp.searchsorted(date_rows[1:], row + 1)
        at_date, reward = date_rows[date + 1] == row + 1, jnp.zeros(())
        if problem.cash_flow is not None:
            cash = taken(problem.cash_flow(date, end.state, params), row)
            wealth -= jnp.where(at_date, cash, 0.0)
        if isinstance(problem.exercise, Switching) and modes is not None:
            rewards = jnp.asarray(problem.exercise.reward(date, end.state, params), float)
            reward = jnp.where(at_date, rewards[modes[row], modes[row + 1]], 0.0)
        # Where a party ends the contract, Y is what that pays.
        return wealth - reward, taken(one.y[row + 1], row) - wealth

    last, errors = lax.scan(one_step, one.y[0], jnp.arange(len(one.y) - 1))
    return jnp.where(
        stops.any(axis=0),
        jnp.where(stops[1:], errors, 0.0).sum(axis=0),
        taken(payoff(problem, date_rows, one), -1) - last,
    )
