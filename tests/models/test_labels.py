"""Data from pandas, and the ranges that `with_values` keeps."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbsde as jb
from experiments.markets import one
from tests.problems import KEY

SPOT = pd.Series(dict(a=100.0, b=50.0, c=20.0))
SIGMA = pd.Series(dict(c=0.3, a=0.1, b=0.2))
MATRIX = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
FRAME = pd.DataFrame(MATRIX, SPOT.index, SPOT.index).loc[["b", "c", "a"], ["c", "b", "a"]]
HESTON = dict(spot=1, rate=0, variance=0.04, reversion=1, long_variance=0.04, vol_of_vol=0.3)


def basket(**changes):
    return jb.models.gbm(**dict(spot=SPOT, rate=0, sigma=SIGMA, correlation=FRAME) | changes)


def test_a_model_aligns_its_numbers_the_contracts_and_new_ones():
    model = basket().with_extremes(high=SPOT[::-1] * 2)
    problem = model.problem(one, horizon=1, weights=10 * SIGMA)
    params = problem.with_values(spot=SPOT[::-1] + 1).params
    wanted = dict(spot=[101, 51, 21], sigma=[0.1, 0.2, 0.3], weights=[1, 2, 3], high=[200, 100, 40])
    for name, value in (wanted | dict(correlation=MATRIX)).items():
        np.testing.assert_allclose(params[name], value)


@pytest.mark.parametrize(
    "sigma",
    [SIGMA.rename(dict(a="d")), SIGMA.rename(str.upper), SIGMA.reset_index(drop=True)],
    ids=["one differs", "all differ", "numbered"],
)
def test_other_labels_are_refused(sigma):
    with pytest.raises(ValueError, match="`sigma` .* labels"):
        basket(sigma=sigma)


@pytest.mark.parametrize("params", [dict(spot=SPOT, sigma=SIGMA), dict(correlation=FRAME)])
def test_a_problem_of_ones_own_refuses_labels_in_two_orders(params):
    with pytest.raises(ValueError, match="`params.* paired by position"):
        jb.solve(jb.BSDE(one, horizon=1.0, params=params), KEY)


def test_a_problem_of_ones_own_aligns_a_new_series_with_the_old():
    problem = jb.BSDE(one, horizon=1.0, params=dict(spot=SPOT)).with_values(spot=SIGMA)
    assert problem.params["spot"].tolist() == [0.1, 0.2, 0.3]


def test_a_curve_aligns_its_values_and_refuses_columns():
    times = pd.Series({"1y": 1.0, "2y": 2.0})
    assert jb.Curve(times, pd.Series({"2y": 0.2, "1y": 0.1})).values.tolist() == [0.1, 0.2]
    with pytest.raises(TypeError, match="labelled columns"):
        jb.Curve([1, 2, 3], FRAME)


@pytest.mark.parametrize(
    "terms",
    [
        dict(dates=pd.date_range("2030-01-01", periods=3)),
        dict(dates=pd.Series(pd.to_timedelta([30, 60], "D"))),
        dict(horizon=datetime.date(2030, 1, 1)),
        dict(horizon=1, fixing=pd.Timestamp("2030-01-01")),
    ],
)
def test_calendar_dates_get_the_line_that_makes_year_fractions(terms):
    with pytest.raises(TypeError, match=r"\(date - today\).days / 365 for date in dates"):
        jb.solve(basket().problem(one, **terms), KEY)


def test_with_values_keeps_the_ranges():
    problem = jb.models.heston(**HESTON, correlation=0).with_state(total=0).problem(one, horizon=1)
    with pytest.raises(ValueError, match="`correlation` must be .* between −1 and 1"):
        problem.with_values(correlation=-1.3)
    with pytest.raises(ValueError, match="`correlation` must be positive semidefinite"):
        basket().problem(one, horizon=1).with_values(correlation=1.9 * np.eye(3) - 0.9)
    traced = jax.vmap(lambda rho: problem.with_values(correlation=rho).params["rate"])
    assert np.isnan(traced(np.array([-1.3, -1.0]))).tolist() == [True, False]
