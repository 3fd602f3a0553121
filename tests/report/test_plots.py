"""Plots draw the right numbers, on the right axes, and touch nothing else."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.axes import Axes
from matplotlib.text import Text
from oracles import grid
from plot_support import dots
from specimens import KINDS, hostile_results, specimen

import simconf as sc

PLOTTED = [kind for kind in KINDS if kind not in ("test", "coverage", "power")]


@pytest.mark.parametrize("kind", PLOTTED)
def test_a_plot_draws_on_the_given_axes_and_leaves_the_style_alone(kind):
    style = dict(plt.rcParams)
    figure, ax = plt.subplots()
    assert specimen(kind).plot(ax=ax) is ax
    assert ax.has_data() and plt.get_fignums() == [figure.number]
    own = np.ravel(specimen(kind).plot())
    assert all(isinstance(axes, Axes) and axes.has_data() for axes in own)
    own[0].figure.canvas.draw()
    assert dict(plt.rcParams) == style


def test_a_band_plot_shows_the_limits_the_pointwise_limits_and_the_data():
    band, data = specimen("line"), sc.datasets.load("blood_pressure_men")
    ax = band.plot(pointwise=True)
    fit = sc.ols("sbp ~ age", data)
    x = ax.lines[0].get_xdata()
    expected = [
        *band.predict({"age": x})[["lower", "upper", "estimate"]].T.to_numpy(),
        *fit.get_prediction(grid(age=x)).conf_int().T,
    ]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:5]], expected)
    np.testing.assert_allclose(dots(ax)[0], data[["age", "sbp"]])
    assert not dots(band.plot(data=False))


def test_binomial_data_are_shown_as_proportions():
    flies = sc.datasets.load("fruit_fly_toxicity")
    np.testing.assert_allclose(
        dots(specimen("logistic").plot())[0][:, 1], flies["killed"] / flies["total"]
    )
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    shown = dots(
        sc.logit("y ~ x", {"x": x, "y": 1 * (rng.logistic(size=400) < x)}).sim_band().plot()
    )[0]
    assert len(shown) == 12 and shown[0, 1] < 0.3 < 0.7 < shown[-1, 1]


def test_each_level_has_a_colour_and_each_difference_a_panel():
    ax = specimen("levels").plot()
    assert len({line.get_color() for line in ax.lines}) == 2
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "sex = female",
        "sex = male",
    ]
    result = specimen("many groups")
    axes = result.plot()
    assert [ax.get_title() for ax in axes] == list(result)
    for ax, label in zip(axes, result):
        marks = [
            tuple(line.get_xdata())
            for line in ax.lines
            if line.get_linewidth() == 5 and len(line.get_xdata())
        ]
        assert marks == result[label].significant_region()


def test_margins_and_held_values_are_stated():
    ax = specimen("equivalence").plot()[0]
    assert {-2, 0, 2} <= {line.get_ydata()[0] for line in ax.lines}
    axes = specimen("slices").plot()
    assert [ax.get_xlabel() for ax in axes] == ["age", "weight", "runtime"]
    assert "held at age = 47.68, weight = 77.44" in " ".join(
        axes[0].figure._suptitle.get_text().split()
    )
    assert "weight = 70" in specimen("slices").plot(
        along="age", at={"weight": 70}
    ).get_title().replace("\n", " ")
    assert specimen("slices").plot(along=["age", "runtime"]).get_ylabel() == "runtime"


def test_the_ellipse_is_the_edge_of_the_region():
    ellipsoid = sc.ols("sbp ~ age", sc.datasets.load("blood_pressure_men")).confidence_ellipsoid()
    for point in ellipsoid.plot().lines[0].get_xydata()[::40]:
        assert ellipsoid.test(point).pvalue == pytest.approx(0.05)


def test_labels_stay_text():
    for result in hostile_results():
        figure = np.ravel(result.plot())[0].figure
        figure.set_layout_engine("none")
        figure.canvas.draw()
        with_dollars = [text for text in figure.findobj(Text) if "$" in text.get_text()]
        assert with_dollars
        assert not any(text.get_parse_math() for text in with_dollars)


def test_bad_axes_are_refused():
    with pytest.raises(sc.SimconfError, match="ax must be 5 matplotlib Axes"):
        specimen("many groups").plot(plt.subplots(2)[1])
    with pytest.raises(sc.SimconfError, match="ax must be"):
        specimen("line").plot("axes")


def test_matplotlib_is_not_imported_before_the_first_plot():
    code = (
        "import sys, simconf as sc; sc.ols('y ~ x', dict(x=[1, 2, 3], y=[1, 3, "
        "2])).sim_band().summary(); print('matplotlib' in sys.modules)"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip()
        == "False"
    )
