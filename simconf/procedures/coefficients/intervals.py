"""Simultaneous intervals for finitely many functions of the coefficients, or for future responses.

Each interval is estimate -/+ c * se. The exact c is the 1 - alpha quantile of the largest of the
correlated t statistics, which is the single-step max-t method (Hothorn, Bretz and Westfall 2008).
For a future response, se includes the response's own standard deviation. A nonlinear function
enters the constant by its gradient, and gets its limits from `bands.limits.functions`.
After `nls`, every row gets profile limits at the same c.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.constant import Constant, covariance_cautions
from simconf.bands.family import smallest_df
from simconf.bands.limits.band import Limits, Values
from simconf.bands.limits.functions import normal_scores, over_confidence_set, over_draws
from simconf.bands.limits.profile_functions import profile_intervals
from simconf.bands.methods import FINITE_METHODS
from simconf.bands.rowsets import FutureRows, ListedRows
from simconf.bands.sampling_laws import law_of
from simconf.bands.scatter import check_weights, default_weights
from simconf.bands.settings import Settings
from simconf.bands.shapes.plain import call_users
from simconf.engine.arrays import Array, norms
from simconf.errors import SimconfError, unknown
from simconf.estimands.linear_functions import read_hypotheses
from simconf.estimands.scales import curve_scale
from simconf.estimands.smooth_functions import SmoothFunction
from simconf.estimands.target import Target
from simconf.fits.links import Link
from simconf.fits.model import Model
from simconf.formulas.variables import Points, as_frame, floats
from simconf.options import AxesLike
from simconf.procedures.protocol import ResultWithConstant
from simconf.regions.by_variable import read_points
from simconf.regions.domain import Domain
from simconf.report.plots.figures import plot_intervals
from simconf.report.table import Report
from simconf.report.wording.intervals import MOST_INTERVALS_SHOWN, intervals_report
from simconf.report.wording.phrases import level_words
from simconf.report.wording.tabulation import Entries, Key, family_words, interval_cells
from simconf.storage.schema import stored

PREDICTION_METHODS = ("exact", "bonferroni", "sidak", "scheffe", "pointwise")


def _constant_for(
    model: Model,
    whitened: Array,
    sd: Array | None,
    working: Array | None,
    settings: Settings,
    df: float,
) -> Constant:
    """The constant for some rows. `sd` and `working` are as in the fields of `Intervals`."""
    law = law_of(model)
    if sd is not None:
        return law.constant(FutureRows(whitened, sd), settings, df)
    weakest = ListedRows(np.ones((1, 1))) if law.separate_variances else None
    return law.constant(ListedRows(whitened, working), settings, df, weakest)


def _with_scores(
    model: Model, whitened: Array, functions: Mapping[int, SmoothFunction]
) -> tuple[Model, Array]:
    """The model with a further column of draws for each function, and rows that pick those out."""
    values, estimates = [function.draws[1] for function in functions.values()], model.estimates
    draws = np.column_stack([np.asarray(estimates.draws), *map(normal_scores, values)])
    rows = np.pad(whitened, ((0, 0), (0, len(values))))
    for column, row in enumerate(functions, whitened.shape[1]):
        rows[row] = norms(whitened[row]) * (np.arange(rows.shape[1]) == column)
    return replace(model, estimates=replace(estimates, draws=draws)), rows


def _working(model: Model, rows: Array) -> Array | None:
    variability = model.estimates.variability
    return None if variability is None else rows @ variability.root


def constant_for_rows(
    model: Model, rows: Array, settings: Settings, whitened: Array | None = None
) -> Constant:
    """The constant for functions of the coefficients that have these gradients."""
    estimates = model.estimates
    whitened = rows @ estimates.root if whitened is None else whitened
    df = smallest_df(estimates, rows, np.arange(rows.shape[1]))
    constant = _constant_for(model, whitened, None, _working(model, rows), settings, df)
    return replace(constant, cautions=covariance_cautions(estimates, [rows]))


def sim_intervals(model: Model, contrasts: Any, settings: Settings) -> Intervals:
    given = contrasts.items() if isinstance(contrasts, Mapping) else ()
    functions = {
        i: SmoothFunction(model, *pair) for i, pair in enumerate(given) if callable(pair[1])
    }
    if functions:
        contrasts = {**contrasts, **{own.label: own.gradient() for own in functions.values()}}
    hypotheses, estimates = read_hypotheses(model, contrasts), model.estimates
    rows = hypotheses.rows
    whitened, values = rows @ estimates.root, rows @ estimates.params
    values[list(functions)] = [function.tangent[0] for function in functions.values()]
    if drawn := bool(functions) and model.has_draws:
        model, whitened = _with_scores(model, whitened, functions)
    constant = constant_for_rows(model, rows, settings, whitened)
    fields = hypotheses.labels, (None,), values, whitened, None, hypotheses.nulls
    limits, c = over_draws if drawn else over_confidence_set, constant.critical.value
    if functions and model.accuracy == "exact":
        model = replace(model, accuracy="approximate")
        constant = replace(constant, method=constant.method.replace("exact", "approximate"))
    follow = drawn or model.follows_functions
    found: dict[int, tuple[float, ...] | None]
    if model.has_profile:
        found = dict(enumerate(profile_intervals(model, hypotheses, functions, values, c)))
    else:
        found = {i: tuple(limits(own, c)) if follow else None for i, own in functions.items()}
    return Intervals(model, constant, *fields, _working=_working(model, rows), _functions=found)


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
    #: The map to the scale on which future responses are shown.
    _link: Link = field(default_factory=Link)
    #: Where the covariance is noisy, the rows under its working model.
    _working: Array | None = None
    #: Where future responses are to be observed.
    _points: Points | None = None
    #: By row, a nonlinear function's two limits and its statistic; None under the delta method.
    _functions: dict[int, tuple[float, ...] | None] = field(default_factory=dict)

    def _shown_labels(self) -> list[str]:
        pairs = itertools.zip_longest(self._labels, self._places)
        return [f"{label}: {place}" if place else str(label) for label, place in pairs]

    def _values(self, c: float) -> Values:
        se = np.hypot(norms(self._whitened), 0 if self._sd is None else self._sd)
        link, estimates, half_width = self._link, self._estimates.copy(), c * se
        shares = Limits.shares_for(self._constant.settings.side, link)
        below, above = (np.inf if share is None else half_width for share in shares)
        limits = link.limits(estimates - below, estimates + above)
        for row, found in self._functions.items():
            for limit, share, end in zip(limits, shares, found or ()):
                limit[row] = limit[row] if share is None else end
        return Values(link.mean(estimates), se * abs(link.slope(estimates)), *limits)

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
        values = self._values(self.critical_value)
        if len(self._index_names) > 1:
            index = pd.MultiIndex.from_tuples(self._labels, names=self._index_names)
        else:
            index = pd.Index(self._labels, name=self._index_names[0], tupleize_cols=False)
        frame = pd.DataFrame(values._asdict(), index=index)
        if self._nulls is not None:
            with np.errstate(all="ignore"):
                t = np.nan_to_num((values.estimate - self._nulls) / values.se)
            for row, found in self._functions.items():
                t[row] = found[2] if found else t[row]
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
            For nonlinear functions and profile limits, the widths are those of the delta method.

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
        constants, asked = {}, self._constant.settings
        for method in FINITE_METHODS if self._sd is None else PREDICTION_METHODS:
            settings = replace(asked, method=method)
            with contextlib.suppress(SimconfError):  # a method that does not suit is left out
                found = self._constant
                if method != asked.method:
                    found = _constant_for(
                        self._model, self._whitened, self._sd, self._working, settings, self.df
                    )
                constants[method] = found.critical.value
        c = pd.Series(constants)
        if self._link.is_identity:
            width = c * self._values(self.critical_value).se.mean() * (1 + asked.two_sided)
            relative = c / self.critical_value
        else:
            width = c.map(self._mapped_width)
            relative = width / width[asked.method]
        return pd.DataFrame({"critical_value": c, "mean_width": width, "relative_width": relative})

    def _mapped_width(self, c: float) -> float:
        values, side = self._values(c), self._constant.settings.side
        low = values.estimate if side == "upper" else values.lower
        return float(np.mean((values.estimate if side == "lower" else values.upper) - low))

    def plot(self, ax: AxesLike = None) -> Any:
        """Draw the intervals as a forest plot, and return the Axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default that of a new figure.

        Examples
        --------
        >>> [label.get_text() for label in intervals.plot().get_yticklabels()]
        ['Intercept', 'age']
        """
        # The oldest stored results have their points only in words.
        labels = self._labels if self._points or not self._places else self._shown_labels()
        rows = labels, self._points, self._values(self.critical_value)
        return plot_intervals(self._model, self._constant, *rows, self._nulls, self._link, ax)

    def _entries(self) -> Entries:
        keys: list[Key] = [{None: label} for label in self._labels]
        # Rows that are merely numbered would match those of any other future responses.
        if self._points and self._labels == tuple(range(len(keys))):
            variables = self._model.design.variables
            at = {name: np.broadcast_to(x, len(keys)) for name, x in self._points.items()}
            keys = [{n: variables[n].value(x[i]) for n, x in at.items()} for i in self._labels]
        level = family_words(self._constant, "confidence" if self._sd is None else "prediction")
        return Entries(keys, interval_cells(self._values(self.critical_value)), level, None)

    def _report(self) -> Report:
        methods = self.compare_methods() if len(self._labels) <= MOST_INTERVALS_SHOWN else None
        parts = (self._shown_labels(), self.to_frame(), self._nulls, methods, self._link)
        functions = {self._labels[row]: found for row, found in self._functions.items()}
        return intervals_report(self._model, self._constant, *parts, functions)

    def __repr__(self) -> str:
        level = level_words(self._constant)
        return f"<Intervals: {len(self._labels)} at {level}, c = {self.critical_value:.5g}>"


def prediction_intervals(
    model: Model, newdata: Any, weights: Any, scale: str, settings: Settings
) -> Intervals:
    weights = default_weights(model, weights, "A prediction interval")
    target, link = Target.mean(model), curve_scale(model, scale, ("response",))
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
    constant = _constant_for(model, whitened, sd, None, settings, model.estimates.df)
    labels, names, estimates = tuple(index.tolist()), tuple(index.names), rows @ target.params
    places = tuple(
        model.design.describe(points, i) for i in range(min(len(index), MOST_INTERVALS_SHOWN))
    )
    kept = {name: np.array(values, dtype=float) for name, values in points.items()}
    fields = labels, names, estimates, whitened, sd, None, places, link
    return Intervals(model, constant, *fields, _points=kept)
