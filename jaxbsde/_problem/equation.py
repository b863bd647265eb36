"""A problem as the solver sees it: on a grid, with numbers resolved, and z and u flat."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._problem.decision import decision_of
from jaxbsde._problem.grid import Grid, Step
from jaxbsde._problem.smoothing import calls_indicator
from jaxbsde._problem.statement import BSDE, Increment, Noise, Path
from jaxbsde._runtime.arrays import finite, real, row_sum
from jaxbsde._runtime.derivatives import value_and_slopes
from jaxbsde._runtime.jaxprs import depends, is_affine, rows_read


class Unknowns(NamedTuple):
    """Y, Z and U, with z and u flat. Their standard errors have the same form."""

    y: Array
    z: Array
    u: Array

    def stacked(self) -> Array:
        """As the rows of one array. Small arrays compile faster together."""
        return jnp.concatenate([self.y[None], self.z, self.u])


class Slopes(NamedTuple):
    """The driver's derivatives a, b and c in y, z and u.

    Where it reads neither z nor u, those two have no rows. Then there is no drift and no tilt to
    apply, and Z and U are never computed for it.
    """

    y: Array
    z: Array
    u: Array

    def times(self, at: Unknowns) -> Array:
        """`a·y + b·z + c·u` for a tile."""
        integrands = zip(self[1:], at[1:], strict=True)
        return sum((row_sum(b * z) for b, z in integrands if len(b)), self.y * at.y)


def _resolve(value: Any, params: Any) -> Array:
    """The number behind `horizon`, `intensity` or `dates`, which may be functions of `params`."""
    return real(value(params) if callable(value) else value)


@jax.custom_jvp
def _no_slope_at_zero(intensity: Array) -> Array:
    """The identity, with a NaN derivative at 0, where no sample shows what a jump does."""
    return intensity


@_no_slope_at_zero.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (intensity,), (tangent,) = primals, tangents
    return _no_slope_at_zero(intensity), tangent * jnp.where(intensity == 0, jnp.nan, 1.0)


class Equation:
    """The values, shapes and functions of a `BSDE` on a grid. The functions take one sample.

    A *channel* is one Brownian motion, one Poisson process, or one bin of the jump sizes.
    `rates` holds the intensity of each of the `poissons` jump channels.

    Args:
        problem: The statement.
        steps: The steps asked for. There is at least one for each date.
        parts: Cut each of those into so many, and keep the dates.
    """

    def __init__(self, problem: BSDE, steps: int, parts: int = 1) -> None:
        self.problem, self.params = problem, problem.params
        self.steps, self.parts, self.decision = steps, parts, decision_of(problem)
        if problem.dates is None:
            self.grid = Grid.even(_resolve(problem.horizon, self.params), steps).split(parts)
        else:
            self.grid = Grid.through(_resolve(problem.dates, self.params), steps).split(parts)
        self.z_shape = problem.brownian_shape
        self.u_shape: tuple[int, ...] = ()
        self.intensity, self.rates = real(0), real([])
        if problem.intensity is not None:
            self.intensity = _no_slope_at_zero(_resolve(problem.intensity, self.params))
            self.u_shape, self.rates = self.intensity.shape, self.intensity.reshape(-1)
        if problem.jump_size is not None:
            self.u_shape = (problem.jump_size.bins,)
            self.rates = jnp.full(self.u_shape, self.intensity / problem.jump_size.bins)
        self.jumps_shape = self.u_shape if problem.jump_size is None else ()
        self.brownians, self.poissons = math.prod(self.z_shape), self.rates.size
        self.channels = self.brownians + self.poissons

    def held(self) -> Equation:
        """The same equation, with no derivative in any of its numbers."""
        return Equation(jax.lax.stop_gradient(self.problem), self.steps, self.parts)

    def coarse(self) -> Equation:
        """The same equation, with its steps left whole."""
        return Equation(self.problem, self.steps)

    def as_z(self, flat: Array, axis: int = 0) -> Array:
        """`flat` with its axis of Brownian channels in the user's shape."""
        return flat.reshape(flat.shape[:axis] + self.z_shape + flat.shape[axis + 1 :])

    def as_u(self, flat: Array, axis: int = 0) -> Array:
        """`flat` with its axis of jump channels in the user's shape; zeros without jumps."""
        shape = flat.shape[:axis] + self.u_shape + flat.shape[axis + 1 :]
        return flat.reshape(shape) if self.poissons else jnp.zeros(shape, flat.dtype)

    def unstacked(self, rows: Array) -> Unknowns:
        """The inverse of `Unknowns.stacked`."""
        return Unknowns(rows[0], rows[1 : 1 + self.brownians], rows[1 + self.brownians :])

    def zeros(self, *shape: int) -> Unknowns:
        """Y = Z = U = 0, with these further axes."""
        sizes = (), (self.brownians,), (self.poissons,)
        return Unknowns(*(jnp.zeros(size + shape) for size in sizes))

    def driver(self, t: Array, x: Any, at: Unknowns) -> Array:
        """f."""
        if self.problem.driver is None:
            return real(0)
        return real(self.problem.driver(t, x, at.y, self.as_z(at.z), self.as_u(at.u), self.params))

    def driver_tile(self, t: Array, x: Any, at: Unknowns) -> Array:
        """f for a tile."""
        return jax.vmap(self.driver, (None, -1, -1))(t, x, at)

    def linearised(self, t: Array, x: Any, at: Unknowns) -> tuple[Array, Slopes]:
        """f and its slopes."""
        value, slopes = value_and_slopes(lambda at: self.driver(t, x, at), at)
        return value, self._usable(slopes, self.rates)

    def linearised_tile(self, t: Array, x: Any, at: Unknowns) -> tuple[Array, Slopes]:
        """The same for a tile. Differentiating after the `vmap` keeps its samples last."""
        try:
            value, pullback = jax.vjp(lambda at: self.driver_tile(t, x, at), at)
            (slopes,) = pullback(jnp.ones_like(value))
        except ValueError:  # JAX has no reverse mode for a `while_loop`.
            return jax.vmap(self.linearised, (None, -1, -1), -1)(t, x, at)
        return value, self._usable(slopes, self.rates[:, None])

    def _usable(self, slopes: Unknowns, rates: Array) -> Slopes:
        if not self.is_linear:
            # A norm's slope at 0 is NaN to autodiff, and 0 is a valid one.
            slopes = jax.tree.map(finite, slopes)
        if not self.reads_integrands:
            return Slopes(slopes.y, slopes.z[:0], slopes.u[:0])
        # Jumps that never happen have no U to be sensitive to.
        return Slopes(slopes.y, slopes.z, jnp.where(rates == 0, 0.0, slopes.u))

    def no_noise(self) -> Noise:
        """The driving processes at time 0."""
        return Noise(*map(jnp.zeros, (self.z_shape, self.u_shape, self.jumps_shape)))

    def advance(self, step: Step, x: Any, noise: Noise) -> Any:
        """The state at the end of a step, before any date acts on it."""
        if self.problem.forward is None:
            return jax.tree.map(jnp.add, x, noise)
        increment = Increment(step.start, step.dt, self.intensity, *noise)
        return self.problem.forward.step(x, increment, self.params)

    def settle(self, step: Step, x: Any) -> Any:
        """The state after the date that a step ends at, if there is one."""
        if self.problem.on_date is None:
            return x
        after = self.problem.on_date(step.date, x, self.params)
        return jax.tree.map(
            lambda new, old: jnp.where(step.at_date, jnp.asarray(new, old.dtype), old), after, x
        )

    def cash(self, step: Step, x: Any) -> Array:
        """What is paid at the end of a step, from the settled state."""
        if self.problem.cash_flow is None:
            return real(0)
        return jnp.where(step.at_date, real(self.problem.cash_flow(step.date, x, self.params)), 0.0)

    def jump_sizes(self, marks: Array) -> Array:
        """With `jump_size`, the sizes that these uniform marks stand for."""
        law = self.problem.jump_size
        assert law is not None
        return jax.vmap(lambda v: real(law.quantile(v, self.params)))(marks.ravel()).reshape(
            marks.shape
        )

    @property
    def initial_state(self) -> Any:
        """X at time 0, in the types that the steps keep: an integer start may become a float.

        Not cached: its first use may be inside a trace that has ended by the second.
        """
        forward, on_date = self.problem.forward, self.problem.on_date
        if forward is None:
            return self.no_noise()
        state = jax.tree.map(jnp.asarray, forward.init(self.params))

        def promoted(x: Any) -> Any:
            x = self.advance(blank_step(), x, self.no_noise())
            after = x if on_date is None else on_date(blank_step().date, x, self.params)
            with jax.numpy_dtype_promotion("standard"):
                return jax.tree.map(lambda a, b: jnp.zeros((), jnp.result_type(a, b)), x, after)

        for _ in jax.tree.leaves(state):  # a promotion can travel one leaf a step
            after = jax.eval_shape(promoted, state)
            types = [leaf.dtype for leaf in jax.tree.leaves(after)]
            if types == [leaf.dtype for leaf in jax.tree.leaves(state)]:
                break
            state = jax.tree.map(lambda old, new: old.astype(new.dtype), state, after)
        return state

    @property
    def has_own_state(self) -> bool:
        """Whether the state is other than the driving processes."""
        return self.problem.forward is not None or self.problem.on_date is not None

    @cached_property
    def rows_read(self) -> tuple[Any, Noise]:
        """For each leaf of the state and of the noise, a flag for each row that ξ may read."""

        def terminal(rows: tuple[Any, Noise]) -> Any:
            noise: Noise = rows[1] if self.has_own_state else rows[0]
            path = Path(self.grid.at_dates(self.grid.times), *noise, rows[0])
            return self.problem.terminal(path, self.params)

        def rows(leaf: Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((self.grid.dates + 1, *leaf.shape), leaf.dtype)

        return rows_read(terminal, jax.tree.map(rows, (self.initial_state, self.no_noise())))

    @property
    def reads_past(self) -> bool:
        """Whether ξ may read a row of the path between the first and the last."""
        return any(flags[1:-1].any() for flags in jax.tree.leaves(self.rows_read))

    @cached_property
    def reads_integrands(self) -> bool:
        """Whether the driver may depend on z or u. If not, they need not be computed."""
        x, (y, *zu) = self.initial_state, self.zeros()
        return depends(lambda zu: self.driver(real(0), x, Unknowns(y, *zu)), zu)

    @cached_property
    def reads_u(self) -> bool:
        """Whether the driver may depend on u."""
        x, zeros = self.initial_state, self.zeros()
        return depends(lambda u: self.driver(real(0), x, zeros._replace(u=u)), zeros.u)

    @property
    def stops_at_a_barrier(self) -> bool:
        """Whether the holder may stop, and the state or the exercise value has an `indicator`."""

        def offer_after_a_step(x: Any) -> Array:
            step = blank_step()
            x = self.settle(step, self.advance(step, x, self.no_noise()))
            return self.decision.offer(step, x)

        return self.decision.has_choices and calls_indicator(offer_after_a_step, self.initial_state)

    @property
    def is_approximate(self) -> bool:
        """Whether the user marked the forward scheme so."""
        return bool(self.problem.forward and self.problem.forward.approximate)

    @cached_property
    def reads_state(self) -> bool:
        """Whether the driver may depend on x."""
        return depends(lambda x: self.driver(real(0), x, self.zeros()), self.initial_state)

    @cached_property
    def varies(self) -> bool:
        """Whether the driver may depend on t or x."""
        start = real(0), self.initial_state
        return depends(lambda at: self.driver(at[0], at[1], self.zeros()), start)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the driver is surely `a·y + b·z + c·u + g`, all four functions of t and x."""
        x = self.initial_state
        return is_affine(lambda at: self.driver(real(0), x, at), self.zeros())

    @cached_property
    def has_fixed_discount(self) -> bool:
        """Whether the driver is surely `a(t)·y + g(t, x)`, as in most pricing problems."""
        return (
            self.is_linear
            and not self.reads_integrands
            and not depends(
                lambda x: jax.grad(self.driver, 2)(real(0), x, self.zeros()).y, self.initial_state
            )
        )

    @cached_property
    def has_fixed_tilt(self) -> bool:
        """Whether the slopes in z and u are surely constants, so that Z and U cancel in g."""

        def slopes(point: tuple[Array, Any, Unknowns]) -> tuple:
            return self.linearised(*point)[1][1:]

        point = real(0), self.initial_state, self.zeros()
        return not self.reads_integrands or (self.is_linear and not depends(slopes, point))


def blank_step() -> Step:
    """A step with the right types, to trace the user's functions with."""
    return Step(real(0), real(1), real(1), jnp.zeros((), int), jnp.asarray(True))


def time_zero() -> Step:
    """A step that ends at time 0, where there is no date."""
    return blank_step()._replace(end=real(0), at_date=jnp.asarray(False))
