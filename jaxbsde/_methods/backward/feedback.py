"""A coupled forward step in the Newton step.

The paths read q̂ from the fit, where they should read the solution's q. That is the same as paths
that read q̂, under a driver that is also paid `(E[G_q] − E[G_q̂])/h`. Their Z̃ and Ũ are those of
the step that reads q̂, so the driver's z and u differ from them too. Let J be the Jacobian of
`one_step_means` in q, and P drop its rows for y. To first order,

    q − q̂ = (1 − P·J)⁻¹·((Y, Z̃, Ũ) − q̂),
    K = (J_y/h + f_z·J_z + f_u·J_u)·(1 − P·J)⁻¹,

and the driver gains `K·((Y, Z̃, Ũ) − q̂)`. The fit's own part of that is a defect, and `coupling`
takes the part of the fit's error. A derivative in the problem's numbers holds q̂, and gets the
feedback through K in the same way.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._features.feedback import one_step_means
from jaxbsde._features.valuation import StepAhead
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.unknowns import Slopes, Unknowns
from jaxbsde._runtime.arrays import at, finite, inverted, real, row_sum
from jaxbsde._sampling.quadrature import Rule


def _flat(listed: Unknowns) -> Array:
    """The y, z and u of every component as rows."""
    return lax.collapse(jax.vmap(Unknowns.stacked)(listed), 0, 2)


def _listed(equation: Equation, rows: Array) -> Unknowns:
    return jax.vmap(equation.unstacked)(rows.reshape(equation.components.count, -1, rows.shape[-1]))


def _product(left: Array, right: Array) -> Array:
    """Of two matrices for each sample. One sum over the middle axis could be `miscompiled`."""
    terms = (left[:, k, None] * right[None, k] for k in range(len(right)))
    return sum(terms, real(0))


class Response(NamedTuple):
    """How one step responds to what it reads. Rows are `_flat`, and the last axis is the sample."""

    read: np.ndarray  # the rows of q that the step may read
    feedback: Array  # q̂
    means: Array  # E[G], Z̃ and Ũ
    slopes: Array  # J·(1 − P·J)⁻¹, with a column for each row that is `read`

    @staticmethod
    def of(ahead: StepAhead, rule: Rule, signs: Array | None = None) -> Response:
        """At the feedback of `ahead`. The other arguments are those of `one_step_means`."""
        equation, components = ahead.valuation.equation, ahead.valuation.equation.components
        assert ahead.feedback is not None
        kinds = np.tile(
            np.repeat(range(3), (1, equation.brownians, equation.poissons)), components.count
        )
        read = np.flatnonzero(np.array(equation.fed_back)[kinds] | (kinds == 0))
        feedback = _flat(ahead.feedback if components.shape else at(ahead.feedback, None))

        def means_at(rows: Array) -> Array:
            whole = _listed(equation, rows)
            moved = replace(ahead, feedback=whole if components.shape else at(whole, 0))
            return _flat(components.listed(one_step_means(moved, rule, signs)))

        def column(unit: Array) -> tuple[Array, Array]:
            return jax.jvp(means_at, (feedback,), (jnp.broadcast_to(unit, feedback.shape),))

        units = real(np.eye(len(kinds))[read, :, None])
        means, jacobian = jax.vmap(column, out_axes=(None, 1))(units)
        jacobian = finite(jacobian)
        implicit = real(kinds[read] > 0)[:, None, None] * jacobian[read]
        inverse = inverted(real(np.eye(len(read))[..., None]) - implicit)
        return Response(read, feedback, means, slopes=_product(jacobian, inverse))


class FedBack(NamedTuple):
    """Over one step of a tile."""

    slopes: Slopes  # K, with the components as its first axis
    defect: Array  # h·K·((y, Z̃, Ũ) − q̂)
    unsettled: Unknowns  # this component's (y, Z̃, Ũ) − q̂


def feedback_terms(ahead: StepAhead, rule: Rule, signs: Array, start: Unknowns) -> FedBack:
    """For a step whose fit is `start` at its origin."""
    equation, dt = ahead.valuation.equation, ahead.step.dt
    components, response = equation.components, Response.of(ahead, rule, signs)
    zeros = jax.tree.map(jnp.zeros_like, components.listed(start))
    _, b, c = equation.jacobian_tile(ahead.step.opening, ahead.origin.state, start)[1]
    if not equation.reads_integrands:
        _, b, c = zeros
    weights = _flat(Unknowns(zeros.y + components.is_own[:, None] / dt, b, c))
    slopes = _product(weights[None], response.slopes)[0]
    slopes = jnp.zeros_like(weights).at[response.read].set(slopes)
    fitted = _listed(equation, response.means)._replace(y=components.listed(start.y))
    unsettled = _flat(fitted) - response.feedback
    return FedBack(
        slopes=Slopes(*_listed(equation, slopes)),
        defect=dt * row_sum(slopes * unsettled),
        unsettled=components.own_row(_listed(equation, unsettled)),
    )


def at_time_zero(
    ahead: StepAhead, rule: Rule, values: Unknowns, stderrs: Unknowns
) -> tuple[Unknowns, Unknowns]:
    """Z0 and U0 with their errors, from Z̃ and Ũ. `ahead` is the first step, for one sample."""
    equation = ahead.valuation.equation
    components, response = equation.components, Response.of(ahead, rule)
    found, errors = (_flat(components.listed(at(part, ..., None))) for part in (values, stderrs))
    slopes, moves = response.slopes, (found - response.feedback)[response.read]
    changes = _product(slopes, moves[:, None])[:, 0]
    more = _product(jnp.abs(slopes), errors[response.read, None])[:, 0]

    def added(base: Unknowns, rows: Array) -> Unknowns:
        _, z, u = at(components.own_row(_listed(equation, rows)), ..., 0)
        return Unknowns(base.y, base.z + z, base.u + u)

    return added(values, changes), added(stderrs, more)
