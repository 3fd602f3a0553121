"""Critical values for finitely many estimates."""

from __future__ import annotations

import numpy as np

from ..engine.distributions import Critical, SeparateVariances, Student, StudentizedRange, scheffe
from ..engine.geometry import Points
from ..engine.laws import RadiusLaw
from ..engine.pieces import Array, Polytope, norms, unit
from ..engine.simulate import critical_value
from ..engine.span import canonical_basis
from ..errors import SimconfError
from ..model.estimates import Estimates
from .settings import Settings

FINITE_METHODS = ("exact", "scheffe", "bonferroni", "sidak", "tukey", "pointwise")


def smallest_df(estimates: Estimates, rows: Array, columns: Array) -> float:
    """The fit's degrees of freedom; with separate variances, the rows' least by Satterthwaite."""
    if not estimates.variances:
        return estimates.df
    shares, inverse = [], []
    for start, stop, df in estimates.variances:
        own = (columns >= start) & (columns < stop)
        shares.append(norms(rows[:, own] @ estimates.root[columns[own]]) ** 2)
        inverse.append(1 / df)
    variances = np.array(shares)
    weights = variances / variances.sum(axis=0).clip(1e-300)
    return float(1 / max((inverse @ weights**2).max(), 1e-300))


def with_separate_variances(
    member: Critical, known: Critical, family: Critical, alpha: float
) -> Critical:
    """Join one member's tail, with and without a known variance, to the whole family's."""
    distribution = SeparateVariances(member.distribution, known.distribution, family.distribution)
    value = distribution.isf(alpha, member.value)
    relative = sum(part.error / abs(part.value) for part in (member, known, family))
    return Critical(distribution, value, 2 * relative * abs(value), family.draws)


def rule_of_thumb(settings: Settings, df: float, count: int, dimension: int) -> Critical:
    """The methods that need only the family's size."""
    if settings.method == "scheffe":
        return Critical.of(scheffe(dimension, df), settings.alpha)
    count = 1 if settings.method == "pointwise" else count
    return Critical.of(
        Student(df, settings.two_sided, count, settings.method == "sidak"), settings.alpha
    )


def finite_critical(
    whitened: Array, settings: Settings, df: float, separate: bool = False, groups: int = 0
) -> tuple[Critical, int]:
    """The critical value for these whitened rows, and their rank.

    `groups` is the number of groups if the rows are known to be differences of pairs of them.
    """
    basis = canonical_basis([Polytope(unit(whitened), 1e-9)])
    rows, dimension = unit(whitened) @ basis, basis.shape[1]
    if dimension == 0:
        raise SimconfError("The estimates have no variance. Ask for others.")
    if settings.method == "tukey":
        groups = groups or _groups_of_pairs(whitened, dimension)
        if not (groups and settings.two_sided):
            raise SimconfError(
                "method='tukey' is for two-sided limits on all pairwise differences of some "
                "groups. Use method='exact', which suits any family and is never wider."
            )
        distribution = StudentizedRange(groups, df)
        return Critical.of(distribution, settings.alpha, 1e-7, rtol=1e-9), dimension
    correlations = (rows[i : i + 256] @ rows.T for i in range(0, len(rows), 256))
    one_sided_sidak = settings.method == "sidak" and not settings.two_sided
    if one_sided_sidak and any(block.min() < -1e-9 for block in correlations):
        raise SimconfError(
            "One-sided Šidák limits can undercover when estimates are negatively correlated, "
            "as these are. Use method='exact' or 'bonferroni'."
        )
    if settings.method != "exact":
        return rule_of_thumb(settings, df, len(rows), dimension), dimension
    own_df = np.inf if separate else df
    with settings.accuracy() as accuracy:
        law = RadiusLaw(dimension, own_df)
        critical = critical_value(
            Points(rows), law, settings.two_sided, settings.alpha, accuracy, unit_rows=True
        )
    if separate:
        member, known = (
            Critical.of(Student(v, settings.two_sided), settings.alpha) for v in (df, own_df)
        )
        critical = with_separate_variances(member, known, critical, settings.alpha)
    return critical, dimension


def _groups_of_pairs(whitened: Array, rank: int) -> int:
    """The number of groups if the rows are all their pairwise differences, else zero.

    Such a row is the sum or difference of two others in one way for each further group.
    """
    if len(whitened) != rank * (rank + 1) // 2:
        return 0
    marks = np.sort(abs(whitened @ np.random.default_rng(0).standard_normal(whitened.shape[1])))
    for mark in marks[:: len(marks) // 16 + 1]:
        wanted = np.concatenate([abs(marks - mark), marks + mark])
        nearest = marks[np.searchsorted(marks, wanted - 1e-9 * marks[-1]).clip(max=len(marks) - 1)]
        if np.count_nonzero(abs(nearest - wanted) <= 1e-9 * marks[-1]) < 2 * (rank - 1):
            return 0
    return rank + 1
