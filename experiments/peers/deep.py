"""The deep BSDE method of Han, Jentzen and E, as `deep-fbsde-nn` implements it."""

from __future__ import annotations

import contextlib
import io
from typing import Any

import torch
from deep_fbsde_nn.equations import HJBEquation
from deep_fbsde_nn.solvers import SolverConfig, StepwiseSolver


class _Sine(HJBEquation):
    def diffusion(self, t: Any, x: Any, y: Any) -> Any:
        return torch.ones_like(x)

    def driver(self, t: Any, x: Any, y: Any, z: Any) -> Any:
        return y * z - z + 2.5 * y - torch.sin(t + x) * torch.cos(t + x) - 2 * torch.sin(t + x)

    def terminal(self, x: Any) -> Any:
        return torch.sin(1 + x)

    def exact_solution(self, *arguments: Any, **options: Any) -> None:
        return None


def _trained(equation: Any, seed: int, **settings: Any) -> float:
    torch.manual_seed(seed)
    config = SolverConfig(num_timesteps=20, use_mlmc=False, **settings)
    solver = StepwiseSolver(equation, config, device="cpu")
    with contextlib.redirect_stdout(io.StringIO()):
        solver.train()
    return float(solver.predict())


def hjb_100(seed: int, iterations: int) -> float:
    """The batch size and the learning rate are those that its documentation gives."""
    settings = dict(batch_size=256, learning_rate=5e-4, num_iterations=iterations)
    return _trained(HJBEquation(dimension=100), seed, **settings)


def sine(seed: int, iterations: int) -> float:
    """Likewise."""
    settings = dict(batch_size=64, learning_rate=5e-3, num_iterations=iterations)
    return _trained(_Sine(dimension=1), seed, **settings)
