"""Tiles of increments, and the weights that turn their law into another."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbsde._arrays import expand, matmul, nonzero, real, row_sum
from jaxbsde._equation import Equation
from jaxbsde._sampling import uniforms
from jaxbsde._sampling.arrivals import SLOTS, Arrivals, likely_most
from jaxbsde._sampling.counts import MAX_MEAN, PoissonTable
from jaxbsde._sampling.paths import Increments

MAX_TILES = 2**22  # in one stream
MAX_STREAMS = 2**10 - 1
_LEVELS = 8  # this many jumps, and directions of each Brownian motion, are stratified

# A stratified sampler draws at least this many jumps a path, shared among the channels, and
# weights them down. It raises no intensity by more than the factor, lest the weights underflow.
_FEWEST_JUMPS = 0.5
_MOST_OVERSAMPLING = 1e6


class _Rows(NamedTuple):
    """Which rows of a tile's words serve what."""

    normals: np.ndarray  # the end points, the further directions, then (steps, brownians)
    normal_splits: list[int]
    total: np.ndarray  # (1, 1)
    times: np.ndarray  # (slots,)
    marks: np.ndarray  # (slots,)
    counts: np.ndarray  # (steps, poissons)
    leading: int
    size: int


def _assign_rows(equation: Equation, steps: int, directions: int, slots: int) -> _Rows:
    """The weightiest draws come first, where the net is best, and keep their rows as `steps`
    changes: solves on different grids then share their main random numbers."""
    counter = itertools.count()

    def take(*shape: int) -> np.ndarray:
        return np.fromiter(counter, np.int32, int(np.prod(shape))).reshape(shape)

    modes, jumps = [take(min(directions, 1), equation.brownians)], []
    total = take(1, min(slots, 1))
    for level in range(_LEVELS):
        jumps.append(take(min(slots, 1), 2))
        modes.append(take(int(level + 1 < directions), equation.brownians))
    leading = next(counter)
    brownian, counts = take(steps, equation.brownians), take(steps, equation.poissons)
    marks, times = np.concatenate([*jumps, take(max(slots - _LEVELS, 0), 2)]).T
    further = np.concatenate(modes)[1:steps]
    parts = [np.append(modes[0], total), further.ravel(), brownian.ravel()]
    splits = np.cumsum([len(part) for part in parts[:2]]).tolist()
    return _Rows(np.concatenate(parts), splits, total, times, marks, counts, leading, next(counter))


def _directions(steps: int, count: int) -> np.ndarray:
    """Orthonormal columns: the end point, the first step (for Z0), then the slowest waves."""
    phase = (np.arange(steps) + 0.5) / steps * np.pi
    columns = [np.ones(steps), np.eye(1, steps)[0], *(np.cos(n * phase) for n in range(1, count))]
    q, r = np.linalg.qr(np.stack(columns[:count], axis=1))
    return q * np.sign(np.diag(r))


class Sampler:
    """Draws tiles of `tile` paths.

    A plain sampler draws independent paths from the problem's own law. A `stratified` one
    spreads each tile evenly over its weightiest coordinates, and oversamples rare jumps.

    Counts have no pathwise derivative. They are drawn at `means` (a step's expected jumps in each
    channel), which carries no derivative, and `density` supplies it instead.
    """

    def __init__(
        self, equation: Equation, steps: int, key: Array, tile: int, *, stratified: bool
    ) -> None:
        self.equation, self.steps = equation, steps
        self.dt = equation.horizon / steps
        means = equation.rates * self.dt
        if stratified and equation.poissons:
            floor = _FEWEST_JUMPS / (steps * equation.poissons)
            means = jnp.maximum(means, jnp.minimum(floor, _MOST_OVERSAMPLING * means))
        self.means = lax.stop_gradient(means)
        self._per_step = PoissonTable(self.means)
        self._per_path = PoissonTable(self.means.sum(keepdims=True) * steps)

        sizes = equation.problem.jump_size
        slots = SLOTS if stratified and equation.poissons else 0
        if sizes is not None:
            slots = max(SLOTS, sizes.max_jumps or 0)
        directions = 0
        if stratified and equation.brownians:
            directions = int(np.clip(uniforms.SOBOL_ROWS // 2 // equation.brownians, 1, _LEVELS))
        # Polynomials grow like exp(x²/4), so one end point is best drawn with twice its variance.
        # Many share the widening, to keep the weights' own variance below a quarter.
        ends = equation.brownians + min(equation.poissons, 1)
        self._variance = 1 + ends**-0.75 if stratified and ends else 1.0
        self._rows = rows = _assign_rows(equation, steps, directions, slots)
        if self._variance > 1:
            self._words = uniforms.stratified(key, rows.size, tile, rows.leading)
        else:
            self._words = uniforms.independent(key, rows.size, tile)

    def draw(self, stream: Array | int, index: Array) -> Increments:
        """Tile number `index` of one of several independent streams."""
        words = self._words(jnp.uint32(stream) * MAX_TILES + jnp.uint32(index))
        rows, weight = self._rows, jnp.ones(words.shape[1])
        normals = uniforms.normal(words[rows.normals])
        ends, directions, per_step = jnp.split(normals, rows.normal_splits)
        if self._variance > 1:
            squares = row_sum(ends**2)
            exponent = len(ends) * math.log(self._variance) - (self._variance - 1) * squares
            ends, weight = math.sqrt(self._variance) * ends, jnp.exp(exponent / 2)
        leading = jnp.concatenate([ends[: len(ends) - rows.total.size], directions])
        brownian = self._brownian(leading, per_step)
        return Increments(brownian, *self._jumps(words, ends), weight)

    def _brownian(self, leading: Array, per_step: Array) -> Array:
        """Normals for each step, with their components along the leading directions replaced."""
        shape = self.steps, self.equation.brownians, per_step.shape[1]
        if leading.size and per_step.size:
            columns = real(_directions(self.steps, len(leading) // shape[1]))
            per_step = per_step.reshape(self.steps, -1)
            change = leading.reshape(columns.shape[1], -1) - matmul(columns.T, per_step)
            per_step += matmul(columns, change)
        return expand(jnp.full(shape[:2], jnp.sqrt(self.dt)), leading) * per_step.reshape(shape)

    def _jumps(self, words: Array, ends: Array) -> tuple[Array, Array | None]:
        rows, sizes = self._rows, self.equation.problem.jump_size

        def step_by_step() -> Array:
            return self._per_step.invert(uniforms.level(words[rows.counts]))

        if not self.equation.poissons:
            return jnp.zeros((self.steps, 0, words.shape[1])), None
        if not rows.times.size:
            return step_by_step(), None
        if self._variance > 1:
            level = jnp.maximum(lax.erfc(ends[-1] * -(0.5**0.5)) / 2, 2.0**-33)[None, None]
        else:
            level = uniforms.level(words[rows.total])
        total = self._per_path.invert(level)[0, 0]
        arrivals = Arrivals(total, *(uniforms.uniform(words[r]) for r in (rows.times, rows.marks)))
        if sizes is None:
            few = likely_most(self.means.sum() * self.steps) <= SLOTS
            counts = lax.cond(few, lambda: arrivals.counts(self.steps, self.means), step_by_step)
            return counts, None
        counts = arrivals.counts(self.steps, self.means)
        sums = arrivals.sizes(self.steps, lambda v: real(sizes.quantile(v, self.equation.params)))
        # Jumps without a slot stay in the counts, where `overflow` finds them.
        return counts.at[-1, 0].add(jnp.maximum(total - len(rows.times), 0.0)), sums

    def density(self, increments: Increments, rates: Array) -> Array:
        """For each path, the density of the law with these jump `rates` against the sampler's."""
        means = rates * self.dt
        log_ratios = jnp.log(nonzero(means) / nonzero(self.means))
        exponent = matmul(log_ratios, increments.counts.sum(axis=0))
        return increments.weight * jnp.exp(exponent - self.steps * jnp.sum(means - self.means))

    def overflow(self, increments: Increments) -> Array:
        """For each path, how many paths of the problem's own law it shows to exceed `max_jumps`.

        A path that lost jumps counts in full. One that is long only by oversampling does not.
        """
        sizes, jumps = self.equation.problem.jump_size, increments.counts.sum(axis=(0, 1))
        if sizes is None or sizes.max_jumps is None:
            return jnp.zeros_like(jumps)
        weight = jnp.where(
            jumps > sizes.max_jumps, self.density(increments, self.equation.rates), 0
        )
        lost = (jumps > len(self._rows.times)) | (self.means.sum() * self.steps > MAX_MEAN)
        return jnp.where(lost, 1.0, weight)
