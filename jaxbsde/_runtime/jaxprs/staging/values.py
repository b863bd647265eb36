"""The form in which stages hold a trace. A body reads the values of the blocks around it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxbsde._runtime.jaxprs.staging import columns


@dataclass(eq=False, slots=True)
class Value:
    shape: tuple[int, ...]
    dtype: Any
    home: Block | None = None  # the block that makes it; a constant has none
    constant: Any = None
    is_repeated: bool = False  # as in `columns`; known only outside compiled code
    rows: Value | None = None  # in a compiled scan, the host's array of which this is one row

    @staticmethod
    def known(array: Any, dtype: Any = None) -> Value:
        array = np.asarray(array, dtype)
        return Value(array.shape, array.dtype, None, array, columns.is_repeated(array))

    @property
    def is_on_host(self) -> bool:
        return self.home is None or not self.home.is_compiled


@dataclass(eq=False, slots=True)
class Operation:
    """A scan's inputs are what it carries and what it scans over. A branch has only its index."""

    inputs: list[Value]
    outputs: list[Value]
    traced: Any = None  # JAX's own record of it, if it is one of the trace's
    in_numpy: Callable[..., Any] | None = None
    bodies: Sequence[Block] = ()

    def reads(self) -> Iterator[Value]:
        """All the values from outside that it needs."""
        yield from self.inputs
        for body in self.bodies:
            yield from (value for value in body.reads() if value.home is not body)


@dataclass(eq=False)
class Block:
    """The whole trace, or the body of a scan or of a branch."""

    parent: Block | None = None
    is_compiled: bool = False
    repeats: int = 1  # how often it runs
    inputs: list[Value] = field(default_factory=list)
    operations: list[Operation] = field(default_factory=list)
    outputs: list[Value] = field(default_factory=list)

    def lineage(self) -> list[Block]:
        """The blocks from the whole trace down to this one."""
        return [*self.parent.lineage(), self] if self.parent else [self]

    def reads(self) -> Iterator[Value]:
        yield from (value for operation in self.operations for value in operation.reads())
        yield from self.outputs

    def new(self, atoms: Iterable[Any], is_repeated: bool = False) -> list[Value]:
        """A value of this block for each of a jaxpr's variables."""
        return [Value(a.aval.shape, a.aval.dtype, self, is_repeated=is_repeated) for a in atoms]

    def add(self, operation: Operation) -> list[Value]:
        self.operations.append(operation)
        return operation.outputs
