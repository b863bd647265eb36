"""`python -m jaxbsde`: solve an example and print it beside its known values."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import os
import sys
import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxbsde as jb

_SETTINGS = {
    "order": "the order of the chaos expansion",
    "blocks": "the intervals of the basis (corrected only)",
    "samples": "the paths of each iteration",
    "iterations": "the number of iterations",
    "test_samples": "the paths of the correction (corrected only)",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jaxbsde", description="Solve an example and compare with its known values."
    )
    add, names = parser.add_argument, list(jb.examples.EXAMPLES)
    add(
        "example",
        nargs="?",
        default="exponential",
        choices=names,
        metavar="example",
        help=f"one of {', '.join(names)} (default: exponential, the paper's second example)",
    )
    add(
        "--method",
        choices=["corrected", "picard"],
        default="corrected",
        help="picard is the paper's Algorithm 1 (default: corrected)",
    )
    add("--steps", type=float, help="time steps (default: the contract's dates, or 32)")
    for name, text in _SETTINGS.items():
        add(f"--{name.replace('_', '-')}", type=float, help=text)
    add(
        "--fresh-samples",
        action="store_true",
        default=None,
        help="new paths for each iteration (picard only)",
    )
    add("--rtol", type=float, help="choose the settings so that Y0 meets this relative tolerance")
    add("--atol", type=float, help="the same with an absolute tolerance")
    add("--max-seconds", type=float, default=60.0, help="the time allowed for that (default: 60)")
    add("--seed", type=int, default=0, help="the random seed (default: 0)")
    add("--devices", type=int, help="how many devices to use (default: all, one for each CPU core)")
    add("--float64", action="store_true", help="compute in double precision")
    add("--progress", action="store_true", help="show a progress bar")
    return parser


def _mesh(wanted: int | None) -> jax.sharding.Mesh | None:
    if wanted is not None and wanted < 1:
        raise ValueError("--devices must be at least 1.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(RuntimeError):  # JAX has started already, and keeps its devices
        jax.config.update("jax_num_cpu_devices", wanted or cores or 1)
    devices = jax.devices()[:wanted]
    return jax.sharding.Mesh(np.array(devices), ("samples",)) if len(devices) > 1 else None


def _table(solution: jb.Solution, example: jb.examples.Example) -> str:
    lines = [f"{'':8}{'estimate':>13}{'stderr':>10}{'exact':>13}{'error':>10}"]
    for name in ("y0", "z0", "u0")[: 2 if example.problem.intensity is None else 3]:
        values, exact = np.asarray(getattr(solution, name)), getattr(example, name)
        errors = getattr(solution, f"{name}_stderr")
        for index in np.ndindex(values.shape):
            label = name.upper() + (str(list(index)) if index else "")
            stderr = "-" if errors is None else f"{errors[index]:.1e}"
            known = (
                ("-", "-") if exact is None else (f"{exact:.6f}", f"{values[index] - exact:.1e}")
            )
            lines.append(f"{label:8}{values[index]:>13.6f}{stderr:>10}{known[0]:>13}{known[1]:>10}")
    return "\n".join([*lines, f"exact values: {example.source}"])


def _method(options: argparse.Namespace) -> Any:
    given = {n: v for n in (*_SETTINGS, "fresh_samples") if (v := getattr(options, n)) is not None}
    kind: Any = jb.Picard if options.method == "picard" else jb.CorrectedPicard
    if foreign := given.keys() - {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(f"--method {options.method} has no --{min(foreign).replace('_', '-')}.")
    return kind(**given)


def _timed_solve(problem: jb.BSDE, key: jax.Array, **settings: Any) -> tuple[jb.Solution, str]:
    start = time.perf_counter()
    compiled = jax.jit(lambda p, k: jb.solve(p, k, **settings)).lower(problem, key).compile()
    ready = time.perf_counter()
    solution = jax.block_until_ready(compiled(problem, key))
    times = f"compile time {ready - start:.1f} s, run time {time.perf_counter() - ready:.2f} s"
    return solution, f"{solution.method}, {solution.steps} steps\n{times}"


def _run(options: argparse.Namespace) -> bool:
    example, method = jb.examples.get(options.example), _method(options)
    to_tolerance = options.rtol is not None or options.atol is not None
    if to_tolerance and (method != jb.CorrectedPicard() or options.progress):
        raise ValueError("--rtol and --atol choose the method and its settings. Leave those out.")
    if options.float64:
        jax.config.update("jax_enable_x64", True)
    mesh, key = _mesh(options.devices), jax.random.key(options.seed)
    settings: dict[str, Any] = dict(mesh=mesh)
    if (steps := example.steps if options.steps is None else options.steps) is not None:
        settings["steps"] = steps

    if to_tolerance:
        settings |= dict(rtol=options.rtol or 0.0, atol=options.atol or 0.0)
        settings |= dict(max_seconds=options.max_seconds)
        result = jb.solve_to_tolerance(example.problem, key, **settings)
        solution, good, report = result.solution, result.reached, str(result)
    else:
        settings |= dict(method=method, progress=options.progress)
        solution, report = _timed_solve(example.problem, key, **settings)
        good = bool(solution.ok)
    status, device = jb.Status(int(solution.status)), jax.devices()[0].device_kind
    print(f"{options.example}\n{_table(solution, example)}\nstatus {status.name}: {status.message}")
    print(f"device {device} x {mesh.size if mesh else 1}, {solution.y0.dtype}\n{report}")
    return good


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 0 for a result to trust, 1 for another, and 2 for wrong flags."""
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings(action="ignore", category=jb.SolveWarning):  # it is printed
            return 0 if _run(options) else 1
    except (ValueError, TypeError, ImportError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    sys.exit(main())
