import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxbsde._problem.grid import Grid


@jax.jit
def laid_out(dates):
    grid = Grid.through(dates, 11).split(2)
    return grid.times, grid.date_rows, grid.each


@given(st.lists(st.floats(0.01, 3), min_size=4, max_size=4))
def test_every_date_is_on_the_grid_and_the_longest_step_is_as_short_as_it_can_be(gaps):
    dates = np.cumsum(gaps).astype(np.float32)
    times, rows, steps = jax.device_get(laid_out(dates))
    assert times[rows].tolist() == [0, *dates] and len(times) == 23
    np.testing.assert_allclose(steps.dt, np.diff(times), rtol=1e-3)
    assert np.flatnonzero(steps.at_date).tolist() == (rows[1:] - 1).tolist()
    assert steps.date.tolist() == np.repeat(np.arange(4), np.diff(rows)).tolist()
    # Any shorter bound on the step would need more than 11 of them.
    assert np.ceil(np.array(gaps) / (2 * steps.dt.max() * 0.999)).sum() > 11


def test_with_fewer_steps_than_dates_each_gap_is_one_step():
    assert Grid.through(jnp.array([0.25, 1.0, 3.0]), 2).dt.tolist() == [0.25, 0.75, 2.0]


def test_without_dates_every_step_ends_at_one():
    steps = Grid.even(jnp.asarray(1.0), 2).split(2).each
    assert steps.date.tolist() == [0, 0, 1, 1] and steps.at_date.tolist() == [False, True] * 2
