"""The groups that are compared: the levels of one factor, or the cells of several.

Some cells may have to be left out. With an interaction, an empty cell has no estimable mean. If one
factor is nested in another, most of their combinations do not exist. A named family of contrasts
takes the largest set of cells whose differences are all estimable, and the summary names the rest.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simconf.engine.arrays import Array
from simconf.errors import SimconfError, listed, unknown
from simconf.estimands.average import with_average
from simconf.estimands.nesting import existing, implied_by, lies_within, parents_of
from simconf.estimands.quantity import Predictor, Quantity, Step
from simconf.estimands.scales import read_effect, slope_of_means
from simconf.estimands.sums import Contrast
from simconf.estimands.target import Target
from simconf.fits.model import Model
from simconf.formulas.design import Design, Term
from simconf.formulas.variables import Variable, as_frame, distinct_labels, show
from simconf.procedures.curves.confidence import varying_with
from simconf.regions.by_variable import encode_columns, is_table, read_levels
from simconf.regions.ellipsoid import Ellipsoid
from simconf.regions.parse import (
    is_overlap,
    named_variables,
    parse_region,
    probes,
    with_others_averaged,
)
from simconf.report.wording.groups import left_out_words
from simconf.storage.schema import stored

#: A group, as the value of each of its factors.
Cell = tuple[float, ...]
#: Weights by the position of the group.
Weights = dict[int, float]
#: The most differences in one family. All pairs of 316 groups are just within it.
MOST_CONTRASTS = 50_000
#: The search for comparable cells starts from up to this many, the largest first.
_MOST_TRIED = 20


def is_named(contrasts: Any, family: str) -> bool:
    """Whether `contrasts` is this name; ``==`` would compare a table of weights cell by cell."""
    return isinstance(contrasts, str) and contrasts == family


class Question(NamedTuple):
    """The arguments that say what is compared, and where."""

    group: Any
    region: Any
    contrasts: Any
    control: Any
    scale: Any
    others: str
    slope: Any = None
    by: Any = None
    pair_regions: Any = None
    pair_weights: Any = None

    @property
    def all_contrasts(self) -> bool:
        return is_named(self.contrasts, "all")


def listed_cells(
    design: Design, names: Sequence[str], cells: Sequence[Cell], region: Any
) -> set[Cell]:
    """The cells that agree with some row of a table; none if the region names no group so."""
    if not is_table(region):
        return set()
    given = encode_columns(design, as_frame(region, "region"), names)
    rows = set(zip(*(column.tolist() for column in given.values())))
    places = [names.index(name) for name in given]
    return {cell for cell in cells if tuple(cell[j] for j in places) in rows}


def _existing_cells(
    model: Model, names: Sequence[str], cells: Sequence[Cell], within: Mapping[str, float]
) -> list[Cell]:
    """The cells that put no level of a nested factor under another's parent."""
    points = dict(zip(names, np.transpose(cells)))
    points |= {name: np.full(len(cells), x) for name, x in within.items()}
    return list(itertools.compress(cells, existing(model, points)))


def under_listed_parents(model: Model, variable: Variable, levels: Array, region: Any) -> Array:
    """A nested factor's levels, less those whose parents the region leaves out."""
    for name in implied_by(model, [variable.name]):
        (parent,), (listed_levels,) = factor_values(model.design, name, region, "parent")
        levels = levels[np.isin(levels, variable.values[np.isin(parent.values, listed_levels)])]
    if not len(levels):
        raise SimconfError(
            f"No level of {variable.name!r} in the region has its parent there too. List the "
            f"levels of {variable.name!r} alone."
        )
    return levels


def _of_terms(quantity: Quantity, keep: Callable[[Term], bool]) -> Quantity:
    if isinstance(quantity, Step):
        return replace(quantity, inner=_of_terms(quantity.inner, keep))
    return Predictor(tuple(filter(keep, quantity.terms)))


def _comparable_cells(
    cells: Sequence[Cell], sizes: Array, estimable: Callable[[int, int], bool]
) -> list[Cell]:
    """The set of mutually comparable cells that has the most cells with data.

    Comparability is transitive, so each set is found by comparing with one of its cells.
    """
    observed = set(np.flatnonzero(sizes).tolist())
    left, best = np.argsort(-sizes, kind="stable").tolist(), set[int]()
    for _ in range(_MOST_TRIED):
        if len(observed.intersection(left)) <= len(best & observed):
            break
        linked = {left[0], *(i for i in left[1:] if estimable(i, left[0]))}
        best = max(best, linked, key=lambda component: len(component & observed))
        left = [i for i in left if i not in linked]
    return [cells[i] for i in sorted(best)]


def _group_variable(design: Design, name: Any, role: str) -> Variable:
    wrapped = [
        f.variables[0].name
        for t in design.terms
        for f in t.factors
        if f.name == name and f.table is not None
    ]
    name = wrapped[0] if wrapped else name
    if not (isinstance(name, str) and name in design.variables):
        factors = [v.name for v in design.variables.values() if v.choices is not None]
        raise SimconfError(
            f"{unknown(role, name, factors)} A group must be a factor in the model: add it to "
            "the formula, as in y ~ x * C(group), or join separate fits with simconf.combine."
        )
    variable = design.variables[name]
    if len(_values(variable)) < 2 and np.ptp(variable.range) > 0:
        raise SimconfError(
            f"{name!r} is numeric in this model, so it forms no groups. Refit with C({name}), or "
            "use slope_band for its effect."
        )
    return variable


def _values(variable: Variable) -> Array:
    """The values that form groups; a numeric column with just two, such as 1 and 2, does too."""
    if variable.choices is not None:
        return variable.choices
    two = np.isin(variable.values, variable.range).all()
    return np.unique(variable.range) if two else np.empty(0)


def factor_values(
    design: Design, given: Any, region: Any, role: str
) -> tuple[tuple[Variable, ...], list[Array]]:
    """One factor or several, and the levels of each that the region does not leave out."""
    names = list(given) if isinstance(given, list | tuple) and given else [given]
    variables = tuple(dict.fromkeys(_group_variable(design, name, role) for name in names))
    entries = region if isinstance(region, Mapping) else {}
    return variables, [
        _values(v) if entries.get(v.name) is None else read_levels(v, entries[v.name]).table[:, 0]
        for v in variables
    ]


def _only_factor(model: Model, by: Sequence[str]) -> str:
    variables = [v for v in model.design.variables.values() if v.name not in (*by, model.outcome)]
    factors = [v.name for v in variables if v.levels] or [
        v.name for v in variables if v.choices is not None
    ]
    if len(factors) != 1:
        raise SimconfError(
            f"The model has the factors {listed(factors)}. Name the group to compare, or list "
            "several."
            if factors
            else "The model has no factor to form groups. Add one, as in y ~ x * C(group), or join "
            "separate fits with simconf.combine."
        )
    return factors[0]


def _compared(model: Model, names: Sequence[str], asked: Question) -> Quantity:
    """The curve or its slope. On the link scale, the terms that the groups share cancel."""
    model.check_one_scale(names)
    curve = read_effect(model, asked.scale, asked.others).means or varying_with(model, names)
    slope = asked.slope
    if slope is None:
        return curve
    if model.design.variable(slope).name in names or model.design.variables[slope].levels:
        raise SimconfError(
            f"{slope!r} is a factor here, so it has no slope. Name a numeric variable."
        )
    if not curve.additive:
        return slope_of_means(model, curve, slope, asked.others)
    if not any(slope in term.variables for term in curve.terms):
        raise SimconfError(
            f"The model gives every level of {listed(names)} the same slope in {slope}, so there "
            f"is nothing to compare. Add the interaction, as in y ~ {slope} * {names[0]}."
        )
    return Target.derivative(model, slope, curve.terms).quantity


@stored("groups")
@dataclass(frozen=True, eq=False)
class Groups:
    """The cells of one factor or of several, as values of `variables`, and what is `compared`.

    Cells are left out if they are `not_estimable`, or `not_listed` in a table of points. Under
    ``by=``, the cells lie `within` one level of those factors. A nested factor brings its parents'
    levels along: `implied` has each such parent, with the factor that determines it.
    """

    model: Model
    variables: tuple[Variable, ...]
    cells: tuple[Cell, ...]
    compared: Quantity
    not_estimable: tuple[Cell, ...] = ()
    not_listed: tuple[Cell, ...] = ()
    within: dict[str, float] = field(default_factory=dict)
    scale: str = "link"
    others: str = "observed"
    implied: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, model: Model, asked: Question, by: Sequence[str] = ()) -> Groups:
        """The groups, less any levels that the region leaves out."""
        region, scale, others = asked.region, asked.scale, asked.others
        group = _only_factor(model, by) if asked.group is None else asked.group
        variables, values = factor_values(model.design, group, region, "group")
        names = [variable.name for variable in variables]
        values = [under_listed_parents(model, *own, region) for own in zip(variables, values)]
        # A parent that the region holds at one level stays a part of the region.
        implied = {
            parent: child
            for parent, child in implied_by(model, [*names, *by]).items()
            if len(factor_values(model.design, parent, region, "parent")[1][0]) > 1
        }
        moved = [*names, *(parent for parent in implied if parent not in implied_by(model, by))]
        fixed = [*names, *by, *implied]
        # An average over nested levels differs between their parents, so their terms do not cancel.
        # Levels that belong to one group alone can only be averaged, whatever `others` says.
        nested = [
            name
            for name in model.design.variables
            for parent in set(parents_of(model, name)) & set(moved)
            if others == "average" or (others != "population" and lies_within(model, name, parent))
        ]
        curve = Target(model, _compared(model, [*moved, *nested], asked), model.response)
        compared = with_others_averaged(curve, region, others, fixed).quantity
        if nested and others != "average":
            named = [*fixed, *named_variables(region, curve)]
            unnamed = dict.fromkeys(name for name in nested if name not in named)
            within = {
                p: None for name in unnamed for p in parents_of(model, name) if p not in unnamed
            }
            compared = with_average(compared, unnamed, False, tuple(within))
        if (total := math.prod(map(len, values))) > MOST_CONTRASTS:
            raise SimconfError(f"The factors have {total:,} cells, which is too many. Use fewer.")
        cells = tuple(itertools.product(*(levels.tolist() for levels in values)))
        groups = cls(model, variables, cells, compared, scale=scale, others=others, implied=implied)
        if len(cells) < 2:
            raise SimconfError(
                f"{groups.name!r} has a single level here, {groups.labels[0]!r}, so there is "
                "nothing to compare. Fit data, and give a region, with two levels or more."
            )
        return groups

    def comparable(self, asked: Question) -> Groups:
        """The cells that a named family takes: those that a table lists, or the estimable ones."""
        region, others = asked.region, asked.others
        if not isinstance(asked.contrasts, str):
            return self
        names, estimates = [variable.name for variable in self.variables], self.model.estimates
        groups, named = self, listed_cells(self.model.design, names, self.cells, region)
        # A table that holds the group at one level gives only the covariates' points.
        if 1 < len(named) < len(self.cells):
            cells = tuple(cell for cell in self.cells if cell in named)
            rest = tuple(cell for cell in self.cells if cell not in named)
            groups = replace(self, cells=cells, not_listed=rest)
        if len(names) + len(self.within) == 1 or estimates.null is None:
            return groups
        groups = replace(
            groups, cells=tuple(_existing_cells(self.model, names, groups.cells, self.within))
        )
        if len(groups.cells) < 2:
            return groups if self.within else self
        first = groups.target({1: 1.0, 0: -1.0}, "")
        box = None if isinstance(region, Ellipsoid) or is_overlap(region) else region
        points = probes(first, parse_region(box, others, first))

        def estimable(one: int, other: int) -> bool:
            rows = groups.target({one: 1.0, other: -1.0}, "the difference").rows(points)
            return bool(estimates.estimable(rows, first.columns).all())

        # A level of by= may have no rows at all, where the model is additive.
        sizes = groups.sizes if groups.sizes.any() else replace(groups, within={}).sizes
        kept = dict.fromkeys(_comparable_cells(groups.cells, sizes, estimable))
        rest = tuple(cell for cell in groups.cells if cell not in kept)
        enough = len(kept) > 1 or self.within
        return replace(groups, cells=tuple(kept), not_estimable=rest) if enough else groups

    def interacting(self) -> Groups:
        """The groups, without the terms that cancel from differences of differences."""
        if len(self.variables) < 2 or not self.compared.additive:
            return self

        def has_all(term: Term) -> bool:
            parents = (p for name in term.variables for p in parents_of(self.model, name))
            return term.variables.union(parents) >= {variable.name for variable in self.variables}

        if not any(map(has_all, self.compared.terms)):
            raise SimconfError(
                f"The model has no {self.name} interaction on this scale, so these contrasts are "
                f"all zero. Add it to the formula, as in y ~ {self.name.replace(':', ' * ')}."
            )
        return replace(self, compared=_of_terms(self.compared, has_all))

    def notes(self) -> list[str]:
        """What was left out, in words."""
        left_out = (self.not_estimable, self.not_listed)
        labels = (replace(self, cells=cells).labels for cells in left_out)
        return left_out_words(*([self.placed(label) for label in left] for left in labels))

    def placed(self, label: str) -> str:
        """A label, with the level of ``by=`` if there is one."""
        at = {name: np.array([x]) for name, x in self.within.items()}
        return f"{label} | {self.model.design.describe(at, 0)}" if at else label

    @property
    def stratum(self) -> tuple[Any, ...]:
        return tuple(self.model.design.variables[name].value(x) for name, x in self.within.items())

    @property
    def sign(self) -> str:
        return " / " if self.scale.endswith("ratio") else " - "

    @property
    def sizes(self) -> Array:
        """The number of subjects in each cell."""
        counts = self.model.row_counts() * self.model.rows_in(self.within)
        totals = pd.Series(counts).groupby([v.values.astype(float) for v in self.variables]).sum()
        by_cell = dict(zip(map(tuple, totals.index.to_frame().to_numpy().tolist()), totals))
        return np.array([by_cell.get(cell, 0.0) for cell in self.cells])

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    @cached_property
    def levels(self) -> list[Any]:
        levels = [tuple(v.value(x) for v, x in zip(self.variables, cell)) for cell in self.cells]
        return [level[0] for level in levels] if len(self.variables) == 1 else levels

    @cached_property
    def labels(self) -> list[str]:
        several = len(self.variables) > 1
        labels = [":".join(map(show, level)) if several else show(level) for level in self.levels]
        if len(set(labels)) == len(labels):
            return labels
        explicit = list(map(repr, self.levels))
        return distinct_labels(explicit, explicit)

    def pair_labels(self, later: int, earlier: int) -> tuple[str, str]:
        """A difference's label, and one that shows where each level's own label ends."""
        pair = self.labels[later], self.labels[earlier]
        bracketed = (f"({label})" if self.sign.strip() in label else label for label in pair)
        return self.sign.join(pair), self.sign.join(bracketed)

    def position(self, level: Any, role: str = "level") -> int:
        level = tuple(level) if isinstance(level, list) else level
        for known in (self.levels, self.labels):
            if np.ndim(level) <= (len(self.variables) > 1) and level in known:
                return known.index(level)
        left_out = replace(self, cells=self.not_estimable + self.not_listed)
        if isinstance(level, Hashable) and any(
            level == known for known in left_out.levels + left_out.labels
        ):
            raise SimconfError(
                f"The {role} {level!r} is not among the cells compared. {' '.join(self.notes())} "
                f"Choose from {listed(self.levels)}."
            )
        raise unknown(f"{role} of {self.name!r}:", level, self.levels)

    def labels_of(self, target: Target, sign: int = 1) -> set[str]:
        """The labels that a pair's levels make; with a negative `sign`, the other way round."""
        ordered = sorted(target.cells, key=lambda cell: -sign * cell[1])
        return set(self.pair_labels(*(self.place_of(cell) for cell, _ in ordered)))

    def is_reversal(self, typed: Any, target: Target, label: str) -> bool:
        """Whether what the user `typed` names minus the pair `target`, which is called `label`."""
        sides = typed.split(self.sign) if isinstance(typed, str) else []
        swapped = len(sides) == 2 and self.sign.join(reversed(sides)) == label
        return swapped or typed in self.labels_of(target, -1)

    def place_of(self, cell: dict[str, float]) -> int:
        return self._places[tuple(cell[variable.name] for variable in self.variables)]

    @cached_property
    def _places(self) -> dict[Cell, int]:
        return {cell: i for i, cell in enumerate(self.cells)}

    @cached_property
    def _parents(self) -> dict[str, dict[float, float]]:
        """For each implied parent, its level by that of the factor that determines it."""
        variables = self.model.design.variables
        return {
            parent: dict(
                zip(variables[child].values.tolist(), map(float, variables[parent].values))
            )
            for parent, child in self.implied.items()
        }

    def values_at(self, position: int) -> dict[str, float]:
        """All that a group fixes: its own levels, those of ``by=``, and the parents of either."""
        values = {v.name: x for v, x in zip(self.variables, self.cells[position])} | self.within
        return values | {p: self._parents[p][values[child]] for p, child in self.implied.items()}

    def target(self, weights: Weights, label: str) -> Target:
        cells = tuple((self.values_at(i), weight) for i, weight in weights.items())
        return Target(self.model, Contrast(self.compared, cells), self.placed(label))
