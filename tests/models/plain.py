"""Cheap ways to run a model, which compile faster than the default method."""

import jax
import jax.numpy as jnp

import jaxbsde as jb
from tests.problems import KEY, quiet_solve

PLAIN = jb.Picard(1, 50_000, 4)


def plain_y0(problem):
    return jb.solve(problem, KEY, steps=4, method=jb.Picard(1, 2000, 2)).y0


slopes = jax.jit(jax.grad(plain_y0))


def y0_over_seeds(problem, steps):
    """The scheme's own Y0 is wanted, so its bias is no cause for a warning."""
    solve = quiet_solve(steps=steps, method=PLAIN)
    return [solve(problem, key).y0 for key in jax.random.split(KEY, 12)]


def simulate(forward, params, dts, normals):
    """The last states of a model without jumps. `normals` has the axes step, then sample."""

    def advance(x, inputs):
        dt, z = inputs

        def step(x, z):
            return forward.step(x, jb.Increment(0.0, dt, 0.0, z * jnp.sqrt(dt), 0.0, 0.0), params)

        return jax.vmap(step)(x, z), None

    start = jax.vmap(lambda _: forward.init(params))(normals[0])
    return jax.lax.scan(advance, start, (dts, normals))[0]
