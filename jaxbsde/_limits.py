"""The sizes beyond which a solve is refused, before any table is built."""

from __future__ import annotations

import math
from typing import Any

from jaxbsde._chaos.indices import basis_size
from jaxbsde._methods.corrected.fitting import WARM_UP
from jaxbsde._methods.picard import Picard
from jaxbsde._sampling.sampler import MAX_STREAMS

MAX_ORDER = 20  # beyond it, the polynomials overflow single precision
MAX_FUNCTIONS = 2_000_000
MAX_LOCAL_FUNCTIONS = 20_000
MAX_PREFIXES = 200_000
MAX_TILE_NUMBERS = 500_000  # steps × channels, or blocks × one block's functions
MAX_SAMPLES = 2_000_000_000
MAX_STORED = 1_000_000_000  # numbers that `Picard` keeps: 4 GB in single precision
MAX_WORK = 2 * 10**13  # `Picard`'s samples × functions × passes: tens of minutes on a CPU


def _refuse(number: int, limit: int, what: str, remedy: str) -> None:
    if number > limit:
        shown = f"{number:,}" if number < 10**15 else f"about 1e{math.log10(number):.0f}"
        raise ValueError(f"Too large: {shown} {what}, where the limit is {limit:,}. {remedy}")


def _check_basis(channels: int, steps: int, blocks: int, order: int, remedy: str) -> None:
    _refuse(steps * max(channels, 1), MAX_TILE_NUMBERS, "steps × channels", "Lower `steps`.")
    # A binomial coefficient of a huge order would itself take long.
    if order <= 100 * MAX_ORDER:
        _refuse(basis_size(channels, blocks, order), MAX_FUNCTIONS, "basis functions", remedy)
    _refuse(order, MAX_ORDER, "as the `order`", remedy)
    local = basis_size(channels, 1, order)
    _refuse(local, MAX_LOCAL_FUNCTIONS, "basis functions in one block", remedy)
    _refuse(local * blocks, MAX_TILE_NUMBERS, "blocks × basis functions in one", remedy)
    _refuse(basis_size(channels, blocks - 1, order - 1), MAX_PREFIXES, "basis prefixes", remedy)


def _check_passes(method: Any) -> None:
    _refuse(method.samples, MAX_SAMPLES, "`samples`", "Lower them.")
    _refuse(method.iterations, MAX_STREAMS - WARM_UP - 1, "`iterations`", "Lower them.")


def check_picard(method: Picard, channels: int, steps: int, state_size: int) -> None:
    """Raise `ValueError` if this run of `Picard` is too large."""
    remedy = "Lower `order`, `steps` or `samples`, or use `CorrectedPicard`."
    _check_basis(channels, steps, steps, method.order, remedy)
    passes = method.iterations
    if method.fresh_samples:
        passes = passes * (passes + 1) // 2
    else:
        stored = method.samples * steps * (channels + state_size + 2)
        _refuse(stored, MAX_STORED, "numbers to keep", f"{remedy} Or set `fresh_samples=True`.")
    work = method.samples * basis_size(channels, steps, method.order) * passes
    _refuse(work, MAX_WORK, "samples × basis functions × passes", remedy)
    _check_passes(method)


def check_corrected(method: Any, channels: int, steps: int) -> None:
    """The same for a `CorrectedPicard` whose settings are all chosen."""
    remedy = "Lower `order`, and `blocks` or `steps`."
    _check_basis(channels, steps, method.blocks, method.order, remedy)
    _refuse(method.test_samples, MAX_SAMPLES, "`test_samples`", "Lower them.")
    _check_passes(method)
