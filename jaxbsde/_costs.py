"""Rough models of the memory and the time that a method's settings take."""

from __future__ import annotations

from typing import Any

from jaxbsde._chaos.indices import basis_size
from jaxbsde._methods.corrected.fitting import WARM_UP


def numbers_per_sample(method: Any, steps: int, channels: int, state_size: int) -> int:
    """Roughly how many numbers one sample occupies while it is worked on."""
    blocks = getattr(method, "blocks", steps)
    local = blocks * basis_size(channels, 1, method.order)
    prefixes = basis_size(channels, blocks - 1, method.order - 1)
    return 4 * steps * (1 + channels + state_size) + 2 * local + prefixes


def relative_cost(method: Any, steps: int, channels: int) -> float:
    """A rough model of the running time of `CorrectedPicard`, good for ratios alone."""
    local = basis_size(channels, 1, method.order)
    functions = basis_size(channels, method.blocks, method.order)
    per_sample = steps * (20 + 10 * channels + local * min(channels, 3) / 2) + functions / 3
    return per_sample * (method.test_samples + 1.5 * method.samples * (WARM_UP + method.iterations))
