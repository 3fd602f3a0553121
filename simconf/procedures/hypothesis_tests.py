"""The result of a test, the F or Wald test of linear hypotheses, and the test for lack of fit.

For hypotheses A b = t, the Wald statistic is (A b - t)' (A V A')^-1 (A b - t), where V is the
covariance of b. Divided by the rank of A it is referred to F, or with infinite degrees of freedom
it is referred to chi-squared.

The test for lack of fit compares the model's deviance with that of a larger one, which by default
has a mean for each distinct point (pure error). It is the extra-sum-of-squares F test, or for
counts the likelihood ratio test.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.noisy_covariance import TLaw
from simconf.bands.sampling_laws import law_of
from simconf.engine.arrays import Array, norms, unit
from simconf.engine.distributions.protocol import radius_sf
from simconf.engine.span import represent
from simconf.errors import SimconfError
from simconf.estimands.target import Target
from simconf.fits.model import MOST_COEFFICIENTS, Model, check_size
from simconf.fits.refitting.likelihood import Likelihood
from simconf.fits.refitting.nonlinear import extra_sum_of_squares
from simconf.fits.refitting.resimulation import fitted_parts
from simconf.fits.sample import Sample
from simconf.formulas.evaluate import caused_by, least_columns, right_hand_side
from simconf.formulas.variables import floats
from simconf.procedures.protocol import Result
from simconf.report.table import Report
from simconf.report.wording.phrases import (
    model_facts,
    model_notes,
    statistic_words,
    verdict_words,
    warning_words,
)
from simconf.storage.schema import stored


@stored("test")
@dataclass(frozen=True, repr=False)
class HypothesisTest(Result):
    """A test: its statistic, its p-value and its null hypothesis in words.

    Attributes
    ----------
    statistic, pvalue : float
    name : str
        The kind of test.
    null : str
        The null hypothesis.
    df_num, df_denom : float or None
        The degrees of freedom of an F test. A chi-squared test has an infinite `df_denom`.

    Examples
    --------
    >>> test = band.test(null=150)
    >>> round(test.statistic, 2), test.pvalue < 1e-9
    (10.95, True)
    """

    statistic: float
    pvalue: float
    name: str
    null: str
    df_num: float | None = None
    df_denom: float | None = None
    _simulated: bool = False
    _facts: tuple[tuple[str, str], ...] = ()
    _notes: tuple[str, ...] = ()
    _alpha: float = 0.05

    def to_frame(self) -> pd.DataFrame:
        """Return the statistic and the p-value as one row.

        Examples
        --------
        >>> list(band.test(null=150).to_frame())
        ['statistic', 'pvalue']
        """
        return pd.DataFrame({"statistic": self.statistic, "pvalue": self.pvalue}, index=[self.name])

    def _in_brief(self) -> str:
        dfs = (self.df_num, self.df_denom)
        return statistic_words(self.statistic, dfs, self.pvalue, self._simulated)

    def _report(self) -> Report:
        facts = [*self._facts, ("Null hypothesis", self.null), ("Statistic", self._in_brief())]
        return Report(self.name, facts, [], [verdict_words(self.pvalue, self._alpha), *self._notes])

    def __repr__(self) -> str:
        return f"<{self.name}: {self._in_brief()}>"


def variance_ratio_test(
    model: Model, names: tuple[str, str], null: str, square: float, df_num: int, df_denom: float
) -> HypothesisTest:
    """A test on a sum of squares: as F, or with infinite `df_denom` as chi-squared."""
    asymptotic = bool(np.isinf(df_denom))
    # Without degrees of freedom, the model itself makes the hypothesis true.
    return HypothesisTest(
        statistic=float(square if asymptotic else square / max(df_num, 1)),
        pvalue=float(radius_sf(np.sqrt(square), df_num, df_denom)) if df_num else 1.0,
        name=names[asymptotic],
        null=null,
        df_num=float(df_num),
        df_denom=float(df_denom),
        _facts=tuple(model_facts(model)),
        _notes=tuple(model_notes(model)),
    )


def wald_test(
    model: Model, whitened: Array, values: Array, law: TLaw, null: str, cautions: Sequence[str]
) -> HypothesisTest:
    """Test that functions are zero. `values` is A b - t, and `whitened` is A times a root of V."""
    solution, rank, _ = represent(whitened, values, 10 * model.estimates.noise)
    square = float(solution @ solution) / law.factor**2
    test = variance_ratio_test(model, ("F test", "Wald test"), null, square, rank, law.df)
    test = replace(test, _notes=(*test._notes, *warning_words(cautions)))
    if (pvalue := law_of(model).empirical_pvalue(whitened, np.sqrt(square))) is None:
        return test
    return replace(test, pvalue=pvalue, df_num=None, df_denom=None, _simulated=True)


def one_curve_test(targets: Sequence[Target], group: str) -> HypothesisTest | None:
    """The F test that the levels of a nonlinear fit share one curve; None for any other fit."""
    model = targets[0].model
    levels = sorted({int(cell[group]) for t in targets for cell, _ in t.cells if group in cell})
    if (found := extra_sum_of_squares(model, group, levels)) is None:
        return None
    excess, lost = found
    square, df = excess / model.estimates.sigma**2, model.estimates.df
    null = f"the compared levels of {group} share one curve"
    return variance_ratio_test(model, ("F test", "F test"), null, square, lost, df)


#: The usual rule for the chi-squared approximation, here as a mean count for each point.
_FEWEST_PER_CELL = 5


def lack_of_fit_test(
    model: Model, against: Any, frame: pd.DataFrame | None, caller: Mapping[str, Any]
) -> HypothesisTest:
    _check_sample(model)
    ((sample, exog, params),) = fitted_parts(model)
    used = sample.total_weights > 0
    sample, exog = sample.take(used), exog[used]
    basis, likelihood = _orthonormal(exog), Likelihood(sample, model.link, exog)
    fitted = likelihood.means(params)
    if against is None:
        means, size = _cell_means(model, sample, used, exog @ params)
        alternative = "a separate mean at each distinct point"
    else:
        larger = _larger_basis(_larger_matrix(model, against, frame, caller)[used], basis)
        means, size = _fitted_means(model, sample, larger, exog @ params), larger.shape[1]
        alternative = against if isinstance(against, str) else "the larger fit"
    small, large = likelihood.deviance(fitted), likelihood.deviance(means)
    extra, df = size - basis.shape[1], sample.size - size - sample.absorbed
    if extra <= 0:
        raise SimconfError(
            f"The model already has as many coefficients as {alternative}, so it cannot lack fit. "
            "Test against a larger formula, or collect data at more points."
        )
    if sample.traits.counts:
        square, df = small - large, np.inf
    elif df <= 0 or large <= 1e-12 * small:
        raise SimconfError(
            f"Under {alternative} no error is left to test against: no point has replicates that "
            "vary. Test against a larger formula, as in against='y ~ bs(x, df=5)'."
        )
    else:
        square = (small - large) / (large / df)
    names = ("Lack-of-fit F test", "Lack-of-fit likelihood ratio test")
    null = f"the model fits as well as {alternative}"
    return variance_ratio_test(model, names, null, max(square, 0.0), extra, df)


def _check_sample(model: Model) -> None:
    if not model.has_likelihood:
        raise SimconfError(
            f"A lack-of-fit test compares likelihoods of independent rows, which this fit "
            f"({model.kind}) does not have. Fit the larger model, and test its extra terms with "
            "term_band or confidence_ellipsoid."
        )


def _fitted_means(model: Model, sample: Sample, exog: Array, linear: Array) -> Array:
    """The means that a larger model with orthogonal columns fits, from the smaller one's."""
    likelihood = Likelihood(sample, model.link, exog)
    try:
        return likelihood.means(likelihood.maximise(linear @ exog / (exog**2).sum(axis=0)))
    except (ValueError, np.linalg.LinAlgError) as error:
        raise SimconfError(
            f"The larger model cannot be fitted: {error}. Try a smaller one."
        ) from error


def _orthonormal(exog: Array) -> Array:
    left, singular, _ = np.linalg.svd(unit(exog.T).T, full_matrices=False)
    return left[:, singular > 1e-12 * singular[0]]


def _cell_means(model: Model, sample: Sample, used: Array, linear: Array) -> tuple[Array, int]:
    """The means when each distinct point has its own, and their number."""
    columns = [np.zeros(len(sample.response)), *(x[used] for x in model.design.fitted.values())]
    cell = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
    size, weights = int(cell.max()) + 1, sample.total_weights
    counted = weights.sum() if sample.traits.binomial else (weights * sample.response).sum()
    if sample.traits.counts and counted < _FEWEST_PER_CELL * size:
        raise SimconfError(
            f"The {size} distinct points have too few replicates for the chi-squared "
            "approximation. Test against a larger formula, as in against='y ~ bs(x, df=5)'."
        )
    if sample.offset is None:
        means = np.bincount(cell, weights * sample.response) / np.bincount(cell, weights)
        return means[cell], size
    if size > MOST_COEFFICIENTS:
        raise SimconfError(f"With an offset, {size:,} distinct points are too many. Pass against=.")
    return _fitted_means(model, sample, np.eye(size)[cell], linear), size


def _larger_matrix(
    model: Model, against: Any, frame: pd.DataFrame | None, caller: Mapping[str, Any]
) -> Array:
    results = getattr(against, "results", against)
    if hasattr(getattr(results, "model", None), "exog"):
        larger = floats(results.model.exog)
        if not np.array_equal(floats(results.model.endog), model.samples[0].response):
            raise SimconfError("The larger fit has other responses. Fit both to the same rows.")
    else:
        response, tilde, _ = str(against).partition("~")
        given, fitted = ("".join(y.split()) for y in (response, model.formula.partition("~")[0]))
        if tilde and given not in ("", fitted):
            raise SimconfError(f"against must have the model's response, not {response.strip()!r}.")
        frame = pd.DataFrame(model.design.fitted) if frame is None else frame
        check_size(least_columns(against, frame), at_least=True)
        larger = _evaluated(against, frame, caller)
        if len(larger) != len(model.samples[0].response):
            raise SimconfError(
                "The larger formula is missing on some fitted rows. Drop those rows and refit the "
                "smaller model, so that both use the same ones."
            )
    check_size(larger.shape[1])
    return larger


def _evaluated(against: Any, frame: pd.DataFrame, caller: Mapping[str, Any]) -> Array:
    try:
        return right_hand_side(against, frame, caller).to_numpy()
    except SimconfError as error:
        if caused_by(error, NameError) is None:
            raise
        raise SimconfError(
            f"{error} Other columns are lost when a fit is pickled, or when its rows are moved in "
            "place; to use them, fit the model again."
        ) from error


def _larger_basis(larger: Array, basis: Array) -> Array:
    larger = _orthonormal(larger)
    if norms((basis - larger @ (larger.T @ basis)).T).max() > 1e-5:
        raise SimconfError(
            "The model is not nested in the larger one. Add the model's own terms to against."
        )
    return larger * np.sqrt(len(larger))
