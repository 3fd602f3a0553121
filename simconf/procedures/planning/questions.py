"""A fit's call, put to a planned study, and the claims that its answer could make.

The call is answered by the fit's own method, on the planned model. `Answer` reads from that result
which tests a claim needs, refuses a claim that the truth rules out, and gives its power.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from simconf.bands.limits.band import Limits
from simconf.engine.arrays import Array
from simconf.errors import SimconfError, SimconfWarning, listed, unknown
from simconf.fits.model import Model
from simconf.formulas.design import matrix
from simconf.procedures.curves.values import read_value
from simconf.procedures.groups.equivalence import Equivalence
from simconf.procedures.planning.chances import Claim, Event, scale_rule
from simconf.procedures.planning.members import NO_DIFFERENCE, Curve, Member, Test, members_of
from simconf.procedures.planning.setups import Setup
from simconf.storage.schema import build, stored

CLAIMS = ("any", "all", "global")
#: The power changes by at most about this much for a unit change in the constant.
_STEEPEST = 0.6
#: Each simulated study's constant needs little accuracy, since its errors average out.
_ROUGH_RTOL = 5e-3
#: Limits at this alpha reach about as far as 95% limits do after an error of two standard errors.
_ORDINARY_LUCK = 1e-4


@contextmanager
def quietly() -> Iterator[None]:
    """A call's warnings were given when it was first made."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SimconfWarning)
        yield


@stored("plan-call")
@dataclass(frozen=True, eq=False)
class Call:
    """The name of a fit's method, and its arguments."""

    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, model: Model) -> Any:
        # A fit is a layer above the procedures, so it is made by its stored name.
        return getattr(build("fit", model=model), self.name)(*self.args, **self.kwargs)

    @property
    def roughly(self) -> Call:
        if self.name == "equivalence_test":  # its constant is never simulated
            return self
        return replace(self, kwargs={**self.kwargs, "rtol": _ROUGH_RTOL, "progress": False})


@stored("plan-goal")
@dataclass(frozen=True)
class Goal:
    """What is to be shown and, if a sample size was sought, with what `power` or `width`."""

    claim: Any = None
    value: float | None = None
    power: float | None = None
    width: float | None = None
    assurance: float | None = None
    truths: str = "mean"


@dataclass(frozen=True, eq=False)
class Answer:
    """The `members` of a call's `result` on the `model` of one truth, which has a `name`."""

    setup: Setup
    model: Model
    result: Any
    members: Sequence[Member]
    name: Any = None

    @classmethod
    def of(cls, setup: Setup, call: Call, model: Model, like: Answer | None = None) -> Answer:
        """An answer `like` it, for the same design, lends its constant if that is the same."""
        moved = [member.on(model) for member in like.members] if like else [None]
        if like and all(moved):
            return cls(setup, model, like.result, [member for member in moved if member])
        return cls(setup, model, result := call(model), members_of(result))

    @property
    def labels(self) -> list[Any]:
        own = [member.label for member in self.members if not member.overall]
        return own or [self.members[0].label]

    @property
    def is_exact(self) -> bool:
        """Whether the power is. The constant of several effect sizes varies with the estimates."""
        sizes = [band for band in self.bands if band.asked == "effect size"]
        varies = sizes and self.result._constant.dimension > 1
        return not varies and all(member.is_exact for member in self.members)

    @property
    def is_of_a_mean(self) -> bool:
        """Whether it bounds the mean itself, of which zero is seldom a value of interest."""
        return any(band.target.is_mean for band in self.bands)

    @property
    def df(self) -> float:
        return self.model.estimates.df

    @property
    def margins(self) -> tuple[float, float] | None:
        """Those of an equivalence test, on the link scale."""
        if not isinstance(self.result, Equivalence):
            return None
        with np.errstate(divide="ignore"):
            low, high = self.members[0].link.linear(np.array(self.result.margin)).tolist()
        return low, high

    def check_within_subjects(self) -> None:
        """One subject stands for many only in estimates that are free of the subjects' means."""
        if (name := self.setup.subject) is None:
            return
        design, codes = self.model.design, self.model.design.variables[name].values
        rows = matrix(design.terms, design.fitted) @ self.model.estimates.root
        means = np.array([rows[codes == code].mean(axis=0) for code in np.unique(codes)])
        if max(abs(m.rows @ means.T).max() for m in self.members) > 1e-6 * abs(means).max():
            raise SimconfError(
                f"With subject={name!r}, a plan answers only for differences within subjects, and "
                "this question depends on the subjects' own levels. Compare the treatments, or "
                "list every subject in the design and leave subject= out."
            )

    @cached_property
    def _truth(self) -> str:
        return "the truth" if self.name is None else f"the truth {self.name!r}"

    def _places(self, claim: Any) -> list[int]:
        labels = self.labels
        if isinstance(claim, str) and claim in CLAIMS:
            overall = claim != "all" and self.members[-1].overall
            return [len(self.members) - 1] if overall else list(range(len(labels)))
        if not isinstance(claim, Hashable) or claim not in labels:
            raise unknown("claim", claim, [*CLAIMS, *labels])
        return [labels.index(claim)]

    def tests(self, goal: Goal, strictly: bool = False) -> tuple[list[list[Test]], bool]:
        """Groups of tests, and whether every group must pass or any.

        A truth on the very margin has a power, but if asked `strictly` it is refused.
        """
        if not self.setup.truths:
            raise SimconfError("A power depends on the true effect. Plan again with truth=.")
        if goal.value is None and self.margins is None:
            return self._tests_of_null("any" if goal.claim is None else goal.claim, strictly)
        places = self._places("all" if goal.claim is None else goal.claim)
        if self.margins is None:
            groups = [[self._clearing(place, goal.value)] for place in places]
        elif goal.value is not None or len(places) < len(self.members):
            raise SimconfError(
                "An equivalence test makes one claim, about all its differences and its own "
                "margin. Leave out claim and value; for one pair, plan with contrasts=[(A, B)]."
            )
        else:
            ends = dict(zip((1, -1), self.margins))
            groups = [
                [Test(i, ends[side], (side,), "throughout") for side in self.members[i].sides]
                for i in places
            ]
        every = self.margins is not None or goal.claim not in ("any", "global")
        least = NO_DIFFERENCE if strictly else -NO_DIFFERENCE
        possible = [g for g in groups if all(self._room(test).min() > least for test in g)]
        if len(possible) < (len(groups) if every else 1):
            tests = (test for group in groups for test in group)
            raise self._beyond(min(tests, key=lambda test: self._room(test).min()))
        return possible, every

    def _room(self, test: Test) -> Array:
        return test.sides[0] * self.members[test.place].gaps(test.value)

    def _clearing(self, place: int, value: Any) -> Test:
        member = self.members[place]
        if len(member.sides) > 1 or self.members[-1].overall:
            raise SimconfError(
                "value= is for one limit of a band or an interval, which must clear it. Ask with "
                "side='lower' or side='upper'."
            )
        linear = member.link.linear(np.array(read_value(member.link, "value", value)))
        return Test(place, float(linear), member.sides, "throughout")

    def _beyond(self, test: Test) -> SimconfError:
        member, worst = self.members[test.place], int(self._room(test).argmin())
        true, value = member.link.mean(np.array([member.true_value(worst), test.value]))
        bound = "value" if self.margins is None else "margin"
        side = "above" if (test.sides[0] > 0) == member.link.increasing else "below"
        return SimconfError(
            f"Under {self._truth}, {member.label} is {true:.4g}{member.place(worst)}, which is not "
            f"{side} the {bound} {value:.4g}. The claim is false, so no study has a chance above "
            f"alpha of making it. Change the truth, the {bound} or the region."
        )

    def _tests_of_null(self, claim: Any, strictly: bool) -> tuple[list[list[Test]], bool]:
        members = {i: self.members[i] for i in self._places(claim)}
        whole = claim == "global"
        tests = {
            i: Test(i, m.null, m.sides, "anywhere" if whole else "directed")
            for i, m in members.items()
        }
        signs = {i: member.signs(member.null) for i, member in members.items()}
        real = [i for i in members if signs[i].any()]
        shown = [i for i in real if np.isin(signs[i], members[i].sides).any()]
        if whole and (shown or not strictly):
            return [[test] for test in tests.values()], False
        names = [str(members[i].label) for i in (real or members) if i not in shown]
        if not real:
            raise SimconfError(
                f"Under {self._truth} there is nothing to find: {listed(names)} "
                f"{'has' if len(names) == 1 else 'have'} no effect in the region. Suppose an "
                "effect; power(claim='global') gives the chance of a false finding."
            )
        if not shown or (claim == "all" and names):
            raise SimconfError(
                f"Under {self._truth}, the effect in {listed(names)} lies on the wrong side for "
                "these one-sided limits, so no study can find it. side='lower' finds a positive "
                "effect, and side='upper' a negative one."
            )
        return [[tests[i]] for i in shown], claim == "all"

    def centre(self, test: Test) -> float:
        """The value from which the effect in a test is measured."""
        return test.value if self.margins is None else 0.0

    def power(self, goal: Goal, multiple: float = 1.0) -> tuple[float, float]:
        """The power and its error, with the effect multiplied and the variances as they are."""
        groups, every = self.tests(goal)
        in_sigmas = any(band.in_sigmas for band in self.bands)

        def event(test: Test) -> Event:
            member, centre = self.members[test.place], self.centre(test)
            # A profile statistic is not the estimate over its se, and must vanish with the effect.
            profiled = centre == test.value and not (member.is_exact or in_sigmas)
            effect = member.shifts(centre) if profiled else member.gaps(centre)
            return member.event(test, (multiple - 1) * effect)

        events = [list(map(event, group)) for group in groups]
        power, error = Claim(events, every, self.df, self.setup.sigma_df).chance()
        return power, error + _STEEPEST * self.result.critical_value_error

    def width_at(self, factor: float = 1.0) -> float:
        """The mean width over the members and their regions, if s / sigma is the factor."""
        return float(np.mean([member.width(factor) for member in self.members]))

    def width(self, assurance: float | None) -> float:
        """The width's expectation, or its quantile. It is in proportion to s / (the pilot's s)."""
        df, pilot_df = self.df, self.setup.sigma_df
        if assurance is None:
            if pilot_df <= 1:
                raise SimconfError(
                    "With sigma on 1 df the expected width is infinite. Give assurance=."
                )
            scale, weights = scale_rule(df)
            half = pilot_df / 2
            of_pilot = 1.0 if np.isinf(half) else np.sqrt(half) / special.poch(half - 0.5, 0.5)
            return self.width_at(float(weights @ scale * of_pilot))
        linear = all(member.is_exact and member.link.is_identity for member in self.members)
        if not linear or any(band.in_sigmas for band in self.bands):
            link = ", or plan with scale='link'" * (self.is_exact and not linear)
            raise SimconfError(
                "This width varies with the estimates, so its assurance has no formula. Leave "
                f"assurance out and check with simulate(width=...){link}."
            )
        if np.isinf(pilot_df):
            return self.width_at(float(np.sqrt(special.chdtri(df, 1 - assurance) / df)))
        return self.width_at(float(np.sqrt(special.fdtri(df, pilot_df, assurance))))

    @property
    def has_functions(self) -> bool:
        """Whether it bounds nonlinear functions of the coefficients."""
        return bool(getattr(self.result, "_functions", ()))

    def may_be_unbounded(self, call: Call) -> bool:
        """Whether a function's limits might take in a pole, in a study with ordinary luck."""
        if not self.has_functions:
            return False
        far = {"alpha": _ORDINARY_LUCK, "side": "two-sided", "method": "pointwise"}
        with quietly():
            limits = replace(call, kwargs=call.kwargs | far)(self.model).to_frame()
        return bool(np.isinf(limits[["lower", "upper"]]).all(axis=1).any())

    @property
    def bands(self) -> list[Limits]:
        return [member.limits for member in self.members if isinstance(member, Curve)]
