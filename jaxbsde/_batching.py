"""Sums over tiles of samples, on one device or on all the devices of a mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxbsde import _progress
from jaxbsde._arrays import real

# How many numbers an accelerator is given at once. A CPU takes one tile, which fits its cache.
_ACCELERATOR_CHUNK = 2**26

# (index, mask, stored) -> (summand, output); `mask` is 1 for the samples that count, else 0.
TileFunction = Callable[[Array, Array, Any], tuple[Any, Any]]


def tiles_per_chunk(platform: str, numbers_per_tile: int) -> int:
    """How many tiles to evaluate at once."""
    return 1 if platform == "cpu" else max(1, _ACCELERATOR_CHUNK // numbers_per_tile)


def usable(mesh: Mesh) -> Mesh:
    """`mesh` with automatic axes, so that results are ordinary arrays. Under `jax.set_mesh` no
    other mesh is allowed than the one that was set."""
    return Mesh(mesh.devices, mesh.axis_names) if jax.sharding.get_abstract_mesh().empty else mesh


@dataclass(frozen=True)
class Batching:
    """How samples are split: `tile` samples a tile, at most `chunk` tiles at once on a device."""

    tile: int
    chunk: int = 1
    mesh: Mesh | None = None
    progress: bool = False

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def spread(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, run on every device. Within it, `sum` gives each device its share."""
        if self.mesh is None:
            return function
        # Checking how values vary across devices would reject ordinary scans in users' functions.
        mesh, whole = self.mesh, PartitionSpec()
        return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)

    def sizes(self, samples: int) -> np.ndarray:
        """The number of samples that count in each tile."""
        return np.diff(np.r_[0 : samples : self.tile, samples])

    def _plan(self, samples: int) -> tuple[int, int, int]:
        """The tiles in all, the chunks on each device, and the tiles in a chunk."""
        tiles = -(-samples // self.tile)
        share = -(-tiles // self.devices)
        rounds = -(-share // self.chunk)
        return tiles, rounds, -(-share // rounds)

    def collect(self, outputs: Any, samples: int) -> Any:
        """The outputs of `sum` from all devices, a row for each tile."""
        tiles, rounds, width = self._plan(samples)

        def rows(part: Array) -> Array:
            if width > 1:
                part = part.reshape(rounds * width, *part.shape[2:])
            if self.mesh is not None and part.size:
                part = lax.all_gather(part, self.mesh.axis_names, tiled=True)
            return part[:tiles] if part.size else jnp.zeros((tiles, *part.shape[1:]))

        return jax.tree.map(rows, outputs)

    def sum(
        self,
        function: TileFunction,
        samples: int,
        stored: Any = None,
        *,
        stage: tuple[Array | int, int],
    ) -> tuple[Any, Any]:
        """Apply `function` to every tile.

        Args:
            function: Reverse mode computes it again rather than keep its intermediate values.
            samples: Any number; the last tile is masked.
            stored: The outputs of an earlier sum over as many samples.
            stage: This sum's place among all the sums of a solve, for the progress bar.

        Returns:
            The sum of the summands over all devices, and this device's outputs.
        """
        tiles, rounds, width = self._plan(samples)
        device = 0 if self.mesh is None else lax.axis_index(self.mesh.axis_names)
        indices = device * rounds * width + jnp.arange(rounds * width, dtype=jnp.int32)

        def one_tile(index: Array, stored: Any) -> tuple[Any, Any]:
            # A spare tile repeats the last one, so it is finite if that is, and counts for nothing.
            own = jnp.minimum(index, tiles - 1)
            size = jnp.where(own == tiles - 1, samples - (tiles - 1) * self.tile, self.tile)
            summand, output = function(own, real(jnp.arange(self.tile) < size), stored)
            return jax.tree.map(lambda part: jnp.where(index < tiles, part, 0), summand), output

        def one_chunk(index: Array, stored: Any) -> tuple[Any, Any]:
            if width == 1:
                return one_tile(index, stored)
            summands, outputs = jax.vmap(one_tile)(index, stored)
            return jax.tree.map(lambda part: part.sum(axis=0), summands), outputs

        # The wrapper's cache lets `eval_shape` and the scan share one trace.
        chunk = jax.checkpoint(one_chunk, prevent_cse=False)

        def add(total: Any, inputs: tuple[Array, Array, Any]) -> tuple[Any, Any]:
            summand, output = chunk(*inputs[1:])
            if self.progress:
                _progress.report(device, stage, inputs[0], rounds)
            return jax.tree.map(jnp.add, total, summand), output

        inputs = (
            jnp.arange(rounds),
            indices if width == 1 else indices.reshape(rounds, width),
            stored,
        )
        shapes = jax.eval_shape(chunk, *jax.tree.map(lambda part: part[0], inputs[1:]))[0]
        total, outputs = lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), inputs)
        return (total if self.mesh is None else lax.psum(total, self.mesh.axis_names)), outputs
