"""The y, z and u that a coupled forward step reads.

The step depends on q = (y, z, u), and they depend on where it leads. With G_q the fitted value at
the end of the step that reads q, they solve a small equation at each state:

    y = E[G_q] + h·f(t, x, q),    z = E[∂G_q/∂ΔB],    u = E[G_q(with one more jump) − G_q].

Like Delarue and Menozzi's (2006) scheme, this marches back in time, and needs no iteration over the
whole horizon, which strong feedback would make diverge. Each round here moves q towards the right
side, by the share that a secant through the last two rounds suggests.
"""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._features.hedge import at_end
from jaxbsde._features.valuation import StepAhead
from jaxbsde._problem.unknowns import Unknowns
from jaxbsde._runtime.arrays import matmul, nonzero, row_sum
from jaxbsde._sampling.quadrature import Rule

# A secant's share stays in this range. The least damps a response of −50, and the largest speeds up
# one of 3/4. From 1 on, the equation itself may have no solution.
_SHARES = 0.02, 4.0


def one_step_means(ahead: StepAhead, rule: Rule, signs: Array | None = None) -> Unknowns:
    """E[G], Z and U under the feedback of `ahead`, by one step's two-point `rule`.

    `signs`, by Brownian motion and sample, give each sample nodes of its own.
    """
    assert ahead.feedback is not None
    equation, dt, samples = ahead.valuation.equation, ahead.step.dt, ahead.feedback.y.shape[-1]

    def at_node(node: Rule) -> Unknowns:
        noise = node.increments(dt, samples)
        noise = noise if signs is None else noise._replace(brownian=signs * noise.brownian)
        sizes = None if node.further_sizes is None else node.further_sizes[None]
        value, z, u = at_end(equation, ahead, noise, sizes)[1]
        # The intensity of a coupled problem never reads the state.
        rates = equation.rates_tile(ahead.step, ahead.origin.state)[:, 0]
        return Unknowns(value + matmul(rates * dt - node.counts, u), z, u)

    nodes = lax.map(at_node, rule._replace(weights=None))  # type: ignore[arg-type]
    return jax.tree.map(lambda part: (part[0] + part[1]) / 2, nodes)


def _secant_share(moved: Array, change: Array) -> Array:
    """The share that cancels the miss, if that made this `change` when q `moved`."""
    moved, change = jnp.atleast_2d(moved, change)
    share = -row_sum(moved * change) / nonzero(row_sum(change**2))
    return jnp.where(share > 0, jnp.clip(share, *_SHARES), 1.0)


def fed_back(ahead: StepAhead, rule: Rule, guess: Unknowns, rounds: int) -> StepAhead:
    """`ahead`, with the q that so many `rounds` make of this `guess`."""
    equation, step = ahead.valuation.equation, ahead.step

    def reading(q: Unknowns) -> StepAhead:
        return replace(ahead, feedback=equation.components.whole(q))

    def one_round(carry: tuple[Unknowns, Unknowns, Unknowns], _: None) -> tuple[tuple, None]:
        q, last_move, last_miss = carry
        means = one_step_means(reading(q), rule)
        driver = equation.driver_tile(step.opening, ahead.origin.state, q)
        misses = jax.tree.map(jnp.subtract, means._replace(y=means.y + step.dt * driver), q)

        def move(miss: Array, last_move: Array, last_miss: Array) -> Array:
            share = _secant_share(last_move, miss - last_miss)
            return miss * jnp.broadcast_to(share, miss.shape)

        moves = jax.tree.map(move, misses, last_move, last_miss)
        return (jax.tree.map(jnp.add, q, moves), moves, misses), None

    zeros = jax.tree.map(jnp.zeros_like, guess)
    return reading(lax.scan(one_round, (guess, zeros, zeros), length=rounds)[0][0])
