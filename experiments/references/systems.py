"""Systems and coupled equations whose answers come from a formula or a fine grid."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse import block_array, diags_array
from scipy.stats import norm


def radial_system(points: int = 600, reach: float = 12.0) -> np.ndarray:
    """Y0 of the example `system`, by finite volumes in the radius of its 10 Brownian motions."""
    edges = np.linspace(0, reach, points + 1)
    radii, volumes = (edges[:-1] + edges[1:]) / 2, np.diff(edges**10) / 10
    flows = edges[1:-1] ** 9 / np.diff(radii) / 2
    middle = -(np.append(flows, 0) + np.append(0, flows))
    heat = diags_array(1 / volumes) @ diags_array([flows, middle, flows], offsets=[-1, 0, 1])

    def change(t: float, y: np.ndarray) -> np.ndarray:
        one, two = y.reshape(2, -1)
        return np.append(heat @ one + two / (1 + two**2), heat @ two + 2 * one / 3)

    final = np.append(1 / (2 + 0.8 * radii**2), np.log(0.5 + radii**2))
    pattern = block_array([[heat, heat], [heat, heat]]) != 0
    # SciPy's "BDF" subtracts memory that it has not yet filled, and so warns at random.
    found = solve_ivp(change, (0, 1), final, "Radau", jac_sparsity=pattern, rtol=1e-8, atol=1e-10)
    return found.y[:, -1].reshape(2, -1)[:, 0]


def linear_waves(p: Any, times: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Y0, Z0 and U0 under `f = in_y·y + in_z·z + in_u·u`, whose three slopes are matrices.

    `cos(phases + frequency·B + shift·N)` is paid at each of the `times`. Such a wave keeps its
    form, so the equation is an ordinary one for its complex amplitudes.
    """
    of_z, of_u = 1j * p["frequency"], np.expm1(1j * p["shift"])
    own = (of_z**2 / 2 + p["intensity"] * of_u) * np.eye(len(p["phases"]))
    generator = own + p["in_y"] + of_z * p["in_z"] + of_u * p["in_u"]
    amplitudes = sum(expm(t * generator) for t in times) @ np.exp(1j * p["phases"])
    return amplitudes.real, (of_z * amplitudes).real, (of_u * amplitudes).real


def bermudan_puts(p: Any, dates: np.ndarray, in_y: np.ndarray, points: int = 2001) -> np.ndarray:
    """Puts at these `strikes` on one lognormal asset under `f = in_y·y`, at equal dates."""
    dt, sigma = dates[0], p["sigma"]
    logs = np.linspace(-7, 7, points) * sigma * np.sqrt(dates[-1])
    moves = norm.pdf(logs[None] - logs[:, None], (p["rate"] - sigma**2 / 2) * dt, sigma * dt**0.5)
    moves /= moves.sum(axis=1, keepdims=True)
    offers = np.maximum(p["strikes"][:, None] - p["spot"] * np.exp(logs)[None], 0)
    values = np.zeros_like(offers)
    for _ in dates:
        values = expm(dt * in_y) @ np.maximum(values, offers) @ moves.T
    return values[:, points // 2]


def riccati(gain: float, cost: float, horizon: float, final: float = 1.0) -> float:
    """k(0), where Y = k·X under the drift `−gain·Y`, the driver `cost·x` and `ξ = final·X`."""
    found = solve_ivp(
        lambda t, k: cost - gain * k**2, (0, horizon), [final], rtol=1e-10, atol=1e-12
    )
    return float(found.y[0, -1])


def steered_put(p: Any, dates: np.ndarray, points: int = 801, reach: float = 4.0) -> float:
    """The right to `max(−X, 0)` at the dates, where `dX = (gain·Y + pull·Z)·dt + sigma·dB`."""
    x, spacing = np.linspace(-reach, reach, points, retstep=True)

    def change(t: float, y: np.ndarray) -> np.ndarray:
        slope = np.gradient(y, spacing)
        bend = np.pad(np.diff(y, 2), 1) / spacing**2
        drift = p["gain"] * y + p["pull"] * p["sigma"] * slope
        return drift * slope + p["sigma"] ** 2 * bend / 2 - p["rate"] * y

    y = np.zeros(points)
    for gap in np.diff(dates, prepend=0)[::-1]:
        y = np.maximum(y, -x)
        y = solve_ivp(change, (0, gap), y, "LSODA", lband=2, uband=2, rtol=1e-8, atol=1e-9).y[:, -1]
    return float(y[points // 2])
