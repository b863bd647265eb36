"""The settings of a Lévy model that follow its problem: the intensity and the bins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde import BSDE
from jaxbsde.drivers import discounting, entropic, two_rates
from jaxbsde.models._levy_measure import table
from jaxbsde.models._model import Model

# The default intensity gives a path so many jumps, since the errors follow that count and not the
# horizon. Fewer add bias, and more add noise: with 16, a call's standard error is twice as large.
JUMPS = 4.0
_HEADROOM = 1.25  # A finite mass may grow by this factor before any jump is cut off.
# What the entropic driver misses within a bin is added to first order, so it should be small.
# Other problems keep to few bins, since more would cost them time or samples.
BINS, _ENTROPIC_BINS = 4, 8


def default_intensity(mass: Any, horizon: Any) -> Array:
    """It is a setting of the scheme, so no derivative passes through it."""
    with jax.ensure_compile_time_eval():
        years = jnp.where(horizon > 0, table(horizon), 1.0)
        return lax.stop_gradient(jnp.minimum(_HEADROOM * mass, JUMPS / years))


def _horizon(problem: BSDE) -> Any:
    """Times that are no numbers count as a year, and are left for `solve` to refuse."""
    times = problem.dates if problem.horizon is None else problem.horizon
    with jax.ensure_compile_time_eval():
        try:
            return table(times(problem.params) if callable(times) else times).max()
        except (TypeError, ValueError, LookupError):
            return 1.0


@dataclass(frozen=True, eq=False)
class LevyModel(Model):
    """A model that leaves these settings to each of its problems.

    Attributes:
        mass: That of the tabulated jumps, or `None` if the intensity was given.
        picks_bins: Whether no `bins` were given.
    """

    mass: Any = None
    picks_bins: bool = False

    def problem(
        self,
        payoff: Callable[..., Any],
        driver: Callable[..., Any] | None = discounting,
        *,
        horizon: Any = None,
        **params: Any,
    ) -> BSDE:
        """That of `Model.problem`, with the defaults for its horizon and its driver."""
        if driver is two_rates:
            raise ValueError(
                "`driver` cannot be `two_rates` under a Lévy model. There z holds the small jumps "
                "too, and does not tell the money that is held. Write the driver for your hedge."
            )
        problem = super().problem(payoff, driver, horizon=horizon, **params)
        if self.mass is not None:
            intensity = default_intensity(self.mass, _horizon(problem))
            problem = replace(problem, params=problem.params | dict(intensity=intensity))
        if driver is entropic and self.jump_size is not None:
            bins = _ENTROPIC_BINS if self.picks_bins else self.jump_size.bins
            problem = replace(problem, jump_size=replace(self.jump_size, bins=bins, additive=True))
        return problem
