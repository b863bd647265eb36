"""One solve and its gradient across several processes. Start this once for each process:

    python -m experiments.distributed --address 127.0.0.1:7777 --processes 2 --rank 0 &
    python -m experiments.distributed --address 127.0.0.1:7777 --processes 2 --rank 1

The address is that of process 0, which listens on it alone.
"""

from __future__ import annotations

import argparse
import json

import jax

import jaxbsde as jb


def results(mesh: jax.sharding.Mesh | None) -> dict[str, float]:
    """Every process passes the same problem and key, and gets the same numbers."""
    problem = jb.examples.get("logistic").problem

    def y0(problem: jb.BSDE, method: jb.Picard | jb.CorrectedPicard) -> jax.Array:
        return jb.solve(problem, jax.random.key(0), steps=4, method=method, mesh=mesh).y0

    compiled = jax.jit(jax.value_and_grad(y0), static_argnums=1)
    value, gradient = compiled(problem, jb.Picard(order=1, samples=20_000))
    method = jb.CorrectedPicard(order=2, blocks=1, samples=5000, test_samples=40_000)
    corrected = jax.jit(y0, static_argnums=1)(problem, method)
    return dict(corrected=float(corrected), picard=float(value), slope=float(gradient.horizon))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--address", required=True)
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--rank", type=int, required=True)
    options = parser.parse_args()
    jax.distributed.initialize(
        options.address,
        options.processes,
        options.rank,
        coordinator_bind_address=options.address,
        cluster_detection_method="deactivate",
    )
    print(json.dumps(results(jax.make_mesh((jax.device_count(),), ("samples",)))))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
