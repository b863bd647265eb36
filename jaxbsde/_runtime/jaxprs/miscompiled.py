"""The sums that an older XLA gets wrong on a CPU, and the option that avoids its fault.

jaxlib 0.10.2 hands sums to the YNNPACK library. At some sizes, that gives wrong numbers for a sum
of products with four axes or more, such as `z + (x[None] * y).sum(axis=1)` for a y of shape (9, 4,
4, 1024). No sum with fewer axes was found wrong, and none at all with jaxlib 0.12.1.

A user's function may hold such a sum, since the samples, the steps and the components each add an
axis. So a program with any sum over four axes is compiled without YNNPACK's sums. Only the
outermost `jit` takes that option, and it may be the user's. So within jaxbsde, write a sum of
broadcast products term by term, or as a matrix product.
"""

from __future__ import annotations

from typing import Any

from jax.extend.core import subjaxprs
from jaxlib import version

from jaxbsde._runtime.jaxprs.general import or_else

_FIRST_SOUND_RELEASE, _FEWEST_AXES = (0, 12, 1), 4
_ONLY_PRODUCTS = dict(xla_cpu_experimental_ynn_fusion_type="LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")


def _has_a_deep_sum(traced: Any) -> bool:
    jaxpr = getattr(traced, "jaxpr", traced)
    shapes = (e.invars[0].aval.shape for e in jaxpr.eqns if e.primitive.name == "reduce_sum")
    is_deep = (sum(length > 1 for length in shape) >= _FEWEST_AXES for shape in shapes)
    return any(is_deep) or any(map(_has_a_deep_sum, subjaxprs(jaxpr)))


def safe_options(traced: Any) -> dict[str, Any]:
    """The compiler's options for this jaxpr. Most need none, and keep YNNPACK's sums."""
    if version.__version_info__ >= _FIRST_SOUND_RELEASE:
        return {}
    return dict(_ONLY_PRODUCTS) if or_else(lambda: _has_a_deep_sum(traced), lambda: True) else {}
