"""Payoffs that read the whole path, under a nonlinear driver or early exercise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbsde as jb
from experiments.families import FAMILIES
from experiments.path_payoffs import ROWS
from jaxbsde._features.valuation import Valuation
from jaxbsde._problem.equation import Equation
from jaxbsde._runtime.arrays import at
from jaxbsde._sampling.paths import one_sample, simulate
from tests.problems import KEY, approx, quiet_solve

LARGEST, _, CLIPPED, _ = ROWS
MOVES = jnp.array([0.3, 0.4, -0.5, -0.1, 0.6, 0.9, -2.0, 0.2])


def inputs_halfway(terminal):
    """After four of the eight `MOVES`, when B is at 0.1 and has been at 0.7."""
    equation = Equation(jb.BSDE(terminal, horizon=1.0), len(MOVES))
    valuation = Valuation(equation, None)
    path = simulate(equation, one_sample(equation, MOVES, MOVES, None)).path
    places = valuation.places(path)
    return valuation.inputs(at(equation.grid.each, 3), valuation.place(places, 4))


def test_the_inputs_hold_what_the_past_has_locked_in_and_nothing_of_the_future():
    largest = inputs_halfway(lambda path, p: path.brownian.max())
    assert largest.payoffs[0] == approx([0.7]) and largest.derived[-2:, 0] == approx([3.6, 0.7])
    # The rows from 0 to 4 lie in the range. Those ahead do so only if the path stays.
    in_range = inputs_halfway(lambda path, p: jnp.sum(jnp.abs(path.brownian) < 1, dtype=float))
    assert in_range.payoffs[0] == approx([9]) and in_range.derived[-2:, 0] == approx([5, 5])


def test_the_move_since_the_last_fixing_is_an_input():
    rows = inputs_halfway(lambda path, p: jnp.clip(jnp.diff(path.brownian[::3]), 0, 1).sum())
    assert rows.state[:, 0] == approx([0.1, -0.1], abs=1e-6)


def test_a_state_that_suffices_pays_nothing():
    for row in ROWS:
        assert Valuation(Equation(row.twin, 32), None).inputs.continuations is None
        assert Valuation(Equation(row.problem, 32), None).inputs.continuations is not None


@pytest.mark.slow
def test_auto_finds_the_value_without_a_state():
    """The maximum has a kink at every step, where the trapezoid rule alone is 0.5 % off."""
    solution = quiet_solve(method="auto")(LARGEST.problem)
    assert solution.ok and solution.y0 == approx(LARGEST.y0, abs=0.003 * LARGEST.deviation)


def _tangled(b, xp=jnp):
    return xp.sin(3 * b[4]) * xp.sin(3 * b[10] + b[16]) + xp.cos(2 * b[2] * b[14])


def _rough(path, p):
    moves, tangled = jnp.diff(path.brownian), _tangled(path.brownian)
    return p["parts"] @ jnp.stack([jnp.sum(moves**2), jnp.clip(moves, -0.05, 0.15).sum(), tangled])


def _averse(t, x, y, z, u, p):
    return p["aversion"] * z**2 / 2 + p["ambiguity"] * jnp.abs(z)


@pytest.mark.slow
def test_payoffs_that_bend_in_each_steps_own_noise():
    solve = quiet_solve(steps=16, method=jb.BackwardRegression(samples=4096, test_samples=16_384))

    def solved(part, aversion=0.0, ambiguity=0.0):
        params = dict(parts=np.eye(3)[part], aversion=aversion, ambiguity=ambiguity)
        return solve(jb.BSDE(_rough, _averse, horizon=1.0, params=params))

    # A realised variance is a χ². Without its third and fourth cumulants, this is 3 % low.
    variance = solved(0, aversion=2.0)
    assert variance.ok and variance.y0 == approx(-4 * np.log(0.75), rel=0.005)
    # A cliquet rises with every move, so its Z never reaches the kink, and B has the drift 0.5.
    cliquet, move = solved(1, ambiguity=0.5), stats.norm(0.5 / 16, 0.25)
    exact = 16 * move.expect(lambda x: np.clip(x, -0.05, 0.15))
    assert cliquet.ok and cliquet.y0 == approx(exact, rel=0.005)
    # At a kink of the driver, the drift turns within the step, and the status says so.
    assert solved(0, ambiguity=0.5).status == jb.Status.STEP_TOO_LARGE
    # Three continuations cannot sum up this past. The exact value is by plain Monte Carlo.
    b = np.random.default_rng(0).normal(0, 0.25, (17, 1_000_000))
    b = np.cumsum(b, axis=0) - b[0]
    exact, mild = np.log(np.exp(_tangled(b, np)).mean()), solved(2, aversion=1.0)
    assert abs(mild.y0 - exact) < mild.nonlinear_error + mild.step_error + 3 * mild.y0_stderr
    tangled = solved(2, aversion=-2.0)
    assert tangled.status == jb.Status.INCOMPLETE_STATE and "to the state" in repr(tangled)


@pytest.mark.slow
def test_auto_with_dates_a_forward_and_early_exercise():
    solve = quiet_solve(steps=8, method="auto")
    for seed in range(3):
        case = FAMILIES["path_bermudan"](np.random.default_rng(seed))
        solution = solve(case.problem)
        assert solution.ok and solution.y0 == approx(case.y0, abs=0.003 * case.scale)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "first_order"), [(LARGEST, 0.9116), (CLIPPED, 0.578)], ids=["largest", "clipped"]
)
def test_the_second_order_term_removes_most_of_the_chaos_fits_bias(row, first_order):
    """`first_order` is the value of the Newton step alone."""
    solve = quiet_solve()
    for key in jax.random.split(KEY, 4):
        solution = solve(row.problem, key)
        error = abs(solution.y0 - row.y0)
        assert error < abs(first_order - row.y0) / 5
        assert error < solution.nonlinear_error + solution.step_error + 3 * solution.y0_stderr


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("asian", jb.CorrectedPicard),
        ("exponential", jb.CorrectedPicard),
        ("path_maximum", jb.BackwardRegression),
        ("bermudan_put", jb.BackwardRegression),
    ],
)
def test_auto_chooses_by_the_problems_structure_alone(name, kind):
    """Every number is traced here, as under `jit`."""
    solve = jax.jit(lambda problem: jb.solve(problem, KEY, steps=2, method="auto"))
    assert type(jax.eval_shape(solve, jb.examples.get(name).problem).method) is kind


@pytest.mark.parametrize("kind", [jb.CorrectedPicard, jb.BackwardRegression, jb.Picard])
def test_no_remedy_names_the_running_method_or_a_setting_that_it_lacks(kind):
    kinds = jb.CorrectedPicard, jb.BackwardRegression, jb.Picard
    foreign = {name for other in kinds for name in vars(other())} - vars(kind()).keys()
    for remedy in (*kind.remedies.values(), kind.closer_fit):
        assert [word for word in (kind.__name__, *foreign) if f"`{word}`" in remedy] == []
