"""Take each stabiliser of `CorrectedPicard` out in turn, on examples and on random problems.

The switches are traced, so a family compiles once for all of them.
"""

from __future__ import annotations

import argparse
import contextlib
import copy
import dataclasses
import json
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxbsde as jb
from experiments.closed_forms import exponential_values
from experiments.common import header, row
from experiments.extra_problems import extra_problems
from experiments.families import FAMILIES, Case
from jaxbsde import _solve
from jaxbsde._methods.corrected_picard import frame, guard, iteration
from jaxbsde._runtime import programs
from jaxbsde._runtime.cache import Cache
from jaxbsde._sampling import sampler

_DRAW = sampler.Sampler.draw


def _narrow(wide: Any, stream: jax.Array, index: jax.Array) -> Any:
    narrow = copy.copy(wide)
    narrow._widens, narrow._variance = False, 1.0
    return _DRAW(narrow, stream, index)


# Each stabiliser's module, its name there, and what stands in for it when it is out.
STABILISERS: dict[str, tuple[Any, str, Any]] = {
    "leverage cap": (iteration, "MOST_LEVERAGE", np.inf),
    "ramp": (iteration, "ramped", lambda order, passes: order),
    "warm-up": (iteration, "is_driven", lambda number: number >= 1),
    "first guess": (iteration, "first_guess", lambda mean, *_: mean),
    "damping": (iteration, "damping", jnp.ones_like),
    "centring": (iteration, "centred", lambda residual, moments: residual),
    "Newton length": (iteration, "newton_length", lambda new, old: new),
    "box": (iteration, "enclose", lambda *_: 1e30),
    "overshoot": (guard, "without_overshoot", lambda edge, y: edge),
    "median box": (guard, "typical_box", lambda boxes: boxes.max(axis=0)),
    "domain": (guard, "within_domain", lambda equation, outer, inner: outer),
    "typical weight": (guard, "TYPICAL_WEIGHT", 0.0),
    "most tilt": (frame, "MOST_TILT", np.inf),
    "least rate": (frame, "LEAST_RATE", -1e9),
    "widening": (sampler.Sampler, "draw", _narrow),
    "oversampling": (sampler, "_FEWEST_JUMPS", 0.0),
}


def _opaque(t: jax.Array, x: Any, y: jax.Array, z: jax.Array, u: jax.Array, p: Any) -> jax.Array:
    return jb.drivers.linear(t, x, y, z, u, p) + p["square"] * y**2


def steep_exponential(rng: np.random.Generator) -> Case:
    """The paper's second example with steep slopes and rare jumps, and not plainly linear."""
    intensity, slopes = 10 ** rng.uniform(-4, 1), rng.uniform([-2, -2, -1.5], [2, 2, 1])
    problem = jb.examples.get("exponential").problem.with_values(
        intensity=intensity, alpha=slopes[0], beta=slopes[1], gamma=slopes[2] * intensity
    )
    y0 = float(exponential_values(problem)[0])
    problem = dataclasses.replace(problem, driver=_opaque, params=problem.params | dict(square=0.0))
    return Case(problem=problem, y0=y0, scale=abs(y0))


RANDOM = FAMILIES | dict(steep_exponential=steep_exponential)
NONLINEAR = (
    "steep_exponential",
    "cubic_ode",
    "wave",
    "wave_with_jumps",
    "entropic_1",
    "entropic_with_jumps",
    "two_rates_close_strikes",
    "two_rates_long",
    "xva_forward",
)
EXAMPLES = "exponential", "nonlinear_jumps", "logistic", "call_spread", "merton_crash", "gompertz"
METHOD = jb.CorrectedPicard(test_samples=2**15)
WITHOUT_NOISE = jb.CorrectedPicard(order=2, blocks=1, samples=2048, test_samples=4096)


def _switched(out: jax.Array, own: Any, other: Any) -> Any:
    if callable(own):
        return lambda *arguments: _switched(out, own(*arguments), other(*arguments))
    return jax.tree.map(lambda a, b: jnp.where(out, b, a), own, other)


@partial(jax.jit, static_argnums=3)
def _solved(out: jax.Array, problem: jb.BSDE, seed: jax.Array, plan: _solve.Plan) -> jb.Solution:
    with contextlib.ExitStack() as patches:
        for flag, (module, name, other) in zip(out, STABILISERS.values(), strict=True):
            switched = _switched(flag, getattr(module, name), other)
            patches.enter_context(mock.patch.object(module, name, switched))
        patches.enter_context(mock.patch.object(programs, "compiled", Cache(capacity=1)))
        return _solve.execute(problem, seed, plan)


def solver(name: str, number: int, case: Case | None = None) -> Callable[..., dict[str, Any]]:
    """A record of one problem's solve, as a function of the stabilisers that are out."""
    case, method = case or case_of(name, number), WITHOUT_NOISE if name == "cubic_ode" else METHOD
    problem, plan = _solve.planned(case.problem, case.steps, method)

    def record(variant: str = "") -> dict[str, Any]:
        out = np.isin(list(STABILISERS), variant.split("+"))
        solution = _solved(out, problem, np.array([0, number], np.uint32), plan)
        errors = solution.y0 - case.y0, solution.y0_stderr, solution.nonlinear_error
        error, stderr, nonlinear = (float(part) / case.scale for part in errors)
        place = dict(problem=name, number=number, out=variant, status=int(solution.status))
        return place | dict(error=error, stderr=stderr, nonlinear=nonlinear)

    return record


def case_of(name: str, number: int) -> Case:
    """A family's problem with this number, or an example."""
    if name in RANDOM:
        return RANDOM[name](np.random.default_rng(number))
    example = (dict(jb.examples.EXAMPLES) | extra_problems())[name]
    return Case(example.problem, example.y0, abs(example.y0), example.steps or 32)


def outcomes(names: list[str], numbers: range, variants: list[str]) -> Iterator[dict[str, Any]]:
    """A record for each problem and variant. A variant joins names of stabilisers by `+`."""
    for name in names:
        for number in numbers if name in RANDOM else numbers[:3]:
            yield from map(solver(name, number), ["", *variants])


def wrong(record: dict[str, Any]) -> bool:
    """Whether a solve is `ok`, and yet off by 1 % and three standard errors."""
    return not record["status"] and abs(record["error"]) > 0.01 + 3 * record["stderr"]


def right(record: dict[str, Any]) -> bool:
    return not record["status"] and not wrong(record)


def size(record: dict[str, Any]) -> float:
    """The error and the standard error together, above the level of rounding."""
    return float(np.linalg.norm([record["error"], record["stderr"], 1e-5]))


def report(records: list[dict[str, Any]]) -> None:
    """Each variant beside the whole method. Errors are compared where both are right."""
    whole = {(r["problem"], r["number"]): r for r in records if not r["out"]}
    header("Out", "Problems", "Right", "Wrong", "Lost", "Won", "Error ratio", "Twice", "Half")
    for variant in dict.fromkeys(record["out"] for record in records):
        own = {(r["problem"], r["number"]): r for r in records if r["out"] == variant}
        pairs = [(whole[place], record) for place, record in own.items()]
        ratios = np.array([size(b) / size(a) for a, b in pairs if right(a) and right(b)])
        row(
            variant or "nothing",
            len(pairs),
            sum(right(b) for _, b in pairs),
            sum(wrong(b) for _, b in pairs),
            sum(right(a) and not right(b) for a, b in pairs),
            sum(right(b) and not right(a) for a, b in pairs),
            float(np.exp(np.log(ratios).mean())),
            int(np.sum(ratios > 2)),
            int(np.sum(ratios < 0.5)),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", default=[*NONLINEAR, *EXAMPLES])
    parser.add_argument("--numbers", nargs=2, type=int, default=[0, 24], help="a range of seeds")
    parser.add_argument("--out", nargs="*", default=list(STABILISERS), help="join several by +")
    parser.add_argument("--log", help="a file to append each record to, as a line of JSON")
    options, records = parser.parse_args(), []
    for record in outcomes(options.problems, range(*options.numbers), options.out):
        records.append(record)
        if options.log:
            with open(options.log, "a") as log:
                print(json.dumps(record), file=log)
    report(records)


if __name__ == "__main__":
    main()
