"""JAX's operations in NumPy, with XLA's meaning. Each takes the operands, then the options."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from jax import lax

from jaxbsde._runtime.jaxprs.interpreter import Traced

LARGEST = 2**18  # numbers in an array; XLA's fused code is worth its wait beyond that
_MOST_PRODUCTS = 2**20  # in a matrix product
_DTYPES = frozenset(map(np.dtype, ["?", "i4", "i8", "u4", "u8", "f4", "f8"]))


def _converted(x: Any, new_dtype: np.dtype, **_: Any) -> Any:
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x.astype(new_dtype)
    limits = np.iinfo(new_dtype)  # XLA saturates, and takes NaN to 0.
    inside = np.where(x > limits.min, x, np.where(np.isnan(x), 0, limits.min)).astype(new_dtype)
    return np.where(x >= limits.max, new_dtype.type(limits.max), inside)


def _power(x: Any, y: int) -> Any:
    """By products, since NumPy's power is slow for a negative base."""
    result = reduce(operator.mul, [x] * abs(y)) if y else np.ones_like(x)
    return result if y >= 0 else 1 / result


_OPERATORS = "add", "sub", "mul", "neg", "abs", "xor", "eq", "ne", "lt", "le", "gt", "ge"
_FUNCTIONS = "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh", "floor", "ceil", "square"
ENTRYWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in _OPERATORS},
    **{name: getattr(np, name) for name in _FUNCTIONS},
    "convert_element_type": _converted,
    "integer_pow": _power,
    "sign": lambda x: np.where(x == 0, x, np.sign(x)),
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": np.invert,
    "max": np.maximum,
    "min": np.minimum,
    "is_finite": np.isfinite,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "rem": np.fmod,
    "div": lambda x, y: x / y if x.dtype.kind == "f" else (x - np.fmod(x, y)) // y,
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "shift_left": np.left_shift,
    "shift_right_logical": lambda x, n: (x.view(f"u{x.itemsize}") >> n.view(f"u{x.itemsize}")).view(
        x.dtype
    ),
    "select_n": lambda which, *cases: (
        np.where(which, *cases[::-1]) if len(cases) == 2 else np.choose(which, cases, mode="clip")
    ),
}


def _broadcast(x: Any, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Any:
    if x.size == math.prod(shape):
        return x.reshape(shape)
    own = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([own.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(dtype: np.dtype, shape: tuple, dimension: int, **_: Any) -> Any:
    return _broadcast(np.arange(shape[dimension], dtype=dtype), shape, (dimension,))


def _sliced(x: Any, start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(shape: tuple, starts: tuple, sizes: tuple) -> tuple[slice, ...]:
    """XLA moves a window until it lies within the array."""
    firsts = (min(max(int(a), 0), n - k) for a, n, k in zip(starts, shape, sizes, strict=True))
    return tuple(slice(a, a + k) for a, k in zip(firsts, sizes, strict=True))


def _updated(x: Any, update: Any, *starts: Any) -> Any:
    result = np.array(x)
    result[_window(x.shape, starts, update.shape)] = update
    return result


def _padded(x: Any, value: Any, padding_config: tuple) -> Any:
    places, shape, kept = [], [], []
    for size, (low, high, between) in zip(x.shape, padding_config, strict=True):
        first, span = max(low, 0), size + max(size - 1, 0) * between
        places.append(slice(first, first + span, between + 1))
        shape.append(first + span + max(high, 0))
        kept.append(slice(first - low, first + span + high))  # Negative padding cuts.
    result = np.full(shape, value, x.dtype)
    result[tuple(places)] = x
    return result[tuple(kept)]


def _gathered(
    x: Any, indices: Any, dimension_numbers: Any, slice_sizes: tuple, mode: Any, **options: Any
) -> Any:
    """The result's axes are first those of `indices`, then those of one slice."""
    numbers, batch = dimension_numbers, indices.shape[:-1]
    grid = np.indices((*batch, *slice_sizes), sparse=True)
    places, inside = list(grid[len(batch) :]), np.ones((1,) * len(grid), bool)
    for column, axis in enumerate(numbers.start_index_map):
        starts = indices[..., column].astype(int).reshape(*batch, *[1] * x.ndim)
        clipped = starts.clip(0, x.shape[axis] - slice_sizes[axis])
        places[axis], inside = places[axis] + clipped, inside & (starts == clipped)
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    for axis, own in pairs:
        places[axis] = grid[own]
    result = np.broadcast_to(x[tuple(places)], (*batch, *slice_sizes))
    if mode is lax.GatherScatterMode.FILL_OR_DROP:
        result = np.where(inside, result, np.array(options["fill_value"], x.dtype))
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    result = result.squeeze(tuple(len(batch) + axis for axis in dropped))
    return np.moveaxis(result, range(len(batch), result.ndim), numbers.offset_dims)


def _product(x: Any, y: Any, dimension_numbers: tuple, **_: Any) -> Any:
    """`einsum` calls no BLAS, whose threads would spin on the cores that XLA needs."""
    summed, batched = dimension_numbers
    left, right = list(range(x.ndim)), list(range(x.ndim, x.ndim + y.ndim))
    for one, other in (*zip(*summed, strict=True), *zip(*batched, strict=True)):
        right[other] = one
    free = [a for a in left if a not in right] + [a for a in right if a not in left]
    return np.einsum(x, left, y, right, [*batched[0], *free])


def _running(function: Any, x: Any, axis: int, reverse: bool) -> Any:
    flipped: Any = partial(np.flip, axis=axis) if reverse else np.asarray
    return flipped(function.accumulate(flipped(x), axis, x.dtype))


def _reduced(function: Any, x: Any, axes: tuple, **_: Any) -> Any:
    """NumPy adds along most axes one term after another, which single precision cannot afford."""
    wide = np.float64 if function is np.add and x.dtype.kind == "f" else x.dtype
    return function.reduce(x, tuple(axes), wide).astype(x.dtype)


def _or_nan(function: Callable[..., Any], *arrays: Any) -> Any:
    """XLA gives NaN for a matrix that has no factor or no inverse."""
    try:
        return function(*arrays)
    except np.linalg.LinAlgError:
        return np.full_like(arrays[-1], np.nan)


def _solved(a: Any, b: Any, lower: bool, transpose_a: bool, **_: Any) -> Any:
    """SciPy has a solver for triangular matrices, but takes longer to import than this to run."""
    a = np.tril(a) if lower else np.triu(a)
    return _or_nan(np.linalg.solve, a.T if transpose_a else a, b)


# These only give another view of their operand, whatever its size.
VIEWS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "slice": _sliced,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x.shape, starts, slice_sizes)],
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
}
_OTHERS: dict[str, Callable[..., Any]] = {
    "iota": _iota,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "pad": _padded,
    "gather": _gathered,
    "dynamic_update_slice": _updated,
    "dot_general": _product,
    "cholesky": partial(_or_nan, np.linalg.cholesky),
    "triangular_solve": _solved,
    "qr": lambda x, full_matrices, **_: np.linalg.qr(x, "complete" if full_matrices else "reduced"),
    "reduce_prod": partial(_reduced, np.multiply),
    "cumsum": partial(_running, np.add),
    "reduce_sum": partial(_reduced, np.add),
    "reduce_max": partial(_reduced, np.maximum),
    "reduce_min": partial(_reduced, np.minimum),
    "reduce_and": partial(_reduced, np.bitwise_and),
    "reduce_or": partial(_reduced, np.bitwise_or),
    "platform_index": lambda platforms: np.int32(
        next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    ),
}


def products(operation: Traced) -> int:
    """How many a matrix product takes, or 0 for another operation."""
    if operation.primitive.name != "dot_general":
        return 0
    summed = operation.params["dimension_numbers"][0][0]
    shape = operation.invars[0].aval.shape
    return operation.outvars[0].aval.size * math.prod(shape[axis] for axis in summed)


def in_numpy(operation: Traced) -> Callable[..., Any] | None:
    """The operation as a function of its operands, or `None` if XLA has to do it."""
    name, options = operation.primitive.name, operation.params
    avals = [atom.aval for atom in (*operation.invars, *operation.outvars)]
    if not all(aval.dtype in _DTYPES for aval in avals):
        return None
    if list(axes := options.get("broadcast_dimensions", ())) != sorted(axes):
        return None
    if name in VIEWS:
        return partial(VIEWS[name], **options)
    # The rest of a table that is looked up is not read.
    if max(aval.size for aval in avals[name == "gather" :]) > LARGEST:
        return None
    if name in ("dot_general", "mul") and len({aval.dtype for aval in avals}) > 1:
        return None
    if name in ("reduce_max", "reduce_min", "gather") and not avals[0].size:
        return None
    if name in ("cholesky", "triangular_solve", "qr"):
        is_usual = options.get("left_side", True) and not (
            options.get("pivoting") or options.get("unit_diagonal")
        )
        if avals[0].ndim > 2 or not (is_usual and avals[-1].size):
            return None
    function = _OTHERS.get(name, ENTRYWISE.get(name))
    if function is None or products(operation) > _MOST_PRODUCTS:
        return None
    takes_options = name in _OTHERS or function in (_converted, _power)
    return partial(function, **options) if takes_options else function
