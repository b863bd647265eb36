"""Each stabiliser of `CorrectedPicard` has a problem that fails, or is far worse, without it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from experiments.families import Case
from experiments.stabilisers import STABILISERS, right, size, solver

pytestmark = pytest.mark.slow


def gompertz(t, x, y, z, u, p):
    return y - y * jnp.log(y)


NEAR_ZERO = jb.BSDE(lambda path, p: jnp.exp(path.brownian[-1]), gompertz, horizon=1.0)
_NEAR_ZERO_Y0 = np.exp((1 - np.exp(-1)) * (1 + np.exp(-1) / 2))

NEEDED_BY = {
    "leverage cap": ("steep_exponential", 9),
    "centring": ("steep_exponential", 0),
    "most tilt": ("steep_exponential", 0),
    "least rate": ("steep_exponential", 2),
    "widening": ("steep_exponential", 3),
    "oversampling": ("steep_exponential", 2),
    "warm-up": ("cubic_ode", 6),
    "first guess": ("cubic_ode", 6),
    "box": ("cubic_ode", 6),
    "overshoot": ("cubic_ode", 6),
    "Newton length": ("cubic_ode", 119),
    "ramp": ("entropic_1", 1),
    "typical weight": ("entropic_1", 14),
    "median box": ("entropic_1", 13),
    "damping": ("wave_with_jumps", 16),
    "domain": ("near zero", 0, Case(NEAR_ZERO, _NEAR_ZERO_Y0, _NEAR_ZERO_Y0)),
}


@pytest.mark.parametrize("name", STABILISERS)
def test_it_is_needed(name):
    solve = solver(*NEEDED_BY[name])
    whole, without = solve(), solve(name)
    assert right(whole), whole
    assert not right(without) or size(without) > 2 * size(whole), (whole, without)
