"""What a traced function computes, as a key for a cache."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, subjaxprs

from jaxbsde._runtime.arrays import is_traced
from jaxbsde._runtime.jaxprs.general import or_else
from jaxbsde._runtime.jaxprs.interpreter import as_traced

# These hold a derivative rule as a Python function, which is new in each trace.
_WITH_A_RULE = frozenset({"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"})
_DERIVATIVES = 2  # Rules are followed up to this order.


class Fingerprint(NamedTuple):
    """Equal for functions that compute the same in the same way, whichever objects they are."""

    operations: Hashable
    constants: bytes  # a digest of the arrays and numbers that the function holds
    is_closed: bool = True  # whether it holds no tracer, so that it can be kept

    def along_with(self, *parts: Hashable) -> Fingerprint:
        """That of a larger whole, whose other `parts` are settings or fingerprints."""
        others = [part for part in parts if isinstance(part, Fingerprint)]
        return Fingerprint(
            operations=(self.operations, *parts),
            constants=b"".join(one.constants for one in (self, *others)),
            is_closed=all(one.is_closed for one in (self, *others)),
        )


class _Reader:
    def __init__(self) -> None:
        self.operations: list[Hashable] = []
        self.constants, self.is_closed = hashlib.sha256(), True

    def constant(self, value: Any) -> None:
        if is_traced(value):
            self.is_closed = False
            return
        if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        with jax.transfer_guard("allow"):
            self.constants.update(np.asarray(value).tobytes())

    def option(self, value: Any, orders: int) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self.read(value, orders)
        if type(value) in (tuple, list):
            return tuple(self.option(part, orders) for part in value)
        try:
            hash(value)
        except TypeError:
            return object()  # It equals nothing, so the function is compiled anew.
        return value

    def rule(self, operation: JaxprEqn, orders: int) -> None:
        """Two functions with the same values may still have different derivatives."""

        def pulled_back(*inputs: Any) -> Any:
            outputs, pullback = jax.vjp(partial(as_traced, operation), *inputs)
            return pullback(outputs)

        try:
            traced = jax.make_jaxpr(pulled_back)(*(atom.aval for atom in operation.invars))
        except Exception:  # A solve that needs this derivative will report why there is none.
            return
        self.read(traced, orders - 1)

    def read(self, traced: Any, orders: int) -> None:
        jaxpr = getattr(traced, "jaxpr", traced)
        for value in getattr(traced, "consts", ()):
            self.constant(value)
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                self.constant(np.asarray(atom.val, atom.aval.dtype))
                return atom.aval
            return numbers.setdefault(atom, len(numbers))

        note = self.operations.append
        note(tuple((name(atom), atom.aval) for atom in (*jaxpr.constvars, *jaxpr.invars)))
        for operation in jaxpr.eqns:
            options = operation.params.items()
            if operation.primitive.name in _WITH_A_RULE:
                options = [pair for pair in options if isinstance(pair[1], Jaxpr | ClosedJaxpr)]
                if orders:
                    self.rule(operation, orders)
            atoms = tuple(map(name, (*operation.invars, *operation.outvars)))
            # A scope's name is part of the meaning, since `enters_scope` reads it.
            scope = str(operation.source_info.name_stack)
            note((operation.primitive, scope, atoms, self.option(list(options), orders)))
        note(tuple(map(name, jaxpr.outvars)))


def of_traced(traced: Any, derivatives: int = 0) -> Fingerprint:
    """That of a closed jaxpr, with its rules for so many derivatives."""

    def read() -> Fingerprint:
        reader = _Reader()
        reader.read(traced, derivatives)
        return Fingerprint(tuple(reader.operations), reader.constants.digest(), reader.is_closed)

    return or_else(read, lambda: Fingerprint(object(), b"", is_closed=False))


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Fingerprint:
    """Trace `function` afresh, so that each variable that it reads has today's value."""
    traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    return of_traced(traced, _DERIVATIVES).along_with(jax.tree.structure(shapes))


def size(traced: Any) -> int:
    """The number of operations in a jaxpr and all that it holds."""
    jaxpr = getattr(traced, "jaxpr", traced)
    return len(jaxpr.eqns) + sum(map(size, subjaxprs(jaxpr)))
