"""The progress bar: the only host callback in the library."""

from __future__ import annotations

import threading
from typing import Any

import jax
from jax import Array, lax

from jaxbsde._extras import require

_TICKS = 20  # for each pass over the samples
_lock = threading.Lock()
_bars: list[Any] = []  # the open bar, if any


def _show(stage: Any, stages: Any, done: Any, rounds: Any) -> None:
    position = int(stage) + int(done) / int(rounds)
    with _lock:
        if _bars and (position < _bars[0].n or _bars[0].total != int(stages)):
            _bars.pop().close()  # its solve was interrupted
        if not _bars:
            tqdm = require("tqdm.auto", "progress").tqdm
            layout = "{l_bar}{bar}| {n:.1f}/{total} passes [{elapsed}]"
            _bars.append(tqdm(total=int(stages), desc="jaxbsde", bar_format=layout))
        _bars[0].update(position - _bars[0].n)
        if position >= int(stages):
            _bars.pop().close()


def report(device: Array | int, stage: tuple[Array | int, int], index: Array, rounds: int) -> None:
    """From traced code: round `index` of `rounds` has ended. No argument is ever batched."""
    due = ((index + 1) % -(-rounds // _TICKS) == 0) | (index + 1 == rounds)
    lax.cond(
        due & (device == 0),
        lambda: jax.debug.callback(_show, *stage, index + 1, rounds),
        lambda: None,
    )
