import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxbsde as jb
from experiments.accuracy import meets_target, steps_for
from experiments.extra_problems import extra_problems
from tests.problems import KEY, approx, assert_within

PLAIN = jb.Picard(1, 50_000, 4)


def plain_y0(problem):
    return jb.solve(problem, KEY, steps=4, method=jb.Picard(1, 2000, 2)).y0


slopes = jax.jit(jax.grad(plain_y0))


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
    assert_within(y0_over_seeds(example.problem.with_values(rate=0.0), 1), example.y0)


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
    problem = jb.examples.get(name).problem.with_values(strike=90, **dict.fromkeys(zeros, 0))
    gradient = slopes(problem)
    assert np.isfinite(jax.tree.leaves(gradient)).all() and gradient.params["spot"] > 0.5


def test_the_derivative_in_vol_of_vol_is_continuous_at_zero():
    problem = jb.examples.get("heston").problem.with_values(strike=140.0)
    at_zero, nearby = (
        slopes(problem.with_values(vol_of_vol=value)).params["vol_of_vol"] for value in (0.0, 1e-3)
    )
    assert at_zero < -0.5 and at_zero == approx(nearby, rel=0.02)


@pytest.mark.parametrize(
    ("name", "number", "edge"),
    [
        ("heston", "correlation", -1.0),
        ("kou", "up_probability", 0.0),
        ("kou", "up_probability", 1.0),
    ],
)
def test_a_derivative_at_the_edge_of_its_range_is_no_plausible_number(name, number, edge):
    gradient = dict(slopes(jb.examples.get(name).problem.with_values(**{number: edge})).params)
    assert not np.isfinite(gradient.pop(number)) and np.isfinite(list(gradient.values())).all()


def test_forward_mode_keeps_the_other_derivatives_at_an_edge():
    problem = jb.examples.get("heston").problem.with_values(correlation=-1)
    forward = jax.jit(jax.jacfwd(plain_y0))(problem).params
    assert not np.isfinite(forward["correlation"])
    assert forward["spot"] == approx(slopes(problem).params["spot"], rel=1e-3)


def test_a_traced_number_out_of_range_gives_nan_even_for_a_digital():
    def solve(spot, sigma, diagonal):
        correlation = jnp.array([[diagonal, 0.5], [0.5, 1]])
        model = jb.models.gbm(spot=[spot, 1], rate=0, sigma=sigma, correlation=correlation)
        problem = model.problem(lambda path, p: path.state.spot[-1, 0] > 1, horizon=1)
        return jb.solve(problem, KEY, steps=1, method=PLAIN)

    members = [
        (1, 0.2, 1 + 2e-7),
        (0, 0.2, 1),
        (-1, 0.2, 1),
        (np.nan, 0.2, 1),
        (1, -0.2, 1),
        (1, 0.2, 0.5),
    ]
    batch = jax.vmap(solve)(*jnp.array(members).T)
    assert batch.ok.tolist() == [True] * 2 + [False] * 4 and np.isnan(batch.y0[2:]).all()
    assert batch.y0[0] == approx(norm.cdf(-0.1), abs=4 * 0.5 / PLAIN.samples**0.5)


@pytest.mark.parametrize(
    "spot", [(100, 90), [100, 90], range(100, 80, -10), np.array([100, 90])], ids=repr
)
def test_any_vector_of_spots_becomes_floats(spot):
    spots = jb.models.gbm(spot=spot, rate=0, sigma=0.2).params["spot"]
    assert spots.dtype.kind == "f" and spots.tolist() == [100, 90]


def test_jumps_need_a_column_for_each_process():
    coefficients = [lambda t, x, p: x] * 3
    with pytest.raises(ValueError, match=r"`jump`.*\(2, 2\)"):
        jb.models.jump_diffusion(*coefficients, initial=[1, 1], intensity=[1, 3])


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
