"""What the sweep crosses. A new kind of fit, formula, procedure or option is a line in a table.

Arguments are written as source, so that a failure prints as a call that can be run again. In them,
X is the unit of the covariate x, Y that of the response, and FORMULA the fit's formula.
"""

import inspect
import typing
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from statsmodels.discrete import truncated_model
from statsmodels.discrete.conditional_models import ConditionalLogit, ConditionalPoisson
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.sandbox.regression.gmm import IV2SLS

import simconf as sc

START = pd.Timestamp("2021-03-01")
FAMILIES, LINKS = sm.families, sm.families.links


def untidy_data(seed, n=150):
    """Skewed and tied covariates, unequal groups and clusters, gaps, and an index of text."""
    rng = np.random.default_rng(seed)
    code, unit = rng.choice(3, n, p=[0.45, 0.33, 0.22]), rng.choice(14, n, p=np.arange(4, 18) / 147)
    x = np.r_[0.3, 9.0, rng.lognormal(0.7, 0.7, n - 2).clip(0.3, 9).round(1)]
    z, h, hours = rng.standard_t(6, n), rng.random(n) < 0.4, rng.uniform(0.5, 3, n)
    signal = 2 * x / (2 + x) + 0.2 * z + 0.2 * code + 0.2 * h - 1.2 + rng.normal(0, 0.3, 14)[unit]
    trials = rng.integers(2, 12, n)
    hits = rng.binomial(trials, special.expit(signal))
    columns = {
        "x": x,
        "z": np.where(np.arange(n) % 37 == 5, np.nan, z),
        "g": pd.Categorical.from_codes(code, ["a", "b", "c"], ordered=True),
        "h": np.where(h, "yes", "no"),
        "k": np.where(h & (code < 2), "yes", "no"),
        "day": START + pd.to_timedelta(rng.integers(0, 400, n), "D"),
        "unit": 10 * unit + 3,
        "w": rng.uniform(0.5, 2, n),
        "copies": rng.integers(1, 4, n),
        "hours": hours,
        "y": np.where(np.arange(n) % 41 == 7, np.nan, signal + 0.5 * rng.standard_t(6, n)),
        "other": signal + rng.normal(size=n),
        "positive": rng.gamma(4, np.exp(signal) / 4),
        "event": rng.binomial(1, special.expit(signal)),
        "hits": hits,
        "misses": trials - hits,
        "visits": rng.poisson(rng.gamma(3, hours * np.exp(signal + 0.5) / 3)),
        "time": np.ceil(30 * rng.exponential(np.exp(-signal))),
        "died": rng.binomial(1, 0.8, n),
        "notes": None,
    }
    return pd.DataFrame(columns, index=[f"id{i}" for i in rng.permutation(n)])


#: The right sides. {g} is the factor g in one of its codings. The short run takes the first two.
FORMULAS = [
    "x + {g}",
    "x * {g}",
    "np.log(x) + {g} + z",
    "x + {g} * h",
    "x + {g} * k",  # one cell is empty
    "bs(x, df=4) + {g}",
    "x * {g} + I(x**2) + h",
    "x * z + {g}",
    "x + {g} + I((day - START).dt.days)",
    "x + {g} + z + I(2 * z)",  # one term is aliased
]


def complete(data):
    """For the arguments that statsmodels does not shorten when it drops a row."""
    return data.dropna(subset=["y", "z"])


def _glm(family, fitting=None, **columns):
    def fit(formula, data):
        data = complete(data)
        arrays = {name: data[column] for name, column in columns.items()}
        return smf.glm(formula, data, family=family, **arrays).fit(**fitting or {})

    return fit


def _plain(model, *args, **options):
    return lambda formula, data: model.from_formula(formula, data).fit(*args, **options)


def _counts(model):
    def fit(formula, data):
        built = model.from_formula(formula, complete(data), exposure=complete(data)["hours"])
        start = _glm(FAMILIES.Poisson(), exposure="hours")(formula, data).params
        return built.fit(np.r_[start, [0.3] * built.k_extra], method="newton", disp=0)

    return fit


def _several_predictors(model, inflation=None, **options):
    def fit(formula, data):
        data = complete(data)
        data = data.assign(
            grade=np.digitize(data["y"], [-0.1, 0.5]),
            share=special.expit(data["y"]),
            spells=np.floor(5 * data["positive"] ** 1.5) * (data["hours"] > 1),
        )
        second = {"exog_infl": sm.add_constant(data[inflation])} if inflation else {}
        built = model.from_formula(formula, data, **second, **options)
        # Newton's method ends at the same place whatever the coding, but needs a good start.
        start = built.fit(method="bfgs", maxiter=200, disp=0)
        if model is truncated_model.HurdleCountModel:
            return built.fit(method="newton", disp=0)
        return built.fit(np.ravel(start.params, "F"), method="newton", maxiter=8, tol=1e-6, disp=0)

    return fit


def _gls(formula, data):
    data = complete(data)
    same = np.equal.outer(*[data["unit"].to_numpy()] * 2)
    return smf.gls(formula, data, sigma=np.eye(len(data)) + 0.3 * same).fit()


def _autoregressive(formula, data):
    """The order of the rows is part of this model, so the index stands for time."""
    return smf.glsar(formula, complete(data).sort_index(), rho=np.array([0.2])).fit()


def _gee(family):
    return lambda formula, data: smf.gee(
        formula, "unit", complete(data), family=family, cov_struct=sm.cov_struct.Exchangeable()
    ).fit()


def _gam(formula, data):
    data = complete(data)
    smoother = BSplines(data[["w"]], [6], [3], constraints="center")
    return GLMGam.from_formula(formula, data, smoother=smoother, alpha=[0.1]).fit()


def _cox(formula, data, grouped=False):
    data = complete(data)
    model = smf.phreg(formula, data, status="died", ties="efron")
    return model.fit(groups=data["unit"].to_numpy() if grouped else None)


def _arrays(formula, data):
    data = complete(data)
    exog = sm.add_constant(data[["x", "z"]].assign(g=1.0 * (data["g"] == "b")))
    return sm.OLS(data["y"], exog).fit()


def _by_group(formula, data, **options):
    left = formula.split("~")[0]
    fits = {g: sc.ols(f"{left}~ x + z", own) for g, own in data.groupby("g", observed=True)}
    return sc.combine(fits, name="g", **options)


def _endpoints(formula, data):
    fits = {"y": sc.ols(formula, data), "other": sc.ols(formula.replace("y", "other", 1), data)}
    return sc.combine(fits, name="endpoint", independent=False)


def _estimates(formula, data):
    results = smf.logit(formula, data).fit(disp=0)
    params, cov = results.params, results.cov_params()
    return sc.from_estimates(params, cov, formula=formula, data=data, link="logit")


def _draws(formula, data):
    """Poisson fits to reweighted rows, each by one Newton step, so the draws suit any coding."""
    data = complete(data)
    results = smf.glm(formula, data, family=FAMILIES.Poisson()).fit()
    weights = np.random.default_rng(0).exponential(size=(1000, len(data))) - 1
    scores = results.model.score_obs(results.params)[np.argsort(data.index)]
    draws = results.params.to_numpy() + weights @ scores @ results.cov_params().to_numpy()
    return sc.from_draws(draws, formula=formula, data=data, link="log")


def _pooled(formula, data):
    """Three completed copies, which differ in the responses that were missing."""
    fills = np.random.default_rng(0).normal(size=(3, 1)) * data["y"].std() + data["y"].mean()
    return sc.pool([sc.ols(formula, data.fillna({"y": fill})) for (fill,) in fills])


def _conditional(model):
    def fit(formula, data):
        data = complete(data)
        exog = data[["x", "z"]].assign(g=1.0 * (data["g"] == "b"))
        return model(data[formula.split("~")[0].strip()], exog, groups=data["unit"]).fit()

    return fit


def _instrumental(formula, data):
    data = complete(data)
    exog = sm.add_constant(data[["x", "z"]].assign(g=1.0 * (data["g"] == "b")))
    return IV2SLS(data["y"], exog, exog.assign(x=data["x"].rank())).fit()


def _emax(**options):
    return lambda formula, data: sc.nls("y ~ emax(x)", data, by="g", **options)


class Fit(NamedTuple):
    """The left of the formula, and a function from the formula and the data to a fit."""

    response: str
    make: typing.Callable
    #: Whether the response is modelled as it is, with no link or transform.
    identity: bool = False


CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
FITS = {
    "OLS": Fit("y", sc.ols, True),
    "OLS of logs": Fit("np.log(positive)", sc.ols),
    "OLS on arrays": Fit("y", _arrays, True),
    "OLS with HC3": Fit("y", lambda f, d: sc.ols(f, d, cov_type="HC3"), True),
    "OLS with clusters": Fit("y", lambda f, d: sc.ols(f, d, **CLUSTERED), True),
    "OLS, uncorrected": Fit("y", lambda f, d: sc.ols(f, d, small_sample=False, **CLUSTERED), True),
    "WLS": Fit("y", lambda f, d: sc.wls(f, d, "w"), True),
    "GLS": Fit("y", _gls, True),
    "GLSAR": Fit("y", _autoregressive, True),
    "IV2SLS": Fit("y", _instrumental, True),
    "ConditionalPoisson": Fit("visits", _conditional(ConditionalPoisson)),
    "ConditionalLogit": Fit("event", _conditional(ConditionalLogit)),
    "pool": Fit("y", _pooled, True),
    "RLM": Fit("y", _plain(sm.RLM), True),
    "QuantReg": Fit("y", _plain(sm.QuantReg, 0.6, p_tol=1e-10), True),
    "MixedLM": Fit("y", lambda f, d: smf.mixedlm(f, complete(d), groups="unit").fit(), True),
    "GLM, gamma": Fit("positive", _glm(FAMILIES.Gamma(LINKS.Log()), var_weights="w")),
    "GLM, inverse link": Fit("I(positive + 2)", _glm(FAMILIES.Gamma())),
    "GLM, binomial counts": Fit("hits + misses", _glm(FAMILIES.Binomial(LINKS.CLogLog()))),
    "GLM, frequencies": Fit("event", _glm(FAMILIES.Binomial(), freq_weights="copies")),
    "GLM, quasi-Poisson": Fit(
        "visits", _glm(FAMILIES.Poisson(), {"scale": "X2"}, exposure="hours")
    ),
    "GLM with HC0": Fit("visits", _glm(FAMILIES.Poisson(), {"cov_type": "HC0"})),
    "GEE, counts": Fit("visits", _gee(FAMILIES.Poisson())),
    "GEE, events": Fit("event", _gee(FAMILIES.Binomial())),
    "Logit": Fit("event", sc.logit),
    "Firth": Fit("event", lambda f, d: sc.logit(f, d, firth=True)),
    "Probit": Fit("event", _plain(sm.Probit, disp=0)),
    "Poisson": Fit("visits", _counts(sm.Poisson)),
    "NegativeBinomial": Fit("visits", _counts(sm.NegativeBinomial)),
    "NegativeBinomialP": Fit("visits", _counts(sm.NegativeBinomialP)),
    "GeneralizedPoisson": Fit("visits", _counts(sm.GeneralizedPoisson)),
    "BetaModel": Fit("share", _several_predictors(BetaModel)),
    "OrderedModel": Fit("grade", _several_predictors(OrderedModel, distr="logit")),
    "MNLogit": Fit("grade", _several_predictors(sm.MNLogit)),
    "ZeroInflatedPoisson": Fit("spells", _several_predictors(sm.ZeroInflatedPoisson, ["w"])),
    "ZeroInflatedNegativeBinomialP": Fit(
        "spells", _several_predictors(sm.ZeroInflatedNegativeBinomialP)
    ),
    "ZeroInflatedGeneralizedPoisson": Fit(
        "spells", _several_predictors(sm.ZeroInflatedGeneralizedPoisson, p=1)
    ),
    "HurdleCountModel": Fit("spells", _several_predictors(truncated_model.HurdleCountModel)),
    "TruncatedLFPoisson": Fit("spells", _several_predictors(truncated_model.TruncatedLFPoisson)),
    "TruncatedLFNegativeBinomialP": Fit(
        "spells", _several_predictors(truncated_model.TruncatedLFNegativeBinomialP)
    ),
    "PHReg": Fit("time", _cox),
    "PHReg with groups": Fit("time", lambda f, d: _cox(f, d, grouped=True)),
    "GLMGam": Fit("y", _gam, True),
    "combine": Fit("y", _by_group, True),
    "combine, separate variances": Fit("y", lambda f, d: _by_group(f, d, equal_var=False), True),
    "combine, same subjects": Fit("y", _endpoints, True),
    "from_estimates": Fit("event", _estimates),
    "from_draws": Fit("visits", _draws),
    "nls": Fit("y", _emax(shared=["e0", "ed50"]), True),
    "nls, linear terms": Fit("y", lambda _, data: sc.nls("y ~ emax(x) + g + z", data), True),
    "nls, delta method": Fit("y", _emax(shared="ed50", weights="w", small_sample=False), True),
}

#: These fits must answer every procedure.
NORMAL_FITS = ["OLS", "OLS of logs", "WLS"]


def widening(unit, points):
    return 1 + abs(points["x"]) / unit


#: The names that the arguments may use.
NAMES = {"np": np, "pd": pd, "sc": sc, "partial": partial, "widening": widening, "START": START}
NEW_ROWS = (
    "pd.DataFrame({'x': [X, 2.5 * X, 6 * X], 'z': [0, 1, -1], 'g': ['a', 'c', 'b'], 'h': 'no', "
    "'k': 'no', 'w': 1.0, 'day': START + pd.Timedelta(90, 'D')})"
)
#: Each procedure, with the arguments that it is always given. A list is a choice.
PROCEDURES = {
    "sim_band": {},
    "compare_groups": {"group": ["'g'"] * 5 + ["['g', 'h']", "['g', 'k']", "'endpoint'"]},
    "equivalence_test": {"margin": ["1.5 * Y", "(-0.5 * Y, 2 * Y)", "(0.4 * Y, 3 * Y)", "0.6 * Y"]},
    "slope_band": {"variable": ["'x'"]},
    "term_band": {"terms": ["'x'", "'g'", "['x', 'z']"]},
    "effective_dose": {"values": ["0.55 * Y", "[0.4 * Y, 0.7 * Y]", "2 * Y"]},
    "relative_potency": {"group": ["'g'"]},
    "trend_test": {
        "dose": ["'g'"],
        "shapes": ["{'linear': None, 'emax': 0.2}", "{'emax': (0.1, 3), 'quadratic': -0.4}"],
    },
    "sim_intervals": {},
    "confidence_ellipsoid": {},
    "joint_tests": {},
    "lack_of_fit_test": {},
    "percentile_band": {"q": ["0.9", "0.25"]},
    "tolerance_band": {"content": ["0.9"]},
    "prediction_intervals": {"newdata": [NEW_ROWS]},
    "calibrate": {"y": ["0.2 * Y", "[0.1 * Y, 0.6 * Y]"]},
}
#: Every fit must answer these, so that the sweep cannot pass by refusing.
FOR_EVERY_FIT = ["sim_band", "compare_groups", "equivalence_test", "slope_band"]
#: The values of each option, besides those that its type names. A procedure's own come first.
OPTIONS = {
    "region": [
        "{'x': (X, 5 * X)}",
        "{'x': (X, 5 * X), 'g': 'b'}",
        "{'x': (X, 5 * X), 'g': ['a', 'c']}",
        "{'x': (X, 12 * X), 'z': 0.5}",
        "{'x': (X, np.inf)}",
        "{'x': 2 * X}",
        "{'x': [X, 2 * X, 6 * X]}",
        "{'x': [(X, 2 * X), 3 * X, (5 * X, 7 * X)]}",
        "{'x': None, 'h': 'yes'}",
        "{'day': ('2021-05-01', '2021-12-24'), 'x': 3 * X}",
        "sc.Ellipsoid(1)",
        "sc.Hull()",
        NEW_ROWS,
    ],
    "calibrate.region": [
        "{'x': None, 'g': 'b'}",
        "{'x': (0, np.inf), 'g': 'a', 'z': 0}",
        "{'x': None}",
    ],
    "trend_test.region": ["{'x': 2 * X}", "{'g': ['a', 'c']}", "{'x': X, 'h': 'yes'}"],
    "offset": ["0.4"],
    "alpha": ["0.01", "0.2"],
    "shape": ["partial(widening, X)"],
    "reference": ["{'x': 2 * X}", "{'g': 'a'}", "{'x': X, 'g': 'c'}"],
    "contrasts": ["[('c', 'a')]", "{'a against the rest': {'a': 1, 'b': -0.5, 'c': -0.5}}"],
    "sim_intervals.contrasts": [
        "['x']",
        "{'sum': 'x + z', 'x': 'x'}",
        ("{'ratio': lambda b: b.iloc[1] / b.iloc[2], 'exp': lambda b: np.exp(b.iloc[1]) - 1}"),
    ],
    "confidence_ellipsoid.contrasts": ["['x']", "['x', 'z']"],
    "equivalence_test.group": ["'g'"],
    "equivalence_test.terms": ["'g'", "'z'"],
    "control": ["'b'"],
    "by": ["'h'", "'k'"],
    "slope": ["'x'"],
    "pair_regions": ["{'c - a': {'x': (2 * X, 3 * X)}}"],
    "pair_weights": ["{'c - a': 1.5}"],
    "content": ["0.8"],
    "relative": ["True"],
    "fraction": ["0.5", "0.9"],
    "kappa": ["0.5"],
    "weights": ["2.0"],
    "against": ["FORMULA + ' + I(x**3) + w'"],
}
#: These govern the simulation and not the question, and have tests of their own.
NOT_SWEPT = {"self", "rtol", "rng", "progress"}


def _named_by(hint):
    if typing.get_origin(hint) is typing.Literal:
        return list(typing.get_args(hint))
    return [value for part in typing.get_args(hint) for value in _named_by(part)]


def options_of(procedure):
    """Every option of a procedure, with its values other than the default."""
    function = inspect.unwrap(getattr(sc.SimResults, procedure))
    hints, found = typing.get_type_hints(function), {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name not in NOT_SWEPT and name not in PROCEDURES[procedure]:
            values = [False, True] if hints[name] is bool else _named_by(hints[name])
            # Beside the sweep's regions, which are not bare names, None stands for "observed".
            default = "observed" if parameter.name == "others" else parameter.default
            named = [repr(v) for v in values if v != default]
            found[name] = named + OPTIONS.get(f"{procedure}.{name}", OPTIONS.get(name, []))
    return found
