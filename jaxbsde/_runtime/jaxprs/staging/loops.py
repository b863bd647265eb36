"""Rough times of a trace, in nanoseconds, and what they decide for a loop or a branch.

They only choose between ways of computing the same. Measured on one core of an AMD EPYC.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from jax.extend.core import jaxprs_in_params

from jaxbsde._runtime.jaxprs.interpreter import Traced
from jaxbsde._runtime.jaxprs.staging import host

_CALL_OF_NUMPY, _CALL_OF_XLA = 1.5e3, 4e5
_NUMBER_IN_NUMPY, _NUMBER_IN_XLA = 0.4, 0.1
_PRODUCT_IN_NUMPY, _PRODUCT_IN_XLA = 0.3, 0.02
SHORT = 2e7  # A trace that takes less stays one program, since stages add 10 ms to each call.
# Python runs a loop or a branch if that takes no longer than this in all,
_UNNOTICED = 2.5e6
_UNNOTICED_SHARE = 0.03  # of the whole trace's time, which a branch may take instead,
# or no more than this share of the time of the loops inside it.
_SMALL_SHARE = 0.5
_LONG = 1e8  # That last rule is for traces that take at least this long. Short ones stay quick.
_PIECE = 4e6, 70e6  # The range of times for a piece of a sum, beside which its call is short.

_CONTROL = frozenset({"scan", "while", "cond"})


class Times(NamedTuple):
    """Of one round of a loop's body."""

    in_numpy: float = 0.0  # of its own operations
    in_xla: float = 0.0  # of the same
    nested: float = 0.0  # of the loops and branches in it, in XLA


def rounds(operation: Traced) -> int:
    return operation.params["length"] if operation.primitive.name == "scan" else 1


def _of_one(operation: Traced) -> Times:
    name = operation.primitive.name
    if name in _CONTROL:
        body = _inside(operation)
        return Times(in_numpy=_CALL_OF_XLA, nested=rounds(operation) * (body.in_xla + body.nested))
    if any(jaxprs_in_params(operation.params)):
        return _inside(operation)
    numbers = 0 if name in host.VIEWS else sum(atom.aval.size for atom in operation.outvars)
    products = host.products(operation)
    return Times(
        in_numpy=_CALL_OF_NUMPY + _NUMBER_IN_NUMPY * numbers + _PRODUCT_IN_NUMPY * products,
        in_xla=_NUMBER_IN_XLA * numbers + _PRODUCT_IN_XLA * products,
    )


def times(operations: Iterable[Traced]) -> Times:
    return Times(*map(sum, zip(*map(_of_one, operations), strict=True)))


def _inside(operation: Traced) -> Times:
    """Of all that the operation holds, once."""
    return times(one for jaxpr in jaxprs_in_params(operation.params) for one in jaxpr.eqns)


def suits_python(operation: Traced, repeats: int, whole: Times) -> bool:
    """Whether to run this scan or branch outside XLA, if the `whole` reaches it so often."""
    body, is_branch = _inside(operation), operation.primitive.name == "cond"
    unnoticed = max(_UNNOTICED, _UNNOTICED_SHARE * whole.nested * is_branch)
    if rounds(operation) * body.in_numpy <= max(unnoticed / repeats, _CALL_OF_XLA):
        return True
    is_light = whole.nested >= _LONG and body.in_numpy <= _SMALL_SHARE * body.nested
    return is_light and accumulations(operation) is None


def piece_length(operation: Traced) -> int:
    """The rounds in each of the equal pieces of a sum. It aims at four pieces or more."""
    length, whole = rounds(operation), _of_one(operation).nested
    inner = (one for one in operation.params["jaxpr"].jaxpr.eqns if rounds(one) > 1)
    if whole > _PIECE[0] * length and any(accumulations(one) is not None for one in inner):
        return 1  # Within one program, the rows of a sum of sums would be copied once more.
    longest = min(max(whole / 4, _PIECE[0]), _PIECE[1]) * length / max(whole, 1)
    chosen = next(n for n in range(max(min(int(longest), length), 1), 0, -1) if length % n == 0)
    return chosen if chosen * 4 > longest else length  # A prime number of rounds may stay whole.


class Scanned(NamedTuple):
    """How many of a scan's operands are constant, and how many are carried."""

    constants: int
    carried: int

    @staticmethod
    def of(scan: Traced) -> Scanned:
        """What is scanned over has one more axis than the body sees. JAX's own counts are options
        whose names change between releases."""
        body = scan.params["jaxpr"].jaxpr
        whole, carried = (
            sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
            for outer, inner in ((scan.invars, body.invars), (scan.outvars, body.outvars))
        )
        return Scanned(constants=whole - carried, carried=carried)


def accumulations(scan: Traced) -> list[str] | None:
    """For a scan that only adds up or maximises what it carries, "add" or "max" for each.

    Its rounds are then independent. Any other scan gives `None`.
    """
    if scan.primitive.name != "scan":
        return None
    (constants, carried), body = Scanned.of(scan), scan.params["jaxpr"].jaxpr
    readers: dict[int, list[Traced | None]] = defaultdict(list)
    for reader in (*body.eqns, None):
        for atom in reader.invars if reader else body.outvars:
            readers[id(atom)].append(reader)

    def kind(total: Any, last: Any) -> str | None:
        """Of the one chain of operations that leads from a carried value to the next."""
        if total is last:  # What never changes is its own maximum.
            return "max"
        names = set()
        while len(readers[id(total)]) == 1 and (reader := readers[id(total)][0]):
            names.add(reader.primitive.name.removesuffix("_any"))
            total = reader.outvars[0] if reader.outvars else None
        is_alone = total is last and readers[id(total)] == [None]
        return names.pop() if is_alone and names in ({"add"}, {"max"}) else None

    kinds = list(map(kind, body.invars[constants:], body.outvars[:carried]))
    return None if None in kinds else list(map(str, kinds))
