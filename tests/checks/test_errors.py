import dataclasses
import datetime
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbsde as jb
from jaxbsde import _solve
from tests.problems import CHEAP, KEY, SMOOTH


@pytest.fixture
def no_solver(monkeypatch):
    """Errors must come before the solver is traced."""
    monkeypatch.setattr(_solve, "execute", lambda *_: pytest.fail("The input was accepted."))


def forward(step, init=lambda p: 1.0):
    return dict(forward=jb.Forward(init, step))


BAD_PROBLEMS = [
    *(
        (dict(horizon=value), "horizon")
        for value in (0, -1.0, np.nan, np.inf, "1", [1, 2], None, True)
    ),
    *((dict(intensity=value), "intensity") for value in (-1, [1, np.nan], [[1.0]], "a", 1e9)),
    *(
        (dict(horizon=None, dates=dates), message)
        for dates, message in [
            ([0.5, 0.2, 1], r"dates\[1\].*Sort"),
            ([0.5, 0.5, 1], r"dates\[1\].*repeats"),
            ([0, 1], r"dates\[0\].*above 0"),
            ([0.5, np.nan], r"dates\[1\].*finite"),
            ([], "`dates` has shape"),
            (1.0, "`dates` has shape"),
            ([[0.5], 1], "`dates` holds"),
            ([datetime.date(2027, 1, 4)], "`dates`.*year fractions.*days / 365"),
            (["2027-01-04"], "year fractions"),
            (np.array(["2027-01-04"], "datetime64[D]"), "year fractions"),
            (np.array([30], "timedelta64[D]"), "year fractions"),
        ]
    ),
    (dict(dates=[0.4, 0.8]), "both `horizon` and `dates`"),
    (dict(on_date=lambda index, x, p: x.brownian), "on_date.*shape"),
    (dict(on_date=lambda index, x, p: x if index else x), "on_date.*jnp.where"),
    (dict(cash_flow=lambda index, x, p: [1.0, 2.0][index]), "cash_flow.*JAX array"),
    (dict(cash_flow=lambda x, p: 1.0), r"cash_flow\(index, x, params\)"),
    (dict(cash_flow=lambda index, x, p: jnp.ones(2)), "cash_flow.*shape"),
    (dict(horizon=lambda p: -p["a"]), "horizon"),
    (dict(intensity=lambda: 1.0), "intensity"),
    *((dict(brownian_shape=value), "brownian_shape") for value in ((2, 2), (-1,), (1.5,), None)),
    (dict(params=dict(a="high", b=1.0)), r"params\['a'\]"),
    (dict(params=dict(a=1.0, b=1.0, cashflow=jnp.sin)), "cashflow.*function.*`cash_flow`"),
    (dict(exercise=jb.American(lambda t, x, p: jnp.ones(3)[t])), "exercise.value.*time.*Bermudan"),
    (dict(params=dict(b=1.0)), "driver.*'a'.*params"),
    (dict(terminal=lambda path: 1.0), r"terminal\(path, params\)"),
    (dict(terminal=lambda path, p: path.spot), r"(?s)terminal.*`.spot`.*brownian=\(33,\)"),
    (dict(driver=jb.drivers.discounting), r"driver` \(discounting\).*'rate'"),
    (dict(driver=jb.drivers.entropic), "Pass 0 without jumps"),
    (dict(terminal=3.0), "terminal"),
    (dict(terminal=lambda path, p: path.brownian), r"terminal.*shape \(33,\)"),
    (dict(terminal=lambda path, p: None), "terminal"),
    (dict(terminal=lambda path, p: (1.0, 2.0)), "terminal"),
    (dict(terminal=lambda path, p: 1j), "terminal"),
    (dict(terminal=lambda path, p: max(path.brownian[-1], 0)), "terminal.*jnp.where"),
    (dict(terminal=lambda path, p: np.exp(path.brownian[-1])), "terminal.*jax.numpy"),
    (dict(driver=lambda t, y, z: y), r"driver\(t, x, y, z, u, params\)"),
    (dict(driver=lambda t, x, y, z, u, p: y[None]), r"driver.*shape \(1,\)"),
    (dict(driver=lambda t, x, y, z, u, p: y if t > 0 else z), "driver.*jnp.where"),
    (dict(driver=lambda t, x, y, z, u, p: math.sin(y)), "driver.*jax.numpy"),
    (dict(driver=lambda t, x, y, z, u, p: z[1]), "driver.*brownian_shape"),
    (forward(lambda x, increment: x), r"step\(x, increment, params\)"),
    (forward(lambda x, increment, p: jnp.ones(2)), "forward.step.*shape"),
    (forward(lambda x, increment, p: (x, x)), "forward.step"),
    (forward(lambda x, increment, p: x if x > 0 else -x), "forward.step.*jnp.where"),
    (forward(lambda x, increment, p: x, init=1.0), "forward.init"),
    (dict(forward=jb.Forward), "forward.*instance"),
    (dict(jump_size=jb.JumpSize), "jump_size.*instance"),
    (dict(jump_size=jb.JumpSize(lambda v, p: v), intensity=[1, 2]), "jump_size.*scalar"),
    (dict(jump_size=jb.JumpSize(lambda v, p: v), intensity=None), "jump_size.*scalar"),
    (dict(jump_size=jb.JumpSize(lambda v, p: v), intensity=1e5), "max_jumps"),
    (dict(jump_size=jb.JumpSize(lambda v: v), terminal=lambda path, p: 1, driver=None), "quantile"),
    (dict(jump_size=jb.JumpSize(lambda v, p: v, bins=0)), "bins"),
    (dict(jump_size=jb.JumpSize(lambda v, p: v, max_jumps=2.5)), "max_jumps"),
]
BAD_OPTIONS = [
    *((dict(steps=value), "steps") for value in (0, -3, 2.5, np.nan, "8", True, 10**9)),
    *((dict(key=value), "key") for value in (0, None, jnp.zeros(2), jax.random.split(KEY))),
    (dict(method=jb.Picard), "method.*instance"),
    (dict(method="picard"), "method"),
    (dict(problem=jb.BSDE), "problem.*instance"),
    (dict(problem=jb.examples.get("asian")), r"`\.problem`"),
    (dict(problem=KEY, key=SMOOTH), "order of the arguments"),
    (dict(mesh=2), "mesh"),
    (dict(progress="yes"), "progress"),
    (dict(method=jb.Picard(fresh_samples=1)), "fresh_samples"),
    *((dict(method=jb.Picard(**{name: 0})), name) for name in ("order", "samples", "iterations")),
    *(
        (dict(method=jb.CorrectedPicard(**{f.name: 1.5})), f.name)
        for f in dataclasses.fields(jb.CorrectedPicard)
    ),
    (dict(method=jb.CorrectedPicard(iterations=0)), "iterations.*linear"),
    (dict(method=jb.CorrectedPicard(samples=1e8, test_samples=64)), "`samples`.*`test_samples`"),
    (dict(method=jb.Picard(order=6), steps=50), "1,705,904,746 basis functions.*`order`, `steps`"),
    (dict(method=jb.Picard(samples=1e9)), "numbers to keep.*`samples`"),
    (dict(method=jb.Picard(3, 1e9, fresh_samples=True)), "passes.*`samples`"),
    (dict(method=jb.CorrectedPicard(order=10**9)), "order"),
    (dict(method=jb.CorrectedPicard(order=12, blocks=32)), "basis functions.*`blocks`"),
]


@pytest.mark.parametrize(("changes", "message"), BAD_PROBLEMS)
def test_a_bad_problem_names_its_argument(no_solver, changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jb.solve(dataclasses.replace(SMOOTH, **changes), KEY)


@pytest.mark.parametrize(("options", "message"), BAD_OPTIONS)
def test_a_bad_option_names_itself(no_solver, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jb.solve(**dict(problem=SMOOTH, key=KEY) | options)


def test_a_known_bad_value_raises_under_jit_too(no_solver):
    with pytest.raises(ValueError, match="horizon"):
        jax.jit(lambda key: jb.solve(dataclasses.replace(SMOOTH, horizon=-1.0), key))(KEY)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (jb.sensitivities, dict(replications=1)),
        (jb.sensitivities, dict(samples=1000)),
        (jb.sensitivities, dict(check="no")),
        *((jb.solve_to_tolerance, {name: -1}) for name in ("rtol", "atol", "max_seconds", "steps")),
        (jb.solve_to_tolerance, dict(rtol=0)),
    ],
)
def test_the_functions_on_top_of_solve(no_solver, function, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        function(SMOOTH, KEY, **options)
    with pytest.raises(TypeError, match="cannot run under `jit`"):
        jax.jit(lambda problem: function(problem, KEY))(SMOOTH)


def test_bad_paths():
    solution, zeros = jb.solve(SMOOTH, KEY, **CHEAP), np.zeros(4)
    longer = dataclasses.replace(SMOOTH, horizon=2.0)
    for call, message in [
        (lambda: jb.make_path(SMOOTH, zeros, zeros[:3]), "count_increments.*shape"),
        (lambda: jb.make_path(SMOOTH, zeros, None), "count_increments"),
        (lambda: jb.make_path(SMOOTH, zeros, zeros - 0.3), "not compensated"),
        (lambda: jb.make_path(SMOOTH, zeros + np.nan, zeros), "brownian_increments"),
        (lambda: jb.make_path(SMOOTH, zeros, zeros, zeros + 1), "jump_size"),
        (lambda: solution.evaluate(jb.make_path(SMOOTH, zeros[:3], zeros[:3])), "multiple"),
        (lambda: solution.evaluate(jb.make_path(longer, zeros, zeros)), "horizon"),
        (lambda: solution.paths(KEY, 10, steps=6), "steps.*multiple"),
        (lambda: solution.paths(KEY, 0), "samples"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
