"""The type III test of each term: that its contrasts of the estimated marginal means are zero.

In ``y ~ a * b + x``, the hypothesis for a is that its levels have equal means, with b's levels
weighted alike and x at its mean. That for a:b is that all differences of differences are zero. They
are stated in predictions (Searle, Speed and Milliken, 1980), so the coding cannot change them. A
number is differenced like a factor, at enough values to span its whole curve, and a nested factor
within each cell of its parents. Each hypothesis gets the F or Wald test.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from simconf.bands.constant import covariance_cautions
from simconf.bands.family import smallest_df
from simconf.bands.sampling_laws import law_of
from simconf.engine.arrays import Array, unit
from simconf.engine.span import RANK_NOISE, frame
from simconf.errors import SimconfError
from simconf.estimands.nesting import existing_cells, is_nested, parents_of
from simconf.estimands.quantity import Predictor
from simconf.estimands.target import Target
from simconf.fits.estimates import Estimates
from simconf.fits.model import Model
from simconf.formulas.design import Design
from simconf.formulas.variables import cell_numbers, count, take
from simconf.options import AxesLike
from simconf.procedures.hypothesis_tests import HypothesisTest, wald_test
from simconf.procedures.protocol import Result
from simconf.regions.parse import with_others_averaged
from simconf.report.plots.figures import plot_pvalues
from simconf.report.table import Report
from simconf.report.wording.joint_tests import joint_tests_report
from simconf.storage.schema import stored

#: One variable, or numbers that only occur together, as in ``I(weight / height**2)``.
Effect = tuple[str, ...]
#: A difference below this share of what was subtracted is rounding.
_ROUNDING = 1e-13
#: The distinct values of a number among which those that span its curve are sought.
_CANDIDATES = 512


def _effects(model: Model) -> dict[Effect, str]:
    """The effects with their labels, in the order in which the formula first names them."""
    design, right = model.design, model.formula.partition("~")[2]

    def place(name: str) -> int:
        found = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", right)
        return found.start() if found else len(right)

    together: dict[object, list[str]] = {}
    for name in sorted(design.variables, key=place):
        numeric = design.variables[name].choices is None
        together.setdefault(tuple(design.factors_of(name)) if numeric else name, []).append(name)
    return {
        tuple(names): names[0] if len(names) == 1 else design.factors_of(names[0])[0].name
        for key, names in together.items()
        if key
    }


def _parents(model: Model, name: str) -> set[str]:
    """The factors in which one is nested. Combined fits have terms by level, but are crossed."""
    others = (other for other in model.design.variables if other != model.combined_by)
    return {*parents_of(model, name), *(other for other in others if is_nested(model, name, other))}


def _spanning_rows(design: Design, effect: Effect) -> Array:
    """A fitted row for each level, or as few as span all that the formula makes of a number."""
    firsts = [np.unique(design.variables[name].values, return_index=True)[1] for name in effect]
    if design.variables[effect[0]].choices is not None:
        return firsts[0]
    rows = np.concatenate([f[np.linspace(0, len(f) - 1, _CANDIDATES).astype(int)] for f in firsts])
    fitted, columns = design.fitted, []
    own = take({name: fitted[name] for name in effect}, rows)
    # A factor such as I(x * z) may vanish at one value of the other variables.
    for row in np.random.default_rng(0).integers(count(fitted), size=4):
        points = {**take(fitted, np.full(len(rows), row)), **own}
        with np.errstate(all="ignore"):
            for factor in design.factors_of(effect[0]):
                values = np.nan_to_num(factor.values(points), posinf=0, neginf=0)
                columns += list(
                    values.T
                    if factor.categories is None
                    else np.unique(values)[:, None] == values.T
                )
    changes = np.array(columns, dtype=float)
    triangle, order = linalg.qr(unit(changes - changes[:, :1]), mode="r", pivoting=True)
    return rows[[0, *order[: np.count_nonzero(abs(np.diag(triangle)) > 1e-12)]]]


def _hypothesis(
    model: Model,
    at: Mapping[Effect, Array],
    differenced: Sequence[Effect],
    term_variables: Sequence[set[str]],
) -> Array:
    """The differences of differences among the fitted rows `at`, as rows on the coefficients.

    `term_variables` includes their parents. Terms that lack a differenced effect would cancel.
    """
    variables, fitted = model.design.variables, model.design.fitted
    terms = [
        t
        for t, own in zip(model.design.terms, term_variables)
        if all(e[0] in own for e in differenced)
    ]
    whole = Target(model, Predictor(tuple(terms)), "A joint test")
    target = with_others_averaged(whole, None, "average", [name for e in at for name in e])
    levels = {e[0]: rows for e, rows in at.items() if variables[e[0]].choices is not None}
    cells = existing_cells(model, {name: fitted[name][rows] for name, rows in levels.items()})
    numbers = [effect for effect in at if effect[0] not in levels]
    cell, *places = np.indices((count(cells), *(len(at[e]) for e in numbers))).reshape(
        len(numbers) + 1, -1
    )
    points = {name: x[cell].astype(float) for name, x in cells.items()}
    keys = dict(points)
    for effect, place in zip(numbers, places):
        points |= {name: fitted[name][at[effect][place]] for name in effect}
        keys[effect[0]] = place
    held = {name: np.array([variables[name].typical]) for name in target.variables}
    rows = np.broadcast_to(target.rows(held | points), (len(cell), len(target.columns)))
    rounding = _ROUNDING * abs(rows).max(axis=0)
    for effect in differenced:
        line = cell_numbers((x for name, x in keys.items() if name != effect[0]), len(cell))
        rows = rows - rows[np.unique(line, return_index=True)[1][line]]
    found = np.zeros((len(rows), len(model.estimates.params)))
    found[:, target.columns] = np.where(abs(rows) > rounding, rows, 0)
    return found[found.any(axis=1)]


def _estimable_part(estimates: Estimates, rows: Array) -> tuple[Array, bool]:
    """Rows that span the estimable combinations of these, and whether any others were lost."""
    scale, null = estimates.column_scale, estimates.null
    if null is None or scale is None or estimates.estimable(rows, np.arange(len(scale))).all():
        return rows, False
    basis = frame(rows / scale, estimates.noise).T
    left, singular, _ = np.linalg.svd(basis @ (null * scale[:, None]))
    return left[:, np.count_nonzero(singular > RANK_NOISE) :].T @ basis * scale, True


def _test(model: Model, rows: Array, label: str) -> HypothesisTest:
    estimates = model.estimates
    df = smallest_df(estimates, rows, np.arange(rows.shape[1]))
    law = law_of(model).over_span(lambda root: rows @ root, df)
    cautions = covariance_cautions(estimates, [rows])
    return wald_test(model, rows @ estimates.root, rows @ estimates.params, law, label, cautions)


def _check_has_terms(model: Model) -> None:
    if not model.is_linear:
        raise SimconfError(
            f"Joint tests are of the terms of a linear predictor, and this fit, {model.kind}, has "
            "none. Test a factor by compare_groups(...).f_test, or some of the parameters by "
            "confidence_ellipsoid(...).test()."
        )
    if model.has_mixed_scales:
        raise SimconfError(
            f"The levels of {model.combined_by!r} are on different scales, so they cannot be "
            "averaged or compared. Call joint_tests on each fit by itself."
        )
    model.check_one_scale(model.design.variables)


def joint_tests(model: Model) -> JointTests:
    model = model.for_differences(())
    _check_has_terms(model)
    design, effects = model.design, _effects(model)
    parents = {name: _parents(model, name) for name in design.variables}

    def with_parents(names: set[str] | frozenset[str]) -> set[str]:
        return set(names).union(*(parents[name] for name in names))

    term_variables = [with_parents(term.variables) for term in design.terms]
    # A term implies its margins: a:b alone is the same model as a * b.
    wanted = {
        tuple(e for e in effects if e[0] in with_parents({part[0] for part in parts}))
        for own in term_variables
        for size in range(1, len(own) + 1)
        for parts in itertools.combinations([e for e in effects if e[0] in own], size)
    }
    at, order = {e: _spanning_rows(design, e) for e in effects}, list(effects)
    labels, tests, reduced = [], list[HypothesisTest | None](), []
    for term in sorted(wanted, key=lambda term: (len(term), [order.index(e) for e in term])):
        differenced = [e for e in term if not any(e[0] in parents[other[0]] for other in term)]
        rows = _hypothesis(model, {e: at[e] for e in term}, differenced, term_variables)
        # Each stratum has a baseline of its own, so differences between strata mean nothing.
        if len(rows) and not any({e[0] for e in differenced} <= set(s) for s in model.strata):
            rows, lost = _estimable_part(model.estimates, rows)
            outer = sorted(
                (e for e in term if e not in differenced), key=lambda e: len(parents[e[0]])
            )
            labels.append(":".join(effects[e] for e in (*outer, *differenced)))
            tests.append(_test(model, rows, labels[-1]) if len(rows) else None)
            reduced.append(lost)
    if not any(tests):
        raise SimconfError(
            "The model has no term that the data can test. Add a variable to the formula, or drop "
            "those that are confounded."
        )
    return JointTests(model, tuple(labels), tuple(tests), tuple(reduced))


@stored("joint-tests")
@dataclass(frozen=True, eq=False, repr=False)
class JointTests(Result):
    """The type III test of each term of a model. Each p-value is for its own term alone.

    Examples
    --------
    >>> fit.joint_tests()
    <JointTests: age, sex, age:sex>
    """

    _model: Model
    _labels: tuple[str, ...]
    #: None for a term of which nothing is estimable.
    _tests: tuple[HypothesisTest | None, ...]
    #: Whether only a part of each hypothesis is estimable.
    _reduced: tuple[bool, ...]

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each term, labelled by its variables.

        Returns
        -------
        DataFrame
            ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``. The statistic is F, or
            chi-squared where ``df_denom`` is infinite. A fit from draws has no degrees of freedom,
            and a term of which nothing is estimable has a ``df_num`` of 0 and no test.

        Examples
        --------
        >>> fit.joint_tests().to_frame()["df_denom"].to_dict()
        {'age': 65.0, 'sex': 65.0, 'age:sex': 65.0}
        """
        names = ["statistic", "df_num", "df_denom", "pvalue"]
        rows = [[getattr(t, n) for n in names] if t else [None, 0, None, None] for t in self._tests]
        return pd.DataFrame(np.array(rows, float), pd.Index(self._labels, name="term"), names)

    def plot(self, ax: AxesLike = None) -> Any:
        """Draw each term's p-value on a logarithmic axis, and return the Axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default that of a new figure.

        Examples
        --------
        >>> fit.joint_tests().plot().get_xlabel()
        'p-value'
        """
        return plot_pvalues(self.to_frame()["pvalue"].dropna(), "Type III tests", ax)

    def _report(self) -> Report:
        notes = dict.fromkeys(note for test in self._tests if test for note in test._notes)
        return joint_tests_report(self._model, self.to_frame(), self._reduced, list(notes))

    def __repr__(self) -> str:
        return f"<JointTests: {', '.join(self._labels)}>"
