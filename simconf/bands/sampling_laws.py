"""How a fit's estimates vary from sample to sample, and the constant that follows from that.

Every limit is built from standardised errors, (estimate - truth) / se. A fit gives one of three
laws for those errors, and `law_of` is the only place that asks which:

- `Normal`: the estimates are normal, with a covariance that is known or is s**2 times a known one.
- `NoisyCovariance`: the covariance is itself estimated from few rows or clusters, as a sandwich is.
- `Draws`: the errors are given by posterior or bootstrap draws, and a constant is a quantile over
  them, as Liu (2010, section 2.9) has it for posterior draws. They replace the normal errors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce

import numpy as np

from simconf.bands.constant import Constant
from simconf.bands.methods import ENTRIES_AT_ONCE, METHODS, Method, Rowset
from simconf.bands.noisy_covariance import (
    USUAL_ALPHA,
    Inflation,
    TLaw,
    at_worst_point,
    moves_as_one,
    over_subspace,
    worst_candidates,
)
from simconf.bands.settings import Settings
from simconf.engine.arrays import Array, norms, unit
from simconf.engine.distributions.adjusted import Scaled, SeparateVariances, scaled
from simconf.engine.distributions.classical import Student, scheffe
from simconf.engine.distributions.empirical import Empirical, check_enough, quantile_of_draws
from simconf.engine.distributions.protocol import APPROXIMATE_RTOL, Critical
from simconf.engine.span import RANK_NOISE, frame
from simconf.errors import SimconfError, warn
from simconf.fits.corrections.variability import Variability
from simconf.fits.model import Model

#: With fewer draws to a dimension, their covariance is fitted to their own noise.
_DRAWS_PER_DIMENSION = 10
#: The effort of each draw's search: high, since the draws are few and none is checked again.
_EFFORT = 3
#: The rows at which a summary's pointwise constant is sought.
_ROWS_FOR_REFERENCE = 32


def law_of(model: Model) -> Normal:
    if (draws := model.estimates.draws) is not None:
        return Draws(model, draws)
    variability = model.estimates.variability
    return Normal(model) if variability is None else NoisyCovariance(model, variability)


def _checked_method(rowset: Rowset, settings: Settings) -> Method:
    name, method = settings.method, METHODS[settings.method]
    if not (method.exact or rowset.hyperbolic):
        raise SimconfError(f"method={name!r} is for the hyperbolic shape. Use method='exact'.")
    if rowset.all_contrasts and not method.for_all_contrasts:
        raise SimconfError(f"method={name!r} cannot cover all contrasts. Use method='exact'.")
    return method


class Normal:
    """Normal estimates, whose standardised errors have a multivariate t distribution."""

    #: Whether results for normal estimates hold, such as Šidák's inequality.
    normal_theory = True

    def __init__(self, model: Model) -> None:
        self._model = model
        #: Whether groups have separately estimated variances, and so df of their own.
        self.separate_variances = bool(model.estimates.variances)

    @property
    def has_one_tail(self) -> bool:
        """Whether the standardised error has the same distribution at every point."""
        return type(self) is Normal and not self.separate_variances

    def constant(
        self, rowset: Rowset, settings: Settings, df: float, weakest: Rowset | None = None
    ) -> Constant:
        """The constant for all the rows at once, by the settings' method.

        Where the rows have separately estimated variances, `weakest` are those with the fewest df.
        """
        method, accuracy = _checked_method(rowset, settings), self._model.accuracy
        if accuracy != "exact":
            settings = replace(settings, enough=APPROXIMATE_RTOL)
        if weakest is None or not method.exact:
            critical, dimension, words = method.find(rowset, settings, df)
        else:
            # One member's tail, with and without a known variance, shows what estimating it costs.
            family, dimension, words = method.find(rowset, settings, np.inf)
            member, known = (method.find(weakest, settings, n).critical for n in (df, np.inf))
            tail = SeparateVariances(member.distribution, known.distribution, family.distribution)
            value = tail.isf(settings.alpha, member.value)
            relative = sum(part.error / abs(part.value) for part in (member, known, family))
            critical = Critical(tail, value, 2 * relative * abs(value), family.draws)
        # Only the normal linear model's results are ever called exact.
        if method.exact or accuracy != "exact":
            words = f"{accuracy}, {words}"
        return Constant(critical, settings, df, words, dimension, conservative=method.bound)

    def at_each_point(self, rowset: Rowset, settings: Settings, df: float) -> tuple[Critical, TLaw]:
        """The one-sided constant that is enough for any one of the rows alone."""
        return Critical.of(Student(df, two_sided=False), settings.alpha), TLaw(1.0, df)

    def over_span(self, whitened_by: Callable[[Array], Array], df: float) -> TLaw:
        """The law of some rows' Wald statistic; `whitened_by(L)` is those rows times a root L."""
        return TLaw(1.0, df)

    def ellipsoid(
        self, whitened: Array, rank: int, law: TLaw, alpha: float
    ) -> tuple[Critical, str]:
        """The radius of the confidence ellipsoid for some rows, and its method in words."""
        name = "F" if np.isfinite(law.df) else "chi-squared"
        critical = law.applied(Critical.of(scheffe(max(rank, 1), law.df), alpha))
        return critical, f"{self._model.accuracy}, from the {name} distribution"

    def empirical_pvalue(self, whitened: Array, distance: float) -> float | None:
        """The p-value of a Mahalanobis distance, or None if the F distribution gives it."""
        return None


class NoisyCovariance(Normal):
    """Normal estimates with an estimated covariance, whose noise `variability` describes."""

    def __init__(self, model: Model, variability: Variability) -> None:
        # The variability covers separate variances too.
        self._model, self._variability, self.separate_variances = model, variability, False

    def constant(
        self, rowset: Rowset, settings: Settings, df: float, weakest: Rowset | None = None
    ) -> Constant:
        method, variability = _checked_method(rowset, settings), self._variability
        working, two_sided = rowset.working, settings.two_sided or rowset.all_contrasts
        parts = working.nodes()
        nodes = worst_candidates(np.vstack(parts))
        tail = USUAL_ALPHA / (rowset.count(settings.method) if method.noise_of == "each" else 1)
        one = at_worst_point(variability, nodes, tail / 2)
        alone = method.noise_of == "one" or moves_as_one(variability, nodes)
        joint = one if alone else over_subspace(variability, np.vstack(parts))
        loose = replace(settings, enough=APPROXIMATE_RTOL)
        if method.noise_of == "family" and rowset.hyperbolic and not alone:
            inflation = Inflation(variability, parts, settings, two_sided, working.fills_spans)
            known, dimension, words = method.find(
                working, replace(loose, other_error=inflation.error), np.inf
            )
            critical = inflation.applied(known, Scaled(Student(one.df, two_sided), one.factor))
        else:
            law = joint if method.noise_of == "span" else one
            # Other shapes' widths have no standard error in them, so c must use the estimated one.
            rows = working if rowset.hyperbolic else rowset
            loose = replace(loose, other_error=lambda _: law.error)
            critical, dimension, words = method.find(rows, loose, law.df)
            critical = law.applied(critical)
        named = [] if method.exact else [words]
        named += ["conservative"] * (not rowset.hyperbolic and not alone)
        words = ", ".join([self._model.accuracy, *named, "corrected for the size of the sample"])
        widest = (joint.factor, joint.df)
        return Constant(
            critical, settings, one.df, words, dimension, one.factor, widest, corrected=True
        )

    def at_each_point(self, rowset: Rowset, settings: Settings, df: float) -> tuple[Critical, TLaw]:
        nodes = worst_candidates(np.vstack(rowset.working.nodes()))
        law = at_worst_point(self._variability, nodes, USUAL_ALPHA)
        return scaled(super().at_each_point(rowset, settings, law.df)[0], law.factor), law

    def over_span(self, whitened_by: Callable[[Array], Array], df: float) -> TLaw:
        return over_subspace(self._variability, whitened_by(self._variability.root))


class Draws(Normal):
    """Errors that are known by their whitened `draws`, a row for each."""

    normal_theory = False

    def __init__(self, model: Model, draws: Array) -> None:
        super().__init__(model)
        self._draws = draws

    def constant(
        self, rowset: Rowset, settings: Settings, df: float, weakest: Rowset | None = None
    ) -> Constant:
        _checked_method(rowset, settings)
        name, alpha, size = settings.method, settings.alpha, len(self._draws)
        check_enough(size, alpha)
        if size < _DRAWS_PER_DIMENSION * rowset.dimension:
            raise SimconfError(
                f"{size:,} draws are too few for limits in {rowset.dimension} dimensions. Give "
                f"{_DRAWS_PER_DIMENSION * rowset.dimension:,} or more."
            )
        if name == "exact":
            critical, words = _quantile(self._largest_errors(rowset, settings), alpha), ""
        elif name == "scheffe":
            if rowset.curved_errors(self._draws):
                raise _only_linear("method='scheffe'")
            critical = _quantile(norms(self._draws @ rowset.placement()), alpha)
            words = "Scheffé (conservative), "
        elif name in ("pointwise", "bonferroni"):
            count = rowset.count(name) if name == "bonferroni" else 1
            worst, first = self._worst_quantiles(self._errors(rowset), settings.side)
            critical = quantile_of_draws(Empirical(worst, count), first, alpha)
            words = "Bonferroni (conservative), "
            words = "pointwise (not simultaneous), " if name == "pointwise" else words
        else:
            raise SimconfError(
                f"method={name!r} is for normal estimates, and this fit has draws. Use "
                "method='exact'."
            )
        if settings.rtol is not None and critical.error > settings.rtol * abs(critical.value):
            warn(
                f"{size:,} draws fix the constant only to {critical.error:.1e}. For rtol, give "
                "more."
            )
        words, drawn = f"{words}by a quantile of {size:,} draws", self._extremes(rowset, settings)
        return Constant(critical, settings, df, words, rowset.dimension, drawn=drawn)

    def at_each_point(self, rowset: Rowset, settings: Settings, df: float) -> tuple[Critical, TLaw]:
        sides = ("lower", "upper") if settings.two_sided else (settings.side,)
        signed = (_sided(block, side) for block in self._errors(rowset) for side in sides)
        worst, first = self._worst_quantiles(signed, "upper")
        return quantile_of_draws(Empirical(worst), first, settings.alpha), TLaw(1.0, df)

    def ellipsoid(
        self, whitened: Array, rank: int, law: TLaw, alpha: float
    ) -> tuple[Critical, str]:
        critical = _quantile(self._distances(whitened), alpha)
        return critical, f"by a quantile of {critical.draws:,} draws"

    def empirical_pvalue(self, whitened: Array, distance: float) -> float:
        return Empirical(np.sort(self._distances(whitened))).sf(distance)

    def _distances(self, whitened: Array) -> Array:
        """Each draw's Mahalanobis distance, in the functions that the rows span."""
        return norms(self._draws @ frame(whitened, RANK_NOISE))

    def _linear_errors(self, rows: Array) -> Iterable[Array]:
        """Standardised errors, a row for each draw, in blocks of columns."""
        rows, size = unit(rows[rows.any(axis=1)]), max(ENTRIES_AT_ONCE // len(self._draws), 1)
        return (self._draws @ rows[start : start + size].T for start in range(0, len(rows), size))

    def _errors(self, rowset: Rowset) -> Iterable[Array]:
        return rowset.curved_errors(self._draws) or self._linear_errors(np.vstack(rowset.nodes()))

    def _worst_quantiles(self, blocks: Iterable[Array], side: str) -> tuple[Array, Array]:
        """Each quantile of one row's error, at the row where it is largest; and one row's errors.

        Draws need not be elliptical, so one constant for every point must serve the worst. The
        errors in their original order show how strongly successive draws are correlated.
        """
        worst, first = np.full(len(self._draws), -np.inf), np.zeros(len(self._draws))
        for block in blocks:
            errors = _sided(block, side)
            worst, first = np.maximum(worst, np.sort(errors, axis=0).max(axis=1)), errors[:, 0]
        return worst, first

    def _largest_errors(self, rowset: Rowset, settings: Settings) -> Array:
        """Each draw's largest standardised error over the whole region."""
        with settings.accuracy() as accuracy:
            geometry, _ = rowset.geometry(settings.method, accuracy)
        errors = self._draws @ rowset.placement() * (-1 if settings.side == "lower" else 1)
        lengths, two_sided = norms(errors), settings.two_sided or rowset.all_contrasts
        directions = np.where(lengths[:, None] > 0, unit(errors), np.eye(errors.shape[1])[0])
        effort = _EFFORT if geometry.searches else 1
        largest = lengths * geometry.support(directions, two_sided, effort)
        if (curved := rowset.curved_errors(self._draws)) is None:
            return largest
        if not rowset.hyperbolic or rowset.all_contrasts:
            raise _only_linear("This shape, or contrasts='all',")
        # Errors on the response scale are known only on a grid. Add what the same grid misses of
        # the supremum of the linearised errors.
        through_link, linear = (
            reduce(np.maximum, (_sided(block, settings.side).max(axis=1) for block in blocks))
            for blocks in (curved, self._linear_errors(np.vstack(rowset.nodes())))
        )
        return through_link + (largest - linear).clip(0)

    def _extremes(self, rowset: Rowset, settings: Settings) -> tuple[float, float]:
        """The pointwise constant and Scheffé's, as quantiles over the draws, for the summary."""
        rows = np.vstack(rowset.nodes())
        rows = rows[rows.any(axis=1)]
        few = self._linear_errors(rows[:: len(rows) // _ROWS_FOR_REFERENCE + 1])
        each, whole = self._worst_quantiles(few, settings.side)[0], np.sort(self._distances(rows))
        return Empirical(each).isf(settings.alpha), Empirical(whole).isf(settings.alpha)


def _sided(errors: Array, side: str) -> Array:
    return {"upper": errors, "lower": -errors}.get(side, abs(errors))


def _quantile(pivots: Array, alpha: float) -> Critical:
    return quantile_of_draws(Empirical(np.sort(pivots)), pivots, alpha)


def _only_linear(what: str) -> SimconfError:
    return SimconfError(
        f"{what} cannot follow draws through the link. Use the defaults, or scale='link'."
    )
