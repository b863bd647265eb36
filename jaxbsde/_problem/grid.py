"""The time grid: the length of each step, and which steps end at a date."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._runtime.arrays import prepend, real


class Moment(NamedTuple):
    """A time at which the driver is read, and the step whose mean its curves then give."""

    t: Array
    start: Array
    end: Array


class Step(NamedTuple):
    """One step of a grid, or all of them with time as the first axis."""

    start: Array
    end: Array
    dt: Array
    date: Array  # the number of the next date, counted from 0
    at_date: Array  # whether the step ends at that date
    reading: Array | None = None  # a time that the forward step and the intensity read instead

    def moment(self, t: Array) -> Moment:
        return Moment(t, self.start, self.end)

    @property
    def opening(self) -> Moment:
        return self.moment(self.start)

    @property
    def closing(self) -> Moment:
        return self.moment(self.end)

    @property
    def dates_reached(self) -> Array:
        """How many dates have been reached when the step ends."""
        return self.date + self.at_date.astype(self.date.dtype)


def blank_step() -> Step:
    """A step with the right types, to trace the user's functions with."""
    return Step(real(0), real(1), real(1), jnp.zeros((), int), jnp.asarray(True))


def time_zero() -> Step:
    """A step that ends at time 0, where there is no date."""
    return blank_step()._replace(end=real(0), at_date=jnp.asarray(False))


@dataclass(frozen=True, eq=False)
class Grid:
    """Steps from 0 to the horizon. Their number is static, and their lengths may be traced.

    Attributes:
        times: (steps + 1,).
        lengths: (steps,), or (1,) where all the steps are known to be equal. What is worked out
            from it is then worked out once, and broadcasts.
        date_rows: (dates + 1,): 0, and the place of each date in `times`.
        readings: (steps,): each step's `Step.reading`, if any.
    """

    times: Array
    lengths: Array
    date_rows: Any
    readings: Array | None = None

    @staticmethod
    def even(horizon: Array, steps: int) -> Grid:
        """Equal steps, each of which ends at a date."""
        times = horizon * (real(jnp.arange(steps + 1)) / steps)
        return Grid(times, (horizon / steps)[None], np.arange(steps + 1))

    @staticmethod
    def through(dates: Array, steps: int) -> Grid:
        """Every date, and further points where the steps are longest, for `steps` in all."""
        if len(dates) == 1:
            return Grid.even(dates[0], 1).split(steps)
        edges = prepend(real(0), dates)
        gaps = jnp.diff(edges)
        if steps <= len(dates):
            return Grid(edges, gaps, np.arange(len(edges)))

        def cut_longest(_: Array, counts: Array) -> Array:
            return counts.at[jnp.argmax(lax.stop_gradient(gaps) / real(counts))].add(1)

        counts = lax.fori_loop(len(dates), steps, cut_longest, jnp.ones(len(dates), int))
        rows = prepend(jnp.zeros((), int), jnp.cumsum(counts))
        date = _next_dates(rows, steps)
        lengths = (gaps / real(counts))[date]
        starts = edges[date] + real(jnp.arange(steps) - rows[date]) * lengths
        return Grid(jnp.append(starts, dates[-1]), lengths, rows)

    def split(self, parts: int) -> Grid:
        """Each step cut into equal parts, with the same dates."""
        if parts == 1:
            return self
        shares = real(np.arange(parts) / parts)[None]
        starts = (self.times[:-1, None] + self.dt[:, None] * shares).ravel()
        lengths = self.lengths if self.is_even else jnp.repeat(self.lengths, parts)
        return Grid(jnp.append(starts, self.horizon), lengths / parts, self.date_rows * parts)

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def dates(self) -> int:
        return len(self.date_rows) - 1

    @property
    def is_even(self) -> bool:
        return len(self.lengths) == 1

    @property
    def horizon(self) -> Array:
        return self.times[-1]

    @property
    def dt(self) -> Array:
        """The length of each step."""
        return jnp.broadcast_to(self.lengths, (self.steps,))

    @property
    def each(self) -> Step:
        """All the steps, to scan or to map over."""
        date = _next_dates(self.date_rows, self.steps)
        at_date = self.date_rows[date + 1] == np.arange(1, self.steps + 1)
        date, at_date = jnp.asarray(date), jnp.asarray(at_date)
        return Step(self.times[:-1], self.times[1:], self.dt, date, at_date, self.readings)

    def at_dates(self, rows: Array) -> Array:
        """Of an array with a row for each time, the rows of time 0 and of the dates."""
        return rows if self.dates == self.steps else rows[self.date_rows]


def _next_dates(date_rows: Any, steps: int) -> Any:
    arrays: Any = np if isinstance(date_rows, np.ndarray) else jnp
    return arrays.searchsorted(date_rows[1:], np.arange(steps), side="right").astype(int)
