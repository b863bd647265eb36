"""Priority sampling, against the mean over a whole tile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.contracts import bermudan_put
from experiments.rare_gaps import DATES, FITS, MARKET, PUTS
from jaxbsde._runtime.arrays import matmul
from jaxbsde._sampling.probes import Probed, priorities
from tests.problems import KEY, assert_within, quiet_solve


def estimates(values, sizes):
    def one(uniforms):
        few = Probed.by_priority(16, priorities(sizes), uniforms)
        return matmul(few.of(values), few.shares)

    return np.asarray(jax.vmap(one)(1 - jax.random.uniform(KEY, (1000, len(values)))))


def test_a_mean_that_comes_from_one_path_in_a_tile_is_found_every_time():
    values = jnp.zeros(1024).at[700].set(5.0)
    np.testing.assert_allclose(estimates(values, 3 * values), 5 / 1024, rtol=1e-6)


def test_priorities_that_mislead_leave_no_bias():
    values = jnp.linspace(0, 1, 1024) ** 4
    assert_within(estimates(values, values[::-1]), float(values.mean()))


@pytest.mark.slow
def test_an_upper_bound_holds_where_rare_paths_make_the_gap():
    """The fit has no idea when to stop, and few paths get the chance. A blind probe fails this."""
    problem, value = bermudan_put(dates=DATES.tolist(), **MARKET, **PUTS["far from the money"])
    solve = quiet_solve(steps=6, method=FITS["one unit"])
    found = [solve(problem, key).bounds for key in jax.random.split(KEY, 24)]
    assert all(value <= bounds.upper + 3 * bounds.upper_stderr for bounds in found)
