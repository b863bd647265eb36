"""Take each stabiliser of `CorrectedPicard` out in turn, on examples and on random problems.

The switches are traced, so a family compiles once for all of them.
"""

from __future__ import annotations

import argparse
import contextlib
import copy
import json
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxbsde as jb
from experiments.common import header, row
from experiments.extra_problems import extra_problems
from experiments.families import FAMILIES, Case
from jaxbsde import _solve
from jaxbsde._methods.corrected import fitting, frame, guard
from jaxbsde._sampling import sampler

_DRAW = sampler.Sampler.draw


def _narrow(wide: Any, stream: jax.Array, index: jax.Array) -> Any:
    narrow = copy.copy(wide)
    narrow._widens, narrow._variance = False, 1.0
    return _DRAW(narrow, stream, index)


# Each stabiliser's module, its name there, and what stands in for it when it is out.
STABILISERS: dict[str, tuple[Any, str, Any]] = {
    "leverage cap": (fitting, "MOST_LEVERAGE", np.inf),
    "ramp": (fitting, "ramped", lambda order, passes: order),
    "warm-up": (fitting, "is_driven", lambda number: number >= 1),
    "first guess": (fitting, "first_guess", lambda mean, *_: mean),
    "damping": (fitting, "damping", jnp.ones_like),
    "centring": (fitting, "centred", lambda residual, moments: residual),
    "Newton length": (fitting, "newton_length", lambda new, old: new),
    "wild fit": (fitting, "_WILD", np.inf),
    "box": (fitting, "enclose", lambda *_: 1e30),
    "overshoot": (guard, "without_overshoot", lambda edge, y: edge),
    "median box": (guard, "typical_box", lambda boxes: boxes.max(axis=0)),
    "domain": (guard, "within_domain", lambda equation, outer, inner: outer),
    "margin": (guard, "MARGIN", 0.0),
    "typical weight": (guard, "TYPICAL_WEIGHT", 0.0),
    "most tilt": (frame, "MOST_TILT", np.inf),
    "least rate": (frame, "LEAST_RATE", -1e9),
    "widening": (sampler.Sampler, "draw", _narrow),
    "oversampling": (sampler, "_FEWEST_JUMPS", 0.0),
}
NONLINEAR = (
    "cubic_ode",
    "wave",
    "wave_with_jumps",
    "entropic_1",
    "entropic_3",
    "entropic_with_jumps",
    "two_rates_close_strikes",
    "two_rates_long",
    "xva_forward",
)
EXAMPLES = "exponential", "nonlinear_jumps", "logistic", "call_spread", "merton_crash", "gompertz"
METHOD = jb.CorrectedPicard(test_samples=2**15)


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
        return _solve.execute.__wrapped__(problem, seed, plan)


def solver(case: Case, seed: int = 0, method: jb.Method = METHOD) -> Callable[..., jb.Solution]:
    """The solution, as a function of the names of the stabilisers that are out."""
    problem, plan = _solve.planned(case.problem, case.steps, method)
    words = np.array([0, seed], np.uint32)
    return lambda *names: _solved(np.isin(list(STABILISERS), names), problem, words, plan)


def case_of(name: str, number: int) -> Case:
    """A family's problem with this number, or an example."""
    if name in FAMILIES:
        return FAMILIES[name](np.random.default_rng(number))
    example = (dict(jb.examples.EXAMPLES) | extra_problems())[name]
    return Case(example.problem, example.y0, abs(example.y0), example.steps or 32)


def outcomes(names: list[str], numbers: range, variants: list[str]) -> Iterator[dict[str, Any]]:
    """A record for each problem and variant. A variant joins names of stabilisers by `+`."""
    for name in names:
        for number in numbers if name in FAMILIES else numbers[:3]:
            case = case_of(name, number)
            solve = solver(case, number)
            for variant in ["", *variants]:
                solution = solve(*variant.split("+"))
                sizes = solution.y0 - case.y0, solution.y0_stderr, solution.nonlinear_error
                error, stderr, nonlinear = (float(size) / case.scale for size in sizes)
                place = dict(problem=name, number=number, out=variant, status=int(solution.status))
                yield place | dict(error=error, stderr=stderr, nonlinear=nonlinear)


def report(records: list[dict[str, Any]]) -> None:
    """A solve is wrong if it is `ok`, and off by 1 % and three standard errors."""

    def wrong(record: dict[str, Any]) -> bool:
        return not record["status"] and abs(record["error"]) > 0.01 + 3 * record["stderr"]

    def right(record: dict[str, Any]) -> bool:
        return not record["status"] and not wrong(record)

    def size(record: dict[str, Any]) -> float:
        return float(np.linalg.norm([record["error"], record["stderr"], 1e-5]))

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
    parser.add_argument("--numbers", nargs=2, type=int, default=[0, 30], help="a range of seeds")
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
