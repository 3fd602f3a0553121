"""Why `attach` cannot read something, and what to do instead.

statsmodels' other models are told apart by their modules and names, so none has to be imported.
"""

from __future__ import annotations

import re
from typing import Any

from simconf.errors import SimconfError

ELSEWHERE = "pass its coefficients and their covariance to simconf.from_estimates"
OTHER_MEANS = (
    " Unless its mean is one linear predictor under a link, give that as mean= too. With "
    "simconf.register, attach can do so for every fit of the class."
)
PENALISED = (
    "A regularized (penalised) fit has no valid standard errors: its estimates are shrunk, or the "
    "data chose its terms. Fit the model with fit() and no penalty, on data that did not select it."
)
#: A pattern for the full name of a class or of a parent, and the reason with its cure.
_REASONS = {
    r"recursive_ls|rolling": "They have coefficients for each date, not one curve. Fit ols to the "
    "rows of the period that you want.",
    r"\.tsa\.": "A time series model predicts from the series' own past, so it has no curve in the "
    "covariates alone. For a trend or a regression with correlated errors, fit GLSAR, or ols with "
    "cov_type='HAC'.",
    r"bayes_mixed_glm": "Their approximate posterior understates the error of the fixed effects. "
    "Fit GEE with the same groups, or give a sampler's draws to simconf.from_draws.",
    r"(Nominal|Ordinal)GEE": "They are fitted to a recoded copy of the data, with several rows for "
    "each response. Fit a binomial GEE to one category or cut, such as (y > 2) * 1.",
    r"ConditionalMNLogit": "Conditioning removes the baseline of every category, so they determine "
    "no probabilities. For one category's odds against another's, fit ConditionalLogit to the rows "
    "that have those two.",
    r"\.qif\.": "Their standard errors are too small unless the groups are very many, and simconf "
    "has no correction for them. Fit GEE with the same groups.",
    r"multivariate\.(manova|multivariate_ols)|AnovaRM": "They have several responses. Fit each by "
    "ols, and join the fits with simconf.combine(fits, independent=False).",
    r"multivariate\.|dimred": "They find directions in the data, and have no regression curve. Use "
    "the scores as columns in a regression.",
    r"nonparametric\.": "They have no coefficients with a covariance. For a smooth curve, fit "
    "GLMGam, or a spline such as bs(x, df=5).",
    r"survfunc": "They have no covariates. To compare hazards, fit PHReg.",
    r"[pP]enalized": PENALISED,
    r"\.gmm\.": "Their moment conditions need not define a mean. For a linear model with "
    f"instruments, fit IV2SLS. Otherwise {ELSEWHERE}, with mean= unless it is linear.",
}


def _reason(cls: type) -> str | None:
    names = (f"{base.__module__}.{base.__name__}" for base in cls.__mro__)
    own = " ".join(name for name in names if name.startswith("statsmodels."))
    return next((words for pattern, words in _REASONS.items() if re.search(pattern, own)), None)


def unsupported(thing: Any) -> SimconfError:
    """The error for results, or a model, of a class that has no reader."""
    model = getattr(thing, "model", None)
    cls = type(thing if model is None else model)
    reason = _reason(cls) or _reason(type(thing))
    if reason is None and model is None and not hasattr(thing, "exog"):
        return SimconfError(
            f"attach needs a fitted regression model, not {cls.__name__}. For a model fitted "
            f"elsewhere, {ELSEWHERE}.{OTHER_MEANS}"
        )
    reason = reason or f"If a fit's estimates are about normal, {ELSEWHERE}.{OTHER_MEANS}"
    return SimconfError(f"{cls.__name__} models are not supported. {reason}")
