"""How large a basis may be, and what one sample of it occupies. No table is built to find out."""

from __future__ import annotations

from jaxbsde._chaos.indices import basis_size
from jaxbsde._checks.values import within

MAX_ORDER = 20  # beyond it, the polynomials overflow single precision
MAX_FUNCTIONS = 2_000_000
MAX_LOCAL_FUNCTIONS = 20_000
MAX_PREFIXES = 200_000
MAX_LOCAL_VALUES = 500_000  # blocks × one block's functions


def check_basis(channels: int, blocks: int, order: int, remedy: str) -> None:
    """Raise `ValueError` for a basis that is too large."""
    # A binomial coefficient of a huge order would itself take long.
    if order <= 100 * MAX_ORDER:
        within(basis_size(channels, blocks, order), MAX_FUNCTIONS, "basis functions", remedy)
    within(order, MAX_ORDER, "as the `order`", remedy)
    local = basis_size(channels, 1, order)
    within(local, MAX_LOCAL_FUNCTIONS, "basis functions in one block", remedy)
    within(local * blocks, MAX_LOCAL_VALUES, "blocks × basis functions in one", remedy)
    within(basis_size(channels, blocks - 1, order - 1), MAX_PREFIXES, "basis prefixes", remedy)


def basis_numbers(channels: int, blocks: int, order: int) -> int:
    """Roughly how many numbers the basis takes for one sample while it is worked on."""
    local = blocks * basis_size(channels, 1, order)
    return 6 * local + 3 * basis_size(channels, blocks - 1, order - 1)
