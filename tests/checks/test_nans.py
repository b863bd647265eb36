import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from tests.problems import KEY, approx


def broken(name, when, p):
    """0, or NaN from the time that `params` gives for this function."""
    return 0 * jnp.sqrt(p[name] - when)


def step(x, increment, p):
    level = x["level"] + increment.brownian + broken("forward.step", increment.t, p)
    return x | dict(level=level)


def on_date(index, x, p):
    return x | dict(level=x["level"] + broken("on_date", (index + 1.0) / 4, p))


def offer(index, x, p):
    return jnp.where(index == 0, -jnp.inf, broken("exercise.value", (index + 1.0) / 4, p))


NAMES = (
    "forward.init",
    "forward.step",
    "on_date",
    "cash_flow",
    "exercise.value",
    "terminal",
    "driver",
)
# The state holds an infinite bound and a NaN marker, neither of which is a fault.
SOUND = jb.BSDE(
    lambda path, p: path.state["level"][-1] + broken("terminal", 1.0, p),
    lambda t, x, y, z, u, p: broken("driver", t, p),
    horizon=1.0,
    params=dict.fromkeys(NAMES, 9.0),
    forward=jb.Forward(
        lambda p: dict(level=broken("forward.init", 0.0, p), least=jnp.inf, marker=jnp.nan), step
    ),
    on_date=lambda index, x, p: on_date(index.astype(float), x, p),
    cash_flow=lambda index, x, p: broken("cash_flow", (index.astype(float) + 1) / 4, p),
    exercise=jb.Bermudan(lambda index, x, p: offer(index.astype(float), x, p)),
)


def find(times):
    return jb.find_nan(SOUND.with_values(**times), KEY, steps=4, samples=2048)


def test_a_sound_problem_has_none():
    assert find({}) is None


@pytest.mark.parametrize(
    ("times", "function", "time"),
    [
        *(({name: 0.4}, name, 0.5) for name in NAMES[1:5] + ("driver",)),
        ({"terminal": 0.4, "driver": 0.1}, "terminal", 1.0),
        ({"forward.init": -1.0}, "forward.init", 0.0),
        ({"forward.step": 0.4, "cash_flow": 0.4}, "cash_flow", 0.5),
        ({"forward.step": 0.1, "cash_flow": 0.4}, "forward.step", 0.25),
    ],
)
def test_the_first_function_to_fail_is_named(times, function, time):
    with jax.debug_nans(True):
        found = find(times)
    assert (found.function, found.time) == (function, time)
    assert repr(found).startswith(f"`{function}` gives") and "nan" in repr(found)


def test_nan_in_params_is_pointed_out():
    assert "NaN was passed in params['terminal']" in repr(find({"terminal": np.nan}))


def test_a_rare_state_is_found_and_fails_again():
    problem = jb.BSDE(lambda path, p: jnp.log(4.5 + path.brownian[-1]), horizon=1.0)
    found = jb.find_nan(problem, KEY, steps=2)
    assert found.state.brownian < -4.5 and np.isnan(problem.terminal(found.path, None))


def test_a_drivers_arguments_and_a_jump_size_are_shown():
    problem = jb.BSDE(
        lambda path, p: 2 + 0 * path.brownian[-1],
        lambda t, x, y, z, u, p: 1 / (y - 2),
        horizon=1.0,
        intensity=1.0,
        params=dict(least=0.0),
        jump_size=jb.JumpSize(lambda v, p: jnp.log(v - p["least"]), bins=2),
    )
    found = jb.find_nan(problem, KEY, steps=2)
    assert (found.function, found.value, found.arguments["y"]) == ("driver", np.inf, approx(2))
    assert found.arguments["u"].shape == (2,)
    assert (
        jb.find_nan(problem.with_values(least=0.5), KEY, steps=2).function == "jump_size.quantile"
    )


def test_an_american_right_is_tried_at_time_zero():
    right = jb.American(lambda t, x, p: 1 / t)
    problem = jb.BSDE(lambda path, p: 0.0, horizon=1.0, exercise=right)
    found = jb.find_nan(problem, KEY, steps=2)
    assert (found.function, found.time) == ("exercise.value", 0)


def test_wrong_use():
    with pytest.raises(TypeError, match="cannot run under `jit`"):
        jax.jit(jb.find_nan)(SOUND, KEY)
    with pytest.raises(ValueError, match="`samples`"):
        jb.find_nan(SOUND, KEY, samples=0)
    with pytest.raises(TypeError, match="`terminal`"):
        jb.find_nan(dataclasses.replace(SOUND, terminal=1), KEY)
