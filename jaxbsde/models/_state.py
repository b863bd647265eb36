"""A model's state with a contract's own fields beside it."""

from __future__ import annotations

import collections
import functools
from dataclasses import dataclass, replace
from typing import Any

from jaxbsde import Forward
from jaxbsde.drivers import Params


@dataclass(frozen=True, eq=False)
class _Extended:
    """`kind` is the named tuple that the model's own state is, or `None` for any other state."""

    model: Forward
    kind: Any
    record: Any
    added: tuple[str, ...]
    starts: tuple[str, ...]  # the entry of `params` that each of those starts at

    def _fields(self, state: Any) -> dict[str, Any]:
        return dict(state=state) if self.kind is None else state._asdict()

    def init(self, p: Params) -> Any:
        added = {name: p[start] for name, start in zip(self.added, self.starts, strict=True)}
        return self.record(**self._fields(self.model.init(p)), **added)

    def _moved(self, step: Any, x: Any, *arguments: Any) -> Any:
        own = x.state if self.kind is None else self.kind(*x[: -len(self.added)])
        return x._replace(**self._fields(step(own, *arguments)))

    def step(self, x: Any, *arguments: Any) -> Any:
        return self._moved(self.model.step, x, *arguments)

    def closer(self, x: Any, *arguments: Any) -> Any:
        return self._moved(self.model.closer, x, *arguments)


@functools.lru_cache(maxsize=256)  # With another class, an equal model would compile again.
def _record(fields: tuple[str, ...], short_rate: Any) -> Any:
    """It keeps the method by which the drivers know a state that has a short rate."""
    methods = dict(_short_rate=short_rate) if short_rate else {}
    return type("State", (collections.namedtuple("State", fields),), dict(methods, __slots__=()))


@functools.lru_cache(maxsize=256)  # so that a user's own `jit` knows a model that is built again
def _forward(model: Forward, kind: Any, added: tuple[str, ...], starts: tuple[str, ...]) -> Forward:
    own = ("state",) if kind is None else kind._fields
    if shared := sorted(set(own) & set(added)):
        raise ValueError(f"{shared} already belong to the model's state. Rename them.")
    record = _record(own + added, getattr(kind, "_short_rate", None))
    functions = _Extended(model, kind, record, added, starts)
    closer: dict[str, Any] = dict(closer=functions.closer) if model.closer else {}
    return replace(model, init=functions.init, step=functions.step, **closer)


def extended(model: Forward, params: Params, added: dict[str, str]) -> Forward:
    """`model` on a state with `added` fields, which start at these entries of `params`.

    Its step leaves them alone.
    """
    start = model.init(params)
    kind: Any = type(start) if hasattr(start, "_fields") else None
    return _forward(model, kind, tuple(added), tuple(added.values())) if added else model
