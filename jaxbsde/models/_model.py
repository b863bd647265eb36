"""A model, and the problems that are built on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxbsde import BSDE, Forward, JumpSize
from jaxbsde.drivers import Params, discounting
from jaxbsde.models._numbers import as_numbers


def _intensity(p: Params) -> Any:
    return p["intensity"]


@dataclass(frozen=True, eq=False)
class Model:
    """A forward process with its noise and its numbers."""

    forward: Forward
    params: Params
    brownian_shape: tuple[int, ...] = ()
    jump_size: JumpSize | None = None

    def problem(
        self,
        payoff: Callable[..., Any],
        driver: Callable[..., Any] | None = discounting,
        *,
        horizon: Any,
        **params: Any,
    ) -> BSDE:
        """The BSDE of `payoff(path, params)`. With the default driver, Y0 is its price.

        Further keywords join the model's numbers, for the payoff and the driver to read. The asset
        models read one named `drift` too, in place of `rate − dividend`; Y0 is then no price.
        """
        if shared := sorted(params.keys() & self.params.keys()):
            raise ValueError(
                f"{shared} already belong to the model. Set them there, or rename them."
            )
        return BSDE(
            payoff,
            driver,
            horizon=as_numbers(horizon),
            params={**self.params, **{name: as_numbers(value) for name, value in params.items()}},
            intensity=_intensity if "intensity" in self.params else None,
            brownian_shape=self.brownian_shape,
            forward=self.forward,
            jump_size=self.jump_size,
        )
