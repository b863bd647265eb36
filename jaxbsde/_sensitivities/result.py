"""What `sensitivities` returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxbsde._methods.interface import Method
from jaxbsde._problem.statement import BSDE
from jaxbsde._problem.status import Status, describe
from jaxbsde._sensitivities.numbers import names, vector

_SHOWN_ROWS = 40


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivities:
    """Y0 and its first derivatives, as means over the replications. It prints as a table.

    Attributes:
        y0, y0_stderr: The value and its sampling error.
        gradient, gradient_stderr: Shaped like the problem, with `params`, `intensity`, and
            `horizon` or `dates`. A derivative that cannot be estimated is not finite.
        suspect: The names of the derivatives that finite differences contradict. The check cannot
            see every wrong one, so one suspect puts all the others in doubt.
        status: The `Status` code of each replication.
        not_finite: The names of the derivatives that should exist, and are not finite. Those in
            an integer or in an intensity of 0 are not among them.
        method: The method of each replication, with its settings.
    """

    y0: Array
    y0_stderr: Array
    gradient: BSDE
    gradient_stderr: BSDE
    suspect: tuple[str, ...]
    status: Array
    not_finite: tuple[str, ...] = ()
    method: Method | None = None

    @property
    def ok(self) -> bool:
        """Whether every replication was `Status.OK` and no derivative is suspect or missing."""
        sound = not (self.suspect or self.not_finite)
        return sound and bool(np.all(np.asarray(self.status) == Status.OK))

    def __repr__(self) -> str:
        columns = names(self.gradient), vector(self.gradient), vector(self.gradient_stderr)
        rows = [("Y0", float(self.y0), float(self.y0_stderr)), *zip(*columns, strict=True)]
        width = max(len(row[0]) for row in rows) + 4
        lines = [f"{'':{width}}{'value':>14}{'stderr':>10}"]
        for index, (name, value, error) in enumerate(rows):
            if index <= _SHOWN_ROWS or name in self.suspect:
                label = f"d/d {name}" if index else name
                note = "  in doubt" if self.suspect and index else ""
                note = note if np.isfinite(value) else "  not estimable"
                note = "  not finite" if name in self.not_finite else note
                note = "  suspect" if name in self.suspect else note
                lines.append(f"{label:{width}}{value:>14.6g}{error:>10.2g}{note}")
        if len(rows) > len(lines) - 1:
            lines.append(f"... and {len(rows) - len(lines) + 1} more")
        fault = describe(self.status, self.method.remedies if self.method else {})
        return "\n".join([*lines, fault or "stderr is sampling error alone."])
