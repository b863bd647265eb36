"""The iteration schemes. Each module has a `tile_size`, an `estimate` and `trajectories`."""

from types import ModuleType

from jaxbsde._methods import picard
from jaxbsde._methods.corrected import method as corrected
from jaxbsde._methods.corrected.method import CorrectedPicard, ForY0Alone
from jaxbsde._methods.picard import Picard

__all__ = ["CorrectedPicard", "ForY0Alone", "Method", "Picard", "scheme_of"]

Method = Picard | CorrectedPicard


def scheme_of(method: Method) -> ModuleType:
    """The module that implements `method`."""
    return picard if isinstance(method, Picard) else corrected
