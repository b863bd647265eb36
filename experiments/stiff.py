"""Stiff drivers: the slope in y times the horizon, from −1,000 to +60, under each method.

Every problem has the horizon 1 and a closed form. An error is judged against the larger of |Y0|
and 1, which is the size of each payoff. `--steps 1 2 4` gives very short grids.
"""

from __future__ import annotations

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import expm

import jaxbsde as jb
from experiments.common import header, row

WRONG = 0.01
METHODS = {m.name: m for m in (jb.CorrectedPicard(), jb.BackwardRegression(), jb.Picard())}
SLOPES = (-1000, -300, -150, -100, -88, -84, -75, -60, -45, -30, -20, -10, -5, -3, -1.5, -0.5)
SLOPES += (0.5, 1.5, 3, 5, 10, 20, 40, 60)
INTENSITY = 2.0


class Stiff(NamedTuple):
    """A problem whose `params` hold the slope `a`, and its Y0 as a function of that."""

    problem: jb.BSDE
    y0: Callable[[float], float]


def _stiff(terminal: Any, driver: Any, y0: Callable[[float], float], jumps: bool = False) -> Stiff:
    intensity = INTENSITY if jumps else None
    return Stiff(jb.BSDE(terminal, driver, horizon=1.0, intensity=intensity, params={"a": 0.0}), y0)


def _cosine(path: jb.Path, p: Any) -> Array:
    return jnp.cos(path.brownian[-1] + path.counts[-1] / 2)


def _integral(rate: complex) -> Any:
    """`∫ exp(rate·t) dt` up to 1."""
    return np.expm1(rate) / rate if rate else 1.0


def _tilted_y0(a: float) -> float:
    """The slopes in z and u give B the drift 0.3, and add 0.5 to the intensity."""
    mean = np.exp(0.3j - 0.5 + (INTENSITY + 0.5) * np.expm1(0.5j)).real
    return 1 + np.exp(a) * (mean - 1)


def _switching_y0(a: float) -> float:
    """The parity of N is a Markov chain, so Feynman and Kac's formula is a matrix exponential."""
    generator = INTENSITY * np.array([[-1.0, 1.0], [1.0, -1.0]]) + np.diag([a, a / 2])
    return 1 + (expm(generator) @ [1.0, -1.0])[0]


def _around_a_wave(t: Array, x: Any, y: Array, z: Array, u: Array, p: Any) -> Array:
    """The solution is `cos(B + N/2)` for any slope, and the second term cancels its drift."""
    angle = x.brownian + x.counts / 2
    miss, jump = y - jnp.cos(angle), jnp.cos(angle + 0.5) - jnp.cos(angle)
    return p["a"] * (2 * miss + jnp.sin(miss)) / 3 + jnp.cos(angle) / 2 - INTENSITY * jump


PROBLEMS = {
    "reverting": _stiff(
        _cosine,
        lambda t, x, y, z, u, p: p["a"] * (y - 1),
        lambda a: 1 + np.exp(a) * np.expm1(-0.5),
    ),
    "tilted": _stiff(
        _cosine,
        lambda t, x, y, z, u, p: p["a"] * (y - 1) + 0.3 * z + 0.5 * u,
        _tilted_y0,
        jumps=True,
    ),
    "tracking": _stiff(
        _cosine,
        lambda t, x, y, z, u, p: p["a"] * (y - jnp.cos(x.brownian + t)),
        lambda a: np.exp(a - 0.5) - a * _integral(a - 0.5 + 1j).real,
    ),
    "switching": _stiff(
        lambda path, p: 2 - 2 * (path.counts[-1] % 2),
        lambda t, x, y, z, u, p: p["a"] * (1 - x.counts % 2 / 2) * (y - 1),
        _switching_y0,
        jumps=True,
    ),
    # The rest are nonlinear.
    "quadratic": _stiff(
        lambda path, p: 1.0,
        lambda t, x, y, z, u, p: p["a"] * y**2,
        lambda a: 1 / (1 - a) if a < 1 else np.inf,
    ),
    "penalty": _stiff(
        lambda path, p: 1 + jnp.exp(path.brownian[-1] / 2),
        lambda t, x, y, z, u, p: p["a"] * jnp.maximum(y - 1, 0),
        lambda a: 1 + np.exp(a + 1 / 8),
    ),
    # log Y is linear in B, with the slope exp(a·(1 − t))/2.
    "gompertz": _stiff(
        lambda path, p: jnp.exp(path.brownian[-1] / 2),
        lambda t, x, y, z, u, p: p["a"] * y * jnp.log(jnp.maximum(y, 1e-6)),
        lambda a: np.exp(np.exp(a) * _integral(a) / 8),
    ),
    "wave": _stiff(_cosine, _around_a_wave, lambda a: 1.0, jumps=True),
}


def outcome(name: str, slope: float, method: jb.Method, steps: int) -> tuple[str, str]:
    """`right`, `flagged` or `wrong`, and the figures. No number is right where Y explodes."""
    problem, y0 = PROBLEMS[name]
    with warnings.catch_warnings(), np.errstate(over="ignore"):
        warnings.simplefilter("ignore", jb.SolveWarning)
        problem, exact = problem.with_values(a=float(slope)), y0(slope)
        solution = jb.solve(problem, jax.random.key(0), steps=steps, method=method)
    right = np.isfinite(exact) and abs(float(solution.y0) - exact) <= WRONG * max(abs(exact), 1)
    figures = f"{solution.y0:.5g} for {exact:.5g}, {jb.Status(int(solution.status)).name}"
    return "flagged" if not solution.ok else "right" if right else "wrong", figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--slopes", nargs="+", type=float, default=SLOPES)
    parser.add_argument("--steps", nargs="+", type=int, default=[32])
    parser.add_argument("--all", action="store_true", help="list every solve, not only the wrong")
    options, listed = parser.parse_args(), []
    header("Method", "Steps", "Problem", "Right", "Flagged", "Wrong and `ok`", "Right from, to")
    for method, steps, name in itertools.product(options.methods, options.steps, options.problems):
        found = {a: outcome(name, a, METHODS[method], steps) for a in options.slopes}
        right, flagged, wrong = (
            [a for a in found if found[a][0] == kind] for kind in ("right", "flagged", "wrong")
        )
        reach = f"{min(right):g}, {max(right):g}" if right else ""
        row(method, steps, name, len(right), len(flagged), len(wrong), reach)
        for a in found if options.all else wrong:
            listed.append(f"{method}, {steps} steps, {name}, slope {a:g}: {': '.join(found[a])}")
        jax.clear_caches()
    print("", *listed, sep="\n")


if __name__ == "__main__":
    main()
