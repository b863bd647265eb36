import jax
import jax.numpy as jnp
import pytest

import jaxbsde as jb
from jaxbsde._problem.equation import Equation


@pytest.mark.parametrize(
    ("driver", "kind"),
    [
        (None, "linear, fixed discount"),
        (lambda t, x, y, z, u, p: -jnp.exp(t) * y / 2 + x.brownian, "linear, fixed discount"),
        (lambda t, x, y, z, u, p: -jnp.maximum(x.brownian, 0) * y, "linear"),
        (lambda t, x, y, z, u, p: jnp.where(x.counts > 0, y, -y), "linear"),
        (lambda t, x, y, z, u, p: y * y, ""),
        (lambda t, x, y, z, u, p: 1 / y, ""),
        (lambda t, x, y, z, u, p: jnp.floor(y), ""),
        (lambda t, x, y, z, u, p: y.astype(int).astype(float), ""),
        (lambda t, x, y, z, u, p: y + (y > 0).astype(float), ""),
        (lambda t, x, y, z, u, p: jnp.where(y > 0, y, 2 * y), ""),
        (lambda t, x, y, z, u, p: jax.nn.relu(y), ""),
        (lambda t, x, y, z, u, p: jnp.sin(x.brownian) * z, "linear, integrands"),
        (lambda t, x, y, z, u, p: jnp.ones(2) @ jnp.stack([z, u]), "linear, integrands"),
        (lambda t, x, y, z, u, p: y * z, "integrands"),
        (lambda t, x, y, z, u, p: y + jnp.sign(u), "integrands"),
    ],
)
def test_a_shortcut_is_taken_only_where_it_is_safe(driver, kind):
    equation = Equation(jb.BSDE(None, driver, horizon=1.0, intensity=1.0), 1)
    found = equation.is_linear, equation.has_fixed_discount, equation.reads_integrands
    assert found == tuple(word in kind for word in ("linear", "fixed discount", "integrands"))
