"""Visits go along the horizontal axis, a bare plot finds its subject, and all fits a page."""

import numpy as np
import pandas as pd
import pytest
from plot_support import legend_labels, marks, tick_labels, title

import simconf as sc

RNG, WEEKS = np.random.default_rng(0), [1, 2, 4, 12]
TRIAL = pd.DataFrame(RNG.normal(size=(120, 3)), columns=["base", "age", "y"]).assign(
    arm=["a", "b", "c"] * 40, week=WEEKS * 30, site=RNG.choice(list("PQ"), 120)
)
TRIAL["y"] += TRIAL["week"] * (TRIAL["arm"] == "c")
CELLS = sc.ols("y ~ arm * C(week)", TRIAL)
MEANS = TRIAL.groupby(["arm", "week"])["y"].mean().unstack()
QUICK = {"method": "scheffe"}


def joined(ax):
    """The lines through the estimates, as (x, y)."""
    return np.array([line.get_data() for line in ax.lines if line.get_linewidth() == 1.2])


def test_visits_are_joined_at_their_values_with_a_colour_for_each_arm():
    band = CELLS.sim_band(**QUICK)
    ax = band.plot()
    np.testing.assert_allclose(joined(ax), [[WEEKS, row] for row in MEANS.to_numpy()])
    assert legend_labels(ax) == ["arm = a", "arm = b", "arm = c"]
    bars = np.array([lines.get_segments() for lines in ax.collections])[..., 1]
    np.testing.assert_allclose(bars.reshape(-1, 2), band.to_frame()[["lower", "upper"]])
    ax = band.plot(along="arm", at={"week": 4})
    np.testing.assert_allclose(joined(ax), [[[0, 1, 2], MEANS[4]]])
    assert tick_labels(ax.xaxis) == ["a", "b", "c"] and "week = 4" in title(ax)


@pytest.mark.parametrize("control", "abc")
def test_a_difference_from_the_control_has_the_colour_of_its_group(control):
    result = CELLS.compare_groups("arm", by="week", control=control, **QUICK)
    means, differences = (
        [line.get_color() for line in ax.lines if line.get_linewidth() == 1.2]
        for ax in (result.plot(means=True, along="week"), result.plot())
    )
    assert differences == [colour for arm, colour in zip("abc", means) if arm != control]


def test_differences_go_along_the_levels_of_by():
    ax = CELLS.compare_groups("arm", by="week", control="a", **QUICK).plot()
    np.testing.assert_allclose(joined(ax)[:, 1], (MEANS - MEANS.loc["a"])[1:])
    assert legend_labels(ax)[:2] == ["b - a", "c - a"]


def test_by_may_be_a_column_of_zeros_and_ones():
    data = TRIAL.assign(late=1 * (TRIAL["week"] > 2))
    result = sc.ols("y ~ site * late", data).compare_groups("site", by="late", **QUICK)
    expected = [[0, 1], result.to_frame()["estimate"]]
    np.testing.assert_allclose(joined(result.plot(along="late"))[0], expected)


def test_a_term_that_compares_no_groups_goes_along_its_factor():
    result = CELLS.equivalence_test(terms="C(week)", margin=1)
    expected = MEANS.loc["a"] - MEANS.loc["a", 1]
    np.testing.assert_allclose(joined(result.plot())[0], [WEEKS, expected], atol=1e-12)


def test_a_control_and_a_reference_are_marked_and_joined():
    for result in (
        CELLS.compare_groups("week", by="arm", control=2, **QUICK),
        CELLS.sim_band(reference={"week": 2}, **QUICK),
        CELLS.sim_band({"week": [1, 4, 12]}, reference={"week": 2}, **QUICK),
    ):
        ax = result.plot()
        assert marks(ax, "*") == [2] and tick_labels(ax.xaxis) == ["1", "2", "4", "12"]
        np.testing.assert_allclose(joined(ax)[:, 1], MEANS.sub(MEANS[2], axis=0), atol=1e-12)


def test_listed_values_are_joined():
    band = sc.ols("y ~ week", TRIAL).sim_band({"week": WEEKS}, **QUICK)
    np.testing.assert_allclose(joined(band.plot())[0], band.to_frame()[["week", "estimate"]].T)


def test_what_has_no_place_on_the_axis_is_refused():
    with pytest.raises(sc.SimconfError, match="control="):
        CELLS.compare_groups("week", by="arm", **QUICK).plot(along="week")
    with pytest.raises(sc.SimconfError, match="must be alone"):
        CELLS.sim_band(**QUICK).plot(along=["week", "arm"])
    with pytest.raises(sc.SimconfError, match="averaged over 'week'"):
        CELLS.sim_band({"arm": None}, others="average", **QUICK).plot(along="week")
    with pytest.raises(sc.SimconfError, match="outside the region"):
        CELLS.sim_band({"arm": ["a", "b"]}, **QUICK).plot(at={"arm": "c"})


def test_means_carry_their_letters():
    result = CELLS.compare_groups("arm", by="week", rtol=0.01)
    means = result.means()
    drawn = {(*np.round(text.xy, 6), text.get_text()) for text in result.plot(means=True).texts}
    assert drawn == set(zip(np.repeat(WEEKS, 3), means["upper"].round(6), means["letters"]))
    ax = CELLS.compare_groups("arm", others="average", rtol=0.01).plot(means=True)
    assert [text.get_text() for text in ax.texts] == ["a", "a", "b"]
    np.testing.assert_allclose(marks(ax, "o"), MEANS.mean(axis=1))


@pytest.mark.parametrize(
    ("terms", "region", "axes"),
    [
        ("base + age + arm * C(week) + site", None, ("week", "y")),
        ("base + age + arm * C(week)", {"age": None}, ("age", "y")),
        ("base + bs(age, df=4)", None, ("age", "y")),
        ("base * arm + age", None, ("base", "y")),
        ("base + age + week", None, ("week", "y")),
        ("base + age * week", None, ("week", "age")),
        ("base + age + arm + site", {"arm": None}, ("y", "arm")),
        ("base + age", None, ("base", "age")),
    ],
)
def test_a_bare_plot_shows_what_the_model_is_about(terms, region, axes):
    ax = sc.ols(f"y ~ {terms}", TRIAL).sim_band(region, **QUICK).plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == axes


@pytest.mark.parametrize(
    ("name", "levels", "along"),
    [
        ("batch", [1, 2, 3, 4], False),
        ("centre", [101, 102, 201, 305], False),
        ("rel", [-2, -1, 0, 1], True),
        ("AVISITN", [1, 2, 3, 4], True),
        ("visit", ["V1", "V2", "V3", "V4"], True),
        ("visit", ["week 2", "week 4", "week 8", "week 12"], False),
    ],
)
def test_only_levels_that_follow_one_another_are_joined_unasked(name, levels, along):
    fit = sc.ols(f"y ~ C({name})", TRIAL.assign(**{name: levels * 30}))
    assert (fit.sim_band(**QUICK).plot().get_xlabel() == name) == along


def test_many_rows_go_on_in_columns_within_a_page():
    result = sc.ols("y ~ C(g)", TRIAL.assign(g=np.arange(120) % 18)).compare_groups(**QUICK)
    figure = result.plot().figure
    assert figure.get_figheight() <= 10
    assert [label for ax in figure.axes for label in tick_labels(ax.yaxis)] == list(result)
    assert len({ax.get_xlim() for ax in figure.axes}) == 1


def test_the_arms_of_close_visits_do_not_reach_the_next_visit():
    import matplotlib.pyplot as plt

    _, (ax, _) = plt.subplots(1, 2, figsize=(8, 4))
    CELLS.sim_band(**QUICK).plot(ax)
    ax.figure.draw_without_rendering()
    lines = [line for line in ax.lines if line.get_linewidth() == 1.2]
    pixels = [line.get_transform().transform(line.get_xydata())[:, 0] for line in lines]
    assert np.diff(np.transpose(pixels).ravel()).min() > 3
