"""A solution along paths: new ones, or the user's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbsde._checks.values import count, instance, seed_of, surely, within
from jaxbsde._methods.interface import Method
from jaxbsde._problem.components import components_of
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.statement import BSDE, Path, Trajectories
from jaxbsde._runtime.arrays import at
from jaxbsde._runtime.derivatives import at_full_precision
from jaxbsde._runtime.jaxprs import Fingerprint
from jaxbsde._runtime.placement import replicated, sending_numbers
from jaxbsde._runtime.programs import program
from jaxbsde._sampling.increments import advance
from jaxbsde._sampling.paths import PATH_AXES, Paths, along, as_shown, one_sample
from jaxbsde._sampling.sampler import MAX_TILES, Sampler

T = TypeVar("T")

TILE = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fitted:
    """The part of a `Solution` that paths are built from."""

    problem: BSDE
    fit: Any
    y0: Array
    steps: int = field(metadata={"static": True})
    method: Method = field(metadata={"static": True})
    meaning: Fingerprint = field(metadata={"static": True})  # of the problem and the method

    def equation(self, steps: int) -> Equation:
        """On a multiple of the solve's steps."""
        return Equation(self.problem, self.steps, steps // self.steps)

    def for_each_component(self, function: Callable[[Fitted], T], out_axes: Any) -> T:
        """`function` of each component's fit, with the `out_axes` of `jax.vmap`."""
        axes = replace(self, problem=None, fit=self.method.fit_axes, y0=0)  # type: ignore[arg-type]
        return components_of(self.problem.value_shape).mapped(function, (axes,), out_axes)(self)

    def check_steps(self, name: str, steps: int) -> int:
        """Require such a multiple."""
        if steps < 1 or steps % self.steps:
            raise ValueError(
                f"`{name}` gives {steps} steps. Use a multiple of the solve's {self.steps}."
            )
        return steps

    def steps_for(self, steps: Any) -> int:
        """The user's `steps` for new paths, which default to the solve's."""
        return self.steps if steps is None else self.check_steps("steps", count("steps", steps))


def after_time(axis: int) -> Any:
    """Where the components are in `Trajectories` that have time on this axis."""
    return Trajectories(None, axis + 1, axis + 1, axis + 1)  # type: ignore[arg-type]


def _follow(fitted: Fitted, equation: Equation, paths: Paths, void: Array) -> Trajectories:
    """From the solver's axes to the user's. Samples that are `void` become NaN."""
    y, z, u = fitted.method.trajectories(equation, fitted.fit, paths)

    def one(path: Path, y: Array, z: Array, u: Array, void: Array) -> Trajectories:
        factor = jnp.where(void | jnp.isnan(fitted.y0), jnp.nan, 1.0)
        parts = y.at[0].set(fitted.y0), equation.as_z(z, axis=1), equation.as_u(u, axis=1)
        return Trajectories(path, *(factor * part for part in parts))

    return jax.vmap(one, (PATH_AXES, -1, -1, -1, -1))(as_shown(equation, paths), y, z, u, void)


def over_new_paths(
    keep: Callable[[Trajectories], T], fitted: Fitted, seed: Array, samples: int, steps: int
) -> T:
    """What `keep` takes from each tile of one component's new paths, with a row for each sample."""
    equation = fitted.equation(steps)
    sampler = Sampler(equation, seed, TILE, stratified=False)

    def tile(index: Array) -> T:
        paths = fitted.method.paths(equation, fitted.fit, sampler.draw(Sampler.FOR_PATHS, index))
        return keep(_follow(fitted, equation, paths, sampler.overflow(paths.increments) > 0))

    tiles = lax.map(tile, jnp.arange(-(-samples // TILE)))
    return jax.tree.map(lambda part: lax.collapse(part, 0, 2)[:samples], tiles)


def on_new_paths(fitted: Fitted, key: Any, samples: Any, steps: Any) -> Trajectories:
    """`Solution.paths`."""
    steps = fitted.steps_for(steps)
    within(samples := count("samples", samples), (MAX_TILES - 2) * TILE, "`samples`", "Lower them.")
    with sending_numbers():
        return _on_new_paths(fitted.meaning, fitted, seed_of(key), samples=samples, steps=steps)


@program
def _on_new_paths(fitted: Fitted, seed: Array, samples: int, steps: int) -> Trajectories:
    def run(fitted: Fitted, seed: Array) -> Trajectories:
        of_one = partial(over_new_paths, lambda tile: tile, seed=seed, samples=samples, steps=steps)
        return fitted.for_each_component(of_one, after_time(1))

    return at_full_precision(replicated(run), fitted, seed)


@sending_numbers()
def on_path(fitted: Fitted, path: Any) -> Trajectories:
    """`Solution.evaluate`."""
    instance("path", path, Path)
    equation, rows = fitted.equation(fitted.steps), jnp.shape(path.times)
    shapes = jnp.shape(path.brownian), jnp.shape(path.counts)
    if len(rows) != 1 or shapes != (rows + equation.z_shape, rows + equation.u_shape):
        raise ValueError(
            f"`path` has `brownian` and `counts` of shapes {shapes}, which is not one path of this "
            "problem. Build it with `make_path`; for several, use `jax.vmap(solution.evaluate)`."
        )
    grid = fitted.equation(fitted.check_steps("path", rows[0] - 1)).grid
    elsewhere = ~jnp.allclose(path.times, grid.times, rtol=1e-5, atol=0)
    if surely(elsewhere):
        raise ValueError(
            f"`path` must lie on the solve's grid, and end at the horizon, {grid.horizon:g}. Use "
            "`make_path(..., steps=solution.steps)`."
        )
    return _on_path(fitted.meaning, fitted, path, elsewhere)


@program
def _on_path(fitted: Fitted, path: Path, void: Array) -> Trajectories:
    def of_one(path: Path, void: Array, fitted: Fitted) -> Trajectories:
        equation = fitted.equation(len(path.times) - 1)
        noise = [jnp.diff(part, axis=0) for part in (path.brownian, path.counts, path.jumps)]
        noise.append(at(path.uniforms, slice(1, None)))
        increments = one_sample(equation, *noise)
        path = replace(path, uniforms=None)
        paths = along(equation, increments, jax.vmap(lambda _: path, 0, PATH_AXES)(void[None]))
        if equation.is_coupled:  # Its state follows from the noise and this solution.
            paths = fitted.method.paths(equation, fitted.fit, increments)
        elif equation.problem.on_date is not None:
            steps = equation.grid.each, paths.departures, increments.by_step()
            paths = paths._replace(arrivals=jax.vmap(partial(advance, equation))(*steps)[0])
        return at(_follow(fitted, equation, paths, void[None]), 0)

    def run(fitted: Fitted, path: Path, void: Array) -> Trajectories:
        return fitted.for_each_component(partial(of_one, path, void), after_time(0))

    return at_full_precision(replicated(run), fitted, path, void)
