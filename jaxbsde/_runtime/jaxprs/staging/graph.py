"""A trace without its calls, in which each operation stands where it is done least often.

A body reads the values of the blocks around it directly. So an operation leaves a loop simply by
being put in the block that makes the last of its operands.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jax.interpreters.partial_eval import dce_jaxpr

from jaxbsde._runtime.jaxprs.interpreter import interpreted
from jaxbsde._runtime.jaxprs.staging import columns, host, loops

# Nothing is differentiated or mapped any more, so these only call, or pass their operands on.
_CALLS = frozenset(
    {"jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
)
_IDENTITIES = frozenset({"stop_gradient", "copy", "optimization_barrier"})
_CASTS = frozenset({"convert_element_type", "broadcast_in_dim", "slice"})  # unless they change it
_UNFUSED = frozenset({"dot_general", "while", "scatter-add"})  # They read whole arrays.
# What spreads a few numbers over more than these stays in compiled code, where it costs nothing.
_WIDEST_SPREAD = 256

import jax
_COPY = jax.make_jaxpr(jax.numpy.copy)(0.).eqns[0]

@dataclass(eq=False, slots=True)
class Value:
    shape: tuple[int, ...]
    dtype: Any
    home: Block | None = None  # the block that makes it; a constant has none
    constant: Any = None
    is_repeated: bool = False  # as in `columns`; known only outside compiled code

    @staticmethod
    def known(array: Any, dtype: Any = None) -> Value:
        array = np.asarray(array, dtype)
        return Value(array.shape, array.dtype, constant=array, is_repeated=columns.is_repeated(array))


@dataclass(eq=False, slots=True)
class Operation:
    """For a scan, the inputs are what it carries and scans over. For a branch, they are its index."""

    traced: JaxprEqn
    inputs: list[Value]
    outputs: list[Value]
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

    root: Any = None
    depth: int = 0
    is_compiled: bool = False
    repeats: int = 1  # how often it runs
    inputs: list[Value] = field(default_factory=list)
    operations: list[Operation] = field(default_factory=list)
    outputs: list[Value] = field(default_factory=list)
    _made: dict[tuple, list[Value]] = field(default_factory=dict)

    def reads(self) -> Iterator[Value]:
        yield from (value for operation in self.operations for value in operation.reads())
        yield from self.outputs

    def new(self, atoms: Iterable[Any], is_repeated: bool = False) -> list[Value]:
        return [Value(a.aval.shape, a.aval.dtype, self, is_repeated=is_repeated) for a in atoms]

    def follow(self, traced: Any, arguments: Sequence[Value]) -> list[Value]:
        """Add the operations of a jaxpr, and give its results."""
        return interpreted(traced, arguments, self._add, Value.known)

    def _add(self, traced: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, options = traced.primitive.name, traced.params
        if name == "shard_map":
            raise NotImplementedError("Stages run on one device.")
        if name in _CALLS:
            called = (options[key] for key in ("jaxpr", "call_jaxpr", "call") if key in options)
            return self.follow(next(called), inputs)
        if name in _IDENTITIES or (name in _CASTS and _keeps_its_form(traced)):
            return inputs
        if name == "cond" and inputs[0].home is None:
            return self.follow(options["branches"][int(inputs[0].constant)], inputs[1:])
        if name in ("scan", "cond"):
            return self._with_bodies(traced, inputs)
        homes = (value.home for value in inputs if value.home)
        home = max(homes, key=lambda block: block.depth, default=None)
        function, is_repeated = host.in_numpy(traced), columns.repeats(traced, [v.is_repeated for v in inputs])
        if function is None or (home and home.is_compiled) or (self.is_compiled and _spreads(traced) and not is_repeated):
            return self._once(traced, self._operands(inputs, fuses=name not in _UNFUSED))
        if is_repeated and name in host.ENTRYWISE:
            function = columns.by_first(function, traced.outvars[0].aval.shape)
        if home is not None:
            return home._once(traced, inputs, function, is_repeated)
        results = function(*(value.constant for value in inputs))
        return list(map(Value.known, results if traced.primitive.multiple_results else [results]))

    def _operands(self, values: list[Value], fuses: bool) -> list[Value]:
        """For compiled code, which would take a kernel to fill each array that it can describe."""

        def given(value: Value) -> Value:
            is_known = value.home is None and value.constant.size > 1
            if is_known and fuses and (value.is_repeated or columns.is_flat(value.constant)):
                return value
            if not (is_known or (value.is_repeated and not fuses)):
                return value
            home = value.home or self.root
            key = (value,)
            if key not in home._made:
                whole = Value(value.shape, value.dtype, home)
                home._made[key] = home._append(Operation(_COPY, [value], [whole], np.ascontiguousarray))
            return home._made[key][0]

        return list(map(given, values))

    def _append(self, operation: Operation) -> list[Value]:
        self.operations.append(operation)
        return operation.outputs

    def _once(
        self, traced: JaxprEqn, inputs: list[Value], function: Any = None, is_repeated: bool = False
    ) -> list[Value]:
        """Unless this block has the same operation already."""
        operands = (
            (v.dtype, v.constant.tobytes()) if v.home is None and not v.shape else v for v in inputs
        )
        key = traced.primitive, *traced.params.values(), *operands
        if key not in self._made:
            outputs = self.new(traced.outvars, is_repeated)
            self._made[key] = self._append(Operation(traced, inputs, outputs, function))
        return self._made[key]

    def _with_bodies(self, traced: JaxprEqn, inputs: list[Value]) -> list[Value]:
        compiled = self.is_compiled or not loops.suits_python(
            traced, self.repeats, is_sum=loops.accumulations(traced) is not None
        )

        def body(inner: Any, captured: list[Value]) -> Block:
            block = Block(self.root, self.depth + 1, compiled, self.repeats * loops.rounds(traced))
            block.inputs = block.new(inner.jaxpr.invars[len(captured) :])
            block.outputs = block.follow(inner, captured + block.inputs)
            if compiled:
                block.outputs = self._operands(block.outputs, fuses=False)
            return block

        if traced.primitive.name == "scan":
            constants = loops.Scanned.of(traced).constants
            own, bodies = inputs[constants:], [body(traced.params["jaxpr"], inputs[:constants])]
        else:
            own, bodies = inputs[:1], [body(one, inputs[1:]) for one in traced.params["branches"]]
        own = self._operands(own, fuses=False) if compiled else own
        return self._append(Operation(traced, own, self.new(traced.outvars), bodies=bodies))


def _keeps_its_form(traced: JaxprEqn) -> bool:
    old, new = traced.invars[0].aval, traced.outvars[0].aval
    return (old.shape, old.dtype) == (new.shape, new.dtype)


def _spreads(traced: JaxprEqn) -> bool:
    sizes = (atom.aval.size for atom in traced.invars)
    return traced.outvars[0].aval.size > max(sum(sizes), _WIDEST_SPREAD)


def flattened(traced: Any) -> Block:
    """What the results of a closed jaxpr need of it."""
    jaxpr, held = traced.jaxpr, traced.jaxpr.constvars
    opened = Jaxpr(
        (), [*held, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns, debug_info=jaxpr.debug_info
    )
    needed = dce_jaxpr(opened, [True] * len(jaxpr.outvars), instantiate=True)[0]
    constants = [
        Value.known(*pair) for pair in zip(traced.consts, (v.aval.dtype for v in held), strict=True)
    ]
    whole = Block()
    whole.root = whole
    whole.inputs = whole.new(jaxpr.invars)
    whole.outputs = whole.follow(needed, constants + whole.inputs)
    return whole
