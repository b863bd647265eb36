"""How the running time grows with a problem's size, as ratios within one run on one device."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbsde as jb
from experiments import contracts, heston
from experiments.common import compiled, header, median_times, row

HJB = jb.examples.get("hjb_100").problem
BACKWARD = jb.BackwardRegression(width=128, samples=4096, test_samples=8192)
Solve = tuple[jb.BSDE, dict[str, Any]]


def compare(base: Solve, others: dict[str, Solve]) -> float:
    """Print each of the `others` over the `base`, and return the seconds of that."""
    solves = [compiled(problem, **options)[0] for problem, options in (base, *others.values())]
    seconds, *times = median_times(*(partial(solve, 0) for solve in solves), rounds=3)
    for name, own in zip(others, times, strict=True):
        row(name, own, seconds, own / seconds)
    jax.clear_caches()
    return seconds


def _coupon(index: jax.Array, x: Any, p: Any) -> jax.Array:
    return x.spot / 1000


def on_dates(count: int) -> Solve:
    model, dates = jb.models.gbm(spot=100, rate=0.05, sigma=0.2), np.arange(1, count + 1) / count
    problem = model.problem(contracts.call, dates=dates, cash_flow=_coupon, strike=100)
    return problem, dict(method=jb.CorrectedPicard(test_samples=2**16))


def backward_operations(steps: int, inputs: int, method: Any) -> float:
    """Those of the matrix products: the layers' values and gradients, and the Gram matrices."""
    layer, gram = 2 * inputs * method.width, 2 * (inputs + method.width + 2) ** 2
    in_sweeps = 2 * method.samples * (8 * layer + gram)
    return steps * (in_sweeps + method.test_samples * (2 + 5 * 1.25) * layer)


def main() -> None:
    header("Work", "Seconds", "Against", "Ratio")
    exponential, options = jb.examples.get("exponential").problem, dict(steps=16, method=BACKWARD)
    more = jb.CorrectedPicard(samples=163_840, test_samples=2_621_440)
    larger = {"samples": dict(method=more), "steps": dict(steps=320)}
    compare(
        (exponential, {}),
        {f"exponential, ten times the {name}": (exponential, o) for name, o in larger.items()},
    )
    compare(on_dates(100), {"1,000 dates against 100": on_dates(1000)})
    same_samples = dict(method=jb.CorrectedPicard(test_samples=2**18))
    for name, problem in (("a Heston call", heston.CALLS[0]), ("a CIR bond", heston.BONDS[0])):
        forward = dataclasses.replace(problem.forward, approximate=False)
        compare(
            (dataclasses.replace(problem, forward=forward), same_samples),
            {f"{name}, with `step_error` against without": (problem, same_samples)},
        )

    ours = {"hjb_100, backward against corrected": (HJB, options)}
    compare((HJB, dict(steps=16)), ours)
    fewer = dataclasses.replace(HJB, brownian_shape=(10,))
    compare((fewer, options), {"hjb_100, backward, against 10 dimensions": (HJB, options)})
    more = dataclasses.replace(BACKWARD, samples=40_960, test_samples=81_920)
    larger = {"samples": options | dict(method=more), "steps": options | dict(steps=160)}
    seconds = compare(
        (HJB, options),
        {f"hjb_100, backward, ten times the {name}": (HJB, o) for name, o in larger.items()},
    )

    matrix = jnp.ones((2048, 2048))
    (product,) = median_times(lambda: jnp.matmul(matrix, matrix, precision="highest"))
    rate, reached = 2 * 2048**3 / product, backward_operations(16, 102, BACKWARD) / seconds
    print(f"\nhjb_100 reaches {reached / rate:.0%} of the matmul rate, {rate / 1e9:.0f} GFLOP/s.")


if __name__ == "__main__":
    main()
