"""`sensitivities`: the gradient of Y0 on independent keys, and its spread."""

from __future__ import annotations

import dataclasses
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbsde._arrays import real
from jaxbsde._equation import Equation
from jaxbsde._methods.corrected.method import CorrectedPicard
from jaxbsde._problem import BSDE
from jaxbsde._problem_checks import prepare
from jaxbsde._sensitivities.differences import disagreeing
from jaxbsde._settings import complete
from jaxbsde._solve import solve
from jaxbsde._status import SolveWarning, Status, describe
from jaxbsde._values import count, flag, outside_jit, random_key

_SHOWN_ROWS = 40


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sensitivities:
    """Y0 and its first derivatives, as means over the replications. It prints as a table.

    Attributes:
        y0, y0_stderr: The value and its sampling error.
        gradient, gradient_stderr: Shaped like the problem, with `params`, `intensity` and
            `horizon`. A derivative that cannot be estimated is NaN.
        suspect: The names of the derivatives that finite differences contradict.
        status: The `Status` code of each replication.
    """

    y0: Array
    y0_stderr: Array
    gradient: BSDE
    gradient_stderr: BSDE
    suspect: tuple[str, ...]
    status: Array

    @property
    def ok(self) -> bool:
        """Whether every replication was `Status.OK` and no derivative is suspect."""
        return not self.suspect and bool(np.all(np.asarray(self.status) == Status.OK))

    def __repr__(self) -> str:
        columns = _names(self.gradient), _vector(self.gradient), _vector(self.gradient_stderr)
        rows = [("Y0", float(self.y0), float(self.y0_stderr)), *zip(*columns, strict=True)]
        width = max(len(row[0]) for row in rows) + 4
        lines = [f"{'':{width}}{'value':>14}{'stderr':>10}"]
        for index, (name, value, error) in enumerate(rows):
            if index <= _SHOWN_ROWS or name in self.suspect:
                note = "  suspect" * (name in self.suspect) + "  not estimable" * bool(
                    np.isnan(value)
                )
                lines.append(
                    f"{'d/d ' * (index > 0) + name:{width}}{value:>14.6g}{error:>10.2g}{note}"
                )
        if len(rows) > len(lines) - 1:
            lines.append(f"... and {len(rows) - len(lines) + 1} more")
        return "\n".join([*lines, describe(self.status) or "stderr is sampling error alone."])


def _names(problem: BSDE) -> list[str]:
    """A name for each number, such as `params['sigma'][2]`."""
    return [
        jax.tree_util.keystr(path)[1:] + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(problem)
        for index in np.ndindex(np.shape(leaf))
    ]


def _vector(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _integers_as_floats(problem: BSDE, steps: int) -> BSDE:
    """All of them, but those that the functions need as integers, such as an index."""
    leaves, structure = jax.tree.flatten(problem)

    def convert(chosen: list[int]) -> bool:
        trial = [real(leaf) if i in chosen else leaf for i, leaf in enumerate(leaves)]
        try:
            prepare(jax.tree.unflatten(structure, trial), steps)
        except (TypeError, ValueError):
            return False
        leaves[:] = trial
        return True

    integers = [
        i for i, leaf in enumerate(leaves) if jnp.issubdtype(jnp.result_type(leaf), jnp.integer)
    ]
    if not convert(integers):
        for index in integers:
            convert([index])
    return jax.tree.unflatten(structure, leaves)


def _y0(problem: BSDE, key: Array, options: tuple) -> tuple[Array, Array]:
    solution = solve(problem, key, **dict(options))
    return solution.y0, solution.status


def _filled(gradient: BSDE) -> BSDE:
    """With NaN for the leaves that are no floats, and so have no derivative."""
    return jax.tree.map(lambda g: g if _is_float(g) else jnp.full(g.shape, jnp.nan), gradient)


_value = jax.jit(_y0, static_argnums=2)


@partial(jax.jit, static_argnums=2)
def _value_and_gradient(problem: BSDE, key: Array, options: tuple) -> tuple[Array, Array, BSDE]:
    (y0, status), gradient = jax.value_and_grad(_y0, has_aux=True, allow_int=True)(
        problem, key, options
    )
    return y0, status, _filled(gradient)


@jax.jit
@partial(jax.grad, allow_int=True)
def _slope_of_counts(problem: BSDE) -> Array:
    """Not 0 in the numbers that move the law of the counts. Unequal weights prevent cancelling."""
    equation = Equation(problem)
    return (
        jnp.sum(jnp.sqrt(2 + real(jnp.arange(equation.poissons))) * equation.rates)
        * equation.horizon
    )


def _suspects(
    problem: BSDE, keys: Array, options: tuple, y0: float, gradients: np.ndarray
) -> list[int]:
    leaves, structure = jax.tree.flatten(problem)
    point = _vector([leaf if _is_float(leaf) else np.zeros(np.shape(leaf)) for leaf in leaves])
    splits = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def value(point: np.ndarray, replication: int) -> float:
        moved = [
            part.reshape(np.shape(leaf)).astype(jnp.result_type(float)) if _is_float(leaf) else leaf
            for leaf, part in zip(leaves, np.split(point, splits), strict=True)
        ]
        return float(_value(jax.tree.unflatten(structure, moved), keys[replication], options)[0])

    same_law = _vector(_filled(_slope_of_counts(problem))) == 0
    candidates = np.flatnonzero(same_law & np.isfinite(gradients).all(axis=0))
    rounding = 16 * float(jnp.finfo(jnp.result_type(float)).eps) * abs(y0)
    return disagreeing(value, point, gradients, candidates, rounding)


def sensitivities(
    problem: BSDE, key: Array, *, replications: int = 8, check: bool = True, **solve_options: Any
) -> Sensitivities:
    """Every first derivative of Y0, each with a standard error. Not for use under `jit`.

    Args:
        problem: The equation. Python integers in `params` count as real numbers.
        key: A JAX random key.
        replications: The number of independent solves, at least 2. Unless `test_samples` is
            given, each takes a quarter of the default.
        check: Compare with finite differences on the same samples, which takes about two more
            solves for each number. Numbers that move the law of the counts are not checked.
        solve_options: `steps`, `method`, `mesh` and `progress`, as for `solve`.

    Warns:
        SolveWarning: If a solve is not `ok`, or the check contradicts a derivative.
    """
    outside_jit("sensitivities", (problem, key), "Use `jax.grad` of `solve` there.")
    keys = jax.random.split(random_key(key), count("replications", replications, least=2))
    check, steps = flag("check", check), count("steps", solve_options.get("steps", 32))
    problem, sizes = prepare(problem, steps)
    problem = _integers_as_floats(problem, steps)
    given = solve_options.get("method")
    method = complete(given, sizes.channels, steps, sizes.state)
    if isinstance(method, CorrectedPicard) and getattr(given, "test_samples", None) is None:
        method = dataclasses.replace(method, test_samples=(method.test_samples or 0) // 4)
    options = tuple(sorted({**solve_options, "steps": steps, "method": method}.items()))

    runs = [_value_and_gradient(problem, key, options) for key in keys]
    values, status, gradients = jax.tree.map(lambda *rows: np.stack(rows), *runs)
    with np.errstate(invalid="ignore"):  # an infinite derivative has no spread
        means = jax.tree.map(lambda rows: real(rows.mean(axis=0, dtype=float)), (values, gradients))
        errors = jax.tree.map(
            lambda rows: real(rows.std(axis=0, ddof=1, dtype=float) / np.sqrt(len(rows))),
            (values, gradients),
        )
    if fault := describe(status):
        warnings.warn(fault, SolveWarning, stacklevel=2)

    suspect: tuple[str, ...] = ()
    if check:
        rows, names = np.stack([_vector(run[2]) for run in runs]), _names(problem)
        suspect = tuple(names[i] for i in _suspects(problem, keys, options, float(means[0]), rows))
    if suspect:
        warnings.warn(
            f"Finite differences contradict the derivatives in {', '.join(suspect)}. Autodiff "
            "cannot see a discontinuity: write each one with `jaxbsde.indicator(x, width)`. If "
            "you did, narrow `width`.",
            SolveWarning,
            stacklevel=2,
        )
    return Sensitivities(means[0], errors[0], means[1], errors[1], suspect, jnp.asarray(status))
