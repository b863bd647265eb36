"""A loop of unknown length, which JAX cannot differentiate in reverse mode."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

_REMEDY = (
    "Write it with a fixed number of rounds, as `lax.scan` or as `lax.fori_loop` with Python "
    "integers for its bounds."
)


@contextlib.contextmanager
def explaining_loops(who: str, alternative: str) -> Iterator[None]:
    """Turn JAX's refusal of such a loop into an error that says `who` needed the derivative."""
    try:
        yield
    except ValueError as error:
        if "Reverse-mode differentiation does not work for lax.while_loop" not in str(error):
            raise
        raise ValueError(
            f"{who} in reverse mode, and one of them holds a `lax.while_loop`, or a "
            f"`lax.fori_loop` with traced bounds. {_REMEDY} {alternative}"
        ) from error
