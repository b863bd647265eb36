"""What reads a jaxpr lives in one module, and gives the general answer to what it cannot read."""

import re
import types

import jax
import jax.numpy as jnp

from jaxbsde._runtime import jaxprs
from tests.test_layers import PACKAGE


def answers():
    def total(x):
        return 2 * x[0].sum()

    argument = jnp.ones(20), 1.0
    found = jaxprs.summaries(total, argument)
    assert found.result == 40 and jaxprs.with_flat_roots(jnp.sqrt, 4.0) == 2
    return dict(
        ignored=jaxprs.ignored(total, argument),
        affine=jaxprs.is_affine(total, argument),
        scope=jaxprs.enters_scope("absent", total, argument),
        summaries=len(found.narrow),
        stray=len(jaxprs.out_of_range(lambda: jnp.ones(3)[5])),
        empty=jaxprs.makes_empty(total, argument),
    )


def test_a_jaxpr_of_another_layout_gets_the_general_answers(monkeypatch):
    assert answers() == dict(
        ignored=[False, True], affine=True, scope=False, summaries=1, stray=1, empty=False
    )
    unreadable = types.SimpleNamespace()

    def make_jaxpr(function, return_shape=False):
        return lambda *arguments: (unreadable, None) if return_shape else unreadable

    monkeypatch.setattr(jax, "make_jaxpr", make_jaxpr)
    assert answers() == dict(
        ignored=[False, False], affine=False, scope=True, summaries=0, stray=0, empty=True
    )


def test_no_other_module_reads_one():
    pattern = re.compile(r"make_jaxpr|eval_jaxpr|\.eqns")
    readers = [
        file.name for file in PACKAGE.rglob("*.py") if pattern.search(file.read_text("utf-8"))
    ]
    assert readers == ["jaxprs.py"]
