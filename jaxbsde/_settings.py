"""A method's settings: checked, completed with defaults, and held to the size limits."""

from __future__ import annotations

import dataclasses
import math
from types import ModuleType
from typing import Any

from jaxbsde._chaos.indices import basis_size
from jaxbsde._methods import picard
from jaxbsde._methods.corrected import method as corrected
from jaxbsde._methods.corrected.fitting import WARM_UP
from jaxbsde._methods.corrected.method import CorrectedPicard
from jaxbsde._methods.picard import Picard
from jaxbsde._sampling.sampler import MAX_STREAMS
from jaxbsde._values import count, flag, instance

Method = Picard | CorrectedPicard

MAX_ORDER = 20  # beyond it, the polynomials overflow single precision
MAX_FUNCTIONS = 2_000_000
MAX_LOCAL_FUNCTIONS = 20_000
MAX_PREFIXES = 200_000
MAX_TILE_NUMBERS = 500_000  # steps × channels, or blocks × one block's functions
MAX_SAMPLES = 2_000_000_000
MAX_STORED = 1_000_000_000  # numbers that `Picard` keeps: 4 GB in single precision
MAX_WORK = 2 * 10**13  # `Picard`'s samples × functions × passes: tens of minutes on a CPU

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


def _picard(method: Picard, channels: int, steps: int, state_size: int) -> Picard:
    names = "order", "samples", "iterations"
    order, samples, iterations = (count(name, getattr(method, name)) for name in names)
    fresh = flag("fresh_samples", method.fresh_samples)
    remedy = "Lower `order`, `steps` or `samples`, or use `CorrectedPicard`."
    _check_basis(channels, steps, steps, order, remedy)
    if not fresh:
        stored = samples * steps * (channels + state_size + 2)
        _refuse(stored, MAX_STORED, "numbers to keep", f"{remedy} Or set `fresh_samples=True`.")
    passes = iterations * (iterations + 1) // 2 if fresh else iterations
    work = samples * basis_size(channels, steps, order) * passes
    _refuse(work, MAX_WORK, "samples × basis functions × passes", remedy)
    return Picard(order, samples, iterations, fresh)


def _corrected(method: CorrectedPicard, channels: int, steps: int) -> CorrectedPicard:
    given = {
        field.name: count(field.name, value)
        for field in dataclasses.fields(method)
        if (value := getattr(method, field.name)) is not None
    }
    order, blocks = _default_basis(channels, steps, given.get("order"), given.get("blocks"))
    _check_basis(channels, steps, blocks, order, "Lower `order`, and `blocks` or `steps`.")
    # In multiples of 2,048, so that two devices get equal shares.
    samples = 2048 * max(8, math.ceil(32 * basis_size(channels, blocks, order) / 2048))
    test_samples = 2**18 if channels <= 5 else 2**17
    _refuse(given.get("test_samples", 0), MAX_SAMPLES, "`test_samples`", "Lower them.")
    defaults = dict(samples=samples, iterations=5, test_samples=test_samples)
    return CorrectedPicard(**{**defaults, **given, "order": order, "blocks": blocks})


def complete(method: Any, channels: int, steps: int, state_size: int) -> Method:
    """`method` with plain Python values in every field."""
    method = CorrectedPicard() if method is None else method
    instance("method", method, Picard, CorrectedPicard)
    chosen: Any
    if isinstance(method, Picard):
        chosen = _picard(method, channels, steps, state_size)
    else:
        chosen = _corrected(method, channels, steps)
    _refuse(chosen.samples, MAX_SAMPLES, "`samples`", "Lower them.")
    _refuse(chosen.iterations, MAX_STREAMS - WARM_UP - 1, "`iterations`", "Lower them.")
    return chosen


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


def scheme_of(method: Method) -> ModuleType:
    """The module whose `tile_size`, `estimate` and `trajectories` implement `method`."""
    return picard if isinstance(method, Picard) else corrected
