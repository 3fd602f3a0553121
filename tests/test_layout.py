"""The tree stays easy to read, and each table takes a new entry with no other change."""

import re
import typing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import simconf as sc
from simconf import options
from simconf.bands import methods
from simconf.bands.methods import Found, Method
from simconf.bands.settings import Settings
from simconf.engine.distributions.classical import Student
from simconf.engine.distributions.protocol import Critical
from simconf.estimands.average import Average
from simconf.estimands.quantity import Linearised, Mean, Predictor, Step
from simconf.estimands.slope import Slope
from simconf.estimands.sums import Contrast
from simconf.estimands.target import Target
from simconf.fits.links import Link
from simconf.fits.readers import READERS
from simconf.fits.readers.protocol import Reader
from simconf.procedures.coefficients.intervals import PREDICTION_METHODS
from simconf.procedures.curves.confidence import confidence_band
from simconf.procedures.responses.tolerance import TOLERANCE_METHODS
from simconf.regions import parse
from simconf.regions.by_variable import ParsedRegion, interval_part

PACKAGE = Path(sc.__file__).parent
MEN = sc.datasets.load("blood_pressure_men")


def test_each_folder_explains_itself():
    for opening in PACKAGE.rglob("__init__.py"):
        assert opening.read_text(encoding="utf-8").startswith('"""')


def test_the_tests_mirror_the_source():
    def folders(root):
        return {path.parent.name for path in root.glob("*/*.py")}

    beside = {"reference", "sweep", "validation", "benchmarks"}
    assert folders(Path(__file__).parent) - beside == folders(PACKAGE) - {"datasets"}


def test_nothing_above_the_fits_asks_what_kind_a_fit_is():
    flags = re.compile(r"(model|estimates)\.(squares|baseline|joint|draws)\b")
    asking = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if "fits" not in path.parts and flags.search(path.read_text(encoding="utf-8"))
    }
    # These are what compute with the draws and with the sum of squares.
    assert asking == {
        "bands/sampling_laws.py",
        "bands/limits/profile.py",
        "bands/limits/profile_functions.py",
        "bands/limits/retired.py",
        "estimands/smooth_functions.py",
        "procedures/coefficients/intervals.py",
        "procedures/doses/relative.py",
    }


@pytest.mark.parametrize(
    ("alias", "table"),
    [
        (options.BandMethod, methods.BAND_METHODS),
        (options.IntervalMethod, methods.FINITE_METHODS),
        (options.ComparisonMethod, methods.METHODS),
        (options.PredictionMethod, PREDICTION_METHODS),
        (options.ToleranceMethod, TOLERANCE_METHODS),
    ],
)
def test_the_types_name_the_methods_that_exist(alias, table):
    assert set(typing.get_args(alias)) == set(table)


def test_a_new_kind_of_fit(monkeypatch):
    monkeypatch.setitem(READERS, "GLSAR", type("Autoregressive", (Reader,), {}))
    results = smf.glsar("sbp ~ age", MEN).fit()
    found = sc.attach(results).sim_intervals().to_frame()
    np.testing.assert_allclose(found[["estimate", "se"]].T, [results.params, results.bse])


def test_a_new_way_to_get_the_constant(monkeypatch):
    def by_dimension(rowset, settings, df):
        largest = Student(df, settings.two_sided, rowset.dimension)
        return Found(Critical.of(largest, settings.alpha), rowset.dimension, "by dimension")

    monkeypatch.setitem(methods.METHODS, "dimension", Method(by_dimension))
    fit = sc.ols("sbp ~ age * sex", sc.datasets.load("blood_pressure"))
    result = fit.compare_groups(method="dimension")
    assert result.critical_value == pytest.approx(stats.t.isf(0.05 / 4, 65))
    assert "by dimension" in result.summary().as_text()


def test_a_new_way_to_write_a_region(monkeypatch):
    def read(region, target, others):
        ends = np.quantile(target.model.design.variables["age"].values, [0.25, 0.75])
        return ParsedRegion(named={"age": interval_part(target, "age", *ends)})

    monkeypatch.setattr(
        parse, "KINDS", (*parse.KINDS, parse.Kind("'middle'", "middle".__eq__, read))
    )
    band = sc.ols("sbp ~ age", MEN).sim_band("middle")
    assert band.region["age"] == tuple(MEN["age"].quantile([0.25, 0.75]))


def test_a_new_procedure_from_steps_that_compose():
    fit = sc.logit("agree + disagree ~ education * sex", sc.datasets.load("social_survey"))
    model, sexes = fit._model, (({"sex": 1.0}, 1.0), ({"sex": 0.0}, -1.0))
    effect = Contrast(Slope(Mean(Predictor(model.design.terms)), "education"), sexes)
    target = Target(model, effect, "difference of marginal effects")
    band = confidence_band(target, None, "observed", "hyperbolic", Settings.read(0.05))

    def closed_form(params):
        base, shift, slope, change = params
        male, female = base + shift + 12 * (slope + change), base + 12 * slope
        return stats.logistic.pdf(male) * (slope + change) - stats.logistic.pdf(female) * slope

    params = fit.params.to_numpy()
    gradient = [
        (closed_form(params + h) - closed_form(params - h)) / 2e-6 for h in 1e-6 * np.eye(4)
    ]
    expected = closed_form(params), np.sqrt(gradient @ fit.cov_params().to_numpy() @ gradient)
    found = band.predict({"education": [12]}).iloc[0]
    assert (found["estimate"], found["se"]) == pytest.approx(expected, rel=1e-5)


@dataclass(frozen=True, eq=False)
class Log(Step):
    additive = False

    def linearised(self, model, points, terms):
        inner = self.inner.linearised(model, points, terms)
        return Linearised(np.log(inner.value), inner.gradient / inner.value[:, None])

    def bounds(self, model):
        return -np.inf, np.inf


def test_a_ratio_of_averages_is_one_more_step():
    data = sc.datasets.load("social_survey")
    fit = sc.logit("agree + disagree ~ education * sex", data, small_sample=False)
    model, sexes = fit._model, (({"sex": 1.0}, 1.0), ({"sex": 0.0}, -1.0))
    risk = Average(Mean(Predictor(model.design.terms)), ("education",), fitted=True)
    target, settings = Target(model, Contrast(Log(risk), sexes), "risk ratio"), Settings.read(0.05)
    row = confidence_band(
        target, None, "observed", "hyperbolic", settings, Link.of("log")
    ).to_frame()

    def log_ratio(params):
        (base, shift, slope, change), x = params, data["education"]
        risks = stats.logistic.cdf([base + shift + x * (slope + change), base + x * slope])
        return np.subtract(*np.log(risks @ (data["agree"] + data["disagree"])))

    params = fit.params.to_numpy()
    gradient = [(log_ratio(params + h) - log_ratio(params - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    reach = stats.norm.isf(0.025) * np.sqrt(gradient @ fit.cov_params().to_numpy() @ gradient)
    expected = np.exp(log_ratio(params) + np.array([0, -reach, reach]))
    np.testing.assert_allclose(row[["estimate", "lower", "upper"]].iloc[0], expected, rtol=1e-6)


def test_a_planned_study_is_a_model_without_a_sample():
    ages = np.column_stack([np.ones(len(MEN)), MEN["age"]])
    unit_cov, design = np.linalg.inv(ages.T @ ages), MEN[["age"]]
    planned = sc.from_estimates([0, 1], unit_cov, formula="y ~ age", data=design, df=len(MEN) - 2)
    fitted = sc.ols("sbp ~ age", MEN)
    assert planned.sim_band().critical_value == pytest.approx(fitted.sim_band().critical_value)
