"""The ways to get a fit."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar, copy_context
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simconf.bands.settings import check_flag
from simconf.engine.threads import one_thread
from simconf.errors import SimconfError, listed
from simconf.fits.elsewhere import drawn_model, external_model
from simconf.fits.formula_api import fit_formula, row_weights
from simconf.fits.imputed import imputed_model, is_imputed
from simconf.fits.joining.combine import combined_model, joint_model
from simconf.fits.joining.pool import pooled_model
from simconf.fits.joining.subjects import Subjects
from simconf.fits.libraries import library_model, library_of
from simconf.fits.readers.nonlinear import nonlinear_model
from simconf.fits.source import caller_names, take_apart
from simconf.formulas.variables import as_frame
from simconf.options import (
    Allocation,
    FamilyLike,
    Fit,
    LinkLike,
    NamedValues,
    RowValues,
    TableLike,
    TruthLike,
)
from simconf.procedures.planning.plan import Plan
from simconf.procedures.planning.setups import read_setup
from simconf.results import SimResults

_Adapter = TypeVar("_Adapter", bound=Callable[..., SimResults])
_ADAPTERS: dict[type, Callable[..., SimResults]] = {}
#: The fit that a registered function is reading, which may attach it to get simconf's own reading.
_BEING_READ: ContextVar[Any] = ContextVar("being_read", default=None)


def register(cls: type) -> Callable[[_Adapter], _Adapter]:
    """Teach `attach` a class of fits, and its subclasses.

    Parameters
    ----------
    cls : type
        The class of the fitted object. For statsmodels, that of the model will do.

    Returns
    -------
    callable
        A decorator for a function that takes such a fit and returns a `SimResults`, as made by
        `from_estimates` or `from_draws`. It gets those keywords of `attach` that it has
        parameters for. A later function for the same class replaces an earlier one.

    Examples
    --------
    >>> class Line:
    ...     coefficients, covariance = [110.04, 0.9614], [[20.15, -0.3912], [-0.3912, 0.008336]]
    >>> @sc.register(Line)
    ... def read_line(fit, data):
    ...     estimates = fit.coefficients, fit.covariance
    ...     return sc.from_estimates(*estimates, formula="sbp ~ age", data=data, df=38)
    >>> round(sc.attach(Line(), data={"age": [18, 70]}).sim_band().critical_value, 3)
    2.514
    """
    if not isinstance(cls, type):
        raise SimconfError(f"register needs a class, as in @register(MyFit), not {cls!r}.")

    def decorate(adapter: _Adapter) -> _Adapter:
        _ADAPTERS[cls] = adapter
        return adapter

    return decorate


def _adapter_for(fit: Any) -> Callable[..., SimResults] | None:
    """The function for the nearest registered class; statsmodels wraps a fit around its model."""
    if not _ADAPTERS or isinstance(fit, SimResults) or fit is _BEING_READ.get():
        return None
    parts = (fit, getattr(fit, "_results", fit), getattr(fit, "model", fit))
    classes = (cls for part in parts for cls in type(part).__mro__)
    return next((_ADAPTERS[cls] for cls in classes if cls in _ADAPTERS), None)


def _adapted(adapter: Callable[..., SimResults], fit: Any, keywords: dict[str, Any]) -> SimResults:
    signature, name = inspect.signature(adapter), type(fit).__name__
    if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        unwanted = {"data", "small_sample"} - set(signature.parameters)
        keywords = {key: value for key, value in keywords.items() if key not in unwanted}
    try:
        signature.bind(fit, **keywords)
    except TypeError as error:
        raise SimconfError(
            f"The function registered for {name} is {signature}, and was called by attach with "
            f"{error}. Give attach the keywords that it names, and no others."
        ) from error
    context = copy_context()
    context.run(_BEING_READ.set, fit)
    if not isinstance(found := context.run(adapter, fit, **keywords), SimResults):
        raise SimconfError(
            f"The function registered for {name} returned {type(found).__name__}. Return the "
            "result of simconf.from_estimates or simconf.from_draws."
        )
    return found


@one_thread
def _attach(
    results: Any, caller: Mapping[str, Any], small_sample: bool, data: Any = None
) -> SimResults:
    small_sample = check_flag("small_sample", small_sample)
    if isinstance(results, SimResults):
        model = results._model
        if model.has_profile and not small_sample:
            return SimResults(replace(model, small_sample=False))
        if small_sample or not model.small_sample or results.results is None:
            return results
        results = results.results
    if library_of(results):
        return SimResults(library_model(results, data, caller, small_sample))
    if is_imputed(results):
        return SimResults(imputed_model(results, caller, small_sample))
    return SimResults(*take_apart(results, caller, small_sample))


def attach(
    results: Fit, *, small_sample: bool = True, data: TableLike | None = None, **keywords: Any
) -> SimResults:
    """Add simultaneous inference to a fit of statsmodels or of a neighbouring library.

    The fit is read once and never changed; later edits to its DataFrame have no effect.

    Parameters
    ----------
    results : statsmodels results
        From OLS, WLS, GLS, GLM, Logit, Probit, Poisson, a negative binomial or generalized Poisson
        model, GEE, MixedLM, RLM, QuantReg, PHReg or GLMGam. For a fit on arrays, the variables
        are the columns named in ``exog_names``. The manual's table of models lists the other
        classes, with those of lifelines, linearmodels and pyfixest; `register` adds more.
    small_sample : bool, default True
        Correct the limits so that they hold their level at the sample's own size; the summary
        names the correction. The estimates never change. If False, the fit's covariance is taken
        as it is, and stays so if you attach it again. OLS, WLS, and binomial and Poisson limits on
        the link scale need no correction.
    data : DataFrame, optional
        The table that was fitted, for a fit of lifelines, linearmodels or pyfixest, or of a class
        that was taught by `register`.
    **keywords
        For the function that was registered for the fit's class.

    Returns
    -------
    SimResults
        Every attribute of a statsmodels fit still works on it; ``results`` is the plain fit.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> fit = sc.attach(smf.ols("sbp ~ age", sc.datasets.load("blood_pressure_men")).fit())
    >>> round(float(fit.rsquared), 2), round(fit.sim_band().critical_value, 4)
    (0.74, 2.5139)
    """
    keywords = keywords if data is None else {"data": data, **keywords}
    if (adapter := _adapter_for(results)) is not None:
        small_sample = check_flag("small_sample", small_sample)
        attached = _adapted(adapter, results, {"small_sample": small_sample, **keywords})
    else:
        data = keywords.pop("data", None) if library_of(results) else None
        attached = _attach(results, caller_names(), small_sample, data)
    if keywords and adapter is None:
        raise SimconfError(
            f"attach reads this fit and its data by itself, and takes no {listed(keywords)} for "
            "it. Leave that out."
        )
    if small_sample or attached._model.small_sample or not attached._model.follows_functions:
        return attached
    return replace(attached, _model=replace(attached._model, uncorrected=True))


def ols(formula: str, data: TableLike, *, small_sample: bool = True, **keywords: Any) -> SimResults:
    """Fit by ordinary least squares, then attach.

    Parameters
    ----------
    formula : str
        It sees the caller's names, as with ``statsmodels.formula.api.ols``.
    data : DataFrame
    small_sample : bool, default True
        As for `attach`.
    **keywords
        For the model or for its ``fit``, such as ``subset`` or ``cov_type``. Weights, offsets and
        the ``groups`` of ``cov_kwds`` have a value for each row of `data`, or name a column; they
        lose the rows that the fit leaves out.

    Returns
    -------
    SimResults

    Examples
    --------
    >>> data = sc.datasets.load("blood_pressure_men")
    >>> sc.ols("sbp ~ age", data, cov_type="HC3").sim_band().method
    'asymptotic, corrected for the size of the sample'
    """
    caller = caller_names()
    return _attach(fit_formula("ols", formula, data, keywords, caller), caller, small_sample)


def wls(
    formula: str, data: TableLike, weights: RowValues, *, small_sample: bool = True, **keywords: Any
) -> SimResults:
    """Fit by weighted least squares, then attach.

    Parameters
    ----------
    formula, data, small_sample, **keywords
        As for `ols`.
    weights : array or str
        In proportion to one over each response's variance, or the name of such a column. Rows
        of weight zero are left out.

    Returns
    -------
    SimResults

    Examples
    --------
    >>> data = sc.datasets.load("blood_pressure_men")
    >>> sc.wls("sbp ~ age", data, weights=1 / data["age"]).sim_band().method
    'exact, by quadrature'
    """
    caller, keywords = caller_names(), {"weights": weights, **keywords}
    return _attach(fit_formula("wls", formula, data, keywords, caller), caller, small_sample)


def logit(
    formula: str,
    data: TableLike,
    *,
    firth: bool = False,
    small_sample: bool = True,
    **keywords: Any,
) -> SimResults:
    """Fit a logistic regression, then attach.

    Parameters
    ----------
    formula : str
        The response is a 0/1 column, or counts as in ``successes + failures ~ x``. Rows with no
        trials are left out.
    data, firth, small_sample, **keywords
        As for `glm`.

    Returns
    -------
    SimResults

    Examples
    --------
    >>> flies = sc.datasets.load("fruit_fly_toxicity")
    >>> fit = sc.logit("killed + I(total - killed) ~ log_concentration", flies)
    >>> round(fit.sim_band().critical_value, 4)
    2.4175
    """
    caller = caller_names()
    fitted = fit_formula("logit", formula, data, keywords, caller, check_flag("firth", firth))
    return _attach(fitted, caller, small_sample)


def glm(
    formula: str,
    data: TableLike,
    family: FamilyLike,
    *,
    firth: bool = False,
    small_sample: bool = True,
    **keywords: Any,
) -> SimResults:
    """Fit a generalized linear model, then attach.

    Parameters
    ----------
    formula, data, small_sample
        As for `ols`.
    family : statsmodels family or str
        Or "gaussian", "binomial", "poisson", "gamma" or "inverse_gaussian", with its default link.
    firth : bool, default False
        For a binomial or Poisson model, make Firth's bias-reduced fit. It exists under separation,
        where the maximum likelihood estimate is infinite.
    **keywords
        For the model or for its ``fit``. ``offset``, ``exposure``, ``freq_weights`` and
        ``var_weights`` may name a column.

    Returns
    -------
    SimResults

    Examples
    --------
    >>> flies = sc.datasets.load("fruit_fly_toxicity")
    >>> sc.glm("killed ~ log_concentration", flies, "poisson", exposure="total")
    <SimResults: killed ~ log_concentration; GLM (Poisson, log link)>
    """
    caller, keywords = caller_names(), {"family": family, **keywords}
    fitted = fit_formula("glm", formula, data, keywords, caller, check_flag("firth", firth))
    return _attach(fitted, caller, small_sample)


def from_estimates(
    params: NamedValues,
    cov: ArrayLike,
    *,
    formula: str,
    data: TableLike,
    df: float = np.inf,
    link: LinkLike = None,
    mean: Callable[[Any, pd.DataFrame], ArrayLike] | None = None,
) -> SimResults:
    """Take a model that was fitted elsewhere, from its coefficients and their covariance.

    Parameters
    ----------
    params : array, Series or dict
        Named coefficients are matched by name, in the spelling of patsy, R, brms or pandas'
        dummies; ``const`` is the intercept. If only one of `params` and `cov` has names, the other
        is in its order. If neither has, both must be in patsy's order, which puts factors before
        numeric terms, and in its coding. If only the intercept is missing, as from a
        Cox or an ordinal model, the fit gives slopes, comparisons and curves against a
        ``reference``; with ``link="log"`` its ratios are hazard ratios.
    cov : array or DataFrame
    formula : str
        A patsy formula; its left side only names the response.
    data : DataFrame
        It gives only the levels, knots and ranges. Splines and ``center`` must learn the same
        from it as they did in the fit.
    df : float, default inf
        The degrees of freedom, if the estimates have a t distribution.
    link : str or statsmodels link, optional
        Such as "logit" or "log"; by default the identity.
    mean : callable, optional
        Any smooth function ``mean(params, points)``, for a model that is not a linear predictor
        under a link. `params` is in the order given, and `points` is a DataFrame, with a result
        wanted for each row. The formula then only names the response and the variables. Limits
        are by the delta method on the scale of `link`, so ``link="logit"`` keeps those of a
        probability between 0 and 1; the function itself always returns the mean.

    Returns
    -------
    SimResults
        It has no statsmodels fit behind it, and its results are labelled asymptotic.

    Examples
    --------
    >>> cov = [[20.15, -0.3912], [-0.3912, 0.008336]]
    >>> ages = {"age": [18, 70]}
    >>> fit = sc.from_estimates([110.04, 0.9614], cov, formula="sbp ~ age", data=ages, df=38)
    >>> round(fit.sim_band().critical_value, 3)
    2.514

    A curve from ``scipy.optimize.curve_fit``, say:

    >>> def decay(params, points):
    ...     return params[0] * np.exp(-params[1] * points["t"])
    >>> cov = [[0.25, 0.002], [0.002, 0.0001]]
    >>> fit = sc.from_estimates([10, 0.2], cov, formula="y ~ t", data={"t": [0, 9]}, mean=decay)
    >>> fit.sim_band().predict({"t": [5]}).round(2).to_numpy().tolist()
    [[3.68, 0.2, 3.21, 4.15]]
    """
    return SimResults(external_model(params, cov, formula, data, df, link, mean, caller_names()))


def from_draws(
    draws: ArrayLike | TableLike, *, formula: str, data: TableLike, link: LinkLike = None
) -> SimResults:
    """Take a model that was fitted elsewhere, from posterior or bootstrap draws.

    Limits are centred on the draws' mean, and their constant is a quantile over the draws, so they
    hold the stated share of the drawn curves (Liu 2.9).

    Parameters
    ----------
    draws : array, DataFrame or dict
        A row for each draw, and a column for each coefficient, named or ordered as the `params` of
        `from_estimates`. Keep a chain in its order, so that the error of the constant can allow for
        its correlation. At least 10 / alpha draws are needed.
    formula, data, link
        As for `from_estimates`.

    Returns
    -------
    SimResults
        It has no statsmodels fit behind it.

    Examples
    --------
    >>> cov = [[20.15, -0.3912], [-0.3912, 0.008336]]
    >>> draws = np.random.default_rng(0).multivariate_normal([110.04, 0.9614], cov, 20_000)
    >>> band = sc.from_draws(draws, formula="sbp ~ age", data={"age": [18, 70]}).sim_band()
    >>> round(band.critical_value, 1), band.method
    (2.4, 'by a quantile of 20,000 draws')
    """
    return SimResults(drawn_model(draws, formula, data, link, caller_names()))


def _attach_part(fit: Any, caller: Mapping[str, Any]) -> SimResults:
    """One of several fits, read as `attach` would read it."""
    return attach(fit) if _adapter_for(fit) else _attach(fit, caller, True)


def combine(
    fits: Mapping[Any, Fit],
    name: str = "group",
    equal_var: bool = True,
    *,
    independent: bool = True,
) -> SimResults:
    """Join separate fits into one, with a factor that tells them apart.

    Fits that look like the same subjects, such as several responses from one table, need
    ``independent=False``. Without it they give a `SimconfWarning`, and results that are not called
    exact.

    Parameters
    ----------
    fits : dict
        Two or more fits, attached or not, by the level that each is to be. Independent fits need
        the same variables and link, but not the same formula.
    name : str, default "group"
        The name of the new factor.
    equal_var : bool, default True
        Pool the error variances of least squares fits, which keeps results exact. If False, each
        keeps its own, and results are approximate. Other fits always keep their own covariance.
    independent : bool, default True
        If False, the fits are to the same subjects, a row each, and get their joint covariance.
        Subjects are matched by the index of the data, and a fit may lack some. Variances are not
        pooled. If every fit has ``small_sample=False``, this is multcomp's ``mmm``.

    Returns
    -------
    SimResults

    Examples
    --------
    >>> data = sc.datasets.load("blood_pressure")
    >>> fits = {sex: sc.ols("sbp ~ age", rows) for sex, rows in data.groupby("sex")}
    >>> round(sc.combine(fits, name="sex").compare_groups("sex").critical_value, 4)
    2.4722
    """
    if not isinstance(fits, Mapping) or len(fits) < 2 or not isinstance(name, str):
        raise SimconfError(
            "combine needs a dict of two or more fits, as in {'a': fit_a, 'b': fit_b}, and a "
            "string for name."
        )
    caller = caller_names()
    attached = {level: _attach_part(fit, caller) for level, fit in fits.items()}
    models = {level: fit._model for level, fit in attached.items()}
    single = {k: fit for k, fit in attached.items() if len(fit._model.samples) == 1}
    subjects = {level: _subjects(fit, caller) for level, fit in single.items()}
    equal_var = check_flag("equal_var", equal_var)
    if check_flag("independent", independent):
        return SimResults(combined_model(models, subjects, name, equal_var))
    return SimResults(joint_model(models, subjects, name))


def pool(fits: Iterable[Fit] | Mapping[Any, Fit]) -> SimResults:
    """Pool the fits of one model to multiply imputed data, by Rubin's rules.

    A single contrast has Barnard and Rubin's degrees of freedom. The constant of a band or a family
    allows for the noise of the whole pooled covariance, which is large with few imputations.

    Parameters
    ----------
    fits : list or dict
        Two or more fits, attached or not: one to each completed data set. Their levels, knots and
        centres must agree, so write those as numbers for a variable that was imputed.

    Returns
    -------
    SimResults
        It has ``params`` and ``cov_params()``, and no statsmodels fit behind it.

    References
    ----------
    J. Barnard and D. B. Rubin, "Small-sample degrees of freedom with multiple imputation",
    *Biometrika* 86, 1999.

    Examples
    --------
    >>> men, rng = sc.datasets.load("blood_pressure_men"), np.random.default_rng(0)
    >>> lost = men.index < 8
    >>> imputed = (110 + 0.96 * men["age"] + rng.normal(0, 9, len(men)) for _ in range(20))
    >>> copies = [men.assign(sbp=men["sbp"].mask(lost, values)) for values in imputed]
    >>> sc.pool([sc.ols("sbp ~ age", copy) for copy in copies])
    <SimResults: sbp ~ age; OLS, pooled over 20 imputations>
    """
    given = fits.values() if isinstance(fits, Mapping) else fits
    several = isinstance(given, Iterable) and not isinstance(given, str | pd.DataFrame)
    if len(each := list(given) if several else []) < 2:
        raise SimconfError(
            "pool needs a list of two or more fits, one to each completed data set. For the "
            "results of statsmodels' MICE or MI, use simconf.attach."
        )
    caller = caller_names()
    return SimResults(pooled_model([_attach_part(fit, caller)._model for fit in each]))


def _subjects(fit: SimResults, caller: Mapping[str, Any]) -> Subjects:
    with contextlib.suppress(SimconfError):  # a stored fit that statsmodels cannot restore
        if source := fit._loaded_source():
            return Subjects(fit._model, source.fitted_frame(caller), source.labels())
    return Subjects(fit._model, None, None)


def nls(
    formula: str,
    data: TableLike,
    start: Mapping[str, Any] | None = None,
    *,
    by: str | None = None,
    shared: str | Sequence[str] = (),
    weights: RowValues | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    small_sample: bool = True,
) -> SimResults:
    """Fit a nonlinear curve by least squares, then attach.

    The fit has ``params``, ``bse``, ``cov_params()``, ``predict`` and ``summary()``. One that does
    not converge or is not identified is refused, and one that ends on a bound gives a warning.

    Parameters
    ----------
    formula : str
        Written out in Python, as in ``"y ~ e0 + emax * dose / (ed50 + dose)"``. Or the right side
        is a curve of x that starts itself:

        - ``emax(x)``: ``e0 + emax * x / (ed50 + x)``
        - ``sigmoid_emax(x)``: ``e0 + emax * x**hill / (ed50**hill + x**hill)``
        - ``logistic4(x)``: ``left + (right - left) / (1 + exp((midpoint - x) / scale))``
        - ``exponential(x)``: ``e0 + e1 * (exp(x / delta) - 1)``
        - ``michaelis_menten(x)``: ``vmax * x / (km + x)``

        Such a curve may have linear terms beside it, as in ``"y ~ emax(dose) + sex + age"``.
        They are written as for `ols`, and all levels of `by` share them.
    data : DataFrame
        Rows with a missing value or no weight are left out.
    start : dict, optional
        The parameters, with their starting values; under `by`, a value may be a dict by level.
        A written-out curve tries further starts too, and keeps the best fit.
    by : str, optional
        A column whose levels each get their own parameters, and share the error variance.
    shared : str or sequence of str, optional
        The parameters that all levels have in common.
    weights : array or str, optional
        As for `wls`.
    bounds : dict, optional
        ``(low, high)`` for some parameters. None leaves a side open.
    small_sample : bool, default True
        Bands are the envelope of all the curves that fit nearly as well as the best. If False,
        they come from the delta method, and cover too seldom.

    Returns
    -------
    SimResults

    Examples
    --------
    >>> assay = {"dose": [0, 1, 2, 4, 8, 16, 32], "y": [0.2, 2.1, 3.2, 5.1, 6.5, 8.1, 8.8]}
    >>> sc.nls("y ~ emax(dose)", assay).params.round(1).tolist()
    [0.2, 9.8, 4.2]
    """
    frame, options = as_frame(data, "data"), (start, by, shared, bounds)
    by_row, small_sample = row_weights(weights, frame), check_flag("small_sample", small_sample)
    return SimResults(
        nonlinear_model(formula, frame, options, by_row, caller_names(), small_sample)
    )


def plan(
    formula: str,
    design: TableLike,
    n: int | None = None,
    truth: TruthLike = None,
    *,
    sigma: float | None = None,
    family: FamilyLike | None = None,
    allocation: Allocation = None,
    sigma_df: float = np.inf,
    subject: str | None = None,
    by: str | None = None,
    shared: str | Sequence[str] = (),
) -> Plan:
    """Describe a study that has not been run, to find its power or the size that it needs.

    Parameters
    ----------
    formula : str
        As it will be fitted, by `ols`, `glm` or `nls`. Knots, centres and levels are those that
        this design gives, and stay so if the design is changed later.
    design : dict or DataFrame
        A dict of lists, whose every combination is a point; or a table with a row for each run.
    n : int, optional
        The total number of runs; by default one for each row, or the sum of an `allocation` in
        whole numbers.
    truth : array, dict or callable, optional
        The coefficients, in order or by name, where those of a linear predictor that are left out
        are zero; a function from a DataFrame of points to the mean of the formula's left side; or
        a dict of such truths by name. A linear model's widths need none.
    sigma : float, optional
        The errors' standard deviation, by default 1. For a gamma or inverse Gaussian family it is
        the square root of the dispersion.
    family : statsmodels family or str, optional
        As for `glm`. Each run of a binomial study is one trial.
    allocation : array, str or dict, optional
        Unequal shares: a weight for each row, the name of such a column, or weights by level, as
        in ``{"arm": {"placebo": 1, "drug": 2}}``.
    sigma_df : float, default inf
        The degrees of freedom of `sigma`, if it is an estimate. Results then allow for its error.
    subject : str, optional
        For a crossover, the column of subjects, which the formula has as a factor. The design
        needs only one subject for each sequence, and `n` then counts subjects.
    by, shared
        For a nonlinear curve, as for `nls`.

    Returns
    -------
    Plan

    Examples
    --------
    >>> plan = sc.plan("y ~ arm", {"arm": ["control", "drug"]}, truth=[0, 0.5], sigma=1)
    >>> plan.compare_groups("arm").sample_size(power=0.8).n
    128
    """
    given = (n, truth, sigma, family, allocation, sigma_df, subject, (by, shared))
    return Plan(read_setup(formula, design, *given, caller_names()))
