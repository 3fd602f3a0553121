"""The values of Liu 2010, Liu and Lin 2009 and Liu et al. 2005, through the public interface.

Each row is tested against its recomputed value, since many published ones are simulated and some
are wrong. A row's `constant` is the published constant from which its value was derived.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import simconf as sc

#: Slips in the table's recomputed values. These were computed again, also without simconf.
CORRECTIONS = {
    # The table took the ratio of the rounded constants, 2.548 / 2.514.
    "liu2010-ex2.1-pct-wider": {"recomputed": 1.334996},
    # The table's last digits are off by one; these are from polar integrals, to 1e-13.
    "liu2010-sec2.7.1-argmin": {"recomputed": 3.00022},
    "liu2010-sec2.7.2-argmin": {"recomputed": 1.08005},
    "liu2010-sec2.7.2-crossing": {"recomputed": 1.47017},
    # The table's 74 is a grid point; this is the root of the lower limit at maxpulse = 192.
    "liu2010-ex4.1-excl": {"recomputed": [59, 74.0557, 155, 192]},
    # The table's maxima are 1e-5 low; these are over two million points of the ellipse's edge.
    "liu2010-ex5.6-p-two": {"statistic": 4.383628},
    "liu2010-ex5.6-p-one": {"statistic": 4.177920},
    "liu2010-ex5.7-p-two": {"statistic": 4.383628},
    "liu2010-ex5.7-p-one": {"statistic": 4.177920},
    "liu2010-ex6.10-p-west": {"statistic": 2.277547},
}

ROWS = [
    row | CORRECTIONS.get(row["id"], {})
    for row in json.loads(Path(__file__).with_name("book_values.json").read_text())["rows"]
]

#: How good a recomputed constant is when it was simulated, unless three standard errors are more.
SIMULATED_ACCURACY = 0.001

EXCLUDED = {
    "descriptive statistic of a plain fit": lambda row: (
        row["procedure"] == "model fit" and "dataset" not in row
    ),
    "cost of the book's own simulation": lambda row: row["procedure"].startswith("simulation"),
}


def is_excluded(row):
    return any(rule(row) for rule in EXCLUDED.values())


def cached_on(*keys):
    """Share a result between the rows that agree on `keys`, which are all the function sees."""

    def decorate(function):
        from_text = cache(lambda text: function(json.loads(text)))
        return lambda row: from_text(json.dumps({key: row[key] for key in keys if key in row}))

    return decorate


FIT_KEYS = ("dataset", "formula", "subset", "logistic", "group", "coefficients", "df", "sigma")
PROBLEM_KEYS = (*FIT_KEYS, "terms", "contrasts", "region", "radius", "side", "level")


def synthetic_fit(coefficients, df, sigma):
    """On an ellipsoid only the sizes matter, so any centred design will do."""
    names = [f"x{i}" for i in range(1, coefficients)]
    size = coefficients + (df or 10)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(size, coefficients)))
    data = (data - data.mean()).set_axis(["y", *names], axis=1)
    formula = "y ~ " + " + ".join(names)
    fit = sc.ols(formula, data)
    if df is None:
        return sc.from_estimates(fit.params, fit.cov_params(), formula=formula, data=data)
    return sc.ols(formula, data.assign(y=data["y"] * sigma / np.sqrt(fit.scale)))


@cached_on(*FIT_KEYS)
def fit_of(row):
    if "dataset" not in row:
        return synthetic_fit(row["coefficients"], row.get("df"), row.get("sigma", 1))
    data, formula = sc.datasets.load(row["dataset"]), row["formula"]
    if "subset" in row:
        data = data.query(row["subset"])
    if row.get("group") == "pace":
        data = data.assign(pace=np.where(data["runtime"] < 12, "faster", "slower"))
    if "group" in row:
        response, terms = formula.split(" ~ ")
        formula = f"{response} ~ ({terms}) * C({row['group']})"
    if row.get("logistic"):
        # At statsmodels' default tolerance the covariance is good to only six digits.
        # The book's limits for a difference of probabilities are the delta method's.
        return sc.glm(formula, data, sm.families.Binomial(), tol=1e-12, small_sample=False)
    fit = sc.ols(formula, data)
    assert fit.df_resid == row.get("df", fit.df_resid)
    return fit


def region_of(row):
    return sc.Ellipsoid(radius=row["radius"]) if "radius" in row else row.get("region")


def contrasts_of(row):
    contrasts = row.get("contrasts", "pairwise")
    return contrasts if isinstance(contrasts, str) else [tuple(pair) for pair in contrasts]


def alpha_of(row):
    return 1 - row.get("level", 0.95)


def cubic_width(points):
    """The shape of (7.24)."""
    return points["birthweight"].abs() ** 3


@cached_on(*PROBLEM_KEYS, "shape", "method")
def bands_at_level(row):
    fit, region, shape = fit_of(row), region_of(row), row.get("shape", "hyperbolic")
    options = {
        "alpha": alpha_of(row),
        "side": row.get("side", "two-sided"),
        "shape": cubic_width if shape == "cubic" else shape,
        "method": row.get("method", "exact"),
        "progress": False,
    }
    if "group" in row:
        return fit.compare_groups(row["group"], region, contrasts=contrasts_of(row), **options)
    if "terms" in row:
        return fit.term_band(row["terms"], region, **options)
    return fit.sim_band(region, **options)


def members(result):
    return [result] if isinstance(result, sc.Band) else [result[label] for label in result]


def level_at(row, constant):
    return members(bands_at_level({"level": 0.95, **row}))[0].confidence_level(constant)


def bands_of(row):
    """The row's Band or Comparison, with the published constant if the row gives one."""
    if "constant" not in row:
        return bands_at_level({"level": 0.95, **row})
    result = bands_at_level({**row, "level": level_at(row, row["constant"])})
    assert abs(result.critical_value - row["constant"]) <= 2 * result.critical_value_error + 1e-7
    return result


def chosen_bands(row):
    result = bands_of(row)
    return [result[row["difference"]]] if "difference" in row else members(result)


@cached_on(*PROBLEM_KEYS, "procedure", "scale")
def equivalence_of(row):
    what = {"terms": row["terms"]} if "terms" in row else {"contrasts": contrasts_of(row)}
    return fit_of(row).equivalence_test(
        row.get("group"),
        region_of(row),
        margin=1,  # The limits do not depend on it.
        alternative=row["procedure"],
        scale=row.get("scale"),
        alpha=alpha_of(row),
        **what,
    )


def ellipsoid_of(row):
    fit = fit_of(row)
    names = [name.replace(" ", "") for name in fit.params.index]
    return fit.confidence_ellipsoid(np.eye(len(names))[[names.index(t) for t in row["terms"]]])


def joint_test(row):
    if "group" in row:
        return fit_of(row).compare_groups(row["group"], method="scheffe").f_test
    return ellipsoid_of(row).f_test


def likelihood_ratio_test(row):
    return fit_of(row).lack_of_fit_test(row["against"])


def band_test(row):
    """The statistic and the p-value for no effect, adjusted for the row's whole family."""
    result = bands_of(row)
    if "difference" in row:
        return result.to_frame().loc[row["difference"]]
    return result.test() if isinstance(result, sc.Band) else result


def limits_at(band, points):
    return band.predict(points)[["lower", "upper"]].to_numpy()


def mean_interval(row):
    return limits_at(bands_of(row), pd.DataFrame([row["region"]]))[0]


def prediction_interval(row):
    frame = fit_of(row).prediction_intervals(pd.DataFrame([row["region"]])).to_frame()
    return frame[["lower", "upper"]].to_numpy()[0]


def angle(row):
    """The angle between the interval's ends, from the variances at the ends and half way."""
    ((name, (low, high)),) = row["region"].items()
    first, middle, last = bands_of(row).predict({name: [low, (low + high) / 2, high]})["se"]
    return np.arccos((4 * middle**2 - first**2 - last**2) / (2 * first * last))


def percent_wider(row):
    return 100 * (bands_of({**row, "region": "all"}).critical_value / constant(row) - 1)


def ellipsoid_centre(row):
    """The region's extent is symmetric about its centre."""
    return [np.mean(extent) for extent in bands_of(row).region.values()]


def boundary_width(row):
    fit = fit_of(row)
    covariates = pd.DataFrame(fit.model.exog[:, 1:], columns=fit.model.exog_names[1:])
    step = np.linalg.cholesky(covariates.cov(ddof=0))[:, 0] * row["radius"]
    point = covariates.mean() + step * (1 - 1e-10)  # Rounding must not put it outside.
    return np.ptp(limits_at(bands_of(row), point.to_frame().T))


def constant(row):
    return bands_of(row).critical_value


def excluded(row):
    (band,) = chosen_bands(row)
    return np.clip(np.ravel(band.significant_region()), *row.get("within", (-np.inf, np.inf)))


def excluded_extent(row):
    """Each variable's extent over the part of a rectangle that excludes zero, from its edges."""
    band, extents = bands_of(row), []
    for along, other in (row["region"], reversed(row["region"])):
        edges = [
            band.significant_region(along=along, at={other: end}) for end in row["region"][other]
        ]
        ends = [end for edge in edges for stretch in edge for end in stretch]
        extents += [min(ends), max(ends)]
    return extents


def wider_pairs(row):
    flat, curved = (members(bands_of({**row, "shape": s})) for s in ("constant", "hyperbolic"))
    return sum(a.max_distance > b.max_distance for a, b in zip(flat, curved))


@cache
def centred_line(df):
    x = np.linspace(-1, 1, df + 2)
    return sc.ols("y ~ x", {"x": x / x.std(), "y": np.cos(7 * x)})


def shape_ratio(row):
    """Section 2.7's ratio as a function of the angle, which x = tan(angle / 2) subtends."""

    def ratio(angle):
        def band(shape):
            region = {"x": (-np.tan(angle / 2), np.tan(angle / 2))}
            return centred_line(row["df"]).sim_band(region, shape=shape, alpha=alpha_of(row))

        if row["procedure"] == "width ratio":
            return band("hyperbolic").average_width / band("constant").average_width
        return band("three-segment").confidence_set_area / band("hyperbolic").confidence_set_area

    return ratio


@cached_on("procedure", "df", "level")
def least_ratio(row):
    return optimize.minimize_scalar(shape_ratio(row), bounds=(0.1, 3.13), options={"xatol": 1e-6})


def angle_of_equal_size(row):
    return optimize.brentq(lambda angle: shape_ratio(row)(angle) - 1, least_ratio(row).x, 3)


COMPUTE = {
    ("model fit", "coefficients"): lambda row: fit_of(row).params,
    ("model fit", "covariance"): lambda row: np.ravel(fit_of(row).cov_params()),
    ("joint test", "statistic"): lambda row: joint_test(row).statistic,
    ("joint test", "pvalue"): lambda row: joint_test(row).pvalue,
    ("joint test", "F quantile"): lambda row: ellipsoid_of(row).critical_value ** 2,
    ("joint test", "t"): lambda row: band_test(row).statistic,
    ("likelihood ratio test", "lr"): lambda row: likelihood_ratio_test(row).statistic,
    ("likelihood ratio test", "lr-p"): lambda row: likelihood_ratio_test(row).pvalue,
    ("pointwise", "constant"): constant,
    ("pointwise", "mean interval"): mean_interval,
    ("pointwise", "prediction interval"): prediction_interval,
    ("band", "constant"): constant,
    ("band", "level"): lambda row: level_at(row, row["constant"]),
    ("band", "pvalue"): lambda row: band_test(row).pvalue,
    ("band", "angle"): angle,
    ("band", "percent wider"): percent_wider,
    ("band", "centre"): ellipsoid_centre,
    ("band", "boundary width"): boundary_width,
    ("band", "distance"): lambda row: max(band.max_distance for band in chosen_bands(row)),
    ("band", "highest"): lambda row: bands_of(row).to_frame()["upper"].max(),
    ("band", "excluded"): excluded,
    ("band", "excluded extent"): excluded_extent,
    ("band", "wider pairs"): wider_pairs,
    ("width ratio", "least ratio"): lambda row: least_ratio(row).fun,
    ("width ratio", "angle of least ratio"): lambda row: least_ratio(row).x,
    ("area ratio", "least ratio"): lambda row: least_ratio(row).fun,
    ("area ratio", "angle of least ratio"): lambda row: least_ratio(row).x,
    ("area ratio", "angle of ratio 1"): angle_of_equal_size,
    ("equivalence", "constant"): lambda row: equivalence_of(row).critical_value,
    ("equivalence", "lowest"): lambda row: equivalence_of(row).lower,
    ("equivalence", "highest"): lambda row: equivalence_of(row).upper,
    ("equivalence", "smallest margin"): lambda row: equivalence_of(row).smallest_margin,
    ("non-superiority", "constant"): lambda row: equivalence_of(row).critical_value,
    ("non-superiority", "highest"): lambda row: equivalence_of(row).upper,
}


def rounding(row):
    """Half a unit in the last digit kept, or the step of the grid that gave the value."""
    if "step" in row:
        return row["step"]
    digits = 7 if row["by"] == "direct" else 5
    return 0.51 * 10 ** (np.floor(np.log10(np.abs(row["recomputed"]))) + 1 - digits)


def allowed_gap(row):
    gap = rounding(row)
    if row["by"] == "simulation":
        noise = 3 * row.get("se", 0)
        error = bands_at_level({"level": 0.95, **row}).critical_value_error
        if row["quantity"] == "constant":
            return max(SIMULATED_ACCURACY, noise) + error
        # The same accuracy on the constant's scale: 0.001 itself would let a small p-value be 0.
        at = row.get("constant") or row["statistic"]
        shift = level_at(row, at + SIMULATED_ACCURACY + error) - level_at(row, at)
        return gap + noise + shift
    if "constant" in row and row["quantity"] != "level":
        # A simulated band meets the published constant only to within its error.
        gap += np.abs(row["recomputed"]) * abs(constant(row) / row["constant"] - 1)
    return gap


def each(rows):
    return pytest.mark.parametrize("row", rows, ids=[row["id"] for row in rows])


@each([row for row in ROWS if not is_excluded(row)])
def test_value(row):
    found = np.asarray(COMPUTE[row["procedure"], row["quantity"]](row))
    expected, gap = row["recomputed"], allowed_gap(row)
    assert found.shape == np.shape(expected)
    assert np.all(np.abs(found - expected) <= gap), f"{found} is not {expected} within {gap}"


@each([row for row in ROWS if "statistic" in row])
def test_statistic_behind_a_pvalue(row):
    assert band_test(row).statistic == pytest.approx(row["statistic"], abs=5.1e-6)


def test_each_row_is_either_tested_or_excluded_by_a_rule():
    assert len({row["id"] for row in ROWS}) == len(ROWS) == 288
    for row in ROWS:
        assert is_excluded(row) != ((row["procedure"], row["quantity"]) in COMPUTE), row["id"]
    counts = {name: sum(map(rule, ROWS)) for name, rule in EXCLUDED.items()}
    assert counts == {
        "descriptive statistic of a plain fit": 56,
        "cost of the book's own simulation": 2,
    }


@pytest.mark.parametrize(("oldest", "expected"), [(47, 2.973454), (70, 3.107818)])
def test_difference_of_lines_against_quadrature(oldest, expected):
    fit = sc.ols("sbp ~ age * sex", sc.datasets.load("blood_pressure"))
    comparison = fit.compare_groups("sex", {"age": (17, oldest)}, alpha=0.01)
    assert comparison.critical_value == pytest.approx(expected, abs=5.1e-7)


def test_calibration_gives_two_rays():
    # The rays' ends are the roots of a quadratic; the input is from gnu-octave/statistics.
    calibration = sc.ols("y ~ x", {"x": [1, 2, 3, 4, 5], "y": [1, 5, 2, 8, 3]}).calibrate(
        100, "all"
    )
    rays = [[(-np.inf, -39.4382), (29.1208, np.inf)]]
    np.testing.assert_allclose(calibration.sets, rays, rtol=0, atol=5.1e-5)
    np.testing.assert_allclose(calibration.to_frame()["estimate"], 140.4286, rtol=0, atol=5.1e-5)


@pytest.mark.parametrize(
    ("name", "nodes", "multcomp", "continuous"),
    [
        ("liu2010-ex2.1-c", 50, 2.5141, 2.5139),
        ("liu2010-ex3.2-c", 10, 3.0945, 3.1063),
        ("liu2010-ex7.1-c", 100, 2.9817, 2.9853),
        ("liu2010-ex6.3-c", 10, 3.5295, 3.5389),
    ],
)
def test_against_multcomp_on_a_grid(name, nodes, multcomp, continuous):
    (row,) = (row for row in ROWS if row["id"] == name)
    axes = {variable: np.linspace(*ends, nodes) for variable, ends in row["region"].items()}
    grid = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    fit, whole = fit_of(row), bands_of(row)
    on_grid = fit.compare_groups(row["group"], grid) if "group" in row else fit.sim_band(grid)
    assert abs(whole.critical_value - continuous) <= SIMULATED_ACCURACY + whole.critical_value_error
    # R's multcomp 1.4-22 integrates to 0.001 in probability by default.
    assert members(on_grid)[0].confidence_level(multcomp) == pytest.approx(0.95, abs=0.001)


def spurriers_level(c, groups, df):
    """Theorem 6.1 of Liu 2010, corrected, in one expression for odd and even numbers of groups."""
    m = groups - 2
    log_weight = (
        np.log(np.pi) / 2
        + m * np.log(c / np.sqrt(df))
        + special.gammaln((df + m) / 2)
        - special.gammaln((m + 1) / 2)
        - special.gammaln(df / 2)
        - (df + m) / 2 * np.log1p(c**2 / df)
    )
    second = stats.f.cdf(c**2 * (df + m) / (m * (c**2 + df)), m, df + m)
    return stats.f.cdf(c**2 / m, 2 * m, df) - np.exp(log_weight) * second


@pytest.mark.parametrize(
    ("groups", "size", "alpha"), [(3, 4, 0.05), (4, 10, 0.01), (5, 6, 0.1), (6, 5, 0.05)]
)
def test_all_contrasts_of_equal_designs_follow_spurrier(groups, size, alpha):
    x, group = np.tile(np.arange(size) ** 2, groups), np.repeat(np.arange(groups), size)
    y = np.random.default_rng(0).normal(size=len(x))
    fit = sc.ols("y ~ x * C(group)", {"x": x, "group": group, "y": y})
    found = fit.compare_groups("group", "all", contrasts="all", alpha=alpha, progress=False)
    exact = optimize.brentq(lambda c: spurriers_level(c, groups, fit.df_resid) - 1 + alpha, 1, 10)
    assert abs(found.critical_value - exact) <= found.critical_value_error + 1e-8
