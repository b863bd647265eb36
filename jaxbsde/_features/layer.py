"""The function that is fitted at one time: `β · [1, s, tanh(W·soft(s) + b)]`.

`s` is the inputs, centred and scaled. The *units*, the rows of W and b, are placed where the
function is likely to bend, and are not trained. So the fit is one linear least squares.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._features.inputs import Rows
from jaxbsde._runtime.arrays import matmul, nonzero, real
from jaxbsde._runtime.summaries import FEW

# A unit's argument has this deviation over the samples, spread evenly in its logarithm.
SHARPNESS = 0.3, 3.0
# Inputs are often collinear. A direction along which they cancel is not stretched beyond this.
LEAST_DEVIATION = 0.7
# A unit leaves the gradient's direction by one of these lengths. The last one ignores it.
SCATTER = 0.0, 0.3, 0.6, 0.9, 3.0
# Sharp units have large gradients, and so the larger ridge: this times the sharpness to the fourth.
RIDGE = 1e-4
# All coefficients have this ridge, over the Gram matrix's trace. Single precision factors no less.
LEAST_RIDGE = 3e-7
# An input with less than this relative deviation is constant but for rounding, and is dropped.
_CONSTANT = 1e-5
# An input's scale shrinks by no more than this from one time to the one before, beyond what √t
# explains. The few samples that set it may have missed a jump.
_MOST_SHRINKING = 0.7
# Early on, few paths have reached a far strike. A payoff keeps this share of its scale at the
# horizon, times √(t/T).
_LEAST_PAYOFF_SCALE = 0.5


class Layer(NamedTuple):
    """One time's function, or those of all times along a first axis."""

    centre: Array  # (inputs,)
    inverse_scale: Array  # (inputs,), and 0 for an input that is dropped
    weights: Array  # (units, inputs)
    biases: Array  # (units,)
    coefficients: Array  # (1 + inputs + units,)

    @staticmethod
    def zero(inputs: int, units: int) -> Layer:
        shapes = inputs, inputs, (units, inputs), units, 1 + inputs + units
        return Layer(*map(jnp.zeros, shapes))

    def _parts(self, inputs: Array) -> tuple[Array, Array]:
        scaled = (inputs - self.centre[:, None]) * self.inverse_scale[:, None]
        return scaled, jnp.tanh(matmul(self.weights, _soft(scaled)) + self.biases[:, None])

    def features(self, inputs: Array) -> Array:
        """(coefficients, samples), from the stacked inputs."""
        return jnp.concatenate([jnp.ones_like(inputs[:1]), *self._parts(inputs)])

    def __call__(self, inputs: Array) -> Array:
        scaled, units = self._parts(inputs)
        constant, linear, bent = jnp.split(self.coefficients, [1, 1 + len(scaled)])
        return constant + matmul(linear, scaled) + matmul(bent, units)


def _soft(scaled: Array) -> Array:
    """Tames the tails, which grow only as a square root."""
    return scaled * lax.rsqrt(jnp.sqrt(1 + scaled**2 / 4))


def _sharpness(units: int) -> np.ndarray:
    shares = (np.arange(units) * 0.6180339887 + 0.5) % 1
    return SHARPNESS[0] * (SHARPNESS[1] / SHARPNESS[0]) ** shares


def _scatter(sizes: list[int], units: int) -> np.ndarray:
    """Fixed directions, (units, inputs). A large state is left mostly to the gradient."""
    random = np.random.RandomState(0)  # a stream that NumPy keeps
    state, inputs = sizes[0], sum(sizes)
    emphasis = np.where(np.arange(inputs) < state, 1.0 if state <= FEW else 0.5 * state**-0.5, 1.0)
    directions = random.standard_normal((units, inputs)) * emphasis
    # Every other one follows a single input, since many functions are nearly sums over those.
    single = np.eye(inputs)[np.argmax(np.abs(directions), axis=1)] * np.sign(directions)
    directions = np.where(np.arange(units)[:, None] % 2, single, directions)
    lengths = np.resize(SCATTER, units)[:, None]
    return lengths * directions / np.linalg.norm(directions, axis=1, keepdims=True)


class Scales(NamedTuple):
    """The inputs' deviations over √t: at the next time, and at the horizon."""

    later: Array
    final: Array


def placed(
    rows: Rows, t: Array, later: Layer, later_inputs: Array, scales: Scales, units: int
) -> tuple[Layer, Scales]:
    """A layer with coefficients of 0 for time `t`, from the inputs of a few samples.

    Each unit sits at one sample, and points along the `later` layer's gradient where that sample
    arrives. That is how it finds the few directions that matter among a hundred.
    """
    inputs, sizes = rows.stacked(), [len(part) for part in rows]
    centre = inputs.mean(axis=1)
    deviations = inputs - centre[:, None]
    scale = jnp.sqrt(jnp.mean(deviations**2, axis=1))
    scale = jnp.where(scale > _CONSTANT * jnp.abs(centre), scale, 0.0) * lax.rsqrt(t)
    is_payoff = np.arange(len(inputs)) >= len(inputs) - sizes[-1]
    final = jnp.where(scales.final == 0, scale, scales.final)
    floor = jnp.where(is_payoff, _LEAST_PAYOFF_SCALE * final, _MOST_SHRINKING * scales.later)
    scales = Scales(jnp.maximum(scale, floor), final)
    scale = scales.later * jnp.sqrt(t)
    inverse = jnp.where(scale == 0, 0.0, 1 / nonzero(scale))
    soft = _soft(deviations * inverse[:, None])

    sites = np.arange(units) % inputs.shape[1]
    gradients = jax.grad(lambda at: later(at).sum())(later_inputs[:, sites]).T * scale[None]
    gradients *= lax.rsqrt(nonzero(jnp.sum(gradients**2, axis=1, keepdims=True)))
    directions = gradients + real(_scatter(sizes, units))
    directions *= lax.rsqrt(nonzero(jnp.sum(directions**2, axis=1, keepdims=True)))
    deviation = jnp.maximum(matmul(directions, soft).std(axis=1), LEAST_DEVIATION)
    weights = directions * (real(_sharpness(units)) / deviation)[:, None]
    biases = -jnp.sum(weights * soft[:, sites].T, axis=1)
    return Layer(centre, inverse, weights, biases, jnp.zeros(1 + len(inputs) + units)), scales


class LeastSquares:
    """The normal equations of one layer, from the weighted mean of its features' products."""

    def __init__(self, gram: Array, units: int) -> None:
        sharp = np.pad(RIDGE * _sharpness(units) ** 4, (len(gram) - units, 0))
        self._penalty = real(sharp)
        ridge = self._penalty + LEAST_RIDGE * jnp.trace(gram)
        self._factor = jnp.linalg.cholesky(gram + jnp.diag(ridge))

    def improved(self, layer: Layer, correlations: Array) -> Layer:
        """`correlations` are those of the features with the layer's residual.

        Solving for the change lets a later pass mend the rounding of an earlier one.
        """
        right = correlations - self._penalty * layer.coefficients
        change = jax.scipy.linalg.cho_solve((self._factor, True), right)
        return layer._replace(coefficients=layer.coefficients + change)
