"""The solution of a solve that needed no fit. It makes one when that is first asked for."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax

from jaxbsde._runtime.arrays import is_traced
from jaxbsde._solution import trajectories
from jaxbsde._solution.solution import Solution

_STATIC = "steps", "method", "_constants"
_DATA = tuple(field.name for field in dataclasses.fields(Solution) if field.name not in _STATIC)


def _of_the_fit(name: str) -> Any:
    return property(lambda solution: getattr(solution._with_fit(), name))


@jax.tree_util.register_pytree_with_keys_class
class Unfitted(Solution):
    """Its `_fit` is a pytree that, called with the problem, solves that again with a fit."""

    history = _of_the_fit("history")
    residual = _of_the_fit("residual")
    residual_history = _of_the_fit("residual_history")
    _misfit = _of_the_fit("_misfit")

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        children = [(jax.tree_util.GetAttrKey(name), vars(self)[name]) for name in _DATA]
        return children, tuple(vars(self)[name] for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple, children: Any) -> Unfitted:
        return cls(**dict(zip(_STATIC + _DATA, (*static, *children), strict=True)))

    def _with_fit(self) -> Solution:
        if "_kept" in vars(self):
            return vars(self)["_kept"]
        solution = self._over_the_batch(lambda fit, problem: fit(problem))(self._fit, self.problem)
        if not is_traced(solution):
            vars(self)["_kept"] = solution
        return solution

    def _fitted(self) -> trajectories.Fitted:
        own, later = super()._fitted(), self._with_fit()
        if type(later.method) is not type(self.method):
            return dataclasses.replace(later._fitted(), y0=self.y0)
        return dataclasses.replace(own, fit=later._fit)

    def __repr__(self) -> str:
        return repr(Solution(**{name: vars(self)[name] for name in _STATIC + _DATA}))
