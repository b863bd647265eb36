import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxbsde as jb
from experiments.closed_forms import black_scholes
from experiments.greeks import MARKET, derivative
from tests.problems import KEY, approx

X = jnp.array([-np.inf, -2.0, -1e-9, 0.0, 1e-9, 3.0, np.inf])


def test_the_values_are_exact():
    assert jb.indicator(X, 0.5).tolist() == [0, 0, 0, 0, 1, 1, 1]
    assert jb.positive_part(X, 0.5).tolist() == jnp.maximum(X, 0).tolist()
    assert jb.indicator(2, 1) == 1 and np.isnan(jb.indicator(np.nan, 1))
    assert np.isfinite(jax.vmap(jax.grad(jb.indicator), (0, None))(X, 0.5)).all()


@pytest.mark.parametrize("width", [0.05, 0.25])
def test_the_smoothed_derivative_gives_a_density(width):
    x = np.linspace(-6, 6, 4001)
    slopes = jax.vmap(jax.grad(jax.grad(jb.positive_part)), (0, None))(jnp.asarray(x - 0.3), width)
    assert np.trapezoid(slopes * norm.pdf(x), x) == approx(norm.pdf(0.3), rel=2e-3)


@pytest.mark.slow
def test_a_calls_gamma():
    problem = MARKET.problem(
        lambda path, p: jb.positive_part(path.state.spot[-1] - 100, 2.0), horizon=1.0
    )
    method = jb.Picard(order=1, samples=1_000_000, iterations=4)
    gamma = derivative(lambda p: jb.solve(p, KEY, steps=1, method=method).y0, problem, "spot", 2)
    assert gamma == approx(jax.hessian(black_scholes)(100.0, 100.0, 0.05, 0.2, 1.0), rel=0.02)


@pytest.mark.parametrize("width", [0, -1.0, np.nan])
def test_a_width_must_be_positive(width):
    with pytest.raises(ValueError, match="width"):
        jb.indicator(1.0, width)
