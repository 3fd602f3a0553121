"""The candidate dose-response shapes of a trend test, and how the user writes them.

A contrast ignores a curve's level and size, so a shape has only the parameters that bend it. They
are those of the standardised models of Bretz, Pinheiro and Branson (2005), as in R's DoseFinding.
Each function here gives its shape up to a level and a positive factor, in a form that keeps its
digits where the curve is all but a step or a line.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from simconf.engine.arrays import Array
from simconf.engine.rowmaps import Axis
from simconf.errors import SimconfError, is_number, listed, unknown
from simconf.formulas.variables import distinct_labels, floats, show
from simconf.storage.schema import stored

MOST_CANDIDATES = 200
#: The doses at which a shape is drawn.
_CURVE_POINTS = 201
#: The places, in logits, at which a search looks as a sigmoid's rise passes a dose.
_LOGITS = np.array([-3.0, -1.0, 0.0, 1.0, 3.0])


def _sigmoid(logits: Array) -> Array:
    """The logistic function of rising logits, less its first value."""
    log_height = -np.logaddexp(0, -logits)
    above_first = np.nan_to_num(-np.expm1(logits[:, :1] - logits))
    return np.exp(log_height - log_height[:, -1:]) * above_first


class Form(NamedTuple):
    """A named shape: its function of the doses and the parameters, and which must be positive."""

    function: Callable[..., Array]
    parameters: tuple[str, ...] = ()
    positive: tuple[bool, ...] = ()


FORMS = {
    "linear": Form(lambda d: d[None]),
    "emax": Form(lambda d, ed50: _sigmoid(np.log(d / ed50)), ("ed50",), (True,)),
    "exponential": Form(lambda d, delta: np.expm1((d - d[-1]) / delta), ("delta",), (True,)),
    "quadratic": Form(lambda d, delta: d + delta * d**2, ("delta",), (False,)),
    "sigmoid_emax": Form(
        lambda d, ed50, hill: _sigmoid(hill * np.log(d / ed50)), ("ed50", "hill"), (True, True)
    ),
    "logistic": Form(
        lambda d, ed50, delta: _sigmoid((d - ed50) / delta), ("ed50", "delta"), (False, True)
    ),
}


@stored("candidate")
@dataclass(frozen=True, eq=False)
class Candidate:
    """One guess at a shape, or a whole range of them.

    `bounds` has the two ends of each parameter, which are equal for a guess. The user's own
    function has no `name`, and is kept as a `table` of doses and values, so that it can be pickled.
    """

    label: str
    name: str
    bounds: Array
    table: Array | None = None

    @property
    def form(self) -> Form:
        if (table := self.table) is None:
            return FORMS[self.name]
        return Form(lambda d: np.atleast_2d(np.interp(d, table[0], table[1])))

    @cached_property
    def free(self) -> Array:
        """Which parameters have a range."""
        return self.bounds[:, 0] < self.bounds[:, 1]

    def parameters(self, x: Array) -> Array:
        """The parameters at some coordinates, which are the logs of those that are positive."""
        found = np.tile(self.bounds[:, 0], (len(x), 1))
        for j, column in zip(np.flatnonzero(self.free), x.T):
            found[:, j] = np.exp(column) if self.form.positive[j] else column
        return found.clip(*self.bounds.T)

    @np.errstate(all="ignore")
    def values(self, doses: Array, x: Array) -> Array:
        """The shape at the doses, which may be in any order, with a row for each row of `x`."""
        order = np.argsort(doses)
        found = self.form.function(doses[order], *self.parameters(x).T[:, :, None])
        return found[:, np.argsort(order)]

    @np.errstate(all="ignore")
    def axes(self, doses: Array) -> list[Axis]:
        """An axis for each range, with breakpoints where the contrast may turn quickly."""
        axes = []
        for j in np.flatnonzero(self.free):
            ends = np.log(self.bounds[j]) if self.form.positive[j] else self.bounds[j]
            fast = np.empty(0)
            if (self.name, j) == ("logistic", 0):
                fast = np.add.outer(doses, self.bounds[1, 0] * _LOGITS)
            elif (self.name, j) == ("sigmoid_emax", 0):
                fast = np.add.outer(np.log(doses), _LOGITS / self.bounds[1, 1])
            elif self.name == "quadratic":
                fast = -1 / np.add.outer(doses, doses)
            inside = fast[(fast > ends[0]) & (fast < ends[1])]
            axes.append(Axis(np.union1d(ends, inside), (ends[0], ends[1])))
        return axes

    def __str__(self) -> str:
        return ", ".join(
            f"{name} in [{show(low)}, {show(high)}]" if low < high else f"{name} = {show(low)}"
            for name, (low, high) in zip(self.form.parameters, self.bounds.tolist())
        )


def curve_doses(doses: Array) -> Array:
    """The doses, with more between each two of them."""
    steps = np.linspace(0, len(doses) - 1, _CURVE_POINTS)
    return np.union1d(doses, np.interp(steps, range(len(doses)), np.sort(doses)))


@np.errstate(all="ignore")
def _called(function: Callable[..., Any], doses: Array) -> Array:
    try:
        return floats(function(doses.copy())).reshape(len(doses))
    except Exception:  # it may take one dose at a time
        return floats([function(dose) for dose in doses.tolist()]).reshape(len(doses))


def _tabulated(key: Any, function: Callable[..., Any], doses: Array) -> Array:
    """The user's function at the doses, and between them if it is defined there."""
    doses = np.unique(doses)
    try:
        values = _called(function, doses)
    except Exception as error:  # the user's code may raise anything
        raise SimconfError(
            f"The function for the shape {key!r} failed: {type(error).__name__}: {error}. It gets "
            "an array of the doses, and must return one number for each."
        ) from error
    with contextlib.suppress(Exception):
        finer = _called(function, between := curve_doses(doses))
        if np.isfinite(finer).all() and np.allclose(
            finer[np.isin(between, doses)], values, 1e-12, 0
        ):
            return np.array([between, finer])
    return np.array([doses, values])


def _is_sequence(given: Any) -> bool:
    return isinstance(given, list | tuple | range) or bool(getattr(given, "ndim", 0))


def _entries(given: Any, count: int) -> list[Any]:
    """Each guess or range of a shape with `count` parameters. Two plain numbers may be one."""
    if isinstance(given, tuple) or not _is_sequence(given):
        return [given]
    return [given] if count == 2 and any(map(is_number, given)) else list(given)


def _read_bounds(name: str, given: Any, top: float) -> Array:
    form = FORMS[name]
    if isinstance(given, Mapping) and set(given) == set(form.parameters):
        each = [given[parameter] for parameter in form.parameters]
    elif len(form.parameters) == 2 and _is_sequence(given):
        each = list(given)
    else:
        each = [] if given is None else [given]
    ends = [item if isinstance(item, tuple) else (item, item) for item in each]
    if len(ends) != len(form.parameters) or not all(
        len(pair) == 2 and all(map(is_number, pair)) for pair in ends
    ):
        guess = show(-0.8 / top if name == "quadratic" else top / 4)
        whole = f"({show(-1 / top)}, 0)" if name == "quadratic" else f"({top / 10:g}, {top:g})"
        ways = [
            "no parameter. Give None",
            f"the parameter {listed(form.parameters)}. Give a guess such as {guess}, a list of "
            f"guesses, or a range such as {whole}",
            f"the parameters {listed(form.parameters)}. Give a guess such as [{guess}, 3], a list "
            f"of such guesses, or ranges such as ({whole}, (1, 5))",
        ]
        raise SimconfError(f"The shape {name!r} has {ways[len(form.parameters)]}, not {given!r}.")
    for parameter, positive, (low, high) in zip(form.parameters, form.positive, ends):
        if not (0 if positive else -np.inf) < low <= high < np.inf:
            raise SimconfError(
                f"In the shape {name!r}, {parameter} must be {'positive and ' * positive}finite, "
                f"and a range must be (low, high), but it was given {given!r}."
            )
    return np.array(ends, dtype=float).reshape(-1, 2)


def read_candidates(shapes: Any, doses: Array) -> tuple[Candidate, ...]:
    """The candidates, in the order given. Several of one shape are numbered, as "emax1" is."""
    if not isinstance(shapes, Mapping) or not shapes:
        raise SimconfError(
            f"shapes must be a dict such as {{'linear': None, 'emax': {doses.max() / 4:g}}}, not "
            f"{shapes!r}. Its keys are {listed(FORMS)}, or any name for a function of the dose."
        )
    labels, found = [], list[tuple[str, Array, Any]]()
    for key, given in shapes.items():
        entries = _entries(given, len(FORMS[key].parameters) if key in FORMS else 0)
        if not entries or len(found) + len(entries) > MOST_CANDIDATES:
            raise SimconfError(
                f"Give each shape at least one guess, and up to {MOST_CANDIDATES} in all. A range, "
                "written (low, high), stands for every guess within it."
            )
        for i, entry in enumerate(entries, 1):
            labels.append(f"{key}{i}" if len(entries) > 1 else str(key))
            if callable(entry):
                found.append(("", np.empty((0, 2)), _tabulated(key, entry, doses)))
            elif key in FORMS:
                found.append((key, _read_bounds(key, entry, abs(doses).max()), None))
            else:
                hint = unknown("shape", key, FORMS)
                raise SimconfError(f"{hint} For any other, give a function of the dose.")
    labels = distinct_labels(labels, labels)
    return tuple(_checked(Candidate(label, *rest), doses) for label, rest in zip(labels, found))


def _checked(candidate: Candidate, doses: Array) -> Candidate:
    ends = np.array([axis.core for axis in candidate.axes(doses)]).reshape(-1, 2).T
    values, at = candidate.values(doses, ends), listed(np.sort(doses).tolist())
    if not np.isfinite(values).all() or (candidate.name.endswith("emax") and doses.min() < 0):
        raise SimconfError(
            f"The shape {candidate.label!r} is not defined at all the doses, {at}. Change it, or "
            "give the doses on their own scale and not as logarithms."
        )
    if np.ptp(values, axis=1).max() <= 1e-12 * abs(values).max():
        raise SimconfError(
            f"The shape {candidate.label!r} is the same at all the doses, {at}, so it gives no "
            "contrast. Change it, or leave it out."
        )
    return candidate
