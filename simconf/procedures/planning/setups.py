"""What a plan holds, as plain data, and the reading of that from a user's arguments or a pilot."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.engine.threads import one_thread
from simconf.errors import SimconfError, is_number, warn
from simconf.fits.model import Model
from simconf.fits.planned import (
    new_template,
    observed_at,
    pilot_template,
    planned_model,
    true_params,
)
from simconf.formulas.design import columns_of
from simconf.formulas.variables import Points, decoded
from simconf.procedures.planning.designs import (
    distinct,
    efficient_rounding,
    encoded,
    is_observed,
    one_subject_each,
    pattern_size,
    read_rows,
    read_total,
    whole_counts,
)
from simconf.storage.schema import stored

#: Knots and centres are learnt from about this many rows at most, in the design's proportions.
_MOST_ROWS = 2000
_NAMES_A_SUBJECT = re.compile(
    r"(?i)subj|patient|participant|volunteer|person|animal|(^[psu]?|[_. ])id$"
)
_PILOT_IS_TRUE = (
    "The pilot's estimates are taken as the truth. A small pilot's effect is far from certain, so "
    "plan for the smallest effect that would matter, with truth=."
)


@stored("plan-setup")
@dataclass(frozen=True, eq=False)
class Setup:
    """A `template` (see `fits.planned`), the distinct `points` with their `shares`, and a total.

    `truths` are coefficients by name; a single one has the name None. `sigma_df` says how well the
    template's sigma is known. `n` grows in multiples of `step`. With a `subject` column, `n` counts
    subjects, and each subject in the points stands for all who have the same rows.
    """

    template: Model
    points: Points
    shares: Array
    n: int
    step: int
    truths: dict[Any, Array]
    sigma_df: float = np.inf
    subject: str | None = None
    notes: tuple[str, ...] = ()
    #: For an optimal design: the least count at each point, and the counts for its own total.
    least: Array | None = None
    chosen: Array | None = None

    @cached_property
    def _units(self) -> Array:
        """For each point, the number of the unit that `n` counts: its own, or its subject's."""
        if self.subject is None:
            return np.arange(len(self.shares))
        return pd.factorize(self.points[self.subject])[0]

    @cached_property
    def _unit_shares(self) -> Array:
        return self.shares[np.unique(self._units, return_index=True)[1]]

    @cached_property
    def _unit_counts(self) -> Array:
        if self.chosen is not None and self.chosen.sum() == self.n:
            return self.chosen
        if self.least is not None and self.least.sum() <= self.n:
            return efficient_rounding(self.shares, self.n, self.least)
        order, variables = None, self.template.design.variables
        if self.subject is None and variables:
            # Rounding along the factors first keeps their levels in balance.
            names = sorted(variables, key=lambda name: variables[name].choices is None)
            order = np.lexsort([self.points[name] for name in reversed(names)])
        return whole_counts(self._unit_shares, self.n, order)

    @property
    def counts(self) -> Array:
        return self._unit_counts[self._units]

    def model(self, params: Array | None = None, row_each: bool = False) -> Model:
        """The study's model at some true coefficients; by default, at the first truth."""
        if params is None:
            params = next(
                iter(self.truths.values()), np.zeros(len(self.template.coefficient_names))
            )
        # Copies of a subject add the same information as repeats of it, but each costs one df.
        copies = self.n - np.count_nonzero(self._unit_counts) if self.subject else 0
        return planned_model(self.template, self.points, self.counts, params, int(copies), row_each)

    @cached_property
    def has_error_df(self) -> bool:
        """Whether the study leaves degrees of freedom for any variance that it must estimate."""
        model = self.model()
        (sample,), rank = model.samples, model.estimates.root.shape[1]
        return sample.traits.counts or sample.size - sample.absorbed > rank

    def frame(self) -> pd.DataFrame:
        table = decoded(map(self.template.design.variable, self.points), self.points)
        table = table.rename(columns={"share": "share_", "count": "count_"})
        return table.assign(share=self.shares / self.shares.sum(), count=self.counts)

    def with_more_runs(self) -> Setup:
        """Itself, with a caution if those are on the same subjects, as a crossover seldom means."""
        for name, variable in self.template.design.variables.items():
            if self.subject is None and variable.levels and _NAMES_A_SUBJECT.search(name):
                warn(
                    caution := f"The further runs repeat the same levels of {name!r}. To add "
                    f"subjects instead, plan with subject={name!r}; n then counts subjects."
                )
                return replace(self, notes=tuple(dict.fromkeys((*self.notes, caution))))
        return self


def read_positive(name: str, value: Any, may_be_infinite: bool = False) -> float:
    if not (is_number(value) and value > 0 and (may_be_infinite or 1e-100 < value < 1e100)):
        raise SimconfError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def _named_truths(truth: Any) -> dict[Any, Any]:
    if isinstance(truth, Mapping) and not any(map(is_number, truth.values())):
        if not truth or None in truth:
            raise SimconfError("A dict of truths needs at least one, and a name for each.")
        return dict(truth)
    return {} if truth is None else {None: truth}


class _Rows(NamedTuple):
    """A design's rows with their weights, and the study's total of runs or of subjects."""

    frame: pd.DataFrame
    weights: Array
    n: int
    subject: str | None
    #: The weights of what `n` counts.
    units: Array
    crossed: bool

    @classmethod
    def read(cls, design: Any, allocation: Any, n: Any, subject: Any) -> _Rows:
        frame, weights = read_rows(design, allocation)
        if subject is not None:
            frame, weights = one_subject_each(frame, weights, subject)
        units = weights if subject is None else weights[~frame[subject].duplicated().to_numpy()]
        total = read_total(n, units.sum() if (units == units.round()).all() else len(units))
        return cls(frame, weights, total, subject, units, isinstance(design, Mapping))

    @property
    def as_run(self) -> pd.DataFrame:
        """The rows, each repeated about as often as the study will."""
        runs = min(round(self.n * self.weights.sum() / self.units.sum()), _MOST_ROWS)
        positions = np.repeat(np.arange(len(self.frame)), whole_counts(self.weights, runs).clip(1))
        return self.frame.iloc[positions].reset_index(drop=True)


def _setup(template: Model, rows: _Rows, truths: dict[Any, Any], sigma_df: float) -> Setup:
    design, subject = template.design, rows.subject
    if not truths and template.accuracy != "exact":
        raise SimconfError(
            f"The precision of a {template.kind} depends on its means. Give truth=, as "
            "coefficients or as a function of the points."
        )
    points, weights = distinct(encoded(design, rows.frame), rows.weights)
    shares = weights / weights.sum()
    found = {name: true_params(template, truth, points, shares) for name, truth in truths.items()}
    notes = tuple(dict.fromkeys(note for _, note in found.values() if note))
    truths = {name: np.array(params) for name, (params, _) in found.items()}
    step = pattern_size(shares) if rows.crossed or not is_observed(design) else 1
    if subject is not None:
        terms = [term for term in design.terms if subject in term.variables]
        alone = [term.variables for term in terms] == [{subject}]
        if template.accuracy != "exact" or not alone or len(shares) < len(rows.frame):
            raise SimconfError(
                f"subject= is for a linear model that has C({subject}) as a term by itself, and "
                "in which each subject's rows differ. For other designs, list every subject's rows "
                "and leave subject= out."
            )
        if design.variables[subject].levels is None:
            raise SimconfError(f"The formula takes {subject!r} as a number. Write C({subject}).")
        step = pattern_size(rows.units)
        for params in truths.values():
            params[columns_of(terms)] = 0  # no difference within subjects depends on them
    setup = Setup(template, points, shares, rows.n, step, truths, sigma_df, subject, notes)
    for params in truths.values():
        setup.model(params)  # it refuses a truth that the response cannot have
    return setup.with_more_runs() if rows.n > weights.sum() else setup


@one_thread
def read_setup(
    formula: Any,
    design: Any,
    n: Any,
    truth: Any,
    sigma: Any,
    family: Any,
    allocation: Any,
    sigma_df: Any,
    subject: Any,
    curves: tuple[Any, Any],
    caller: Mapping[str, Any],
) -> Setup:
    rows, truths = _Rows.read(design, allocation, n, subject), _named_truths(truth)
    sigma = None if sigma is None else read_positive("sigma", sigma)
    if (sigma_df := read_positive("sigma_df", sigma_df, True)) < np.inf and sigma is None:
        raise SimconfError("sigma_df says how well sigma is known. Give sigma= too.")
    first = next(iter(truths.values()), None)
    template = new_template(formula, rows.as_run, family, sigma, first, curves, caller)
    return _setup(template, rows, truths, sigma_df)


def pilot_setup(
    pilot: Model, design: Any, n: Any, truth: Any, allocation: Any, subject: Any
) -> Setup:
    template, (sample,) = pilot_template(pilot), pilot.samples
    if design is not None:
        rows = _Rows.read(design, allocation, n, subject)
        template = observed_at(template, encoded(pilot.design, rows.as_run))
    elif allocation is not None:
        raise SimconfError("allocation= gives shares to the rows of a design. Give design= too.")
    elif variables := pilot.design.variables:
        own = decoded(variables.values(), pilot.design.fitted)
        rows = _Rows.read(own, pilot.row_counts(), n, subject)
    else:
        rows = _Rows.read({}, [sample.size], n, subject)
    estimated = pilot.estimates.params[: len(pilot.coefficient_names)]
    sigma_df = np.inf if sample.traits.counts else float(pilot.estimates.df)
    setup = _setup(template, rows, _named_truths(estimated if truth is None else truth), sigma_df)
    return replace(setup, notes=(_PILOT_IS_TRUE,) * (truth is None) + setup.notes)
