"""The way back to the general answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def or_else(read: Callable[[], T], general: Callable[[], T]) -> T:
    """Trace the user's function before this call, so that its own errors are not caught."""
    try:
        return read()
    except (AttributeError, LookupError, NotImplementedError, TypeError):
        return general()
