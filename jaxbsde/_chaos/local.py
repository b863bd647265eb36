"""Sums over the local polynomials of every block, at one moment of each."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._chaos.indices import Indices, Terms
from jaxbsde._runtime.arrays import expand, interleave, matmul, real

# Up to this many terms are written out, and fuse into one loop. More compile too slowly that way.
_FEW_TERMS = 40

# For each degree from 1, the Hermite and the Charlier polynomials: (blocks, channels, samples).
Polynomials = list[tuple[Array, Array]]


def _product(factors: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, factors)


def products(rows: Array, table: np.ndarray) -> Array:
    """For each line of `table`, the product of the `rows` (..., rows, samples) that it lists."""
    return _product(rows.at[..., column, :].get(mode="promise_in_bounds") for column in table.T)


def local_polynomials(tables: Indices, polynomials: Polynomials) -> Array:
    """All of them, with the constant: (blocks, locals, samples)."""
    blocks, _, samples = polynomials[0][0].shape
    channels = sum(part.shape[1] for part in polynomials[0])
    ones = jnp.ones((blocks, max(channels, 1), samples))
    rows = jnp.concatenate([ones, *(part for degree in polynomials for part in degree)], axis=1)
    return products(rows, tables.locals)


def local_list(tables: Indices, polynomials: Polynomials) -> list[Array]:
    """The same one by one, each (blocks, samples), which suits a few."""
    rows = [part[:, c] for degree in polynomials for part in degree for c in range(part.shape[1])]
    channels, ones = len(rows) // len(polynomials), jnp.ones(polynomials[0][0].shape[::2])
    factors = ([rows[row - channels] for row in line if row] for line in tables.locals)
    return [_product(line or [ones]) for line in factors]


def written_out(tables: Indices, derivatives: bool) -> bool:
    """Whether `local_sums` has few enough terms to write each out."""
    return (len(tables.terms.output) if derivatives else len(tables.locals)) <= _FEW_TERMS


def local_sums(
    tables: Indices, polynomials: Polynomials, shared: Array, own: Array, derivatives: bool
) -> tuple[Array, Array, Array]:
    """The martingale's increment since the block began, and its lowered sums for Z and U.

    Args:
        tables: The basis.
        polynomials: The factors.
        shared: The coefficients that are the same for all samples: (blocks, locals).
        own: What each sample's prefixes add to locals 1, 2, …: (blocks, fewer, samples).
        derivatives: If false, the sums for Z and U are left at 0.
    """
    terms = tables.terms
    if not derivatives:
        terms = Terms(*(column[terms.output == 0] for column in terms))
    hermite, charlier = polynomials[0]
    brownians = hermite.shape[1]
    outputs = 1 + (brownians + charlier.shape[1]) * derivatives
    if written_out(tables, derivatives):
        sums = _term_by_term(tables, terms, outputs, polynomials, shared, own)
        value = sums[0]
        z = interleave(sums[1 : 1 + brownians]) if sums[1 : 1 + brownians] else hermite
        u = interleave(sums[1 + brownians :]) if sums[1 + brownians :] else charlier
    else:
        rows = _by_products(terms, outputs, local_polynomials(tables, polynomials), shared, own)
        value, z, u = rows[:, 0], rows[:, 1 : 1 + brownians], rows[:, 1 + brownians :]
    if not derivatives:
        z, u = jnp.zeros_like(hermite), jnp.zeros_like(charlier)
    return value, z, u


def _term_by_term(
    tables: Indices, terms: Terms, outputs: int, polynomials: Polynomials, shared: Array, own: Array
) -> list[Array]:
    locals = local_list(tables, polynomials)
    sums = [jnp.zeros((own.shape[0], own.shape[2]))] * outputs
    for output, index, local, factor in zip(*(column.tolist() for column in terms), strict=True):
        coefficient = expand(shared[:, index], own)
        if index <= own.shape[1]:
            coefficient = coefficient + own[:, index - 1]
        sums[output] = sums[output] + factor * coefficient * locals[local]
    return sums


def _by_products(terms: Terms, outputs: int, locals: Array, shared: Array, own: Array) -> Array:
    blocks, size, _ = locals.shape
    entries = shared[:, terms.coefficient] * real(terms.factor)[None]
    weights = jnp.zeros((blocks, outputs, size)).at[:, terms.output, terms.local].set(entries)
    sums = matmul(weights, locals)
    terms = Terms(*(column[terms.coefficient <= own.shape[1]] for column in terms))
    if len(terms.output):
        adder = real((terms.output == np.arange(outputs)[:, None]) * terms.factor)
        coefficients = products(own, terms.coefficient[:, None] - 1)
        parts = coefficients * products(locals, terms.local[:, None])
        sums += matmul(jnp.broadcast_to(adder, (blocks, *adder.shape)), parts)
    return sums
