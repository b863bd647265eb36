import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from jaxbsde._checks.problem import prepare
from jaxbsde._checks.slips import warn_of_slips
from tests.problems import KEY, SMOOTH

MONTHLY = jb.BSDE(lambda path, p: path.brownian[12], horizon=1.0)
PAIR = jb.Forward(lambda p: jnp.ones(2), lambda x, increment, p: x + x[2])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(terminal=lambda path, p: path.brownian[33]), r"index 33 .*\(33,\).*`steps`"),
        (dict(terminal=lambda path, p: path.brownian[-34]), "index -34 "),
        (dict(terminal=lambda path, p: path.brownian[np.array([26, 52])].sum()), "index 52 "),
        (dict(terminal=lambda path, p: path.brownian[13 * jnp.arange(4)].sum()), "index 39 "),
        (dict(terminal=jax.jit(lambda path, p: path.counts[40])), "index 40 "),
        (dict(forward=PAIR, terminal=lambda path, p: path.state[-1, 0]), "index 2 on axis 0"),
        (
            dict(driver=None, brownian_shape=(2,), terminal=lambda path, p: path.brownian[-1, 2]),
            "axis 1",
        ),
    ],
)
def test_an_index_out_of_range_is_found(changes, message):
    with pytest.warns(jb.SolveWarning, match=message):
        warn_of_slips(*prepare(dataclasses.replace(SMOOTH, **changes), 32))


def test_indices_at_the_ends_or_with_a_mode_are_no_slip(recwarn):
    def terminal(path, p):
        rows = path.brownian
        beyond = rows.at[40].get(mode="fill", fill_value=0) + jnp.take(rows, 40, mode="clip")
        return rows[32] + rows[-33] + rows[jnp.arange(33)].sum() + rows[30:99].sum() + beyond

    warn_of_slips(*prepare(dataclasses.replace(SMOOTH, terminal=terminal), 32))
    assert not recwarn


@pytest.mark.parametrize("function", [jb.solve, jb.sensitivities, jb.solve_to_tolerance])
def test_every_call_warns_before_it_compiles(function):
    for _ in range(2):
        with pytest.raises(jb.SolveWarning, match="index 12"):  # warnings are errors here
            function(MONTHLY, KEY, steps=4)
