"""Stiff drivers and very short grids: the value is right, or it is flagged."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from experiments.stiff import PROBLEMS
from tests.problems import TINY, approx, quiet_solve

default_grid = quiet_solve(method=dataclasses.replace(TINY["corrected"], test_samples=2**16))


def tracking(t, x, y, z, u, p):
    return p["a"] * (y - 1 - p["b"] * x.brownian)


@pytest.mark.parametrize("a", [-1000.0, -100.0, -84.0, -60.0, -45.0, -20.0, -1.0, 20.0])
def test_a_steep_linear_driver(a):
    """Y is 1 + b·B, plus exp(a·(1 − t)) times the mean of what ξ has beyond that."""
    problem = jb.BSDE(
        lambda path, p: jnp.cos(path.brownian[-1]) + p["b"] * path.brownian[-1],
        tracking,
        horizon=1.0,
        params=dict(a=a, b=0.0),
    )
    exact, solution = 1 + np.exp(a) * np.expm1(-0.5), default_grid(problem)
    assert solution.ok and solution.y0 == approx(exact, rel=1e-3)
    if a < 0:
        solution = default_grid(problem.with_values(b=0.5))
        assert solution.ok and solution.y0 == approx(exact, rel=1e-3)
        assert solution.z0 == approx(0.5, abs=4 * float(solution.z0_stderr))


@pytest.mark.parametrize("method", [jb.Picard(1, 100_000, 3)], ids=["picard"])
def test_one_step_of_a_quadratic_driver_is_flagged_unless_it_is_mild(method):
    solve, (problem, exact) = quiet_solve(steps=1, method=method), PROBLEMS["quadratic"]
    assert solve(problem.with_values(a=-1.5)).status == jb.Status.STEP_TOO_LARGE
    mild = solve(problem.with_values(a=-0.05))
    assert mild.ok and 0.8 < mild.step_error / abs(mild.y0 - exact(-0.05)) < 3
