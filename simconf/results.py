"""A fit with simultaneous inference attached: thin, documented methods."""

from __future__ import annotations

import contextlib
import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from types import FunctionType
from typing import Any, Literal, TypeVar

import pandas as pd
from numpy.typing import ArrayLike

from simconf.bands.methods import BAND_METHODS, FINITE_METHODS, METHODS
from simconf.bands.settings import Settings, check_flag
from simconf.engine.threads import on_one_thread
from simconf.errors import SimconfError
from simconf.fits.model import Model
from simconf.fits.offsets import at_offset
from simconf.fits.source import Source, caller_names
from simconf.options import (
    Allocation,
    Alternative,
    BandMethod,
    ComparisonMethod,
    CurveScale,
    DifferenceScale,
    DoseShapes,
    Fit,
    GroupContrasts,
    IntervalMethod,
    Level,
    LinearFunctions,
    Offset,
    Others,
    PairRegion,
    PercentileForm,
    PointFunction,
    PredictionMethod,
    RegionLike,
    ResponseScale,
    RowValues,
    Scale,
    Seed,
    ShapeLike,
    Side,
    TableLike,
    ToleranceMethod,
    TruthLike,
)
from simconf.procedures.coefficients import intervals, joint_region
from simconf.procedures.coefficients.joint_tests import JointTests, joint_tests
from simconf.procedures.coefficients.nonlinear_fit import NonlinearFit
from simconf.procedures.curves.band import Band
from simconf.procedures.curves.confidence import (
    confidence_band,
    sim_band,
    slope_target,
    term_target,
)
from simconf.procedures.doses.effective_dose import EffectiveDose, effective_dose
from simconf.procedures.doses.potency import RelativePotency, relative_potency
from simconf.procedures.doses.trend import TrendTest, trend_test
from simconf.procedures.groups import comparison, equivalence
from simconf.procedures.groups.levels import Question
from simconf.procedures.hypothesis_tests import HypothesisTest, lack_of_fit_test
from simconf.procedures.planning.plan import Plan
from simconf.procedures.planning.setups import pilot_setup
from simconf.procedures.protocol import ResultWithConstant
from simconf.procedures.responses import calibration, percentile, tolerance
from simconf.procedures.responses.problem import Problem
from simconf.regions.parse import names_given, read_names
from simconf.report.wording.advice import adjusted_call
from simconf.storage.schema import stored
from simconf.storage.tree import Immutable

_Class = TypeVar("_Class")


class _NoFit(SimconfError, AttributeError):
    """Also an AttributeError, so that hasattr works."""


#: The methods whose answer is a difference or a slope, as is that of any call with a reference.
_OF_DIFFERENCES = (
    "term_band",
    "slope_band",
    "compare_groups",
    "equivalence_test",
    "relative_potency",
    "trend_test",
)


def _model_for(model: Model, call: str, given: Mapping[str, Any]) -> Model:
    """The model that answers a call. A difference of linear predictors may need only a part."""
    # A band's default scale is the response's, so there it cannot be taken as the user's choice.
    linear = ["link", "ratio", *["response"] * ("reference" in given)]
    scale = given.get("scale", "link")
    if not ((call in _OF_DIFFERENCES or "reference" in given) and str(scale) in linear):
        return model
    named = (given.get(key) for key in ("region", "reference", "group", "by", "variable"))
    return model.for_differences([name for each in named for name in names_given(each)])


def _advising(cls: type[_Class]) -> type[_Class]:
    """Let each public method warn of its result's constant, and advise on the user's own call.

    Step-downs, summaries and coverage studies find further constants, which must stay quiet. Each
    call also goes to the model that `_model_for` picks.
    """

    def advising(method: Callable[..., Any]) -> Callable[..., Any]:
        signature = inspect.signature(method)

        @wraps(method)
        def advised(fit: SimResults, /, *args: Any, **kwargs: Any) -> Any:
            try:
                _, *given = signature.bind(fit, *args, **kwargs).arguments.items()
            except TypeError:
                return method(fit, *args, **kwargs)  # its own error names the method
            chosen = {name: value for name, value in given if value is not None}
            if (model := _model_for(fit._model, method.__name__, chosen)) is not fit._model:
                fit = replace(fit, _model=model)
            result = method(fit, *args, **kwargs)
            if isinstance(result, ResultWithConstant):
                result._constant.warn_of_doubts()
            if not isinstance(result, Band | comparison.Comparison | equivalence.Equivalence):
                return result
            advice = adjusted_call(fit._model, method.__name__, chosen, result.region)
            if not advice:
                return result
            return replace(result, _constant=replace(result._constant, advice=advice))

        return advised

    for name, member in list(vars(cls).items()):
        if isinstance(member, FunctionType) and not name.startswith("_"):
            setattr(cls, name, advising(member))
    return cls


@on_one_thread
@_advising
@stored("fit")
@dataclass(frozen=True, eq=False, repr=False)
class SimResults(Immutable):
    """A fit with simultaneous inference attached. Get one from `attach`, `ols` and their like.

    Every attribute of the statsmodels fit, such as ``params`` or ``summary()``, still works on it.

    Examples
    --------
    >>> fit = sc.ols("sbp ~ age * C(sex)", sc.datasets.load("blood_pressure"))
    >>> fit
    <SimResults: sbp ~ age * C(sex); OLS>
    >>> int(fit.nobs)
    69
    """

    _model: Model
    #: The statsmodels fit. After loading a pickle it is bytes, until it is first needed.
    _source: Source | bytes | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        source = self._source.dumps() if isinstance(self._source, Source) else self._source
        return Immutable.__reduce__(SimResults(self._model, source))

    def __deepcopy__(self, memo: Any) -> SimResults:
        # The statsmodels fit can be changed, as by remove_data().
        if self._source is None:
            return self
        return SimResults(self._model, copy.deepcopy(self._source, memo))

    def _loaded_source(self) -> Source | None:
        source = self._source
        if isinstance(source, bytes):
            source = Source.loads(source, self._model.design)
            object.__setattr__(self, "_source", source)
        return source

    @property
    def results(self) -> Any:
        """The statsmodels fit itself; None after `from_estimates` or `combine`.

        Pass it to functions that check a fit's class, such as statsmodels' ``linear_reset``.

        Examples
        --------
        >>> type(fit.results.model).__name__
        'OLS'
        """
        source = self._loaded_source()
        if source is None and self._model.row_labels is not None:
            return NonlinearFit(self._model)
        return source and source.results

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("_model", "_source"):
            raise AttributeError(name)
        if self._source is not None or self._model.row_labels is not None:
            try:
                results = self.results
            except SimconfError as error:
                raise _NoFit(str(error)) from error
            return getattr(results, name)
        estimates, names = self._model.estimates, list(self._model.coefficient_names)
        if name == "params":
            return pd.Series(estimates.params[: len(names)].copy(), names)
        if name == "cov_params":
            root = estimates.root[: len(names)]
            return lambda: pd.DataFrame(root @ root.T, names, names)
        raise _NoFit(
            f"This fit has no attribute {name!r}: it has no statsmodels fit behind it, only "
            "params, cov_params() and simconf's own methods."
        )

    def __dir__(self) -> list[str]:
        behind = ["params", "cov_params"]
        with contextlib.suppress(SimconfError):  # a stored fit that statsmodels cannot restore
            behind = behind if self.results is None else dir(self.results)
        return sorted({*super().__dir__(), *behind})

    def __repr__(self) -> str:
        return f"<SimResults: {self._model.formula}; {self._model.kind}>"

    def _read_region(
        self, region: Any, others: Any, offset: Any, held: str = "average"
    ) -> tuple[Model, Any, str]:
        """The model at its offset, the region, and what the variables outside the region do."""
        region, rest = read_names(region, others, held)
        return at_offset(self._model, offset, rest), region, rest

    def sim_band(
        self,
        region: RegionLike = None,
        *,
        reference: Mapping[str, Level] | None = None,
        scale: Scale = "response",
        alpha: float = 0.05,
        side: Side = "two-sided",
        shape: ShapeLike = "hyperbolic",
        method: BandMethod = "exact",
        others: Others | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        progress: bool | None = None,
        offset: Offset = 0.0,
    ) -> Band:
        """Bound the regression function at every point of a region at once.

        Parameters
        ----------
        region : str, list of str, dict, DataFrame, Ellipsoid, Hull or "all", optional
            In the data's own columns. Names ask for those variables as observed, with the others
            averaged. A dict gives each variable an interval ``(low, high)``, a value, or a list of
            intervals, values or levels; a DataFrame gives points. By default each numeric variable
            has its observed range, and each factor all its levels; None in a dict asks for that.
        reference : dict, optional
            Values for some variables. The band is then for the curve less its value with those
            variables moved there. They range as observed unless `region` names them.
        scale : str, default "response"
            The limits are made on the link scale, and then mapped. "response" is the left of the
            formula as written, and "original" undoes a transform there, such as ``np.log(y)``,
            which turns the mean into the median; "link" is the linear predictor. With
            `reference`, every scale of `compare_groups` is taken.
        alpha : float, default 0.05
            One minus the confidence level.
        side : {"two-sided", "lower", "upper"}, default "two-sided"
            Which limits are given. The other is infinite, or the end of the response's range.
        shape : str or callable, default "hyperbolic"
            "hyperbolic" has the half width ``c * se``, and "constant" ``c * sigma``, where sigma
            is the residual standard deviation, or 1 outside least squares. "three-segment" and
            "two-segment" are for lines and planes. A function from a DataFrame of points to
            widths w gives ``c * sigma * w``.
        method : {"exact", "scheffe", "tube", "pointwise"}, default "exact"
            "scheffe" is conservative; "tube" is Naiman's bound in one variable, and Sun and
            Loader's approximation in two; "pointwise" is not simultaneous.
        others : {"observed", "typical", "average", "population"}, optional
            What variables left out of `region` do. They range as observed; or stay at their mean
            or commonest level; or numbers stay at their mean, and factors are averaged with equal
            weights on the link scale; or the prediction is averaged over the fitted rows. The
            default is "observed". If `region` is names, it is "average", or for single responses
            "typical".
        rtol : float, optional
            The relative error allowed in a simulated constant. By default it is 3e-4, or about
            1e-3 where that would be slow and the fit is not exact. A very large problem stops
            early and reports the error reached. A given `rtol` is met, or else the call warns or
            refuses, as it often must under a small-sample correction.
        rng : int or numpy.random.Generator, optional
            The default is a fixed seed, so that a call always gives the same digits.
        progress : bool, optional
            Show a progress bar; by default only once a run proves long.
        offset : float or "observed", default 0
            The offset at which to predict; for an exposure, its logarithm. With
            ``others="population"``, "observed" gives each fitted row its own.

        Returns
        -------
        Band

        References
        ----------
        W. Liu, *Simultaneous Inference in Regression*, CRC Press, 2010, chapters 2, 3, 7 and 8.

        Examples
        --------
        >>> fit.sim_band("age").region["age"]
        (17.0, 70.0)
        >>> fit.sim_band({"age": (20, 70), "sex": "male"})
        <Band for sbp: 95%, sex = male; age in [20, 70], c = 2.4697>
        """
        model, region, rest = self._read_region(region, others, offset)
        settings = Settings.read(alpha, side, rtol, rng, progress, method, BAND_METHODS)
        return sim_band(model, region, reference, scale, rest, shape, settings)

    def term_band(
        self,
        terms: str | Sequence[str],
        region: RegionLike = None,
        *,
        alpha: float = 0.05,
        side: Side = "two-sided",
        shape: ShapeLike = "hyperbolic",
        method: BandMethod = "exact",
        others: Others | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        progress: bool | None = None,
        offset: Offset = 0.0,
    ) -> Band:
        """Bound a part of the model, on the link scale, to see whether it could be dropped.

        The part is the named terms' columns times their coefficients, so it depends on the
        variables' origins and on the factors' coding.

        Parameters
        ----------
        terms : str or list of str
            Terms as in the formula. A variable's name will do for the one term that is its alone.
        region, alpha, side, shape, method, others, offset, rtol, rng, progress
            As for `sim_band`.

        Returns
        -------
        Band

        Examples
        --------
        >>> data = sc.datasets.load("aerobic_fitness")
        >>> fit = sc.ols("oxygen ~ age + weight + runtime + runpulse + maxpulse", data)
        >>> round(fit.term_band(["weight", "maxpulse"]).test().pvalue, 3)
        0.046
        """
        model, region, rest = self._read_region(region, others, offset)
        settings = Settings.read(alpha, side, rtol, rng, progress, method, BAND_METHODS)
        return confidence_band(term_target(model, terms), region, rest, shape, settings)

    def slope_band(
        self,
        variable: str,
        region: RegionLike = None,
        *,
        alpha: float = 0.05,
        side: Side = "two-sided",
        shape: ShapeLike = "hyperbolic",
        method: BandMethod = "exact",
        others: Others | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        progress: bool | None = None,
        scale: CurveScale = "link",
        offset: Offset = 0.0,
    ) -> Band:
        """Bound the derivative in a numeric variable, of the linear predictor or of the mean.

        Its `Band.significant_region` says where a curve rises or falls or, for ``y ~ x * z``, at
        which z the effect of x holds: the Johnson-Neyman region, with the familywise error held.
        At a kink both one-sided slopes are covered; a jump is no part of the slope.

        Parameters
        ----------
        variable : str
            Unless `region` names it, it follows `others` like any other, so it may be held.
        scale : {"link", "response", "original"}, default "link"
            "response" is the slope of the mean or the probability, and with
            ``others="population"`` the average marginal effect. "original" undoes a transform on
            the left of the formula.
        region, alpha, side, shape, method, others, offset, rtol, rng, progress
            As for `sim_band`.

        Returns
        -------
        Band

        Examples
        --------
        >>> fit = sc.ols("sbp ~ age + I(age**2)", sc.datasets.load("blood_pressure_men"))
        >>> np.round(fit.slope_band("age").significant_region(), 1).tolist()
        [[24.0, 70.0]]
        """
        model, region, rest = self._read_region(region, others, offset)
        settings = Settings.read(alpha, side, rtol, rng, progress, method, BAND_METHODS)
        return confidence_band(
            slope_target(model, variable, scale, rest), region, rest, shape, settings
        )

    def compare_groups(
        self,
        group: str | Sequence[str] | None = None,
        region: PairRegion = None,
        *,
        contrasts: GroupContrasts = "pairwise",
        control: Level = None,
        by: str | Sequence[str] | None = None,
        slope: str | None = None,
        pair_regions: Mapping[Any, PairRegion] | None = None,
        pair_weights: Mapping[Any, float] | None = None,
        scale: DifferenceScale = "link",
        alpha: float = 0.05,
        side: Side = "two-sided",
        shape: ShapeLike = "hyperbolic",
        method: ComparisonMethod = "exact",
        others: Others | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        progress: bool | None = None,
        offset: Offset = 0.0,
    ) -> comparison.Comparison:
        """Bound the differences between groups, at every point of a region at once.

        Parameters
        ----------
        group : str or list of str, optional
            A factor, or several whose cells are the groups. It may be left out if the model has
            one factor.
        region : optional
            As for `sim_band`. Levels that it lists for `group` limit the comparison to those.
            "overlap" gives each difference the box in which all its groups have data.
        contrasts : str, list of pairs, dict or DataFrame, default "pairwise"
            "pairwise"; "control"; "successive"; "all", which covers every contrast;
            "grand-mean", "williams" or "changepoint", whose means are weighted by group size;
            "polynomial", for orthogonal trends, at the levels' values if they are numbers;
            "interaction", for differences of differences among the cells of several factors;
            pairs ``(A, B)``, each for ``"B - A"``; ``{label: {level: weight}}``; or a DataFrame
            with a row for each contrast and a column for each level.
        control : optional
            The level that "control" subtracts; by default the first. Giving it implies "control".
            With "interaction" it is a cell, and only the contrasts against that cell are taken.
        by : str or list of str, optional
            Other factors. The groups are compared within each of their levels, all in one family,
            and each difference is indexed by ``(level, label)``.
        slope : str, optional
            Compare the slopes in this numeric variable.
        pair_regions : dict, optional
            Regions of their own for some differences, by label: ``{"B - A": {"x": (0, 5)}}``.
            If `region` is a dict too, its other entries still apply.
        pair_weights : dict, optional
            By label, the multiple of the constant that a difference's limits take; by default 1.
        scale : str, default "link"
            "link" subtracts linear predictors, "response" means or probabilities, and "original"
            back-transformed means. "standardized" gives differences in units of sigma.
            "risk-ratio" (or "mean-ratio") and "odds-ratio" give ``"B / A"`` of the means or of
            their odds, after any averaging. "ratio" is the exponential of a difference under a
            log or logit link, or of a logged response, and so is conditional on the covariates.
        method : str, default "exact"
            As for `sim_band`; also "bonferroni", "sidak" or "tukey" if the differences depend on
            no free covariate. "separate" bounds a difference of means under a link by a band for
            each group. It is conservative, and is what "exact" gives on an unbounded region.
        alpha, side, shape, others, offset, rtol, rng, progress
            As for `sim_band`.

        Returns
        -------
        Comparison

        References
        ----------
        W. Liu, *Simultaneous Inference in Regression*, CRC Press, 2010, chapters 5 to 8.

        Examples
        --------
        >>> fit = sc.ols("content ~ years * C(batch)", sc.datasets.load("drug_stability"))
        >>> round(fit.compare_groups("batch", {"years": (0, 2)}).critical_value, 2)
        3.54
        """
        model, region, rest = self._read_region(region, others, offset)
        settings = Settings.read(alpha, side, rtol, rng, progress, method, tuple(METHODS))
        asked = Question(
            group, region, contrasts, control, scale, rest, slope, by, pair_regions, pair_weights
        )
        return comparison.compare_groups(model, asked, shape, settings)

    def equivalence_test(
        self,
        group: str | Sequence[str] | None = None,
        region: PairRegion = None,
        *,
        margin: float | tuple[float, float],
        standardized: bool = False,
        terms: str | Sequence[str] | None = None,
        alternative: Alternative = "equivalence",
        contrasts: GroupContrasts = "pairwise",
        control: Level = None,
        slope: str | None = None,
        pair_regions: Mapping[Any, PairRegion] | None = None,
        scale: DifferenceScale | None = None,
        alpha: float = 0.05,
        others: Others | None = None,
        by: str | Sequence[str] | None = None,
        offset: Offset = 0.0,
    ) -> equivalence.Equivalence:
        """Test that groups differ by less than a margin, everywhere in a region.

        Parameters
        ----------
        group, region, contrasts, control, slope, pair_regions, by
            As for `compare_groups`.
        margin : float or (float, float)
            The largest difference that would not matter, or the lowest and the highest. Ratios
            are given as ``(0.8, 1.25)``, or as 1.25 for the same.
        standardized : bool, default False
            The margin is in units of sigma, the errors' true standard deviation; under WLS, that
            at a weight of 1. This needs normal errors with one variance.
        terms : str or list of str, optional
            In place of `group`: test that this part of the model is negligible.
        alternative : {"equivalence", "non-inferiority", "non-superiority"}
            What is to be shown: that each difference is within the margins, above the lower, or
            below the upper.
        scale : str, optional
            The margin's scale, as for `compare_groups`. It must be given unless the link is the
            identity.
        alpha : float, default 0.05
            The chance of a false claim.
        others, offset
            As for `sim_band`.

        Returns
        -------
        Equivalence

        References
        ----------
        W. Liu, *Simultaneous Inference in Regression*, CRC Press, 2010, sections 4.3, 5.5 and 6.5.

        Examples
        --------
        >>> fit = sc.ols("content ~ years * C(batch)", sc.datasets.load("drug_stability"))
        >>> round(fit.equivalence_test("batch", {"years": (0, 2)}, margin=2).smallest_margin, 4)
        2.0238
        """
        model, region, rest = self._read_region(region, others, offset)
        asked = Question(group, region, contrasts, control, scale, rest, slope, by, pair_regions)
        return equivalence.equivalence_test(
            model, asked, margin, terms, alternative, alpha, standardized
        )

    def effective_dose(
        self,
        values: ArrayLike,
        region: RegionLike = None,
        *,
        method: BandMethod = "exact",
        scale: CurveScale = "response",
        alpha: float = 0.05,
        side: Side = "two-sided",
        others: Others | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        progress: bool | None = None,
        offset: Offset = 0.0,
        relative: bool = False,
        reference: Mapping[str, Any] | None = None,
    ) -> EffectiveDose:
        """Find where the curve reaches each value, with confidence sets that hold together.

        Parameters
        ----------
        values : float or array
            Values of the curve, such as 0.5 and 0.9 for the ED50 and the ED90 of a probability.
        region : optional
            As for `sim_band`. The dose is the one numeric variable that is free, and each free
            level of a factor has its own rows. By default the dose ranges as far as the formula
            is defined; for an average of probabilities or rates, as observed.
        method : {"exact", "scheffe", "tube", "pointwise"}, default "exact"
            The band that is inverted. "pointwise" gives Fieller's sets, which hold one at a time.
        scale : {"response", "link", "original"}, default "response"
            The scale of `values`.
        side : {"two-sided", "lower", "upper"}, default "two-sided"
            Which limits of the dose are given. One alone needs a significant trend.
        alpha, others, offset, rtol, rng, progress
            As for `sim_band`.
        relative : bool, default False
            The values are shares of the way from the curve's start to its other end, whose errors
            count too. The ends of a curve that does not level off are those of the region. The
            sets then hold together for the values that are asked for.
        reference : dict, optional
            The values are effects over this point, such as ``{"dose": 0}`` for a placebo. `scale`
            is then as for `sim_band` with a reference.

        Returns
        -------
        EffectiveDose

        Examples
        --------
        >>> fit = sc.ols("sbp ~ age * sex", sc.datasets.load("blood_pressure"))
        >>> fit.effective_dose(150).to_frame()["estimate"].round(1).to_dict()
        {('female', 150.0): 55.7, ('male', 150.0): 41.6}
        """
        model, region, rest = self._read_region(region, others, offset)
        settings = Settings.read(alpha, side, rtol, rng, progress, method, BAND_METHODS)
        relative = check_flag("relative", relative)
        return effective_dose(model, values, region, scale, rest, settings, relative, reference)

    def relative_potency(
        self,
        group: str | Sequence[str] | None = None,
        region: RegionLike = None,
        *,
        contrasts: GroupContrasts = "pairwise",
        control: Level = None,
        alpha: float = 0.05,
        side: Side = "two-sided",
        others: Others | None = None,
        offset: Offset = 0.0,
        fraction: float | None = None,
    ) -> RelativePotency:
        """Find how far apart parallel curves lie along the dose, with Fieller's limits.

        The potency of B against A is the dose of A that does as much as a dose of B: as a ratio
        if the formula logs the dose, and otherwise as a shift. The limits hold together.

        Parameters
        ----------
        group, contrasts, control
            As for `compare_groups`, with pairs only.
        region : optional
            As for `effective_dose`. An interval names the dose, and does not bound the potency.
        alpha, side, others, offset
            As for `effective_dose`.
        fraction : float, optional
            Compare the relative effective doses at this share, such as 0.5 for the ED50s. The
            curves then need not be parallel.

        Returns
        -------
        RelativePotency

        Examples
        --------
        >>> fit = sc.ols("sbp ~ np.log(age) + sex", sc.datasets.load("blood_pressure"))
        >>> fit.relative_potency("sex").to_frame()["estimate"].round(2).to_dict()
        {'male / female': 1.46}
        """
        model, region, rest = self._read_region(region, others, offset)
        settings = Settings.read(alpha, side)
        asked = Question(group, region, contrasts, control, "link", rest)
        return relative_potency(model, asked, settings, fraction)

    def trend_test(
        self,
        dose: str,
        shapes: DoseShapes,
        region: RegionLike = None,
        *,
        alpha: float = 0.05,
        side: Side = "two-sided",
        others: Others = "average",
        rtol: float | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> TrendTest:
        """Test for a dose-response of any of several shapes: the contrast test of MCP-Mod.

        Parameters
        ----------
        dose : str
            A factor in the model whose levels are the doses, as in ``y ~ C(dose) + age``.
        shapes : dict
            The candidates, on the link scale. ``"linear"`` takes None. ``"emax"`` (ed50),
            ``"exponential"`` (delta) and ``"quadratic"`` (delta) take a guess, a list of guesses,
            or a whole range ``(low, high)``. ``"sigmoid_emax"`` (ed50, hill) and ``"logistic"``
            (ed50, delta) take a guess ``[50, 3]``, a list of those, or ranges
            ``((10, 100), (1, 5))``. Any name takes a function of an array of doses.
        region : dict, optional
            One value for a variable that interacts with the dose, or a list of the doses to use.
        side : {"two-sided", "lower", "upper"}, default "two-sided"
            "lower" looks for a rise in the response, and "upper" for a fall.
        others : {"average", "population", "typical"}, default "average"
            How the other variables that interact with the dose are treated, as for `sim_band`.
        alpha, rtol, rng, progress
            As for `sim_band`.

        Returns
        -------
        TrendTest

        Examples
        --------
        >>> response = [1, 3, 2, 4, 3, 6, 5, 7, 5, 6, 8, 5]
        >>> fit = sc.ols("y ~ C(dose)", {"dose": np.repeat([0, 10, 30, 100], 3), "y": response})
        >>> shapes = {"linear": None, "emax": (1, 100)}
        >>> fit.trend_test("dose", shapes, side="lower").to_frame()["statistic"].round(2).to_dict()
        {'linear': 3.44, 'emax': 4.34}
        """
        settings = Settings.read(alpha, side, rtol, rng, progress)
        return trend_test(self._model, dose, shapes, *read_names(region, others), settings)

    def sim_intervals(
        self,
        contrasts: LinearFunctions = None,
        *,
        method: IntervalMethod = "exact",
        alpha: float = 0.05,
        side: Side = "two-sided",
        rtol: float | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> intervals.Intervals:
        """Give intervals that hold together for finitely many functions of the coefficients.

        Parameters
        ----------
        contrasts : matrix, str, list of str or dict, optional
            Rows of weights on the coefficients; strings such as ``"a - b"`` or ``"a = 1"``; or
            either by label. By default, all coefficients, or the estimable ones if the fit dropped
            columns. Each must be estimable. A label may also have any smooth function of
            ``params``, which it gets as a Series. Its limits are its extremes over the confidence
            set, as Fieller's are for a ratio, and may be infinite. They are quantiles for a fit
            from draws, and by the delta method under ``small_sample=False``.
        method : {"exact", "scheffe", "bonferroni", "sidak", "tukey", "pointwise"}
            "tukey" is for all pairwise differences of some groups.
        alpha, side, rtol, rng, progress
            As for `sim_band`.

        Returns
        -------
        Intervals

        Examples
        --------
        >>> slopes = fit.sim_intervals(["age", "age + age:C(sex)[T.male]"])
        >>> slopes.to_frame()["lower"].round(2).tolist()
        [0.7, 0.74]
        >>> ratio = {"men / women": lambda b: 1 + b["age:C(sex)[T.male]"] / b["age"]}
        >>> fit.sim_intervals(ratio).to_frame().iloc[0, :4].round(2).tolist()
        [1.01, 0.15, 0.75, 1.39]
        """
        settings = Settings.read(alpha, side, rtol, rng, progress, method, FINITE_METHODS)
        return intervals.sim_intervals(self._model, contrasts, settings)

    def confidence_ellipsoid(
        self, contrasts: LinearFunctions = None, *, alpha: float = 0.05
    ) -> joint_region.ConfidenceEllipsoid:
        """Give the joint confidence region for functions of the coefficients.

        Parameters
        ----------
        contrasts, alpha
            As for `sim_intervals`.

        Returns
        -------
        ConfidenceEllipsoid

        Examples
        --------
        >>> fit.confidence_ellipsoid("C(sex)[T.male], age:C(sex)[T.male]").contains([0, 0])
        False
        """
        return joint_region.confidence_ellipsoid(self._model, contrasts, Settings.read(alpha))

    def joint_tests(self) -> JointTests:
        """Give the type III test of each term, whatever the coding of the formula.

        A term is tested on the link scale, with the other factors' levels weighted alike and the
        other numbers at their means. Terms in the same variables, such as ``x + I(x**2)``, are
        tested together. A nested factor is tested within its parents.

        Returns
        -------
        JointTests

        Examples
        --------
        >>> fit.joint_tests().to_frame()["pvalue"].round(2).to_dict()
        {'age': 0.0, 'sex': 0.0, 'age:sex': 0.93}
        """
        return joint_tests(self._model)

    def lack_of_fit_test(self, against: str | Fit | None = None) -> HypothesisTest:
        """Test the model's form. A band is only as good as its model.

        Parameters
        ----------
        against : str or fit, optional
            A formula that contains the model's, such as a spline in place of a line, or its fit
            to the same rows. By default the test is against pure error, which needs replicates.
            A formula sees the data as they stood at `attach`, and columns added since, unless the
            rows have moved.

        Returns
        -------
        HypothesisTest
            An F test; for binomial and count data, a likelihood ratio test.

        Examples
        --------
        >>> fit.lack_of_fit_test("sbp ~ bs(age, df=4) * C(sex)").df_num
        6.0
        """
        source = self._loaded_source() if isinstance(against, str) else None
        caller = caller_names()
        frame = source.fitted_frame(caller) if source else None
        return lack_of_fit_test(self._model, against, frame, caller)

    def percentile_band(
        self,
        q: float,
        region: RegionLike = None,
        *,
        form: PercentileForm = "UV",
        symmetric: bool = False,
        scale: ResponseScale = "response",
        alpha: float = 0.05,
        side: Side = "two-sided",
        weights: float | PointFunction | None = None,
        others: Others | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        progress: bool | None = None,
        offset: Offset = 0.0,
    ) -> Band:
        """Bound a quantile of the response at every point of a region at once.

        This needs normal errors with one variance.

        Parameters
        ----------
        q : float
            Between 0 and 1.
        form : {"UV", "TT", "V", "SB", "TBU", "TBE", "OM"} or (theta, xi), default "UV"
            The band's centre and shape, by Han's names. "OM", Odeh and Mee's, is one-sided. Two
            numbers give the limits ``fit + s * (z / theta -/+ c * sqrt(d**2 + z**2 * xi))``.
        symmetric : bool, default False
            If False, each limit has its own constant, chosen for the least average width.
        weights : float or callable, optional
            A new response's weight, or a function from a DataFrame of points to weights. A WLS
            fit needs it.
        scale : {"response", "original"}, default "response"
            "original" undoes a transform on the left of the formula, such as ``np.log(y)``.
        region, alpha, side, others, offset, rtol, rng, progress
            As for `sim_band`.

        Returns
        -------
        Band

        References
        ----------
        Y. Han, *Simultaneous Confidence Bands and Simultaneous Tolerance Bands in Linear
        Regression*, PhD thesis, University of Southampton, 2014, chapters 2 to 4.

        Examples
        --------
        >>> fit = sc.ols("content ~ years", sc.datasets.load("han_drug_stability"))
        >>> np.round(fit.percentile_band(0.05, {"years": (0, 2)}).invert(98), 2).tolist()
        [[1.33, 1.59]]
        """
        model, region, rest = self._read_region(region, others, offset, "typical")
        settings = Settings.read(alpha, side, rtol, rng, progress)
        problem = Problem.read(model, region, rest, weights, settings, scale, "A percentile band")
        return percentile.percentile_band(problem, q, form, symmetric)

    def tolerance_band(
        self,
        content: float,
        region: RegionLike = None,
        *,
        method: ToleranceMethod = "exact",
        central: bool = False,
        scale: ResponseScale = "response",
        alpha: float = 0.05,
        side: Side = "two-sided",
        kappa: float | Literal["best"] | None = None,
        weights: float | PointFunction | None = None,
        others: Others | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        progress: bool | None = None,
        offset: Offset = 0.0,
    ) -> Band:
        """Give limits that hold a share of the responses at every point of a region at once.

        This needs normal errors with one variance.

        Parameters
        ----------
        content : float
            The share, between 0 and 1.
        method : str, default "exact"
            Exact: "exact", "constant" and "mee-exact". Conservative: "mee", "lieberman-miller",
            "scheffe", "limam-thomas", "wilson", "modified-wilson" and "chvostekova". One-sided
            bands take "exact" or "odeh-mee".
        central : bool, default False
            Hold the middle `content` of the responses, so that neither tail alone is too large.
        kappa : float or "best", optional
            The slope of Mee's shape; by default the root of the number of coefficients plus 2.
            "best" makes the average width least. With "scheffe", it replaces his two coefficients.
        scale, weights
            As for `percentile_band`.
        region, alpha, side, others, offset, rtol, rng, progress
            As for `sim_band`.

        Returns
        -------
        Band

        References
        ----------
        Y. Han, *Simultaneous Confidence Bands and Simultaneous Tolerance Bands in Linear
        Regression*, PhD thesis, University of Southampton, 2014, chapter 5.

        Examples
        --------
        >>> fit = sc.ols("breathalyzer ~ blood_alcohol", sc.datasets.load("han_breathalyzer"))
        >>> round(fit.tolerance_band(0.9).critical_value, 2)
        1.07
        """
        model, region, rest = self._read_region(region, others, offset, "typical")
        settings = Settings.read(
            alpha, side, rtol, rng, progress, method, tolerance.TOLERANCE_METHODS
        )
        problem = Problem.read(model, region, rest, weights, settings, scale, "A tolerance band")
        return tolerance.tolerance_band(problem, content, central, kappa)

    def prediction_intervals(
        self,
        newdata: TableLike,
        *,
        method: PredictionMethod = "exact",
        scale: ResponseScale = "response",
        alpha: float = 0.05,
        side: Side = "two-sided",
        weights: RowValues | PointFunction | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> intervals.Intervals:
        """Give intervals that hold several future responses together.

        This needs normal errors with one variance.

        Parameters
        ----------
        newdata : DataFrame or dict
            A row for each future response.
        method : {"exact", "bonferroni", "sidak", "scheffe", "pointwise"}, default "exact"
        weights : float, array, str or callable, optional
            The new responses' weights, or the name of their column. A WLS fit needs them.
        scale
            As for `percentile_band`.
        alpha, side, rtol, rng, progress
            As for `sim_band`.

        Returns
        -------
        Intervals

        Examples
        --------
        >>> fit.prediction_intervals({"age": [30, 60], "sex": "male"}).to_frame().round(1)
           estimate   se  lower  upper
        0     138.9  9.2  117.8  159.9
        1     167.7  9.1  146.8  188.6
        """
        settings = Settings.read(
            alpha, side, rtol, rng, progress, method, intervals.PREDICTION_METHODS
        )
        return intervals.prediction_intervals(self._model, newdata, weights, scale, settings)

    def calibrate(
        self,
        y: ArrayLike,
        region: RegionLike = None,
        *,
        content: float | None = None,
        replicates: bool = False,
        scale: ResponseScale = "response",
        method: ToleranceMethod = "exact",
        alpha: float = 0.05,
        side: Side = "two-sided",
        weights: float | PointFunction | None = None,
        others: Others | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        progress: bool | None = None,
        offset: Offset = 0.0,
    ) -> calibration.Calibration:
        """Find the values of a covariate that could lie behind observed responses.

        This needs normal errors with one variance.

        Parameters
        ----------
        y : float or array
            The readings.
        region : optional
            As for `sim_band`. One numeric variable must vary, and the others be held.
        content : float, optional
            Without it, the sets hold together for these readings. With it, they come from a
            tolerance band: at least this share of the sets for any number of readings hold.
        replicates : bool, default False
            The readings are all of one unknown. They give one set, and their scatter joins the
            estimate of the error variance.
        method : str, default "exact"
            With `content`, as for `tolerance_band`.
        side : {"two-sided", "lower", "upper"}, default "two-sided"
            Which limits of the response are inverted.
        scale : {"response", "original"}, default "response"
            The scale of the readings: the left of the formula as written, or the data's own.
        weights
            As for `percentile_band`.
        alpha, others, offset, rtol, rng, progress
            As for `sim_band`.

        Returns
        -------
        Calibration

        Examples
        --------
        >>> fit = sc.ols("y ~ x", {"x": [1, 2, 3, 4, 5], "y": [1, 5, 2, 8, 3]})
        >>> np.round(fit.calibrate(100, "all").sets, 4).tolist()
        [[[-inf, -39.4382], [29.1208, inf]]]
        """
        model, region, rest = self._read_region(region, others, offset, "typical")
        settings = Settings.read(
            alpha, side, rtol, rng, progress, method, tolerance.TOLERANCE_METHODS
        )
        problem = Problem.read(model, region, rest, weights, settings, scale, "Calibration")
        return calibration.calibrate(problem, y, content, replicates)

    def plan(
        self,
        design: TableLike | None = None,
        n: int | None = None,
        truth: TruthLike = None,
        *,
        allocation: Allocation = None,
        subject: str | None = None,
    ) -> Plan:
        """Plan a study with this fit as its pilot.

        The study has the pilot's formula, knots and family. Its sigma is the pilot's estimate, and
        every power and width allows for the error of that.

        Parameters
        ----------
        design : dict or DataFrame, optional
            By default the pilot's own rows, in their proportions.
        truth : optional
            By default the pilot's estimates, which are a poor guide if it was small.
        n, allocation, subject
            As for `plan`.

        Returns
        -------
        Plan

        Examples
        --------
        >>> pilot = sc.ols("sbp ~ sex", sc.datasets.load("blood_pressure"))
        >>> plan = pilot.plan({"sex": ["female", "male"]}, truth=[140, 10])
        >>> plan.compare_groups("sex").sample_size(power=0.9).n
        128
        """
        return Plan(pilot_setup(self._model, design, n, truth, allocation, subject))
