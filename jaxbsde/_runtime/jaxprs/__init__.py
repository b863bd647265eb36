"""Everything that reads a traced function, which JAX calls a jaxpr.

Each question here only opens a shortcut or adds a hint, so each has a general answer that is always
safe: the function may depend on anything, is not affine, mixes its rows, has no summaries, equals
no other, and is compiled whole. An operation that is not known by name gets that answer, and so
does a jaxpr that a later JAX lays out differently.
"""

from jaxbsde._runtime.jaxprs.dependence import (
    depends,
    enters_scope,
    ignored,
    is_affine,
    without_closure,
)
from jaxbsde._runtime.jaxprs.fingerprint import Fingerprint, fingerprint, size
from jaxbsde._runtime.jaxprs.indices import makes_empty, out_of_range, unfolded
from jaxbsde._runtime.jaxprs.miscompiled import safe_options
from jaxbsde._runtime.jaxprs.roots import with_flat_roots
from jaxbsde._runtime.jaxprs.rows import keeps_rows_apart, rows_read
from jaxbsde._runtime.jaxprs.staging import Staged, staged
from jaxbsde._runtime.jaxprs.summary import FEW, Summaries, summaries
from jaxbsde._runtime.jaxprs.tiles import on_tile, on_tile_later

__all__ = [
    "FEW",
    "Fingerprint",
    "Staged",
    "Summaries",
    "depends",
    "enters_scope",
    "fingerprint",
    "ignored",
    "is_affine",
    "keeps_rows_apart",
    "makes_empty",
    "on_tile",
    "on_tile_later",
    "out_of_range",
    "rows_read",
    "safe_options",
    "size",
    "staged",
    "summaries",
    "unfolded",
    "with_flat_roots",
    "without_closure",
]
