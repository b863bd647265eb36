"""A problem as the solver sees it: on a grid, with numbers resolved, and z and u flat."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbsde._problem.components import components_of
from jaxbsde._problem.decision import decision_of
from jaxbsde._problem.grid import Grid, Step
from jaxbsde._problem.smoothing import calls_indicator
from jaxbsde._problem.statement import BSDE, CoupledForward, Increment, Noise, Path
from jaxbsde._problem.unknowns import Slopes, Unknowns
from jaxbsde._runtime.arrays import finite, real
from jaxbsde._runtime.derivatives import value_and_rows, value_and_slopes
from jaxbsde._runtime.jaxprs import depends, ignored, is_affine, keeps_rows_apart, rows_read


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

    Y, Z, U and the payments are those of one of the `components`, unless a name says *whole*.

    Args:
        problem: The statement.
        steps: The steps asked for. There is at least one for each date.
        parts: Cut each of those into so many, and keep the dates.
    """

    def __init__(self, problem: BSDE, steps: int, parts: int = 1) -> None:
        self.problem, self.params = problem, problem.params
        self.components = components_of(problem.value_shape)
        self.steps, self.parts, self.decision = steps, parts, decision_of(problem, self.components)
        self.is_coupled = isinstance(problem.forward, CoupledForward)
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

    def whole_zeros(self) -> Unknowns:
        """Y = Z = U = 0 in all the components."""
        shape = self.components.shape
        return Unknowns(*(jnp.zeros(shape + part.shape) for part in self.zeros()))

    def shaped(self, whole: Unknowns) -> tuple[Array, Array, Array]:
        """y, z and u as the user's functions take them."""
        axis = len(self.components.shape)
        return whole.y, self.as_z(whole.z, axis), self.as_u(whole.u, axis)

    def whole_terminal(self, path: Path) -> Array:
        """ξ."""
        return self.components.filled(self.problem.terminal(path, self.params))

    def whole_driver(self, t: Array, x: Any, whole: Unknowns) -> Array:
        """f."""
        if self.problem.driver is None:
            return self.components.filled(0)
        return self.components.filled(self.problem.driver(t, x, *self.shaped(whole), self.params))

    def driver(self, t: Array, x: Any, at: Unknowns) -> Array:
        """f."""
        return self.components.own(self.whole_driver(t, x, self.components.whole(at)))

    def driver_tile(self, t: Array, x: Any, at: Unknowns) -> Array:
        """f for a tile."""
        return self.components.own(self._whole_tile(t, x, self.components.whole(at)))

    def _whole_tile(self, t: Array, x: Any, whole: Unknowns) -> Array:
        return self.components.on_tile(partial(self.whole_driver, t), x, whole)

    def linearised(self, t: Array, x: Any, at: Unknowns) -> tuple[Array, Slopes]:
        """f and its slopes."""
        if self.interacts:
            return self._shared_slopes(*self._jacobian(t, x, at))
        found = value_and_slopes(partial(self.whole_driver, t, x), self.components.whole(at))
        value, slopes = self.components.own(found)
        return value, self._usable(slopes, self.rates)

    def linearised_tile(self, t: Array, x: Any, at: Unknowns) -> tuple[Array, Slopes]:
        """The same for a tile. Differentiating after the `vmap` keeps its samples last."""
        if self.interacts:
            return self._shared_slopes(*self.jacobian_tile(t, x, at))
        try:
            value, pullback = jax.vjp(partial(self._whole_tile, t, x), self.components.whole(at))
            value, (slopes,) = self.components.own((value, pullback(jnp.ones_like(value))))
        except ValueError:  # JAX has no reverse mode for a `while_loop`.
            return jax.vmap(self.linearised, (None, -1, -1), -1)(t, x, at)
        return value, self._usable(slopes, self.rates[:, None])

    def _jacobian(self, t: Array, x: Any, at: Unknowns) -> tuple[Array, Slopes]:
        """f, and its slopes in each of the components, which are their first axis."""
        listed = self.components.on_lists(partial(self.whole_driver, t, x))
        value, rows = self.components.own_row(value_and_rows(listed, self.components.listed(at)))
        return value, jax.vmap(self._usable, (0, None))(rows, self.rates)

    def jacobian_tile(self, t: Array, x: Any, at: Unknowns) -> tuple[Array, Slopes]:
        """The same for a tile."""
        listed = self.components.on_lists(partial(self._whole_tile, t, x))
        try:
            found = value_and_rows(listed, self.components.listed(at))
        except ValueError:  # as in `linearised_tile`
            return jax.vmap(self._jacobian, (None, -1, -1), -1)(t, x, at)
        value, rows = self.components.own_row(found)
        return value, jax.vmap(self._usable, (0, None))(rows, self.rates[:, None])

    def _shared_slopes(self, value: Array, row: Slopes) -> tuple[Array, Slopes]:
        """Components that interact must have one law Q, so they share their b, and have no c.

        `_methods.coupling` takes what that leaves of the `row`, and the slopes in the others.
        """
        a, b, c = self.components.own_row(row)
        return value, Slopes(a, self.components.common(b), jnp.zeros(c.shape, c.dtype))

    def linear_change(
        self, t: Array, x: Any, at: Unknowns, slopes: Slopes, move: Unknowns
    ) -> Array:
        """Of f for a tile, from where it has these `slopes`, as every component makes its move."""
        if not self.interacts:
            return slopes.times(move)
        return finite(jax.jvp(partial(self.driver_tile, t, x), (at,), (move,))[1])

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

    def advance(self, step: Step, x: Any, noise: Noise, feedback: Unknowns | None = None) -> Any:
        """The state at the end of a step, before any date acts on it.

        A coupled step reads the whole `feedback`, or zeros where only its form matters.
        """
        if self.problem.forward is None:
            return jax.tree.map(jnp.add, x, noise)
        increment = Increment(step.start, step.dt, self.intensity, *noise)
        solution = self.shaped(feedback or self.whole_zeros()) if self.is_coupled else ()
        move: Callable[..., Any] = self.problem.forward.step
        return move(x, *solution, increment, self.params)

    def settle(self, step: Step, x: Any) -> Any:
        """The state after the date that a step ends at, if there is one."""
        if self.problem.on_date is None:
            return x
        after = self.problem.on_date(step.date, x, self.params)
        return jax.tree.map(
            lambda new, old: jnp.where(step.at_date, jnp.asarray(new, old.dtype), old), after, x
        )

    def whole_cash(self, step: Step, x: Any) -> Array:
        """What is paid at the end of a step, from the settled state."""
        if self.problem.cash_flow is None:
            return self.components.filled(0)
        paid = self.components.filled(self.problem.cash_flow(step.date, x, self.params))
        return jnp.where(step.at_date, paid, 0.0)

    def cash_tile(self, step: Step, x: Any, samples: int) -> Array:
        """The same for a tile."""
        if self.problem.cash_flow is None:
            return jnp.zeros(samples)
        return self.components.own(self.components.on_tile(partial(self.whole_cash, step), x))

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
        x, (y, *zu) = self.initial_state, self.whole_zeros()
        return depends(lambda zu: self.whole_driver(real(0), x, Unknowns(y, *zu)), zu)

    @cached_property
    def reads_u(self) -> bool:
        """Whether the driver may depend on u."""
        x, zeros = self.initial_state, self.whole_zeros()
        return depends(lambda u: self.whole_driver(real(0), x, zeros._replace(u=u)), zeros.u)

    @cached_property
    def fed_back(self) -> tuple[bool, ...]:
        """For each of y, z and u, whether the forward step may read it."""
        if not self.is_coupled:
            return False, False, False
        step = partial(self.advance, blank_step(), self.initial_state, self.no_noise())
        return tuple(not unread for unread in ignored(step, self.whole_zeros()))

    @cached_property
    def interacts(self) -> bool:
        """Whether a component may affect another, or the paths. If none does, Y is a *book*."""
        if self.is_coupled or self.components.count == 1:
            return self.is_coupled
        driver = partial(self.whole_driver, real(0), self.initial_state)
        return not keeps_rows_apart(driver, self.whole_zeros())

    @property
    def stops_at_a_barrier(self) -> bool:
        """Whether the holder may stop, and the state or the exercise value has an `indicator`."""

        def offer_after_a_step(x: Any) -> list[Array]:
            step = blank_step()
            x = self.settle(step, self.advance(step, x, self.no_noise()))
            return [value(x) for value in self.decision.values(step)]

        return self.decision.has_choices and calls_indicator(offer_after_a_step, self.initial_state)

    @property
    def is_approximate(self) -> bool:
        """Whether the user marked the forward scheme so."""
        return bool(self.problem.forward and self.problem.forward.approximate)

    @cached_property
    def reads_state(self) -> bool:
        """Whether the driver may depend on x."""
        zeros = self.whole_zeros()
        return depends(lambda x: self.whole_driver(real(0), x, zeros), self.initial_state)

    @cached_property
    def varies(self) -> bool:
        """Whether the driver may depend on t or x."""
        start = real(0), self.initial_state
        return depends(lambda at: self.whole_driver(at[0], at[1], self.whole_zeros()), start)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the driver is surely `a·y + b·z + c·u + g`, all four functions of t and x.

        Those are the component's own y, z and u, so that its equation has an explicit solution.
        """
        driver = partial(self.whole_driver, real(0), self.initial_state)
        return not self.interacts and is_affine(driver, self.whole_zeros())

    def _whole_slopes(self, t: Array, x: Any, whole: Unknowns) -> Unknowns:
        """Those of a book."""
        return value_and_slopes(partial(self.whole_driver, t, x), whole)[1]

    @cached_property
    def has_fixed_discount(self) -> bool:
        """Whether the driver is surely `a(t)·y + g(t, x)`, as in most pricing problems."""
        return (
            self.is_linear
            and not self.reads_integrands
            and not depends(
                lambda x: self._whole_slopes(real(0), x, self.whole_zeros()).y, self.initial_state
            )
        )

    @cached_property
    def has_fixed_tilt(self) -> bool:
        """Whether the slopes in z and u are surely constants, so that Z and U cancel in g."""

        def slopes(point: tuple[Array, Any, Unknowns]) -> tuple:
            return self._whole_slopes(*point)[1:]

        point = real(0), self.initial_state, self.whole_zeros()
        return not self.reads_integrands or (self.is_linear and not depends(slopes, point))


def blank_step() -> Step:
    """A step with the right types, to trace the user's functions with."""
    return Step(real(0), real(1), real(1), jnp.zeros((), int), jnp.asarray(True))


def time_zero() -> Step:
    """A step that ends at time 0, where there is no date."""
    return blank_step()._replace(end=real(0), at_date=jnp.asarray(False))
