"""How a solve ended, and what to do about it."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """The outcome of a solve. Where several faults apply, the lowest code is reported.

    `Solution.status` holds the code as an array, and `Status(int(solution.status))` gives its name.
    Under the codes 1 to 3 the estimates are NaN.
    """

    #: No fault was detected.
    OK = 0
    #: A traced number or an `Intensity` is out of range, or a mode has no allowed move.
    INVALID_INPUT = 1
    #: A path had more jumps than `max_jumps`.
    TOO_MANY_JUMPS = 2
    #: The estimate or the forward state is NaN or infinite.
    NOT_FINITE = 3
    #: The iteration moves away from the solution.
    DIVERGING = 4
    #: A handful of samples carry the estimate, so its error is unknown.
    FEW_SAMPLES = 5
    #: The fit is not close enough for this driver.
    NOT_CONVERGED = 6
    #: The time step may bias Y0 by more than 1 %.
    STEP_TOO_LARGE = 7
    #: The lower and the upper bound are more than 1 % apart.
    WIDE_GAP = 8
    #: The fit is poor, and its inputs seem to miss some of what the payoff reads of the past.
    INCOMPLETE_STATE = 9
    #: The sampling error and the biases together may put Y0 off by more than 1 %.
    LARGE_ERROR = 10

    @property
    def message(self) -> str:
        """The cause, and the remedy that holds under every method."""
        return " ".join(_MESSAGES[self]).strip()


# The cause of each, and a remedy that a method may replace by its own.
_MESSAGES = {
    Status.OK: ("No fault was detected.", ""),
    Status.INVALID_INPUT: (
        "A traced `horizon`, `intensity` or `dates` is out of range, an `Intensity` is negative or "
        "not finite on some paths, or a mode of `Switching` has no allowed move in some state.",
        "Pass a finite horizon above 0, increasing dates above 0, and a finite intensity of at "
        "least 0, as `jnp.maximum(rate, 0)` makes it; for a huge intensity, raise `steps`. Give "
        "each row of `reward` a finite entry in every state: `find_nan` shows where one has none.",
    ),
    Status.TOO_MANY_JUMPS: (
        "A path had more jumps than `max_jumps`.",
        "Raise it in `JumpSize(..., max_jumps=...)`. Under an intensity that varies, it is 16,384 "
        "without a `JumpSize`: check that the jumps do not excite themselves without bound.",
    ),
    Status.NOT_FINITE: (
        "The estimate or the forward state is not finite. Check `params`, and your functions for "
        "log, sqrt or division outside their domain, and clip their arguments: `find_nan` shows "
        "where. Sums of money near 1e15 or beyond need a larger unit, or `jax_enable_x64`. "
        "Otherwise the fit overflowed.",
        "Then raise `steps` and `samples`.",
    ),
    Status.DIVERGING: (
        "The iteration is diverging: the driver is too strong for a fit over the whole horizon.",
        "Use `BackwardRegression`.",
    ),
    Status.FEW_SAMPLES: (
        "A handful of samples carry the estimate, so its error is unknown. Typical causes are a "
        "rare event, a heavy-tailed payoff, or a driver that is steep in z or u.",
        "Raise `samples`, and `test_samples` where the method has them.",
    ),
    Status.NOT_CONVERGED: (
        "The fit is not close enough for this driver.",
        "Print the solution to see the settings that may help, or use `solve_to_tolerance`.",
    ),
    Status.STEP_TOO_LARGE: (
        "The time step may bias Y0 by more than 1 %, through the forward scheme, the driver, "
        "a barrier or an American right (see `step_error`).",
        "Raise `steps`, or let `solve_to_tolerance` choose them. Without `dates`, that changes "
        "the dates that the payoff sees too. Give a coefficient that changes sharply in time as a "
        "`Curve`. For a Lévy model, raise its `intensity` instead.",
    ),
    Status.WIDE_GAP: (
        "The lower and the upper bound are more than 1 % apart.",
        "Raise `inner_samples`, `width` and `samples`, or let `solve_to_tolerance` choose them. "
        "With frequent jumps, raise `steps`. If the gap stays, pass what the choice depends on as "
        "`features`.",
    ),
    Status.INCOMPLETE_STATE: (
        "The fit is too poor for this driver or these decisions. The payoff reads earlier "
        "rows of the path, and the fit's inputs seem to miss some of that.",
        "Add what it reads, such as a running sum, a maximum or a knock-out flag, to the state "
        "(`Forward`, or `model.with_state` and `on_date`), and let the payoff read it from the "
        "last row.",
    ),
    Status.LARGE_ERROR: (
        "Two standard errors and the biases add up to more than 1 % of the payments' size.",
        "Lower the largest of the solution's errors: raise `test_samples` for `y0_stderr`, and "
        "`steps` for `step_error`. Or let `solve_to_tolerance` choose the settings.",
    ),
}

Remedies = Mapping[Status, str]

_MOST_NAMED = 40  # components in one message


class SolveError(RuntimeError):
    """Raised by `Solution.check` when the status is not `Status.OK`."""


class SolveWarning(RuntimeWarning):
    """Issued when a result should not be trusted, or a problem holds a likely slip."""


def in_components(flags: np.ndarray) -> str:
    """The components that have any of these flags, whose last axis they are."""
    places = np.flatnonzero(flags.reshape(-1, flags.shape[-1]).any(axis=0)).tolist()
    shown, more = ", ".join(map(str, places[:_MOST_NAMED])), len(places) - _MOST_NAMED
    return f" in component{'s' * (len(places) > 1)} {shown}" + f" and {more} more" * (more > 0)


def describe(codes: Array | np.ndarray, remedies: Remedies, by_component: bool = False) -> str:
    """The cause of each fault among `codes`, and its remedy under the method that found it.

    It is empty if there is none. If the last axis is `by_component`, those at fault are named.
    """
    lines = []
    for fault in (Status(code) for code in np.unique(codes).tolist() if code):
        cause, remedy = _MESSAGES[fault]
        where = in_components(np.asarray(codes) == fault.value) if by_component else ""
        lines.append(f"{fault.name}{where}: {cause} {remedies.get(fault, remedy)}")
    return "\n".join(lines)


def gravest(codes: Any) -> Any:
    """The lowest fault among the components, which are the last axis, or `Status.OK`."""
    # Counted from the first fault, `OK` comes last.
    return (((codes - 1) % len(Status)).min(axis=-1) + 1) % len(Status)


def for_an_average(codes: Array) -> Array:
    """The status of a solve that is one of many, whose mean has a smaller error of its own."""
    return jnp.where(codes == Status.LARGE_ERROR.value, Status.OK.value, codes)


def first_fault(faults: dict[Status, Array]) -> Array:
    """The lowest code whose flag is set, or `Status.OK`."""
    code = jnp.asarray(Status.OK.value, jnp.int32)
    for status in sorted(faults, reverse=True):
        code = jnp.where(faults[status], status.value, code)
    return code
