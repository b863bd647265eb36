import dataclasses
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxbsde as jb
from jaxbsde.plot._boundary import against_time
from tests.problems import CHEAP, KEY, SMOOTH, approx


@pytest.fixture
def solution():
    yield jb.solve(SMOOTH, KEY, **CHEAP)
    plt.close("all")


def test_paths_mark_the_jumps(solution):
    one = solution.evaluate(jb.make_path(SMOOTH, [0.1, 0.2, -0.1, 0.0], [0, 1, 0, 2]))
    for ax, values in zip(jb.plot.paths(one), one[1:], strict=True):
        line, dots = ax.lines
        np.testing.assert_array_equal(line.get_ydata(), values)
        np.testing.assert_allclose(dots.get_xdata(), [0.4, 0.8])
    ax = plt.subplots()[1]
    assert jb.plot.paths(solution.paths(KEY, 3), ax) is ax and len(ax.lines) == 6
    with pytest.raises(ValueError, match="show"):
        jb.plot.paths(one, ax, show="yz")
    with pytest.raises(TypeError, match=r"solution\.paths"):
        jb.plot.paths(solution)


def test_convergence(solution):
    np.testing.assert_array_equal(
        jb.plot.convergence(solution).lines[0].get_ydata(), solution.history
    )


def test_convergence_on_logarithmic_axes(solution):
    ax = plt.subplots()[1]
    ax.loglog()
    jb.plot.convergence(solution, ax).figure.canvas.draw()
    assert ax.get_yscale() == "log" and len(ax.lines[0].get_ydata()) == len(solution.history)


def test_a_failed_solution_shows_its_iterations_and_explains_its_lack_of_paths(solution):
    failed = dataclasses.replace(solution, y0=np.nan, y0_stderr=np.nan, status=3)
    jb.plot.convergence(failed).figure.canvas.draw()
    with pytest.raises(ValueError, match="`solution` is NaN.*NOT_FINITE"):
        jb.plot.hedging_error(failed, KEY)
    with pytest.raises(ValueError, match="not finite on some.*find_nan"):
        jb.plot.hedging_error(
            dataclasses.replace(
                solution, problem=solution.problem.with_values(b=np.float32("nan"))
            ),
            KEY,
        )
    with pytest.raises(ValueError, match="batch"):
        jb.plot.convergence(dataclasses.replace(solution, y0=np.ones(2)))


def test_exposure(solution):
    profile = solution.exposure(KEY, 200, 0.9)
    curves = [line.get_ydata() for line in jb.plot.exposure(profile).lines]
    np.testing.assert_array_equal(curves, [profile.positive, profile.negative, *profile.quantiles])
    with pytest.raises(TypeError, match=r"solution\.exposure"):
        jb.plot.exposure(solution)


def test_hedging_error(solution):
    label = jb.plot.hedging_error(solution, KEY).get_legend().get_texts()[1].get_text()
    assert float(label.split()[-1]) == approx(solution.residual, rel=0.1)


def test_without_matplotlib(solution, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        jb.plot.convergence(solution)


def test_a_stray_dot_does_not_pull_the_boundary_to_itself():
    values = np.tile(np.arange(20.0), (3, 1))
    regions = (values < 10).astype(int)
    regions[1, 2] = 0
    ax = plt.subplots()[1]
    against_time(ax, np.arange(3.0), values, regions)
    links = [ends.tolist() for ends in ax.collections[0].get_segments() if np.ptp(ends[:, 0]) == 1]
    assert links == [[[0, 9.5], [1, 9.5]], [[1, 9.5], [2, 9.5]]]
    plt.close("all")
