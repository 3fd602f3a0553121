"""A forest plot names each factor once, and shows where an interval has no end."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from plot_support import DATA, marks, tick_labels, title

import simconf as sc

CELLS = sc.ols("y ~ g * h", DATA)
ODDS = sc.logit("b ~ x + g", DATA)


def segments(ax):
    found = [own for lines in ax.collections for own in lines.get_segments()]
    return np.array(sorted(found, key=lambda own: (own[0, 1], own[0, 0])))[:, :, 0]


def test_differences_go_under_their_level_of_by():
    result = CELLS.compare_groups("g", by="h", method="bonferroni")
    ax, frame = result.plot(), result.to_frame()
    assert tick_labels(ax.yaxis) == ["B - A", "C - A", "C - B"] * 2
    assert tick_labels(ax.yaxis, minor=True) == ["north", "south"]
    assert ax.get_ylabel() == "g, by h"
    np.testing.assert_allclose(segments(ax), frame[["lower", "upper"]])


def test_one_difference_in_each_level_is_named_in_the_title():
    ax = CELLS.compare_groups("h", by="g", method="bonferroni").plot()
    assert tick_labels(ax.yaxis) == ["A", "B", "C"] and ax.get_ylabel() == "g"
    assert "south - north" in title(ax)


def test_cells_are_intervals_and_not_a_band():
    ax = CELLS.sim_band(method="scheffe").plot(threshold=7)
    assert "confidence intervals for y" in title(ax) and "band" not in title(ax)
    assert tick_labels(ax.yaxis) == ["north", "south"] * 3 and ax.get_ylabel() == "h, by g"
    assert [7, 7] in [list(line.get_xdata()) for line in ax.lines]
    assert "band" not in title(sc.ols("y ~ x", DATA).sim_band({"x": [1, 5, 9]}).plot())


def test_future_responses_are_labelled_by_their_places():
    new = pd.DataFrame({"x": [1.5, 8], "g": "B"})
    ax = sc.ols("y ~ x + g", DATA).prediction_intervals(new, method="bonferroni").plot()
    assert tick_labels(ax.yaxis) == ["1.5", "8"] and ax.get_ylabel() == "x"
    assert "at g = B" in title(ax)


def test_future_responses_beyond_the_data_are_broken():
    intervals = sc.ols("y ~ x", DATA).prediction_intervals({"x": [5, 30]}, method="bonferroni")
    assert broken(pickle.loads(pickle.dumps(intervals)).plot()) == [False, True]


def test_the_title_is_the_key_so_no_legend_covers_an_interval():
    result = sc.ols("y ~ x + h", DATA).sim_intervals(method="bonferroni")
    ax, frame = result.plot(), result.to_frame()
    assert ax.get_legend() is None and not ax.figure.legends
    assert "filled squares exclude 0" in title(ax)
    np.testing.assert_allclose(marks(ax, "s"), frame["estimate"][frame["pvalue"] < 0.05])


@pytest.mark.parametrize(("side", "arrow", "other"), [("lower", ">", "<"), ("upper", "<", ">")])
def test_one_sided_intervals_end_in_arrows_inside_the_frame(side, arrow, other):
    options = {"side": side, "method": "pointwise"}
    for result in (
        CELLS.compare_groups("g", {"h": "north"}, **options),
        ODDS.compare_groups("g", scale="ratio", **options),
        ODDS.sim_band({"x": 5}, **options),
        sc.ols("y ~ g", DATA).sim_intervals(**options),
    ):
        ax = result.plot()
        low, high = ax.get_xlim()
        assert len(tips := marks(ax, arrow)) == 3 and not marks(ax, other)
        assert low < min(tips) <= max(tips) < high
        assert low < segments(ax).min() and segments(ax).max() < high


def test_a_set_in_two_pieces_is_one_row_with_two_arrows():
    result = sc.ols("y ~ np.log(z) + g", DATA).relative_potency("g", contrasts="control")
    assert list(map(len, result.sets)) == [2, 2]
    ax = result.plot()
    assert tick_labels(ax.yaxis) == ["B / A", "C / A"]
    assert len(marks(ax, "<")) == len(marks(ax, ">")) == 2
    np.testing.assert_allclose(
        segments(ax).reshape(2, 4)[:, 1:3], np.reshape(result.sets, (2, 4))[:, 1:3]
    )


def test_a_runaway_interval_does_not_flatten_the_rest():
    table = pd.DataFrame({"a": [0, 1.0], "b": [0, 1.0], "c": [0, 1.0]})
    fit = sc.from_estimates([1, 2, 3], np.diag([1, 1, 1e12]), formula="~ 0 + a + b + c", data=table)
    ax = fit.sim_intervals(method="bonferroni").plot()
    assert ax.get_xlim()[0] > -5 and ax.get_xlim()[1] < 8
    assert len(marks(ax, "<")) == len(marks(ax, ">")) == 1


def test_ratios_get_a_log_axis_with_plain_ticks():
    result = ODDS.compare_groups("g", scale="ratio", method="bonferroni")
    ax = result.plot()
    ax.set_xlim(0.15, 6)
    assert ax.get_xscale() == "log"
    assert tick_labels(ax.xaxis) == ["0.2", "0.5", "1", "2", "5"]
    ax.set_xlim(0.78, 1.27)
    assert tick_labels(ax.xaxis) == ["0.8", "0.9", "1", "1.1", "1.2"]
    assert not any(tick_labels(ax.xaxis, minor=True))
    used = plt.subplots()[1]
    used.plot([1, 2], [0, 1])
    assert result.plot(used).get_xscale() == "linear"


def broken(ax):
    """Which bars are broken, from the top."""
    bars = [
        (segment[0, 1], style[1] is not None)
        for lines in ax.collections
        for segment, style in zip(lines.get_segments(), lines.get_linestyles())
    ]
    return [flag for _, flag in sorted(bars)]


def test_rows_beyond_their_groups_data_are_broken():
    fit = sc.ols("y ~ x * g", DATA)
    ax = fit.sim_band({"x": 9}, method="scheffe").plot()
    assert broken(ax) == [False, False, True] and "beyond the data" in title(ax)
    assert broken(fit.compare_groups("g", {"x": 1}, method="tukey").plot()) == [True, False, True]
    ax = fit.sim_band({"x": 5}, method="scheffe").plot()
    assert broken(ax) == [False] * 3 and "beyond" not in title(ax)


def test_an_extrapolated_potency_is_broken():
    fit = sc.ols("y ~ x + g", DATA.assign(y=DATA["y"] + 50 * (DATA["g"] == "C")))
    assert broken(fit.relative_potency("g", contrasts="control").plot()) == [False, True]


def test_a_tiny_held_value_selects_only_its_own_points():
    fit = sc.ols("y ~ x * g", DATA.assign(x=DATA["x"] * 1e-10))
    points = pd.DataFrame({"x": [1e-10, 1e-10, 3e-10], "g": ["A", "B", "C"]})
    assert tick_labels(fit.sim_band(points).plot(at={"x": 1e-10}).yaxis) == ["A", "B"]
