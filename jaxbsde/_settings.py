"""A method's settings, as plain Python values and with every default chosen."""

from __future__ import annotations

import dataclasses
from typing import Any

from jaxbsde._chaos.indices import basis_size
from jaxbsde._limits import MAX_ORDER, check_corrected, check_picard
from jaxbsde._methods import CorrectedPicard, Method, Picard
from jaxbsde._values import count, flag, instance

DEFAULT_STEPS = 32

# A default basis has at most this many functions, and this many in one block.
_BUDGET, _LOCAL_BUDGET = 500, 130


def _default_basis(channels: int, steps: int, order: Any, blocks: Any) -> tuple[int, int]:
    """Blocks follow the path, and the order the payoff's shape. Few channels afford both."""
    if blocks is None:
        blocks = {1: 3, 2: 4}.get(channels, 2)
        while (
            order is not None and blocks > 1 and basis_size(channels, blocks, order) > 4 * _BUDGET
        ):
            blocks -= 1
    blocks = min(blocks, steps)
    if order is None:
        order = 1
        while (
            order < 12
            and basis_size(channels, blocks, order + 1) <= (4 if order == 1 else 1) * _BUDGET
            and basis_size(channels, 1, order + 1) <= (4 if order == 1 else 1) * _LOCAL_BUDGET
        ):
            order += 1
    return order, blocks


def _picard(method: Picard) -> Picard:
    names = "order", "samples", "iterations"
    order, samples, iterations = (count(name, getattr(method, name)) for name in names)
    return Picard(order, samples, iterations, flag("fresh_samples", method.fresh_samples))


def _corrected(method: CorrectedPicard, channels: int, steps: int) -> CorrectedPicard:
    given = {
        field.name: count(field.name, value)
        for field in dataclasses.fields(method)
        if (value := getattr(method, field.name)) is not None
    }
    order, blocks = _default_basis(channels, steps, given.get("order"), given.get("blocks"))
    # The size of a huge order would itself take long, and that order is about to be refused.
    functions = basis_size(channels, blocks, min(order, MAX_ORDER))
    # In multiples of 2,048, so that two devices get equal shares.
    samples = 2048 * max(8, -(-32 * functions // 2048))
    defaults = dict(samples=samples, iterations=5, test_samples=2**18 if channels <= 5 else 2**17)
    return CorrectedPicard(**{**defaults, **given, "order": order, "blocks": blocks})


def complete(method: Any, channels: int, steps: int, state_size: int) -> Method:
    """`method`, or the default one, ready to run. It is within the size limits."""
    method = CorrectedPicard() if method is None else method
    instance("method", method, Picard, CorrectedPicard)
    if isinstance(method, Picard):
        method = _picard(method)
        check_picard(method, channels, steps, state_size)
    else:
        method = _corrected(method, channels, steps)
        check_corrected(method, channels, steps)
    return method
