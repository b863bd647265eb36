"""Everything that reads a traced function, which JAX calls a jaxpr.

Each question here only opens a shortcut or adds a hint, so each has a general answer that is always
safe: the function may depend on anything, is not affine, and has no summaries. An operation that is
not known by name gets that answer, and so does a jaxpr that a later JAX lays out differently.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, subjaxprs

from jaxbsde._runtime.arrays import is_traced

T = TypeVar("T")


def _or_else(read: Callable[[], T], general: Callable[[], T]) -> T:
    """Trace the user's function before this call, so that its own errors are not caught."""
    try:
        return read()
    except (AttributeError, LookupError, NotImplementedError, TypeError):
        return general()


# What a function depends on.

_CONSTANT, _AFFINE, _GENERAL = range(3)

# These are linear in all their operands at once, or take indices, which are never affine.
_LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "copy", "pad", "rev"}
    | {"broadcast_in_dim", "reshape", "squeeze", "transpose", "concatenate", "stack", "split"}
    | {"slice", "dynamic_slice", "gather", "convert_element_type"}
)


def ignored(function: Callable[[Any], Any], argument: Any) -> list[bool]:
    """For each leaf of `argument`, whether the result of `function` surely ignores it."""
    closed = jax.make_jaxpr(function)(argument)

    def read() -> list[bool]:
        needed = set(map(id, closed.jaxpr.outvars))
        for operation in reversed(closed.jaxpr.eqns):
            if not needed.isdisjoint(map(id, operation.outvars)):
                needed.update(map(id, operation.invars))
        return [id(variable) not in needed for variable in closed.jaxpr.invars]

    return _or_else(read, lambda: [False] * len(jax.tree.leaves(argument)))


def depends(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether the result of `function` may depend on an argument shaped like this one."""
    return not all(ignored(function, argument))


def _degree(name: str, operands: list[int]) -> int:
    if name in _LINEAR or (name == "div" and operands[1] == _CONSTANT):
        return max(operands)
    if name in ("mul", "dot_general"):
        return min(sum(operands), _GENERAL)
    return _GENERAL if any(operands) else _CONSTANT


def _degrees(jaxpr: Any, inputs: Sequence[int]) -> list[int]:
    """How each output depends on the argument, from how each input does."""
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for operation in jaxpr.eqns:
        name = operation.primitive.name
        operands = [known.get(id(variable), _CONSTANT) for variable in operation.invars]
        if name == "jit":
            results = _degrees(operation.params["jaxpr"].jaxpr, operands)
        else:
            results = [_degree(name, operands)] * len(operation.outvars)
        for variable, degree in zip(operation.outvars, results, strict=True):
            rounded = degree and not jnp.issubdtype(variable.aval.dtype, jnp.floating)
            known[id(variable)] = _GENERAL if rounded else degree
    return [known.get(id(variable), _CONSTANT) for variable in jaxpr.outvars]


def is_affine(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether `function` is surely a constant plus a linear map of its argument."""
    closed, inputs = jax.make_jaxpr(function)(argument), [_AFFINE] * len(jax.tree.leaves(argument))
    return _or_else(lambda: _GENERAL not in _degrees(closed.jaxpr, inputs), lambda: False)


def enters_scope(name: str, function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `function` may compute anything within the `jax.named_scope` of this name."""

    def search(jaxpr: Any) -> bool:
        here = any(name in str(operation.source_info.name_stack) for operation in jaxpr.eqns)
        return here or any(map(search, subjaxprs(jaxpr)))

    closed = jax.make_jaxpr(function)(*arguments)
    return _or_else(lambda: search(closed.jaxpr), lambda: True)


def without_closure(function: Callable[..., T], *arguments: Any) -> tuple[Callable[..., T], dict]:
    """`function` as one of `(tracers, *arguments)`, and the tracers that it had closed over."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shape)
    tracers = {i: value for i, value in enumerate(closed.consts) if is_traced(value)}
    known = [None if i in tracers else value for i, value in enumerate(closed.consts)]

    def call(tracers: dict, *arguments: Any) -> T:
        constants = [tracers.get(*place) for place in enumerate(known)]
        results = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    return call, tracers


# The few numbers in which a function sums up a large argument.

FEW = 8
_SELECTIONS = frozenset({"slice", "dynamic_slice", "gather", "split"})
_SIGNS = {"reduce_max": 1.0, "reduce_min": -1.0}


class Summaries(NamedTuple):
    """A function's result, and some of what it computed on the way."""

    result: Any
    reads_argument: bool
    narrow: list[Array]  # such as a basket's value, a norm, or a few projections
    ranked: list[Array]  # vectors whose largest entry it took, or the negatives for the smallest


def _keeping_axes(operation: Any) -> Any:
    """A `squeeze` as a sum, or any other operation as it is.

    Under `vmap`, JAX 0.10 moves the batch axis of a `squeeze`, and so of `x[-1]`, to the front.
    Those transpositions took a quarter of a solve in 100 dimensions.
    """
    operand = operation.invars[0].aval if operation.primitive.name == "squeeze" else None
    if operand is None or not jnp.issubdtype(operand.dtype, jnp.floating):
        return operation
    total = partial(lax.reduce_sum, axes=operation.params["dimensions"])
    (model,) = jax.make_jaxpr(total)(jax.ShapeDtypeStruct(operand.shape, operand.dtype)).eqns
    return operation.replace(primitive=model.primitive, params=model.params)


def _summaries(closed: ClosedJaxpr, shape: Any, argument: Any) -> Summaries:
    jaxpr, narrow, ranked, signs = closed.jaxpr, [], [], []
    reached = set(map(id, jaxpr.invars))
    for operation in jaxpr.eqns:
        operands = [variable for variable in operation.invars if id(variable) in reached]
        if not operands:
            continue
        reached.update(map(id, operation.outvars))
        name, size = operation.primitive.name, max(variable.aval.size for variable in operands)
        for result in operation.outvars:
            fewer = 0 < result.aval.size < size and result.aval.size <= FEW
            if not (fewer and jnp.issubdtype(result.aval.dtype, jnp.floating)):
                continue
            is_final = any(result is final for final in jaxpr.outvars)
            if name in _SIGNS and result.aval.size == 1:
                ranked.append(operands[0])
                signs.append(_SIGNS[name])
            # The result and a few entries of the argument are known to the caller already.
            elif not is_final and (name not in _SELECTIONS or size > 3 * FEW):
                narrow.append(result)
    operations = list(map(_keeping_axes, jaxpr.eqns))
    extended = jaxpr.replace(eqns=operations, outvars=[*jaxpr.outvars, *narrow, *ranked])
    values = jax.core.eval_jaxpr(extended, closed.consts, *jax.tree.leaves(argument))
    own, kept = len(jaxpr.outvars), len(jaxpr.outvars) + len(narrow)
    return Summaries(
        result=jax.tree.unflatten(jax.tree.structure(shape), values[:own]),
        reads_argument=not reached.isdisjoint(map(id, jaxpr.outvars)),
        narrow=[value.ravel() for value in values[own:kept]],
        ranked=[sign * value.ravel() for sign, value in zip(signs, values[kept:], strict=True)],
    )


def summaries(function: Callable[[Any], Any], argument: Any) -> Summaries:
    """Call `function`, and keep each result of `FEW` numbers that it makes from more of them."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(argument)
    return _or_else(
        lambda: _summaries(closed, shape, argument),
        lambda: Summaries(result=function(argument), reads_argument=True, narrow=[], ranked=[]),
    )


# Constant indices and slices that are out of range, which JAX passes over in silence.


def _broadcast(value: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Any:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(value, new_axes), shape)


# What an index passes through on its way to the lookup. In NumPy, so that nothing compiles.
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(which, cases),
    "convert_element_type": lambda value, new_dtype, **_: value.astype(new_dtype),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "broadcast_in_dim": _broadcast,
}


def _lookups(operation: Any, inputs: list[Any]) -> Iterator[tuple[Any, int]]:
    """The indices of one operation, each with its axis. A stated `mode` is left alone."""
    options = operation.params
    if operation.primitive.name == "dynamic_slice":
        for axis, size in enumerate(options["slice_sizes"]):
            if size == 1 and inputs[1 + axis] is not None:
                yield inputs[1 + axis], axis
    unchecked = options.get("mode") is jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if operation.primitive.name == "gather" and unchecked and inputs[1] is not None:
        axes = options["dimension_numbers"].start_index_map
        yield from zip(np.moveaxis(inputs[1], -1, 0), axes, strict=True)


def _search(closed: Any) -> Iterator[tuple[int, int, tuple[int, ...]]]:
    known = {
        id(variable): value
        for variable, value in zip(closed.jaxpr.constvars, closed.consts, strict=True)
        if not isinstance(value, jax.core.Tracer)
    }

    def integers(variable: Any) -> np.ndarray | None:
        value = getattr(variable, "val", known.get(id(variable)))
        whole = value is not None and getattr(variable.aval.dtype, "kind", "") in ("i", "b")
        return np.asarray(value) if whole else None

    for operation in closed.jaxpr.eqns:
        name, inputs = operation.primitive.name, list(map(integers, operation.invars))
        if name == "jit":
            yield from _search(operation.params["jaxpr"])
        if name in _FOLDS and all(value is not None for value in inputs):
            known[id(operation.outvars[0])] = _FOLDS[name](*inputs, **operation.params)
        for indices, axis in _lookups(operation, inputs):
            shape = operation.invars[0].aval.shape
            for index in np.ravel(indices).tolist():
                if not 0 <= index < shape[axis]:
                    # A negative index has had the length added by now.
                    yield index - shape[axis] * (index < 0), axis, shape


def out_of_range(function: Callable[[], Any]) -> list[tuple[int, int, tuple[int, ...]]]:
    """Each such index outside loops and branches, with its axis and the array's shape."""
    closed = jax.make_jaxpr(function)()
    return _or_else(lambda: list(_search(closed)), list)


def makes_empty(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether it may make an array with no rows, outside loops and branches."""
    closed = jax.make_jaxpr(function)(*arguments)
    return _or_else(
        lambda: any(v.aval.shape[:1] == (0,) for op in closed.jaxpr.eqns for v in op.outvars),
        lambda: True,
    )


# Roots whose slope at 0 is taken as 0.


def _root(operation: JaxprEqn, base: Array, *power: Array) -> Array:
    """The same value, with no slope where it would be infinite or the value is NaN."""

    def apply(base: Array) -> Array:
        return operation.primitive.bind(base, *power, **operation.params)

    value = lax.stop_gradient(apply(base))
    steep = power[0] < 1 if power else True
    flat = ((base == 0) & steep) | ((base < 0) & jnp.isnan(value))
    return jnp.where(flat, value, apply(jnp.where(flat, jnp.ones_like(base), base)))


def _apply(operation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    primitive, params = operation.primitive, operation.params
    is_root = primitive.name in ("sqrt", "cbrt", "pow")
    if is_root and jnp.issubdtype(jnp.result_type(inputs[0]), jnp.floating):
        return [_root(operation, *inputs)]
    if primitive.name == "jit":
        return _evaluate(params["jaxpr"], *inputs)
    if primitive.name == "cond":
        branches = [
            lambda *x, branch=branch: _evaluate(branch, *x) for branch in params["branches"]
        ]
        return lax.switch(inputs[0], branches, *inputs[1:])
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]


def _evaluate(traced: ClosedJaxpr, *arguments: Any) -> list[Any]:
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for operation in jaxpr.eqns:
        outputs = _apply(operation, read(operation.invars))
        values.update(zip(operation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def with_flat_roots(function: Callable[..., Any], *arguments: Any) -> Array:
    """The array `function(*arguments)`, whose roots and powers below 1 have a slope of 0 at 0.

    Use it for a coefficient such as `sigma·sqrt(max(x, 0))` in a step of your own. Where x < 0,
    autodiff multiplies the root's infinite slope by the maximum's slope of 0, and gets NaN. Roots
    inside a loop or a function with a derivative rule of its own are left as they are.
    """

    def call() -> Array:
        return jnp.asarray(function(*arguments))

    closed = jax.make_jaxpr(call)()
    return _or_else(lambda: _evaluate(closed)[0], call)
