"""Ready forward processes. Each brings its own noise, intensity, jump sizes and compensator.

All the numbers of a problem live in one flat dictionary, under the names of the arguments here.
The model, the driver and the payoff read the same entry, so the derivative in `rate`, say, is
whole. Drifts are risk-neutral, `rate − dividend`, unless a `drift` is given.
"""

from jaxbsde.models._assets import Market, gbm, heston, kou, merton
from jaxbsde.models._euler import jump_diffusion
from jaxbsde.models._model import Model

__all__ = ["Market", "Model", "gbm", "heston", "jump_diffusion", "kou", "merton"]
