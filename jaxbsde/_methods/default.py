"""The method that a problem gets when the user names none, and the one to turn to."""

from __future__ import annotations

from collections.abc import Iterator

from jaxbsde._checks.values import instance
from jaxbsde._methods.backward.method import BackwardRegression
from jaxbsde._methods.corrected_picard.method import CorrectedPicard
from jaxbsde._methods.interface import Method, Refinement
from jaxbsde._problem.outline import Outline


def chosen(method: object, outline: Outline) -> Method:
    """The user's `method`, checked to be one, or the default."""
    if method is None:
        return BackwardRegression() if outline.stops else CorrectedPicard()
    if not isinstance(method, Method):
        instance("method", method, *Method.__subclasses__())
    assert isinstance(method, Method)
    return method


def alternatives(method: Method, outline: Outline) -> Iterator[Refinement]:
    """What to try where the fit of `method` fails or stalls."""
    if not (outline.is_linear or isinstance(method, BackwardRegression)):
        yield Refinement(BackwardRegression())
