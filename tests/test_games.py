"""Both parties may end the contract. The values are those of a grid."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxbsde as jb
from experiments import continuous, decisions
from tests.problems import KEY, approx, assert_bounded, quiet_solve

SHORT = partial(decisions.game_put, dates=[0.125, 0.25, 0.375, 0.5])
SMALL = dict(steps=4, method=jb.BackwardRegression(test_samples=16_384))
GAME, VALUE = SHORT(spot=90.0, penalty=3.0)
ANY_TIME, AT_THE_DEFAULTS = continuous.game_put(100.0)[0], quiet_solve()


@pytest.fixture(scope="module")
def game():
    yield jb.solve(GAME, KEY, **SMALL)
    plt.close("all")


@pytest.mark.parametrize(
    "penalty", [3.0, -1.0, np.inf], ids=["both", "below_the_holders", "never_cancelled"]
)
def test_the_value_and_its_bounds(penalty):
    problem, value = SHORT(spot=90.0, penalty=penalty)
    solution = jb.solve(problem, KEY, **SMALL)
    assert_bounded(solution, value)
    assert solution.bounds.lower <= solution.y0 <= solution.bounds.upper


def test_each_party_acts_where_y_is_their_offer(game):
    paths = game.paths(KEY, 2000)
    rule, y = game.decisions(paths, follow=False), np.asarray(paths.y)
    put = np.maximum(100 - np.asarray(paths.path.state.spot), 0)
    assert rule.mode is None and not rule.holder[:, 0].any() and not rule.issuer[:, 0].any()
    for acts, offer in ((rule.holder, put), (rule.issuer, put + 3)):
        is_offer = np.isclose(y, offer, rtol=0, atol=1e-4) & (y > 0)
        assert acts[:, 1:4].any(axis=0).all()
        assert np.mean(np.asarray(acts)[:, 1:] != is_offer[:, 1:]) < 1e-3
    acts, ends = game.decisions(paths), np.asarray(rule.holder | rule.issuer)
    first = ends & (ends.cumsum(axis=1) == 1)
    np.testing.assert_array_equal(acts.issuer, first & np.asarray(rule.issuer))
    np.testing.assert_array_equal(game.stops(paths), first)


def test_the_picture_names_both_and_draws_their_boundaries(game):
    ax = jb.plot.exercise_region(game, KEY)
    dots = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert list(dots) == ["go on", "stop", "issuer cancels"]
    corners = np.concatenate(ax.collections[0].get_segments())
    stop, cancel = (d[d[:, 0] == 0.25, 1] for d in (dots["stop"], dots["issuer cancels"]))
    levels = np.unique(corners[corners[:, 0] == 0.25, 1])
    assert levels.tolist() == approx([stop.max(), cancel.min(), cancel.max()], abs=0.5)


def test_a_cancel_of_nan_is_found():
    found = jb.find_nan(GAME.with_values(penalty=np.nan), KEY, steps=4)
    assert (found.function, found.time) == ("cancel.value", 0.125)
    with pytest.warns(jb.SolveWarning, match="NOT_FINITE"):
        jb.solve(GAME.with_values(penalty=np.nan), KEY, **SMALL)


def test_slips_in_stating_the_right():
    value = GAME.cancel.value
    for right in (jb.Bermudan, jb.American, jb.Switching):
        with pytest.raises(TypeError, match="no `dates`.*beside `exercise=`"):
            right(value, dates=[0.5, 1.0])
    dated = dataclasses.make_dataclass("Dated", ["dates"], bases=(jb.Bermudan,), frozen=True)
    assert dated(value, dates=(0.5,)).dates == (0.5,)  # A user's own subclass may have them.
    for cancel in (value, jb.Switching(value)):
        with pytest.raises(TypeError, match="`cancel`.*Bermudan"):
            jb.solve(dataclasses.replace(GAME, cancel=cancel), KEY)
    with pytest.raises(ValueError, match=r"`cancel.value` returned shape \(2,\)"):
        jb.solve(dataclasses.replace(GAME, cancel=jb.Bermudan(lambda *_: jnp.ones(2))), KEY)
    with pytest.raises(ValueError, match="`cancel`.*BackwardRegression"):
        jb.solve(dataclasses.replace(GAME, exercise=None), KEY, method=jb.Picard())
    model = jb.models.gbm(spot=1, rate=0, sigma=1)
    problem = model.problem(lambda path, p: p["cancel"], horizon=1, cancel=2)
    assert problem.cancel is None and problem.params["cancel"] == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spot", "value"), [(80, 20.9049), (90, 13.0344), (100, 6.8045), (110, 4.233)]
)
def test_a_game_put_on_26_dates(spot, value):
    problem = dataclasses.replace(GAME, dates=np.arange(1, 27) / 52)
    assert_bounded(jb.solve(problem.with_values(spot=spot, penalty=5), KEY), value)


@pytest.mark.slow
def test_with_jumps_and_a_driver_that_is_nonlinear_in_z_and_u():
    problem, value = decisions.game_with_jumps()
    solution = jb.solve(problem, KEY, steps=24)
    assert_bounded(solution, value, solution.nonlinear_error + solution.step_error)


@pytest.mark.slow
def test_poor_rules_widen_both_bounds_which_still_hold_the_value():
    blind = jb.BackwardRegression(features=lambda t, x, p: t, width=1, samples=256)
    solution = quiet_solve(steps=4, method=blind)(GAME)
    bounds = solution.bounds
    assert solution.status == jb.Status.WIDE_GAP and bounds.lower < VALUE < bounds.upper
    assert (
        bounds.lower + 3 * bounds.lower_stderr
        < solution.y0
        < bounds.upper - 3 * bounds.upper_stderr
    )


@pytest.mark.slow
def test_an_issuer_alone_who_may_cancel_at_any_time():
    """By symmetry, that is minus the American put. Deep in the money, it ends at once."""
    put = jb.examples.get("american_put").problem
    short = dataclasses.replace(
        put,
        terminal=lambda path, p: -put.terminal(path, p),
        exercise=None,
        cancel=jb.American(lambda t, x, p: -put.exercise.value(t, x, p)),
    )
    solution = jb.solve(short, KEY, steps=50)
    assert_bounded(solution, -4.47782)
    assert solution.bounds.lower < solution.y0 == solution.bounds.upper
    deep = jb.solve(short.with_values(spot=20), KEY, steps=50)
    assert deep.y0 == deep.bounds.lower == -20 and deep.y0_stderr == deep.bounds.lower_stderr == 0
    assert deep.z0 == approx(0.2 * 20, rel=1e-3)


@pytest.mark.slow
def test_first_and_second_derivatives():
    greeks = jb.sensitivities(GAME, KEY, second="spot", **SMALL)
    numbers = dict(spot=90.0, sigma=0.4, penalty=3.0)
    for name, bump in dict(penalty=0.1, sigma=0.01, spot=1.0).items():
        up, down = (SHORT(**numbers | {name: numbers[name] + s})[1] for s in (bump, -bump))
        assert greeks.gradient.params[name] == approx((up - down) / (2 * bump), rel=0.01)
    assert greeks.ok and greeks.hessian["spot"]["spot"] == approx(up - 2 * VALUE + down, rel=0.03)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        jax.jit(jax.hessian(lambda s: jb.solve(GAME.with_values(spot=s), KEY, **SMALL).y0)).trace(
            9.0
        )


@pytest.mark.slow
@pytest.mark.parametrize("spot", continuous.GAME_PUT)
def test_a_game_at_any_time_is_right_or_flagged_with_an_error_that_covers_it(spot):
    solution, value = AT_THE_DEFAULTS(ANY_TIME.with_values(spot=spot)), continuous.GAME_PUT[spot]
    miss = abs(solution.y0 - value)
    assert miss < 0.003 * value if solution.ok else miss < solution.step_error < 2 * miss
    assert solution.status in (jb.Status.OK, jb.Status.STEP_TOO_LARGE)
