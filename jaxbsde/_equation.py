"""A problem as the solver sees it: numbers resolved, and z and u as flat vectors."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._arrays import real
from jaxbsde._dependence import depends, is_rational
from jaxbsde._problem import BSDE, Increment, Noise


def _resolve(value: Any, params: Any) -> Any:
    """The number behind a `horizon` or `intensity`, which may be a function of `params`."""
    return value(params) if callable(value) else value


@jax.custom_jvp
def _no_slope_at_zero(intensity: Array) -> Array:
    """The identity, with a NaN derivative at 0, where no sample shows what a jump does."""
    return intensity


@_no_slope_at_zero.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (intensity,), (tangent,) = primals, tangents
    return _no_slope_at_zero(intensity), tangent * jnp.where(intensity == 0, jnp.nan, 1.0)


class Equation:
    """The values and shapes of a `BSDE`.

    A *channel* is one Brownian motion, one Poisson process, or one bin of the jump sizes.
    `rates` holds the intensity of each of the `poissons` jump channels.
    """

    def __init__(self, problem: BSDE) -> None:
        self.problem = problem
        self.params = problem.params
        self.horizon = real(_resolve(problem.horizon, problem.params))
        self.z_shape = problem.brownian_shape
        self.u_shape: tuple[int, ...] = ()
        self.intensity, self.rates = real(0), real([])
        if problem.intensity is not None:
            self.intensity = _no_slope_at_zero(real(_resolve(problem.intensity, problem.params)))
            self.u_shape, self.rates = self.intensity.shape, self.intensity.reshape(-1)
        if problem.jump_size is not None:
            self.u_shape = (problem.jump_size.bins,)
            self.rates = jnp.full(self.u_shape, self.intensity / problem.jump_size.bins)
        self.jumps_shape = self.u_shape if problem.jump_size is None else ()
        self.brownians, self.poissons = math.prod(self.z_shape), self.rates.size
        self.channels = self.brownians + self.poissons

    def times(self, steps: int) -> Array:
        """The grid."""
        return self.horizon * (real(jnp.arange(steps + 1)) / steps)

    def as_z(self, flat: Array, axis: int = 0) -> Array:
        """`flat` with its axis of Brownian channels in the user's shape."""
        return flat.reshape(flat.shape[:axis] + self.z_shape + flat.shape[axis + 1 :])

    def as_u(self, flat: Array, axis: int = 0) -> Array:
        """`flat` with its axis of jump channels in the user's shape; zeros without jumps."""
        shape = flat.shape[:axis] + self.u_shape + flat.shape[axis + 1 :]
        return flat.reshape(shape) if self.poissons else jnp.zeros(shape, flat.dtype)

    def driver(self, t: Array, x: Any, y: Array, z: Array, u: Array) -> Array:
        """f for one sample, with flat `z` and `u`."""
        if self.problem.driver is None:
            return real(0)
        return real(self.problem.driver(t, x, y, self.as_z(z), self.as_u(u), self.params))

    def no_noise(self) -> Noise:
        """The driving processes at time 0."""
        return Noise(*map(jnp.zeros, (self.z_shape, self.u_shape, self.jumps_shape)))

    def blank_increment(self) -> Increment:
        """An increment with the right shapes, to trace `Forward.step` with."""
        return Increment(real(0), self.horizon, self.intensity, *self.no_noise())

    @property
    def initial_state(self) -> Any:
        """X at time 0, in the types that `step` keeps: an integer start may become a float.

        Not cached: its first use may be inside a trace that has ended by the second.
        """
        forward = self.problem.forward
        if forward is None:
            return self.no_noise()
        state = jax.tree.map(jnp.asarray, forward.init(self.params))
        for _ in jax.tree.leaves(state):  # a promotion can travel one leaf a step
            after = jax.eval_shape(forward.step, state, self.blank_increment(), self.params)
            types = [leaf.dtype for leaf in jax.tree.leaves(after)]
            if types == [leaf.dtype for leaf in jax.tree.leaves(state)]:
                break
            state = jax.tree.map(lambda old, new: old.astype(new.dtype), state, after)
        return state

    @cached_property
    def reads_integrands(self) -> bool:
        """Whether the driver may depend on z or u. If not, they need not be computed."""
        zu = jnp.zeros(self.brownians), jnp.zeros(self.poissons)
        return depends(lambda zu: self.driver(real(0), self.initial_state, real(0), *zu), zu)

    @cached_property
    def only_discounts(self) -> bool:
        """Whether the driver is surely `a(t)·y + b(t, x)`, as in most pricing problems."""
        t, x, y = real(0), self.initial_state, real(0)
        zu = jnp.zeros(self.brownians), jnp.zeros(self.poissons)
        return (
            not self.reads_integrands
            and is_rational(lambda y: self.driver(t, x, y, *zu), y)
            and not depends(lambda xy: jax.grad(self.driver, 2)(t, *xy, *zu), (x, y))
        )
