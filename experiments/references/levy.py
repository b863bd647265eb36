"""Exponential Lévy models, from their exponents `ψ(w) = log E[exp(w·L₁)]` in closed form.

A call is Lewis's integral along `w = 1/2 + iu`. For a short horizon its integrand decays like a
low power of u, so the path is bent to the side where `exp(iu·x)` decays exponentially.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

Exponent = Callable[[Any], Any]

_ANGLE = 0.2  # Every exponent here keeps a falling real part within this angle of the path.


def variance_gamma(*, sigma: float, nu: float, theta: float) -> Exponent:
    """The quadratic is taken in factors, so that no logarithm crosses its cut."""
    root = math.sqrt((theta * nu) ** 2 / 4 + sigma**2 * nu / 2)
    up, down = root + theta * nu / 2, root - theta * nu / 2
    return lambda w: -(np.log(1 - up * w) + np.log(1 + down * w)) / nu


def cgmy(*, c: float, g: float, m: float, y: float) -> Exponent:
    """For a y other than 0 and 1."""
    return lambda w: c * math.gamma(-y) * ((m - w) ** y - m**y + (g + w) ** y - g**y)


def normal_inverse_gaussian(*, alpha: float, beta: float, delta: float) -> Exponent:
    def root(w: Any) -> Any:
        return np.sqrt(alpha - beta - w) * np.sqrt(alpha + beta + w)

    return lambda w: delta * (root(0.0) - root(w))


def log_moment(exponent: Exponent, w: Any, horizon: float) -> Any:
    """`log E[(S_T/F)^w]`, where F is the forward."""
    return horizon * (exponent(w) - w * exponent(1.0))


def call(
    exponent: Exponent,
    *,
    spot: float,
    rate: float,
    strike: float,
    horizon: float,
    dividend: float = 0.0,
) -> float:
    """The price of a European call."""
    forward = spot * math.exp((rate - dividend) * horizon)
    moneyness = math.log(forward / strike)
    edges = np.append(0, np.geomspace(0.05, 1e9, 600))[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(16)
    halves = np.diff(edges, axis=0) / 2
    lengths, weights = (edges[:-1] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()

    def along(angle: float) -> tuple[float, float]:
        turn = np.exp(1j * angle)
        u = turn * lengths
        logs = 1j * u * moneyness + log_moment(exponent, 0.5 + 1j * u, horizon)
        terms = turn * weights * np.exp(np.minimum(logs.real, 50) + 1j * logs.imag) / (u**2 + 0.25)
        return np.abs(terms).sum(), terms.sum().real

    _, integral = min(along(_ANGLE), along(-_ANGLE))
    return math.exp(-rate * horizon) * (forward - math.sqrt(forward * strike) / math.pi * integral)
