"""What reads a jaxpr lives in one folder, and gives the general answer to what it cannot read."""

import re
import types

import jax
import jax.numpy as jnp
import pytest

from jaxbsde._runtime import jaxprs
from tests.test_layers import PACKAGE


def answers():
    def total(x):
        return 2 * x[0].sum()

    argument = jnp.ones(20), 1.0
    found = jaxprs.summaries(total, argument)
    assert found.result == 40 and jaxprs.with_flat_roots(jnp.sqrt, 4.0) == 2
    assert jaxprs.on_tile(jnp.sum, jnp.ones((3, 2))).tolist() == [3, 3]
    return dict(
        ignored=jaxprs.ignored(total, argument),
        affine=jaxprs.is_affine(total, argument),
        scope=jaxprs.enters_scope("absent", total, argument),
        summaries=len(found.narrow),
        stray=len(jaxprs.out_of_range(lambda: jnp.ones(3)[5])),
        empty=jaxprs.makes_empty(total, argument),
        rows=jaxprs.rows_read(lambda x: x[0], argument[0]).sum(),
    )


def test_a_jaxpr_of_another_layout_gets_the_general_answers(monkeypatch):
    assert answers() == dict(
        ignored=[False, True], affine=True, scope=False, summaries=1, stray=1, empty=False, rows=1
    )
    unreadable = types.SimpleNamespace()

    def make_jaxpr(function, return_shape=False):
        return lambda *arguments: (unreadable, None) if return_shape else unreadable

    monkeypatch.setattr(jax, "make_jaxpr", make_jaxpr)
    assert answers() == dict(
        ignored=[False, False], affine=False, scope=True, summaries=0, stray=0, empty=True, rows=20
    )


def test_no_other_module_reads_one():
    pattern = re.compile(r"make_jaxpr|eval_jaxpr|\.eqns")
    readers = [file for file in PACKAGE.rglob("*.py") if pattern.search(file.read_text("utf-8"))]
    assert readers and all("jaxprs" in file.parts for file in readers)


ALL = list(range(9))


@pytest.mark.parametrize(
    ("function", "rows"),
    [
        (lambda x: x[-1, 0] - x[0, 1], [0, 8]),
        (lambda x: jnp.exp(x[:, 0] + x @ jnp.ones(3))[-1], [8]),
        (lambda x: jax.nn.relu(jnp.where(x > 0, x, 1.0).max(axis=1))[-1], [8]),
        (lambda x: jnp.diff(x[::4, 0]).sum(), [0, 4, 8]),
        (lambda x: jnp.diff(x[:, 0])[-1], [7, 8]),
        (lambda x: x[::-1][2], [6]),
        (lambda x: x[jnp.array([2, -1])], [2, 8]),
        (lambda x: jnp.take(x, jnp.arange(1, 9, 4), axis=0), [1, 5]),
        (lambda x: jax.lax.dynamic_slice_in_dim(x, 3, 2), [3, 4]),
        (lambda x: x[1:].mean(), ALL[1:]),
        (lambda x: jnp.cumsum(x, axis=0)[-1], ALL),
        (lambda x: (jnp.tril(jnp.ones((9, 9))) @ x)[-1], ALL),
        (lambda x: (x - x.mean(axis=0, keepdims=True))[-1], ALL),
        (lambda x: jnp.sort(x, axis=0)[-1], ALL),
        (lambda x: x[jnp.argmax(x[-1])], ALL),
        (lambda x: 1.0, []),
    ],
)
def test_the_rows_that_a_function_reads(function, rows):
    assert jaxprs.rows_read(function, jnp.ones((9, 3))).nonzero()[0].tolist() == rows


def test_a_tile_is_mapped_as_by_vmap_but_is_never_transposed():
    times = jnp.linspace(0, 1, 5)

    def of_one(rows, level):
        clipped = jnp.clip(rows[:, 0] - level * times, 0.1 * times, 1.0)
        scattered = rows.at[jnp.array([3, 0]), 1].set(level).at[2].add(clipped[:2])
        return jnp.where(times > 0, clipped, level).max(), scattered * times[:, None], 2 * times

    def mapped(tile):
        return jax.vmap(of_one, -1, -1)(*tile)

    def by_operation(tile):
        return jaxprs.on_tile(of_one, *tile)

    def in_a_branch(tile):
        later = jaxprs.on_tile_later(of_one, *tile, large=10)
        return jax.lax.cond(tile[1][0] < 0, later, lambda: jax.tree.map(jnp.negative, later()))

    def with_slopes(f):
        return jax.jit(lambda tile: (f(tile), jax.jacrev(f)(tile)))(tile)

    tile = jax.random.normal(jax.random.key(0), (5, 2, 7)), jnp.linspace(-1, 1, 7)
    expected = with_slopes(mapped)
    for found in map(with_slopes, (by_operation, in_a_branch)):
        assert jax.tree.all(jax.tree.map(jnp.allclose, found, expected))

    def transposes(function):
        text = jax.jit(function).lower(tile).compile().as_text()
        return len(re.findall(r"f32\[7,5(,2)?\]", text))

    assert transposes(by_operation) == 0 < transposes(mapped)
