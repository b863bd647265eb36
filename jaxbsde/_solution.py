"""The result of a solve."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbsde import _trajectories
from jaxbsde._methods import Method
from jaxbsde._problem import BSDE, Path, Trajectories
from jaxbsde._status import SolveError, Status, describe
from jaxbsde._summary import summary
from jaxbsde._values import is_traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The solution of a BSDE at time 0, and the means to follow it along paths. A pytree.

    Attributes:
        y0, z0, u0: The estimates, with the shapes of the driver's `y`, `z` and `u`.
        y0_stderr, z0_stderr, u0_stderr: Their sampling errors. `None` for `Picard`, where one
            run gives no honest figure.
        nonlinear_error: The rough size of the bias in `y0` that an imperfect fit leaves under a
            nonlinear driver. It tends to overstate. `None` for `Picard`.
        history: The estimate of Y0 after each iteration, before any correction.
        residual: The root mean square of `ξ − Y_T`: the hedging error.
        residual_history: The fit's own weighted residual at the start of each iteration; for
            `Picard`, `residual` after each.
        status: A `Status` code, as an array.
        steps: The number of time steps.
        method: The method, with every default filled in.
        problem: The problem that was solved.
    """

    y0: Array
    z0: Array
    u0: Array
    y0_stderr: Any
    z0_stderr: Any
    u0_stderr: Any
    nonlinear_error: Any
    history: Array
    residual: Array
    residual_history: Any
    status: Array
    steps: int = field(metadata={"static": True})
    method: Method = field(metadata={"static": True})
    problem: BSDE
    _fit: Any

    @property
    def ok(self) -> Array:
        """Whether the status is `Status.OK`."""
        return self.status == Status.OK.value

    def check(self) -> Solution:
        """Return this solution if it is `ok`, or raise `SolveError`. Not for use under `jit`."""
        if is_traced(self.status):
            raise TypeError("`check` needs a known status. Under `jit` or `vmap`, return `ok`.")
        if fault := describe(self.status):
            raise SolveError(fault)
        return self

    def paths(self, key: Array, samples: int, *, steps: int | None = None) -> Trajectories:
        """Y, Z and U on new samples. Every array has the sample axis first, then time.

        `steps` may be a multiple of the solve's, to see between its dates.
        """
        return _trajectories.on_new_paths(self._fitted(), key, samples, steps)

    def evaluate(self, path: Path) -> Trajectories:
        """Y, Z and U along one path from `make_path`, with a multiple of the solve's steps."""
        return _trajectories.on_path(self._fitted(), path)

    def _fitted(self) -> _trajectories.Fitted:
        if np.ndim(self.y0):
            raise ValueError("This is a batch of solutions. Use `jax.vmap` over it, or pick one.")
        return _trajectories.Fitted(self.problem, self._fit, self.y0, self.steps, self.method)

    def __repr__(self) -> str:
        # A tree of shapes or of derivatives is a `Solution` too.
        arrays = isinstance(self.status, Array | np.ndarray | np.generic)
        if is_traced(self) or not arrays or self.status.dtype == jax.dtypes.float0:
            return f"Solution(y0={self.y0!r}, ...)"
        return summary(self)
