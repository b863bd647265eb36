import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from experiments.accuracy import meets_target, steps_for
from experiments.extra_problems import extra_problems
from experiments.greeks import moved
from tests.problems import KEY, assert_within

PLAIN = jb.Picard(1, 50_000, 4)


def y0_over_seeds(problem, steps):
    return [
        jb.solve(problem, key, steps=steps, method=PLAIN).y0 for key in jax.random.split(KEY, 12)
    ]


@pytest.mark.parametrize("name", ["kou", "heston"])
def test_published_prices(name):
    method = jb.CorrectedPicard(order=2, samples=4096, iterations=2)
    solution = jb.solve(jb.examples.get(name).problem, KEY, steps=steps_for(name), method=method)
    assert meets_target(name, [solution])


def test_correlated_assets_against_margrabe():
    example = extra_problems()["exchange"]
    assert_within(y0_over_seeds(moved(example.problem, "rate", 0.0), 1), example.y0)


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


@pytest.mark.parametrize(
    ("name", "zeros"),
    [
        ("heston", ["variance"]),
        ("heston", ["variance", "long_variance"]),
        ("heston", ["vol_of_vol", "reversion"]),
        ("asian", ["sigma"]),
    ],
)
def test_gradients_are_finite_at_zero_volatility(name, zeros):
    problem = moved(jb.examples.get(name).problem, "strike", 90.0)
    for zero in zeros:
        problem = moved(problem, zero, 0.0)
    gradient = slopes(problem)
    assert np.isfinite(jax.tree.leaves(gradient)).all() and gradient.params["spot"] > 0.5


slopes = jax.jit(jax.grad(lambda p: jb.solve(p, KEY, steps=4, method=jb.Picard(1, 2000, 2)).y0))


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        (dict(spot=-1), "spot"),
        (dict(sigma=np.nan), "sigma"),
        (dict(rate="5%"), "rate"),
        (dict(sigma=[0.1, 0.2]), "sigma"),
        (dict(spot=[1, 1], correlation=0.5), "correlation"),
        (dict(spot=[1, 1], correlation=[[1, 1], [1, 1]]), "correlation"),
    ],
)
def test_a_bad_number_is_named(changes, name):
    with pytest.raises(ValueError, match=name):
        jb.models.gbm(**dict(spot=1, rate=0, sigma=0.2) | changes)


def test_a_name_cannot_be_set_twice():
    with pytest.raises(ValueError, match="rate"):
        jb.models.gbm(spot=1, rate=0, sigma=0.2).problem(lambda path, p: 1, horizon=1, rate=0.1)
