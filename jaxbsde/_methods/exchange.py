"""What a step misses where the components of a system exchange value within it.

A step takes each component's slope a in itself exactly, and what it reads of the others as linear
in time. Under fast switching the others settle early in the step, and its two ends do not show it.
The miss is measured on the means over the paths. With the driver's whole Jacobian J = a + A in y,
their move v from the step's end solves

    −dv/dt = J·v + φ + (1 − t/h)·Δ,    v(h) = 0.

φ is `f − b·z − c·u` at the end, and Δ is what it changes by beyond J·v. One matrix exponential
gives v(0). The miss is the defect of that v(0) in the step's own rule:

    v(0) − early·(A·v(0) + φ + Δ) − late·φ.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._methods.adjoint import StepWeights
from jaxbsde._methods.fit import Linearised
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.unknowns import Slopes
from jaxbsde._runtime.arrays import matmul, real

_SQUARINGS = 20  # They serve for slopes up to 10⁵ over a step's length.


def _expm1(matrix: Array) -> Array:
    """`exp(matrix) − 1`. JAX's own calls LAPACK, which can hang in a batch on a CPU's mesh."""

    def doubled(power: Array, _: None) -> tuple[Array, None]:
        return 2 * power + matmul(power, power), None

    small = matrix / 2**_SQUARINGS
    return lax.scan(doubled, small + matmul(small, small) / 2, length=_SQUARINGS)[0]


def _missed(dt: Array, a: Array, others: Array, move: Array, end: Array, start: Array) -> Array:
    """Over one step, in which y makes this `move` and φ has these values at the two ends."""
    count, jacobian, rule = len(a), jnp.diag(a) + others, StepWeights.of(a, dt)
    change = start - end - matmul(jacobian, move)
    # Two more unknowns, the share of the step gone by and 1, make the equation homogeneous.
    rows = dt * jnp.column_stack([jacobian, change, end])
    clock = real(np.eye(2, count + 2, count + 1))
    exact = _expm1(jnp.concatenate([rows, clock]))[:count, -1]
    return exact - rule.early * (matmul(others, exact) + end + change) - rule.late * end


def missed_exchange(equation: Equation, around: Linearised, others: Array, shares: Array) -> Array:
    """This component's miss in each step. It has these rows of A, and the samples these shares."""
    assert around.end is not None and around.change is not None
    a, first, last = around.slopes.y, around.start.y, around.end.y
    source = around.driver - jax.vmap(Slopes.times)(around.slopes, around.start)
    by_sample = a, first - last, source + around.change + a * last, source + a * first
    a, move, end, start = (matmul(rows, shares) for rows in by_sample)
    every = equation.components.listed((a, others, move, end, start))
    dt = lax.stop_gradient(equation.grid.dt)
    return equation.components.own_row(jax.vmap(_missed, (0, 1, 1, 1, 1, 1), 1)(dt, *every))
