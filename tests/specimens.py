"""One result of every kind, and results whose labels would break a careless format."""

from functools import cache

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import simconf as sc

HOSTILE = ["R&D_50%", "<b>", "a|b", "$x$", "=1+1", r"\bad{#}^~", "_[*`", "Zürich β≤1", "long" * 30]


def words(result):
    return " ".join(result.summary().as_text().split())


def _fit(formula, name):
    return sc.ols(formula, sc.datasets.load(name))


def _men():
    return _fit("sbp ~ age", "blood_pressure_men")


def _sexes():
    return _fit("sbp ~ age * sex", "blood_pressure")


def _batches():
    return _fit("content ~ years * C(batch)", "drug_stability")


def _logged():
    return _fit("np.log(sbp) ~ np.log(age) + sex", "blood_pressure")


def _survey():
    return sc.logit("agree + disagree ~ education * sex", sc.datasets.load("social_survey"))


def _flies():
    return sc.logit(
        "killed + I(total - killed) ~ log_concentration", sc.datasets.load("fruit_fly_toxicity")
    )


def _fit_by_batch(**options):
    return sc.ols("content ~ years", sc.datasets.load("drug_stability"), **options)


def _pressure_classes():
    data = sc.datasets.load("blood_pressure")
    data = data.assign(grade=np.digitize(data["sbp"], [130, 150]))
    return sc.attach(smf.mnlogit("grade ~ age", data).fit(disp=0))


def _mixed():
    data = sc.datasets.load("drug_stability")
    return sc.attach(smf.mixedlm("content ~ years", data, groups="batch").fit())


def _planned():
    plan = sc.plan("y ~ x * g", {"x": [0, 5, 10], "g": ["A", "B"]}, 60, [0, 0.2, 0, 0.1])
    return plan.compare_groups("g")


KINDS = {
    "line": lambda: _men().sim_band(),
    "levels": lambda: _sexes().sim_band(side="upper", shape="constant"),
    "risk ratio": lambda: _survey().compare_groups("sex", scale="risk-ratio", others="population"),
    "marginal effect": lambda: _flies().slope_band("log_concentration", scale="response"),
    "effect size": lambda: _sexes().compare_groups(scale="standardized"),
    "offset": lambda: _flies().sim_band(offset=0.5),
    "logistic": lambda: _flies().sim_band(),
    "unbounded": lambda: _men().sim_band("all", shape="two-segment"),
    "extended": lambda: _men().sim_band().extend(),
    "points": lambda: _men().sim_band(pd.DataFrame({"age": [20, 40, 60]})),
    "one point": lambda: _men().sim_band({"age": 40}),
    "factor only": lambda: _fit("content ~ C(batch)", "drug_stability").sim_band(),
    "hull": lambda: _fit("sbp ~ birthweight + age", "infant_blood_pressure").sim_band(sc.Hull()),
    "slices": lambda: _fit("oxygen ~ age + weight + runtime", "aerobic_fitness").sim_band(),
    "ellipsoid slices": lambda: _fit("oxygen ~ age + weight + runtime", "aerobic_fitness").sim_band(
        sc.Ellipsoid(1)
    ),
    "slope": lambda: _fit("sbp ~ bs(age, df=4)", "blood_pressure_men").slope_band("age"),
    "constant slope": lambda: _men().slope_band("age"),
    "percentile": lambda: _men().percentile_band(0.9, rtol=3e-3),
    "tolerance": lambda: _men().tolerance_band(0.9, method="wilson"),
    "two groups": lambda: _sexes().compare_groups(),
    "many groups": lambda: _batches().compare_groups(control=1),
    "additive": lambda: _fit("content ~ years + C(batch)", "drug_stability").compare_groups(),
    "maps": lambda: _fit(
        "sales ~ (advertising + bonus) * region", "meddicorp_sales"
    ).compare_groups(region=sc.Ellipsoid(1)),
    "equivalence": lambda: _batches().equivalence_test(margin=2, control=1),
    "non-inferiority": lambda: _fit("sbp ~ age + sex", "blood_pressure").equivalence_test(
        margin=2, alternative="non-inferiority"
    ),
    "intervals": lambda: _sexes().sim_intervals(),
    "prediction": lambda: _men().prediction_intervals({"age": [30, 60]}),
    "joint": lambda: _sexes().confidence_ellipsoid(),
    "calibration": lambda: _men().calibrate([120, 150, 175]),
    "replicates": lambda: _logged().calibrate(
        [150, 156], {"sex": "male"}, replicates=True, scale="original"
    ),
    "medians": lambda: _logged().sim_band({"age": None}, scale="original", others="average"),
    "odds ratios": lambda: _flies().sim_band(reference={"log_concentration": -1.5}, scale="ratio"),
    "standardised": lambda: _survey().compare_groups(scale="response", others="population"),
    "by": lambda: sc.ols(
        "sbp ~ sex * older", sc.datasets.load("blood_pressure").eval("older = age > 45")
    ).compare_groups("sex", by="older"),
    "bioequivalence": lambda: _logged().equivalence_test(margin=(0.8, 1.25), scale="ratio"),
    "effective doses": lambda: _survey().effective_dose([0.25, 0.5]),
    "potency": lambda: _logged().relative_potency(),
    "trend": lambda: _fit("content ~ years + C(batch)", "drug_stability").trend_test(
        "batch", {"linear": None, "emax": (0.5, 9), "root": np.sqrt}, rtol=0.01
    ),
    "best design": lambda: _planned().best_design(minimum=1),
    "clustered": lambda: _fit_by_batch(cov_type="cluster", cov_kwds={"groups": "batch"}).sim_band(),
    "pooled": lambda: sc.pool(
        sc.ols("sbp ~ age", sc.datasets.load("blood_pressure_men").replace({"sbp": {144: value}}))
        for value in (130, 140, 160)
    ).sim_band(),
    "mixed": lambda: _mixed().sim_band(),
    "weighted robust pairs": lambda: sc.ols(
        "content ~ years + C(batch)", sc.datasets.load("drug_stability"), cov_type="HC3"
    ).compare_groups(control=1, pair_weights={"2 - 1": 2.0}, rtol=0.01),
    "nonlinear": lambda: sc.nls(
        "sbp ~ a * age**b", sc.datasets.load("blood_pressure_men"), {"a": 60, "b": 0.2}
    ).sim_band(),
    "relative doses": lambda: sc.nls(
        "sbp ~ michaelis_menten(age) + sex", sc.datasets.load("blood_pressure")
    ).effective_dose(0.5, relative=True),
    "separate variances": lambda: sc.combine(
        {
            k: sc.ols("sbp ~ age", own)
            for k, own in sc.datasets.load("blood_pressure").groupby("sex")
        },
        equal_var=False,
    ).compare_groups(),
    "union": lambda: _men().sim_band({"age": [(18, 30), 45, (60, 70)]}),
    "own regions": lambda: _batches().compare_groups(
        "batch", "overlap", control=1, pair_weights={"2 - 1": 0.8}, rtol=0.01
    ),
    "separate bands": lambda: _survey().compare_groups("sex", "all", scale="response", rtol=0.01),
    "in sigmas": lambda: _batches().equivalence_test(
        "batch", {"years": (0, 1), "batch": [1, 2, 5]}, margin=4, standardized=True
    ),
    "functions": lambda: _sexes().sim_intervals(
        {"age": "age", "years": lambda b: b["sex[T.male]"] / b["age"]}
    ),
    "joint tests": lambda: _sexes().joint_tests(),
    "trends": lambda: _fit("content ~ years + C(batch)", "drug_stability").compare_groups(
        contrasts="polynomial", rtol=0.01
    ),
    "categories": lambda: _pressure_classes().sim_band("age", rtol=0.01),
    "test": lambda: _men().lack_of_fit_test(),
    "prospect": lambda: _planned().sample_size(power=0.8),
    "power": lambda: _planned().power(),
    "coverage": lambda: _men().sim_band().coverage(20),
}


@cache
def specimen(kind):
    return KINDS[kind]()


@cache
def hostile_results():
    rng, x, y = np.random.default_rng(0), r"$\x_1$ <i>", "=y|$_$"
    data = pd.DataFrame(
        {"g": np.repeat(HOSTILE, 5), x: rng.normal(size=45), y: rng.normal(size=45)}
    )
    fit = sc.ols(f"Q({y!r}) ~ Q({x!r}) * g", data)
    return [
        fit.compare_groups(control="<b>", rtol=0.01),
        fit.sim_band(rtol=0.01),
        fit.sim_band({x: 0}, rtol=0.01),
        fit.equivalence_test(margin=1, contrasts="successive"),
        fit.sim_intervals(dict(zip(HOSTILE, np.eye(18))), method="bonferroni"),
        fit.confidence_ellipsoid(dict(zip(HOSTILE[:4], np.eye(18)))),
        fit.calibrate([0], {"g": "$x$"}),
        fit.effective_dose(0, method="pointwise"),
    ]


def growth(params, points):
    """A mean function that stored results import by this name."""
    return params[0] * (1 + params[1] / 100) ** points["age"]
