"""The numbers of a problem, or of its gradient, as one vector with a name for each."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbsde._checks.problem import prepare
from jaxbsde._problem.curve import is_curve
from jaxbsde._problem.numbers import as_array, as_floats
from jaxbsde._problem.statement import BSDE


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(as_array(leaf).dtype, jnp.floating)


def names(problem: BSDE) -> list[str]:
    """A name for each number, such as `params['sigma'][2]`."""
    return [
        jax.tree_util.keystr(path)[1:] + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(problem)
        for index in np.ndindex(np.shape(leaf))
    ]


def slopes(gradient: Any) -> list[Any]:
    """Its leaves, which hold none of the problem's functions, with NaN for those of integers."""
    leaves = jax.tree.leaves(gradient)
    return [leaf if is_float(leaf) else jnp.full(leaf.shape, jnp.nan) for leaf in leaves]


def filled(problem: Any) -> Any:
    """On the host, with NaN for the leaves that are no floats, and so have no derivative."""

    def one(leaf: Any) -> np.ndarray:
        return jax.device_get(leaf) if is_float(leaf) else np.full(np.shape(leaf), np.nan)

    return jax.tree.map(one, problem)


def vector(problem: BSDE | list) -> np.ndarray:
    """The numbers, in the order of `names`."""
    leaves = jax.tree.leaves(filled(problem))
    return np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float)


def positions(problem: BSDE) -> BSDE:
    """Shaped like `problem`, with the place of each number in its `vector`."""
    leaves, structure = jax.tree.flatten(problem)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    places = [
        np.arange(end - np.size(leaf), end).reshape(np.shape(leaf))
        for leaf, end in zip(leaves, ends, strict=True)
    ]
    return jax.tree.unflatten(structure, places)


def are_knots(problem: BSDE) -> np.ndarray:
    """For each entry of the `vector`, whether it is one of the `times` of a curve."""
    flags = np.zeros(len(vector(problem)), bool)
    for leaf in filter(is_curve, jax.tree.leaves(positions(problem), is_leaf=is_curve)):
        flags[leaf.times] = True
    return flags


def on_device(values: Any) -> Any:
    """Each leaf as an array in the working precision."""
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x, jnp.result_type(float)), values))


def shaped_like(problem: BSDE, values: np.ndarray) -> BSDE:
    """A `vector` of results, with a leaf for each of the problem's. Rows become a first axis."""
    return on_device(jax.tree.map(lambda places: values[..., places], positions(problem)))


def mean_and_error(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the replications, which are the first axis, and its standard error."""
    return rows.mean(axis=0), rows.std(axis=0, ddof=1) / np.sqrt(len(rows))


def with_vector(problem: BSDE, values: np.ndarray) -> BSDE:
    """`problem` with its floats taken from a `vector`."""
    leaves, structure = jax.tree.flatten(problem)
    parts = np.split(values, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    moved = [
        as_floats(part.reshape(np.shape(leaf))) if is_float(leaf) else leaf
        for leaf, part in zip(leaves, parts, strict=True)
    ]
    return jax.tree.unflatten(structure, moved)


def integers_as_floats(problem: BSDE, steps: int) -> BSDE:
    """All of them, but those that the functions need as integers, such as an index."""
    leaves, structure = jax.tree.flatten(problem)

    def convert(chosen: list[int]) -> bool:
        trial = [as_floats(leaf) if i in chosen else leaf for i, leaf in enumerate(leaves)]
        try:
            prepare(jax.tree.unflatten(structure, trial), steps)
        except (TypeError, ValueError):
            return False
        leaves[:] = trial
        return True

    # Unsigned integers are bits, such as a key, which floats would round.
    integers = [i for i, x in enumerate(leaves) if getattr(as_array(x).dtype, "kind", "") == "i"]
    if not integers:
        return problem
    if not convert(integers):
        for index in integers:
            convert([index])
    return jax.tree.unflatten(structure, leaves)
