"""What a problem's functions compute at this moment. All caches are keyed on that."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax

from jaxbsde._checks.functions import check_functions
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.statement import BSDE
from jaxbsde._runtime.cache import Cache
from jaxbsde._runtime.jaxprs import Fingerprint, fingerprint

T = TypeVar("T")

_findings: Cache[Any] = Cache(256)


def everything(problem: BSDE, steps: int) -> Any:
    """What each of the problem's functions returns. Call within a trace."""
    equation = Equation(problem, steps)
    return equation.grid.times, equation.rates, check_functions(equation)


def form(value: Any) -> Any:
    """A record's type and settings, with a mere mark for each of its functions."""
    if callable(value):
        return callable
    if not dataclasses.is_dataclass(value):
        return value
    return type(value), *(form(getattr(value, field.name)) for field in dataclasses.fields(value))


def meaning_of(problem: BSDE, steps: int) -> Fingerprint:
    """All of a problem but the values of its numbers. Raises if a function cannot be traced."""
    numbers = {name: getattr(problem, name) for name in ("horizon", "intensity", "dates")}
    marks: dict[str, Any] = {
        name: None if v is None else callable(v) for name, v in numbers.items()
    }
    statement = form(
        dataclasses.replace(problem, params=jax.tree.structure(problem.params), **marks)
    )
    return fingerprint(partial(everything, steps=steps), problem).along_with(statement, steps)


def found(name: str, look: Callable[[BSDE], T], problem: BSDE, meaning: Fingerprint) -> T:
    """`look(problem)` with the problem's numbers traced, once for each `name` and `meaning`."""

    def traced() -> T:
        results = []
        jax.eval_shape(lambda problem: results.append(look(problem)), problem)
        return results[0]

    return _findings.get((name, meaning), traced) if meaning.is_closed else traced()
