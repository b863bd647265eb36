import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxbsde as jb
from experiments import heston
from tests.models.plain import slopes, y0_over_seeds
from tests.problems import assert_within


@pytest.mark.parametrize(
    "jumps",
    [
        dict(intensity=[0.5, 2], jump=lambda t, x, p: jnp.outer(x, jnp.array([0.2, -0.1]))),
        dict(
            intensity=2,
            jump=lambda t, x, p: 0.1 * x,
            jump_size=jb.JumpSize(lambda v, p: -jnp.log(v), 2),
        ),
    ],
    ids=["two processes", "random sizes"],
)
def test_euler_steps_compensate_their_jumps(jumps):
    model = jb.models.jump_diffusion(
        lambda t, x, p: p["mu"] * x,
        lambda t, x, p: 0.2 * jnp.outer(x, jnp.ones(3)),
        initial=[1, 2],
        mu=0.3,
        **jumps,
    )
    assert model.brownian_shape == (3,)
    problem = model.problem(lambda path, p: path.state[-1].sum(), None, horizon=1)
    assert_within(y0_over_seeds(problem, 2), 3 * 1.15**2)


def test_jumps_need_a_column_for_each_process():
    coefficients = [lambda t, x, p: x] * 3
    with pytest.raises(ValueError, match=r"`jump`.*\(2, 2\)"):
        jb.models.jump_diffusion(*coefficients, initial=[1, 1], intensity=[1, 3])


ROOTS = {
    "sqrt": lambda v, p: jnp.sqrt(jnp.maximum(v, 0)),
    "power": lambda v, p: jnp.clip(v, 0) ** p["power"],
    "number inside": lambda v, p: jnp.sqrt(2 * p["power"] * jax.nn.relu(v)),
    "where": lambda v, p: jnp.where(v > 0, jnp.sqrt(v), 0.0),
    "jit": lambda v, p: jax.jit(lambda v: jnp.cbrt(jnp.maximum(v, 0)))(v),
    "cond": lambda v, p: jax.lax.cond(v < 1, lambda: jnp.sqrt(jnp.maximum(v, 0)), lambda: v),
}


@pytest.mark.parametrize("name", ROOTS)
@pytest.mark.parametrize("variance", [-0.1, 0.2])
def test_a_root_leaves_every_slope_right_in_both_modes(name, variance):
    """The first entry has finite slopes beside the root's, which masking it whole would drop."""

    def diffusion(t, x, p):
        root = ROOTS[name](x[1], p)
        return jnp.stack([x[0] * (p["floor"] + root), root])

    model = jb.models.jump_diffusion(
        lambda t, x, p: -x, diffusion, initial=[2, variance], floor=0.1, power=0.6
    )
    point, unravel = ravel_pytree(model.params)

    def step(point):
        p = unravel(point)
        return model.forward.step(p["initial"], jb.Increment(0.0, 0.1, 0.0, 0.3, 0.0, 0.0), p)

    @jax.jit
    def three_ways(point):
        differences = jax.vmap(lambda h: step(point + h) - step(point - h), out_axes=1)
        return (
            differences(2e-3 * jnp.eye(4)) / 4e-3,
            jax.jacfwd(step)(point),
            jax.jacrev(step)(point),
        )

    differences, *modes = three_ways(point)
    np.testing.assert_allclose(modes, [differences] * 2, atol=1e-3, equal_nan=False)


@pytest.mark.slow
def test_a_bond_under_euler_steps_has_finite_greeks():
    model = jb.models.jump_diffusion(
        lambda t, x, p: 0.1 * (0.1 - x),
        lambda t, x, p: p["sigma"] * jnp.sqrt(jnp.maximum(x, 0)),
        initial=0.05,
        sigma=0.5,
    )
    gradient = slopes(model.problem(heston.bond_payoff, jb.drivers.short_rate, horizon=2))
    assert model.forward.approximate and np.isfinite(jax.tree.leaves(gradient)).all()
    assert gradient.params["initial"] < 0
