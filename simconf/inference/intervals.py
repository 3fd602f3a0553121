"""Simultaneous intervals: for functions of the coefficients, and for future responses."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..engine.distributions import Critical
from ..engine.pieces import Array, norms
from ..errors import SimconfError, unknown
from ..model.hypotheses import read_hypotheses
from ..model.model import Model
from ..model.region import Domain
from ..model.region_parser import read_points
from ..model.target import Target
from ..model.variables import as_frame, floats
from ..report.forest import plot_forest
from ..report.table import Column, Report, Table
from ..storage import stored
from .band_report import WHERE, limits_columns
from .finite import FINITE_METHODS, finite_critical, rule_of_thumb, smallest_df
from .limits import Values
from .result import Constant, ResultWithConstant, method_words, model_facts, model_notes
from .scatter import check_weights, default_weights
from .settings import Settings
from .shapes import call_users

PREDICTION_METHODS = ("exact", "bonferroni", "sidak", "scheffe", "pointwise")
MOST_EXACT_PREDICTIONS = 1000
_MOST_SHOWN = 200


def sim_intervals(model: Model, contrasts: Any, settings: Settings) -> Intervals:
    hypotheses, estimates = read_hypotheses(model, contrasts), model.estimates
    rows = hypotheses.rows
    whitened = rows @ estimates.root
    df = smallest_df(estimates, rows, np.arange(rows.shape[1]))
    critical, dimension = finite_critical(whitened, settings, df, bool(estimates.variances))
    constant = Constant(
        critical, settings, df, method_words(settings.method, model, critical), dimension
    )
    estimate = rows @ estimates.params
    return Intervals(
        model, constant, hypotheses.labels, (None,), estimate, whitened, None, hypotheses.nulls
    )


def prediction_intervals(model: Model, newdata: Any, weights: Any, settings: Settings) -> Intervals:
    weights = default_weights(model, weights, "A prediction interval")
    target = Target.mean(model)
    points, index = read_points(target, newdata, "newdata", Domain(()))
    if not len(index) or not all(np.isfinite(values).all() for values in points.values()):
        raise SimconfError(
            "newdata is empty or has missing values. Give a complete row for each response."
        )
    target.check_estimable(points)
    if isinstance(weights, str):
        frame = as_frame(newdata, "newdata")
        if weights not in frame:
            raise unknown("column for weights:", weights, frame.columns)
        weights = frame[weights]
    weights = call_users(weights, "weights", target, points) if callable(weights) else weights
    try:
        weights = np.broadcast_to(floats(weights), len(index))
    except (TypeError, ValueError) as error:
        raise SimconfError("weights must be one number, or one for each row of newdata.") from error
    rows = np.broadcast_to(target.rows(points), (len(index), len(target.columns)))
    whitened, sd = rows @ target.root, model.estimates.sigma / np.sqrt(check_weights(weights))
    critical = _prediction_critical(whitened, sd, settings, model.estimates.df)
    words = method_words(settings.method, model, critical)
    constant = Constant(critical, settings, model.estimates.df, words, len(index))
    labels, names, estimates = tuple(index.tolist()), tuple(index.names), rows @ target.params
    places = tuple(model.design.describe(points, i) for i in range(min(len(index), _MOST_SHOWN)))
    return Intervals(model, constant, labels, names, estimates, whitened, sd, None, places)


def _prediction_critical(whitened: Array, sd: Array, settings: Settings, df: float) -> Critical:
    one_sided_sidak = settings.method == "sidak" and not settings.two_sided
    if settings.method != "exact" and not one_sided_sidak:
        return rule_of_thumb(settings, df, len(sd), len(sd))
    if len(sd) > MOST_EXACT_PREDICTIONS:
        raise SimconfError(
            f"method={settings.method!r} takes up to {MOST_EXACT_PREDICTIONS:,} future responses, "
            f"not {len(sd):,}. Use method='bonferroni', or tolerance_band for any number of them."
        )
    return finite_critical(np.hstack([whitened, np.diag(sd)]), settings, df)[0]


@stored("intervals")
@dataclass(frozen=True, eq=False, repr=False)
class Intervals(ResultWithConstant):
    """Finitely many intervals that all hold at once.

    Examples
    --------
    >>> fit = sc.ols("sbp ~ age", sc.datasets.load("blood_pressure_men"))
    >>> intervals = fit.sim_intervals()
    >>> intervals
    <Intervals: 2 at 95%, c = 2.1379>
    """

    _model: Model
    _constant: Constant
    _labels: tuple[Any, ...]
    _index_names: tuple[Any, ...]
    _estimates: Array
    _whitened: Array
    #: The standard deviations of future responses, or the values that contrasts are tested against.
    _sd: Array | None
    _nulls: Array | None
    #: Where the first future responses are to be observed, in words.
    _places: tuple[str, ...] = ()

    def _shown_labels(self) -> list[str]:
        pairs = itertools.zip_longest(self._labels, self._places)
        return [f"{label}: {place}" if place else str(label) for label, place in pairs]

    def _values(self) -> Values:
        se = np.hypot(norms(self._whitened), 0 if self._sd is None else self._sd)
        side, reach = self._constant.settings.side, self.critical_value * se
        lower, upper = np.inf if side == "upper" else reach, np.inf if side == "lower" else reach
        return Values(self._estimates.copy(), se, self._estimates - lower, self._estimates + upper)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each interval.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``; for contrasts also the adjusted
            ``pvalue``. For a future response, ``se`` is the standard error of its prediction.

        Examples
        --------
        >>> intervals.to_frame().round(2)
                   estimate    se   lower   upper  pvalue
        Intercept    110.04  4.49  100.44  119.64     0.0
        age            0.96  0.09    0.77    1.16     0.0
        """
        values = self._values()
        if len(self._index_names) > 1:
            index = pd.MultiIndex.from_tuples(self._labels, names=self._index_names)
        else:
            index = pd.Index(self._labels, name=self._index_names[0], tupleize_cols=False)
        frame = pd.DataFrame(values._asdict(), index=index)
        if self._nulls is not None:
            with np.errstate(all="ignore"):
                t = np.nan_to_num((values.estimate - self._nulls) / values.se)
            t = {"lower": t, "upper": -t}.get(self._constant.settings.side, abs(t))
            frame["pvalue"] = [self._constant.pvalue(statistic) for statistic in t]
        return frame

    def compare_methods(self) -> pd.DataFrame:
        """Set side by side the methods that suit these intervals.

        Returns
        -------
        DataFrame
            By method: ``critical_value``; ``mean_width``, of two-sided intervals, or from the
            estimate to a one-sided limit; and ``relative_width``, against this result's method.

        Examples
        --------
        >>> intervals.compare_methods().round(3)
                    critical_value  mean_width  relative_width
        exact                2.138       9.793           1.000
        scheffe              2.547      11.669           1.192
        bonferroni           2.334      10.690           1.092
        sidak                2.328      10.665           1.089
        pointwise            2.024       9.273           0.947
        """
        constants, own = {}, self._constant.settings
        for method in FINITE_METHODS if self._sd is None else PREDICTION_METHODS:
            settings = replace(own, method=method)
            with contextlib.suppress(SimconfError):  # a method that does not suit is left out
                if method == own.method:
                    critical = self._constant.critical
                elif self._sd is None:
                    separate = bool(self._model.estimates.variances)
                    critical = finite_critical(self._whitened, settings, self.df, separate)[0]
                else:
                    critical = _prediction_critical(self._whitened, self._sd, settings, self.df)
                constants[method] = critical.value
        c = pd.Series(constants)
        width = c * self._values().se.mean() * (1 + own.two_sided)
        return pd.DataFrame(
            {"critical_value": c, "mean_width": width, "relative_width": c / self.critical_value}
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the intervals as a forest plot, and return the Axes.

        Examples
        --------
        >>> [label.get_text() for label in intervals.plot().get_yticklabels()]
        ['Intercept', 'age']
        """
        estimate, _, lower, upper = self._values()
        xlabel = self._model.response if self._nulls is None else "estimate"
        heading = f"{self._constant.level} {self._title().lower()}"
        zero = None if self._nulls is None or self._nulls.any() else 0.0
        return plot_forest(
            self._shown_labels(), (estimate, lower, upper), xlabel, heading, ax, zero
        )

    def _title(self) -> str:
        kind = "Simultaneous" if self._constant.simultaneous else "Pointwise"
        return f"{kind} {'prediction' if self._nulls is None else 'confidence'} intervals"

    def _report(self) -> Report:
        model, constant, size = self._model, self._constant, len(self._labels)
        shown = Values(*(column[:_MOST_SHOWN] for column in self._values()))
        columns = [
            Column.of_text("", self._shown_labels()[:_MOST_SHOWN]),
            *limits_columns(shown, each=True),
        ]
        caption = (
            "Intervals" if size <= _MOST_SHOWN else f"The first {_MOST_SHOWN} of {size:,} intervals"
        )
        if self._nulls is not None:
            pvalues = self.to_frame()["pvalue"].iloc[:_MOST_SHOWN]
            if self._nulls.any():
                columns.append(Column.of_numbers("null", self._nulls[:_MOST_SHOWN]))
            columns.append(Column.of_pvalues("p-value", pvalues, bool(constant.critical.draws)))
            caption += ", with adjusted p-values" * constant.simultaneous
        tables = [Table(caption, columns)]
        if size <= _MOST_SHOWN:
            methods = self.compare_methods()
            names = [model.accuracy if name == "exact" else name for name in methods.index]
            numbers = [Column.of_numbers(str(n).replace("_", " "), c) for n, c in methods.items()]
            tables.append(
                Table("The methods side by side", [Column.of_text("method", names), *numbers])
            )
        things = f"future value of {model.response}" if self._nulls is None else "true value"
        scale = "response" if model.link.is_identity else f"link ({model.link.label})"
        which = "every" if constant.simultaneous else "any one"
        about = "about " * (model.accuracy != "exact")
        sentence = (
            f"With {about}{constant.level} confidence, {which} {things} lies "
            f"{WHERE[constant.settings.side]} of its row."
        )
        paragraphs = [
            sentence,
            *constant.price("The intervals are"),
            *constant.notes(),
            *model_notes(model),
        ]
        return Report(
            self._title(),
            [*model_facts(model), ("Scale", scale), *constant.facts()],
            tables,
            paragraphs,
        )

    def __repr__(self) -> str:
        return (
            f"<Intervals: {len(self._labels)} at {self._constant.level}, c = "
            f"{self.critical_value:.5g}>"
        )
