"""Turn a comparison's arguments into the family of differences that it bounds.

The contrasts are formed within each level of ``by=``, which is called a stratum. Each difference
gets the shared region or one from ``pair_regions=``, and may get a multiple of the critical
constant from ``pair_weights=``. Comparisons and equivalence tests both start from this `Plan`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simconf.bands.rowsets import Member
from simconf.errors import SimconfError, is_number, listed, unknown
from simconf.estimands.nesting import parents_of
from simconf.estimands.target import Target
from simconf.fits.model import Model
from simconf.procedures.groups.contrasts import read_contrasts, spanning_targets
from simconf.procedures.groups.levels import (
    MOST_CONTRASTS,
    Groups,
    Question,
    factor_values,
    is_named,
    listed_cells,
    under_listed_parents,
)
from simconf.regions.ellipsoid import Ellipsoid
from simconf.regions.parse import (
    as_written,
    is_overlap,
    named_variables,
    overlap_beside,
    parse_region,
    read_names,
)
from simconf.regions.resolution import resolved


class Plan(NamedTuple):
    """The groups in each stratum, the differences with their keys, and as few as span those."""

    strata: tuple[Groups, ...]
    members: tuple[Member, ...]
    keys: tuple[Any, ...]
    basis: tuple[Target, ...]
    weights: tuple[float, ...]


def _read_strata(model: Model, asked: Question) -> list[Groups]:
    if asked.by is None:
        return [Groups.read(model, asked)]
    variables, values = factor_values(model.design, asked.by, asked.region, "by")
    names = [variable.name for variable in variables]
    values = [under_listed_parents(model, *own, asked.region) for own in zip(variables, values)]
    groups = Groups.read(model, asked, names)
    if both := [variable.name for variable in groups.variables if variable.name in names]:
        raise SimconfError(f"{listed(both)} is both the group and by=. Name different factors.")
    if (total := math.prod(map(len, values))) > MOST_CONTRASTS:
        raise SimconfError(f"by= has {total:,} cells, which is too many. Use fewer.")
    cells = list(itertools.product(*(levels.tolist() for levels in values)))
    named = listed_cells(model.design, names, cells, asked.region) or set(cells)
    return [replace(groups, within=dict(zip(names, cell))) for cell in cells if cell in named]


def make_plan(model: Model, asked: Question) -> Plan:
    strata, contrasts, control = _read_strata(model, asked), asked.contrasts, asked.control
    if asked.by is not None and asked.all_contrasts:
        raise SimconfError(
            "contrasts='all' does not go with by=. List both factors as the group, which covers "
            "every contrast of their cells."
        )
    first = strata[0].levels[0]
    if asked.by is not None and control is None and is_named(contrasts, "control"):
        control = first  # the same in every stratum, even one that lacks it
    strata = [groups.comparable(asked) for groups in strata]
    if all(len(groups.cells) < 2 for groups in strata):
        by = list(strata[0].within)
        if above := [
            p for name in by for p in parents_of(model, name) if p not in [*by, *strata[0].implied]
        ]:
            raise SimconfError(
                f"{listed(by)} is nested in {listed(above)}, whose other levels it does not have. "
                f"Give by={[*dict.fromkeys(above), *by]!r}."
            )
        raise SimconfError(
            f"No level of by= has two levels of {strata[0].name!r} that can be compared. Leave "
            "by= out, or compare the cells by listing both factors as the group. If another "
            "factor is nested in it, use others='average'."
        )
    targets, keys, basis = [], [], []
    for groups in (stratum for stratum in strata if len(stratum.cells) > 1):
        if is_named(contrasts, "williams") and groups.within:
            groups.position(first, "control level")  # it refuses one that is missing
        weights = read_contrasts(groups, contrasts, control)
        groups = groups.interacting() if is_named(contrasts, "interaction") else groups
        targets += [groups.target(contrast, label) for label, contrast in weights.items()]
        keys += [(*groups.stratum, label) if groups.within else label for label in weights]
        basis += spanning_targets(groups, weights)
        if len(targets) > MOST_CONTRASTS and asked.by is not None:
            raise SimconfError(
                f"There are over {MOST_CONTRASTS:,} differences. Use fewer levels or contrasts."
            )
    if not targets:
        raise SimconfError(
            f"No difference of differences has all its cells of {strata[0].name} among those that "
            "can be compared. Compare the cells that there are, with contrasts='pairwise'."
        )
    regions, multiples = (
        _by_member(name, getattr(asked, name), keys, targets, strata)
        for name in ("pair_regions", "pair_weights")
    )
    if asked.all_contrasts and (regions or multiples or is_overlap(asked.region)):
        raise SimconfError(
            "contrasts='all' covers every contrast over one region with one constant, so pairs "
            "cannot have their own. Use contrasts='pairwise', or list the contrasts."
        )
    members = _with_domains(targets, asked, regions)
    return Plan(tuple(strata), members, tuple(keys), tuple(basis), _read_weights(multiples, keys))


def _with_domains(
    targets: Sequence[Target], asked: Question, regions: Mapping[int, Any]
) -> tuple[Member, ...]:
    region, others = asked.region, asked.others
    given_regions = {i: _pair_region(region, given, targets[i]) for i, given in regions.items()}
    if isinstance(region, Ellipsoid) or is_overlap(region):
        given_regions = {i: given_regions.get(i, region) for i in range(len(targets))}
    domains = {i: parse_region(given, others, targets[i]) for i, given in given_regions.items()}
    if rest := [target for i, target in enumerate(targets) if i not in given_regions]:
        shared = parse_region(region, others, rest[0])
        shared = resolved(rest[1:], shared) if len(rest) > 1 else shared
    return tuple(
        (target, domains[i] if i in given_regions else shared) for i, target in enumerate(targets)
    )


def is_pair(target: Target) -> bool:
    return sorted(weight for _, weight in target.cells) == [-1, 1]


def pair_columns(targets: Sequence[Target], by: Sequence[str] = ()) -> dict[str, Any]:
    """Each difference's level and baseline, less the factors `by`; None if it is no pair."""

    def level(target: Target, weight: int) -> Any:
        if not is_pair(target):
            return None
        cell = next(cell for cell, w in target.cells if w == weight)
        variables = target.model.design.variables
        found = tuple(variables[name].value(x) for name, x in cell.items() if name not in by)
        return found if len(found) > 1 else found[0]

    return {
        name: pd.Series([level(target, weight) for target in targets], dtype=object)
        .infer_objects()
        .array
        for name, weight in (("level", 1), ("baseline", -1))
    }


def keyed_index(keys: Sequence[Any], outer: Sequence[str], name: str) -> pd.Index:
    """An index called `name`, under a level for each of the `outer` factors."""
    if not outer:
        return pd.Index(list(keys), name=name, tupleize_cols=False)
    return pd.MultiIndex.from_tuples(list(keys), names=[*outer, name])


def _by_member(
    option: str,
    given: Any,
    keys: Sequence[Any],
    targets: Sequence[Target],
    strata: Sequence[Groups],
) -> dict[int, Any]:
    """The user's values by the position of their difference.

    A label may be reversed. Under ``by=`` it stands for that difference in every level, unless a
    key ``(level, label)`` says otherwise.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise SimconfError(
            f"{option} must be a dict by difference, with keys such as {keys[0]!r}, not "
            f"{type(given).__name__}."
        )
    by_stratum = {groups.stratum: groups for groups in strata}
    levels, labels = zip(*((k[:-1], k[-1]) if isinstance(k, tuple) else ((), k) for k in keys))

    def matches(key: Any) -> list[int]:
        stratum, label = (key[:-1], key[-1]) if isinstance(key, tuple) and key else (None, key)
        among = [i for i, level in enumerate(levels) if stratum in (None, level)]
        if exact := [i for i in among if labels[i] == label]:
            return exact
        pairs = (i for i in among if len(targets[i].cells) == 2)
        return [i for i in pairs if by_stratum[levels[i]].is_reversal(label, targets[i], labels[i])]

    general: dict[int, Any] = {}
    particular: dict[int, Any] = {}
    for key, value in given.items():
        if not (found := matches(key)):
            raise unknown(f"difference in {option}:", key, keys)
        values = particular if isinstance(key, tuple) else general
        if twice := [keys[i] for i in found if i in values]:
            raise SimconfError(f"{option} names {listed(twice)} twice. Give each difference once.")
        values.update(dict.fromkeys(found, value))
    return {**general, **particular}


def _read_weights(given: Mapping[int, Any], keys: Sequence[Any]) -> tuple[float, ...]:
    """A weight for each difference, or none at all if they are all 1."""
    for i, weight in given.items():
        if not (is_number(weight) and 0 < weight < np.inf):
            raise SimconfError(
                f"The weight of {keys[i]!r} must be a positive, finite number, not {weight!r}. It "
                "multiplies the constant, so a smaller one narrows that band."
            )
    weights = tuple(float(given.get(i, 1.0)) for i in range(len(keys)))
    return () if set(weights) == {1.0} else weights


def _pair_region(shared: Any, given: Any, target: Target) -> Any:
    """A difference's region. A dict changes only the variables of a shared dict that it names."""
    shared, given = as_written(shared), as_written(read_names(given, None)[0])
    if averaged := [name for name in named_variables(given, target) if name in target.averaged]:
        raise SimconfError(
            f"The region of {target.label} names {listed(averaged)}, over which the comparison is "
            f"averaged. Name it in region= too, as in {{{averaged[0]!r}: None}}."
        )
    if isinstance(given, Mapping) and (fixed := [n for n in given if n in target.compared]):
        raise SimconfError(
            f"The region of {target.label} names {listed(fixed)}, which the difference already "
            "fixes. Leave it out."
        )
    if is_overlap(shared) and isinstance(given, Mapping):
        shared = overlap_beside(target, given)
    both = isinstance(shared, Mapping) and isinstance(given, Mapping)
    return {**shared, **given} if both else given
