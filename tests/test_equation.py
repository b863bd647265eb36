import jax.numpy as jnp
import pytest

import jaxbsde as jb
from jaxbsde._equation import Equation


@pytest.mark.parametrize(
    ("driver", "reads_integrands", "only_discounts"),
    [
        (None, False, True),
        (lambda t, x, y, z, u, p: -jnp.exp(t) * y / 2 + x.brownian, False, True),
        (lambda t, x, y, z, u, p: -x.brownian * y, False, False),
        (lambda t, x, y, z, u, p: y * y, False, False),
        (lambda t, x, y, z, u, p: jnp.floor(y), False, False),
        (lambda t, x, y, z, u, p: y + (y > 0).astype(float), False, False),
        (lambda t, x, y, z, u, p: z, True, False),
        (lambda t, x, y, z, u, p: y + jnp.sign(u), True, False),
    ],
)
def test_a_shortcut_is_taken_only_where_it_is_safe(driver, reads_integrands, only_discounts):
    equation = Equation(jb.BSDE(None, driver, horizon=1.0, intensity=1.0))
    assert (equation.reads_integrands, equation.only_discounts) == (
        reads_integrands,
        only_discounts,
    )
