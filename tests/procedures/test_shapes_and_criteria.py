"""Straight limits in several covariates, Liu's two criteria, and Han's free forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import assert_constant, design_rows, grid, refits, whiten
from scipy import integrate, spatial, special, stats

import simconf as sc

INFANTS = sc.datasets.load("infant_blood_pressure")
PLANE = sc.ols("sbp ~ birthweight + age", INFANTS)
BOX = {"birthweight": (90, 160), "age": (2, 5)}
MEN = sc.datasets.load("blood_pressure_men")
LINE = sc.ols("sbp ~ age", MEN)


def over(box, size):
    return grid(**{name: np.linspace(*ends, size) for name, ends in box.items()})


def half_widths(band, points):
    found = band.predict(points)
    return ((found["upper"] - found["lower"]) / 2).to_numpy()


@pytest.mark.parametrize("formula", ["birthweight + age", "np.log(birthweight) * age"])
def test_three_segments_bound_the_corners(formula):
    fit = sc.ols(f"sbp ~ {formula}", INFANTS)
    band, corners = fit.sim_band(BOX, shape="three-segment"), over(BOX, 2)
    listed = fit.sim_band(corners)
    assert band.critical_value == pytest.approx(listed.critical_value, rel=6e-4)
    np.testing.assert_allclose(half_widths(band, corners), half_widths(listed, corners), rtol=6e-4)
    edge = half_widths(band, {"birthweight": 90, "age": [2, 3, 5]})
    assert edge[1] == pytest.approx(edge[0] * 2 / 3 + edge[2] / 3)
    assert band.test(90).statistic == pytest.approx(listed.test(90).statistic)


def test_two_segments_everywhere_have_the_studentised_maximum_modulus():
    data = sc.datasets.load("aerobic_fitness")
    fit = sc.ols("oxygen ~ age + np.log(weight) + runtime", data)
    band, scale = fit.sim_band("all", shape="two-segment"), stats.chi(27, scale=27**-0.5)
    c = band.critical_value
    level = integrate.quad(lambda u: special.erf(c * u / np.sqrt(2)) ** 4 * scale.pdf(u), 0, 3)[0]
    assert level == pytest.approx(0.95, abs=2e-4)
    other = sc.ols("oxygen ~ I(60 * runtime) + np.log(weight) + age", data)
    widths = (
        half_widths(b, data) / b.critical_value
        for b in (band, other.sim_band("all", shape="two-segment"))
    )
    np.testing.assert_allclose(*widths)


@pytest.mark.parametrize("box", [BOX, {"birthweight": (130, 200), "age": (1, 3.5)}])
def test_two_segments_on_a_box_against_a_grid(box):
    band = PLANE.sim_band(box, shape="two-segment")
    # The width has its kinks at the centre, and where lines from there meet the edges.
    (weights, ages), centre = (
        (np.linspace(*ends, 3000) for ends in box.values()),
        INFANTS[[*box]].mean(),
    )
    edges = [
        grid(birthweight=weights, age=box["age"]),
        grid(birthweight=box["birthweight"], age=ages),
    ]
    points = pd.concat([over(box, 21), *edges, *[centre.to_frame().T] * (box is BOX)])
    widths = half_widths(band, points) / band.critical_value
    rows = whiten(PLANE, design_rows(PLANE, points)) / widths[:, None]
    outer = rows[
        np.unique((np.random.default_rng(0).normal(size=(500, 3)) @ rows.T).argmax(axis=1))
    ]
    assert_constant(band, outer, widths=np.ones(len(outer)))
    reached = (abs(band.predict(points)["estimate"] - 90) / widths).max()
    assert band.test(90).statistic == pytest.approx(reached, rel=1e-3)
    assert pickle.loads(pickle.dumps(band)).average_width == band.average_width


def test_segments_in_a_comparison_cover():
    fit = sc.ols("sales ~ (advertising + bonus) * region", sc.datasets.load("meddicorp_sales"))
    for shape in ("two-segment", "three-segment"):
        study = fit.compare_groups(shape=shape, alpha=0.5, rtol=0.01).coverage(40)
        assert abs(study - 0.5) < 3 * study.se


@pytest.mark.parametrize(
    ("formula", "region", "shape"),
    [
        ("birthweight * age", None, "two-segment"),
        ("birthweight + age + I(age**2)", None, "three-segment"),
        ("birthweight + age", sc.Hull(), "three-segment"),
    ],
)
def test_segments_need_a_plane_over_a_box(formula, region, shape):
    with pytest.raises(sc.SimconfError, match="needs a straight line in each free variable"):
        sc.ols(f"sbp ~ {formula}", INFANTS).sim_band(region, shape=shape)


def test_weighted_width_on_an_interval_and_on_the_whole_line():
    band, whole = LINE.sim_band(), LINE.sim_band("all")
    assert band.weighted_width(lambda p: 3) == pytest.approx(band.average_width)
    assert band.weighted_width(MEN) == pytest.approx(2 * half_widths(band, MEN).mean())
    narrow = band.weighted_width(lambda p: abs(p["age"] - 61.3) < 0.01)
    assert narrow == pytest.approx(2 * half_widths(band, {"age": [61.3]})[0], rel=1e-6)
    for law in (stats.norm(40, 15), stats.t(4, 200, 30)):
        x = law.ppf((np.arange(200_000) + 0.5) / 200_000)
        found = whole.weighted_width(lambda p, law=law: law.pdf(p["age"]))
        assert found == pytest.approx(2 * half_widths(whole, {"age": x}).mean(), rel=1e-4)
    assert whole.weighted_width(lambda p: stats.cauchy.pdf(p["age"], 40)) == np.inf


@pytest.mark.parametrize("names", [["age", "weight"], ["age", "weight", "runtime"]])
def test_weighted_width_in_several_variables(names):
    data = sc.datasets.load("aerobic_fitness")
    band = sc.ols("oxygen ~ " + " + ".join(names), data).sim_band("all")
    law = stats.multivariate_normal(data[names].mean(), data[names].cov())
    draws = pd.DataFrame(law.rvs(400_000, np.random.default_rng(0)), columns=names)
    found = band.weighted_width(lambda p: law.pdf(p[names]))
    assert found == pytest.approx(2 * half_widths(band, draws).mean(), rel=3e-3)


@pytest.mark.parametrize(
    ("region", "weight", "message"),
    [
        (None, lambda p: p["age"] - 30, "not negative"),
        (None, lambda p: 0, "positive and finite total"),
        ("all", lambda p: 1, "positive and finite total"),
        (None, {"age": [5]}, "lie in the band's region"),
        (None, 2, "must be a function"),
    ],
)
def test_bad_weights_are_refused(region, weight, message):
    with pytest.raises(sc.SimconfError, match=message):
        LINE.sim_band(region).weighted_width(weight)


def test_the_volume_in_a_plane_is_the_area():
    sexes = sc.ols("sbp ~ age * sex", sc.datasets.load("blood_pressure"))
    bands = [LINE.sim_band(shape=shape) for shape in ("hyperbolic", "constant", "two-segment")]
    bands += [
        sexes.compare_groups()["male - female"],
        PLANE.sim_band({"age": 3}),
        LINE.sim_band().extend(),
    ]
    for band in bands:
        assert band.confidence_set_volume == pytest.approx(band.confidence_set_area, rel=1e-6)
    point = LINE.sim_band({"age": 30})
    assert point.confidence_set_volume == pytest.approx(point.average_width)
    with pytest.raises(sc.SimconfError, match="two-sided confidence band"):
        _ = LINE.sim_band(side="upper").confidence_set_volume


def test_the_volume_of_an_ellipsoid_and_of_polytopes():
    band = PLANE.sim_band("all")
    expected = 4 / 3 * np.pi * band.critical_value**3 * np.sqrt(np.linalg.det(PLANE.cov_params()))
    assert band.confidence_set_volume == pytest.approx(expected, rel=1e-3)
    cubic = sc.ols("sbp ~ age + I(age**2) + I(age**3)", MEN)
    for fit, box, shape in (
        (PLANE, BOX, "hyperbolic"),
        (PLANE, BOX, "constant"),
        (cubic, {"age": (30, 33)}, "hyperbolic"),
    ):
        band, points = fit.sim_band(box, shape=shape, rtol=3e-3), over(box, 60)
        rows = whiten(fit, design_rows(fit, points)) / half_widths(band, points)[:, None]
        left, singular, _ = np.linalg.svd(rows, full_matrices=False)
        faces = np.column_stack([np.vstack([left, -left]), -np.ones(2 * len(rows))])
        corners = spatial.HalfspaceIntersection(faces, np.zeros(rows.shape[1])).intersections
        expected = spatial.ConvexHull(corners, qhull_options="QJ").volume / singular.prod()
        expected *= np.sqrt(np.linalg.det(fit.cov_params()))
        assert band.confidence_set_volume == pytest.approx(expected, rel=4e-3)


@pytest.mark.parametrize("form", [(1, 0.02), (0.65, 0), (1.4, 1e-5), (0.7, 3.0)])
def test_any_form_of_percentile_band_holds_its_level(form):
    points, z, sigma = over({"age": (18, 70)}, 30), stats.norm.ppf(0.9), np.sqrt(LINE.scale)
    band = LINE.percentile_band(0.9, form=form, symmetric=True, rtol=1e-3)
    found = band.predict(points)
    variance = (LINE.get_prediction(points).se_mean / sigma) ** 2
    reach = band.critical_value * np.sqrt(variance + z**2 * form[1])
    np.testing.assert_allclose((found["upper"] - LINE.predict(points)) / sigma, z / form[0] + reach)
    errors, scale = refits(LINE, design_rows(LINE, points), 60_000)
    covered = (abs(errors + z * scale / form[0] - z) <= scale * reach).all(axis=1)
    assert covered.mean() == pytest.approx(0.95, abs=0.004)


def test_a_small_theta_is_refused_on_one_degree_of_freedom():
    fit = sc.ols("y ~ x", {"x": [0, 1, 2], "y": [0, 2, 1]})
    with pytest.raises(sc.SimconfError, match="Give a theta from 0.5 to"):
        fit.percentile_band(0.9, form=(0.01, 0))


def test_a_named_form_is_its_two_numbers():
    named, given = (LINE.percentile_band(0.9, form=f) for f in ("TT", (1 - 1 / 152, 1 / 76)))
    assert given.critical_values == pytest.approx(named.critical_values)
    for form, message in (
        ((1, -1), "xi not negative"),
        ((1,), "xi not negative"),
        ((3, 0), "Give a theta from"),
    ):
        with pytest.raises(sc.SimconfError, match=message):
            LINE.percentile_band(0.9, form=form)


@pytest.mark.parametrize("method", ["mee", "mee-exact", "scheffe"])
def test_no_kappa_beats_the_best(method):
    def band(kappa):
        return LINE.tolerance_band(0.9, method=method, kappa=kappa, rtol=1e-3)

    best = band("best")
    kappa = float(best.method.split("kappa = ")[1].split(",")[0])
    for other in (None, 0.7 * kappa, 1.4 * kappa):
        assert best.average_width < band(other).average_width * (1 + 2 * best.critical_value_error)
    with pytest.raises(sc.SimconfError, match="infinite over"):
        LINE.tolerance_band(0.9, "all", method=method, kappa="best")


@pytest.mark.parametrize(("size", "alpha"), [(3, 1e-3), (3, 1e-6), (4, 1e-6), (4, 1e-10)])
def test_probability_sets_cover_on_few_degrees_of_freedom(size, alpha):
    x, df = np.linspace(0, 10, size), size - 2
    fit = sc.ols("y ~ x", {"x": x, "y": np.cos(x)})
    points, steps = over({"x": (0, 10)}, 11), np.arange(-8.5, 8.5, 0.1)
    normal = grid(one=steps, other=steps).to_numpy()
    errors = abs(normal @ whiten(fit, design_rows(fit, points)).T) / np.sqrt(fit.scale)
    offsets = np.linspace(0, 13, 600)
    needed = np.interp(errors, offsets, np.sqrt(stats.ncx2.ppf(0.99, 1, offsets**2 + 1e-12)))
    band = fit.tolerance_band(0.99, method="chvostekova", alpha=alpha)
    least_scale = (needed / half_widths(band, points)).max(axis=1) * np.sqrt(fit.scale)
    missed = stats.norm.pdf(normal).prod(axis=1) @ stats.chi2.cdf(df * least_scale**2, df) / 100
    assert 0.3 * alpha < missed < alpha
