"""Derivatives of a reference value in a problem's numbers, by differences of fourth order."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxbsde as jb

Value = Callable[[jb.BSDE], float]

# A grid's error changes as a kink moves across its cells, so a bump must span several of those.
_BUMP, _LEAST_BUMP = 0.005, 0.001


def _bump(number: Any) -> float:
    return max(_BUMP * abs(float(number)), _LEAST_BUMP)


def _slope(function: Callable[[float], float], bump: float) -> float:
    near, far = (function(h) - function(-h) for h in (bump, 2 * bump))
    return (8 * near - far) / (12 * bump)


def gradient(value: Value, problem: jb.BSDE) -> jb.BSDE:
    """Shaped like `problem`."""
    leaves, structure = jax.tree.flatten(problem)

    def one(place: int, index: tuple[int, ...]) -> float:
        def moved(by: float) -> float:
            numbers = [np.array(leaf, float) for leaf in leaves]
            numbers[place][index] += by
            return value(jax.tree.unflatten(structure, numbers))

        return _slope(moved, _bump(np.asarray(leaves[place])[index]))

    slopes = [
        np.reshape([one(place, index) for index in np.ndindex(np.shape(leaf))], np.shape(leaf))
        for place, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, slopes)


def second_derivative(value: Value, problem: jb.BSDE, a: str, b: str) -> float:
    """In two scalar entries of `params`."""

    def moved(by_a: float, by_b: float) -> float:
        params = dict(problem.params)
        params[a] = params[a] + by_a
        params[b] = params[b] + by_b
        return value(dataclasses.replace(problem, params=params))

    bump_a, bump_b = (2 * _bump(problem.params[name]) for name in (a, b))
    return _slope(lambda by_a: _slope(lambda by_b: moved(by_a, by_b), bump_b), bump_a)
