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


def _methods() -> dict[str, type[jb.Method]]:
    """The exported methods, by name."""
    kinds = jb.Method.__subclasses__()
    return {kind.name: kind for kind in kinds if getattr(jb, kind.__name__, None) is kind}


def _settings() -> dict[str, tuple[dataclasses.Field, list[str]]]:
    """Each setting that is a count or a flag, with the methods that have it."""
    settings: dict[str, tuple[dataclasses.Field, list[str]]] = {}
    for name, kind in _methods().items():
        for field in dataclasses.fields(kind):
            if field.metadata:
                settings.setdefault(field.name, (field, []))[1].append(name)
    return settings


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
        choices=list(_methods()),
        help="default: the one that `solve` takes",
    )
    add("--steps", type=float, help="time steps (default: the example's own, or 32)")
    for name, (field, owners) in _settings().items():
        form: dict[str, Any] = dict(type=float)
        if isinstance(field.default, bool):
            form = dict(action="store_true", default=None)
        meaning = f"{field.metadata['help']} ({', '.join(owners)})"
        add(f"--{name.replace('_', '-')}", help=meaning, **form)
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


def _method(options: argparse.Namespace) -> jb.Method | None:
    """`None` leaves the choice to `solve`."""
    given = {name: v for name in _settings() if (v := getattr(options, name)) is not None}
    if options.method is None and not given:
        return None
    kind = _methods()[options.method] if options.method else jb.CorrectedPicard
    if foreign := given.keys() - {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(f"--method {kind.name} has no --{min(foreign).replace('_', '-')}.")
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
    if to_tolerance and (method not in (None, jb.CorrectedPicard()) or options.progress):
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
