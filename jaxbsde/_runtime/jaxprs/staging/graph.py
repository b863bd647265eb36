"""A trace without its calls, in which NumPy does ahead all that compiled loops need not do.

An operation leaves a compiled loop if its operands are on the host: it then joins the block that
makes the last of them. So does a small one on the rows that a loop scans over, such as the hash of
a tile's index. NumPy does that for all rows at once, and the loop scans over the result.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from jaxbsde._runtime.jaxprs.interpreter import Traced, as_traced, interpreted
from jaxbsde._runtime.jaxprs.staging import columns, host, loops
from jaxbsde._runtime.jaxprs.staging.values import Block, Operation, Value

# Nothing is differentiated or mapped any more, so these only call, or pass their operands on.
_CALLS = frozenset(
    {"jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
)
_IDENTITIES = frozenset({"stop_gradient", "copy", "optimization_barrier"})
_CASTS = frozenset({"convert_element_type", "broadcast_in_dim", "slice"})  # if the type stays
# What spreads a few numbers over more than these stays in compiled code, where it costs nothing.
_WIDEST_SPREAD = 256
_WIDEST_ROW = 1000  # of those that NumPy works out ahead


def _keeps_its_type(traced: Traced) -> bool:
    old, new = traced.invars[0].aval, traced.outvars[0].aval
    return (old.shape, old.dtype) == (new.shape, new.dtype)


def _spreads(traced: Traced) -> bool:
    sizes = (atom.aval.size for atom in traced.invars)
    return traced.outvars[0].aval.size > max(sum(sizes), _WIDEST_SPREAD)


def _scan_of(traced: Traced, inputs: list[Value]) -> Block | None:
    """The body on whose rows this operation can be done ahead, if there is one."""
    rows = [value for value in inputs if not value.is_on_host]
    if not rows or any(value.rows is None or value.home is not rows[0].home for value in rows):
        return None
    body, results = rows[0].home, [atom.aval for atom in traced.outvars]
    assert body and body.parent
    # The outermost loop is over the tiles, and its real numbers are the samples' own work.
    if not body.parent.is_compiled and any(aval.dtype.kind == "f" for aval in results):
        return None
    widest = max(math.prod(one.shape) for one in (*rows, *results))
    rounds = body.repeats // body.parent.repeats
    return body if widest <= min(_WIDEST_ROW, host.LARGEST // max(rounds, 1)) else None


class _Builder:
    def __init__(self, whole: loops.Times) -> None:
        self._whole = whole
        self._made: dict[Hashable, list[Value]] = {}
        self._ahead: dict[Block, list[Value]] = {}  # the further rows of each scan

    def follow(self, block: Block, traced: Any, arguments: Sequence[Value]) -> list[Value]:
        """Add the operations of a jaxpr, and give its results."""
        return interpreted(traced, arguments, partial(self._add, block), Value.known)

    def _add(self, block: Block, traced: Traced, inputs: list[Value]) -> list[Value]:
        name, options = traced.primitive.name, traced.params
        if name in _CALLS:
            called = (options[key] for key in ("jaxpr", "call_jaxpr", "call") if key in options)
            return self.follow(block, next(called), inputs)
        if name in _IDENTITIES or (name in _CASTS and _keeps_its_type(traced)):
            return inputs
        if name == "cond" and inputs[0].home is None:
            return self.follow(block, options["branches"][int(inputs[0].constant)], inputs[1:])
        function = host.in_numpy(traced)
        if (function or name == "cond") and (body := _scan_of(traced, inputs)):
            return self._by_rows(body, traced, inputs)
        if name in ("scan", "cond"):
            return self._with_bodies(block, traced, inputs)
        if function and all(value.is_on_host for value in inputs):
            is_repeated = columns.repeats(traced, [value.is_repeated for value in inputs])
            if is_repeated or name == "iota" or not (block.is_compiled and _spreads(traced)):
                return self._on_host(traced, inputs, function, is_repeated)
        inputs = [
            self._operand(block, value, fuses=name in host.ENTRYWISE or name in host.VIEWS)
            for value in inputs
        ]
        return self._once(block, Operation(inputs, block.new(traced.outvars), traced))

    def _once(self, block: Block, operation: Operation) -> list[Value]:
        """Add it, unless the block has the same operation already."""
        traced = operation.traced
        what = (traced.primitive, *traced.params.values()) if traced else (operation.in_numpy,)
        operands = (
            v if v.home or v.shape else (v.dtype, v.constant.tobytes()) for v in operation.inputs
        )
        if (key := (block, *what, *operands)) not in self._made:
            self._made[key] = block.add(operation)
        return self._made[key]

    def _on_host(
        self, traced: Traced, inputs: list[Value], function: Any, is_repeated: bool
    ) -> list[Value]:
        if is_repeated and traced.primitive.name in host.ENTRYWISE:
            function = columns.by_first(function, traced.outvars[0].aval.shape)
        if homes := [value.home for value in inputs if value.home]:
            home = max(homes, key=lambda block: len(block.lineage()))
            outputs = home.new(traced.outvars, is_repeated)
            return self._once(home, Operation(inputs, outputs, traced, function))
        results = function(*(value.constant for value in inputs))
        return list(map(Value.known, results if traced.primitive.multiple_results else [results]))

    def _by_rows(self, body: Block, traced: Traced, inputs: list[Value]) -> list[Value]:
        stacked = [value.rows or value for value in inputs]
        mapped = jax.vmap(partial(as_traced, traced), tuple(v.rows and 0 for v in inputs))
        shapes = (jax.ShapeDtypeStruct(value.shape, value.dtype) for value in stacked)
        outside = [block for block in body.lineage() if not block.is_compiled][-1]
        results = self.follow(outside, jax.make_jaxpr(mapped)(*shapes), stacked)
        outputs = [Value(rows.shape[1:], rows.dtype, body, rows=rows) for rows in results]
        self._ahead.setdefault(body, []).extend(outputs)
        return outputs

    def _operand(self, block: Block, value: Value, fuses: bool) -> Value:
        """XLA would compile a kernel to fill an array that is a range, or is repeated where it has
        to be in memory. Such an array becomes an argument instead."""
        is_known = value.home is None and value.constant.size > 1
        if fuses and (value.is_repeated or (is_known and columns.is_flat(value.constant))):
            return value
        if not (is_known or value.is_repeated):
            return value
        home = value.home or block.lineage()[0]
        whole = Value(value.shape, value.dtype, home)
        return self._once(home, Operation([value], [whole], in_numpy=np.ascontiguousarray))[0]

    def _with_bodies(self, block: Block, traced: Traced, inputs: list[Value]) -> list[Value]:
        is_compiled = block.is_compiled or not loops.suits_python(
            traced, block.repeats, self._whole
        )

        def in_memory(values: list[Value]) -> list[Value]:
            return [self._operand(block, v, fuses=False) for v in values] if is_compiled else values

        def filled(body: Block, inner: Any, captured: list[Value]) -> Block:
            body.outputs = in_memory(self.follow(body, inner, captured + body.inputs))
            return body

        def empty() -> Block:
            return Block(block, is_compiled, block.repeats * loops.rounds(traced))

        if traced.primitive.name == "cond":
            own = inputs[:1]
            bodies = [filled(empty(), branch, inputs[1:]) for branch in traced.params["branches"]]
        else:
            (constants, carried), body = loops.Scanned.of(traced), empty()
            inner, own = traced.params["jaxpr"], inputs[constants:]
            body.inputs = body.new(inner.jaxpr.invars[constants:])
            for row, rows in zip(body.inputs[carried:], own[carried:], strict=True):
                row.rows = rows if is_compiled and rows.is_on_host else None
            bodies, read = [filled(body, inner, inputs[:constants])], set(body.reads())
            further = [row for row in self._ahead.get(body, ()) if row in read]
            body.inputs += further
            own = own + [row.rows for row in further if row.rows]
        return block.add(Operation(in_memory(own), block.new(traced.outvars), traced, None, bodies))


def flattened(traced: Any) -> Block:
    """What the results of a closed jaxpr need of it."""
    jaxpr, whole = traced.jaxpr, Block()
    needed = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
    whole.inputs = whole.new(jaxpr.invars)
    builder = _Builder(loops.times(needed.eqns))
    whole.outputs = builder.follow(whole, ClosedJaxpr(needed, traced.consts), whole.inputs)
    return whole
