"""What a planned analysis can be expected to show: its power, its width and the size it needs."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from simconf.bands.settings import read_seed
from simconf.errors import SimconfError, check_choice, check_probability, warn
from simconf.options import AxesLike, DesignCriterion, RegionLike, Seed, Workers
from simconf.procedures.coverage import error_of_share, read_n_sim, total_counts
from simconf.procedures.planning.best_design import best_setup
from simconf.procedures.planning.designs import MOST_RUNS
from simconf.procedures.planning.power import Power, Repetition
from simconf.procedures.planning.questions import Answer, Call, Goal, quietly
from simconf.procedures.planning.searches import detectable, least_size
from simconf.procedures.planning.setups import Setup, read_positive
from simconf.procedures.protocol import Result
from simconf.report.plots.designs import plot_design
from simconf.report.plots.planning import plot_against_n
from simconf.report.table import Report
from simconf.report.wording.designs import Optimality, with_design
from simconf.report.wording.planning import (
    Planned,
    aim_words,
    plan_facts,
    prospect_report,
    too_small_fact,
)
from simconf.storage.schema import stored

_MOST_LABELS_SHOWN = 12
_SIZES_PLOTTED = 14
#: A plot goes on until the power is this high.
_NEARLY_SURE = 0.95
_UNBOUNDED = (
    "At this n a function's limits may be unbounded, as those of a ratio are when its denominator "
    "is not significant. The computed power may therefore be far too high. Use simulate()."
)


@stored("prospect")
@dataclass(frozen=True, eq=False, repr=False)
class Prospect(Result):
    """An analysis of a planned study. Get one from a method of `Plan`.

    Under a dict of named truths, its methods return a Series with a number for each.

    Examples
    --------
    >>> plan = sc.plan("y ~ arm", {"arm": ["control", "drug"]}, n=40, truth=[0, 0.5], sigma=1)
    >>> ask = plan.compare_groups("arm")
    >>> ask
    <Prospect of compare_groups: y ~ arm; n = 40>
    """

    _setup: Setup
    _call: Call
    _goal: Goal = field(default_factory=Goal)
    _optimality: Optimality | None = None

    @property
    def n(self) -> int:
        """The total number of runs; under ``subject=``, of subjects."""
        return self._setup.n

    @property
    def design(self) -> pd.DataFrame:
        """The distinct points, each with its ``share`` of the runs and its whole ``count``."""
        return self._setup.frame()

    @property
    def efficiency(self) -> float | None:
        """After `best_design`, a proven lower bound on the efficiency of its shares; else None.

        At 0.9, the best conceivable design would do as well with 90% of the runs. The summary also
        gives the efficiency of the whole counts, and that of the design that was first given.
        """
        return None if self._optimality is None else self._optimality.efficiency

    def _at(self, n: int) -> Prospect:
        return self if n == self.n else replace(self, _setup=replace(self._setup, n=n))

    @cached_property
    def _analysable(self) -> Prospect:
        """Itself or, if it leaves no df for the error, a larger study of the same pattern."""
        return self if self._setup.has_error_df else self._at(2 * self.n)._analysable

    def _checked(self) -> Prospect:
        """Refuse at once what the analysis would refuse, and give its warnings."""
        try:
            self._analysable._first.check_within_subjects()
        except SimconfError as error:
            if "estimable" not in str(error):
                raise
            raise SimconfError(
                "The planned design cannot answer this, and needs more distinct points or a "
                f"larger n to cover them. {error}"
            ) from error
        return self

    @cached_property
    def _first(self) -> Answer:
        setup = self._setup
        if not setup.has_error_df:
            raise SimconfError(
                f"n = {self.n} leaves no degrees of freedom for the error variance. Plan with a "
                "larger n, or ask for sample_size."
            )
        answer = Answer.of(setup, self._call, setup.model())
        return replace(answer, name=next(iter(setup.truths), None))

    @cached_property
    def _answers(self) -> list[Answer]:
        setup, answers = self._setup, []
        with quietly():
            for name, params in list(setup.truths.items())[1:]:
                answer = Answer.of(setup, self._call, setup.model(params), self._first)
                answers.append(replace(answer, name=name))
            return [self._first, *answers]

    @cached_property
    def _cautions(self) -> list[str]:
        return [_UNBOUNDED] * any(answer.may_be_unbounded(self._call) for answer in self._answers)

    def _warned(self) -> Prospect:
        for caution in self._cautions:
            warn(caution)
        return self

    def _by_truth(self, name: str, function: Callable[[Answer], Any]) -> Any:
        """The function's value; for named truths a Series, with NaN for one that is ruled out."""
        found: dict[Any, Any] = {}
        refusals = []
        with quietly():
            for answer in self._answers:
                try:
                    found[answer.name] = function(answer)
                except SimconfError as error:
                    found[answer.name] = np.nan
                    refusals.append(error)
        if len(refusals) == len(found):
            raise refusals[0]
        for refusal in refusals:
            warn(str(refusal))
        if None in found:
            return found[None]
        index = pd.Index(list(found), name="truth", tupleize_cols=False)
        return pd.Series(list(map(float, found.values())), index, name=name)

    def _aim(self, claim: Any, value: Any) -> Goal:
        own = self._goal
        return Goal(own.claim if claim is None else claim, own.value if value is None else value)

    def power(self, claim: Any = None, *, value: float | None = None) -> Power | pd.Series:
        """Compute the chance that the analysis makes its claim.

        It is exact for normal linear models. For GLMs and nonlinear curves it is approximate, and
        `simulate` checks it. If sigma is a pilot's, the power is averaged over what it may be.

        Parameters
        ----------
        claim : {"any", "all", "global"} or a label, default "any"
            "any" is to find some true difference, somewhere in the region, in its true direction.
            "all" is to find each of the true differences so, and a label is to find that one.
            "global" is any rejection at all, true or false. An equivalence test has one claim,
            which is to show equivalence. After `sample_size`, the default is its claim and value.
        value : float, optional
            For one-sided limits: the claim is then that they clear this value throughout the
            region, as a shelf life needs. By default all of them must.

        Returns
        -------
        Power
            A float, with a bound on its numerical ``error``.

        Examples
        --------
        >>> round(ask.power(), 4), round(ask.power("global"), 4)
        (0.3377, 0.3379)
        """
        goal = self._aim(claim, value)

        def computed(answer: Answer) -> Power:
            return Power(*answer.power(goal), np.nan, 0, 0, self._words(answer, goal))

        return self._warned()._by_truth("power", computed)

    def width(self, assurance: float | None = None) -> float | pd.Series:
        """Compute the full width of the limits, as a mean over the region and the differences.

        One-sided limits are measured from the estimate. Where the width depends on the estimates,
        as that of a ratio or a probability does, it is taken at the truth.

        Parameters
        ----------
        assurance : float, optional
            Give the width that is not exceeded with this probability, instead of its expectation.
            This is for linear models, on a scale where the width does not depend on the estimates.

        Examples
        --------
        >>> round(ask.width(), 3), round(ask.width(assurance=0.9), 3)
        (1.272, 1.461)
        """
        assurance = None if assurance is None else check_probability("assurance", assurance, 0.9)
        return self._by_truth("width", lambda answer: answer.width(assurance))

    def _reached(self, goal: Goal) -> float:
        """The power or the width that a sample size is to reach, over all the truths."""
        if goal.width is None:
            found, worst = [answer.power(goal)[0] for answer in self._answers], np.min
        else:
            found, worst = [answer.width(goal.assurance) for answer in self._answers], np.max
        return float(np.mean(found) if goal.truths == "mean" else worst(found))

    def sample_size(
        self,
        power: float | None = None,
        *,
        width: float | None = None,
        assurance: float | None = None,
        claim: Any = None,
        value: float | None = None,
        truths: Literal["mean", "worst"] = "mean",
    ) -> Prospect:
        """Find the least study of the same pattern that has a power, or a width.

        Equal groups, and ratios such as 1:2, are kept exactly. Other shares are rounded, and the
        total then grows by one at a time.

        Parameters
        ----------
        power : float, optional
        width : float, optional
            In place of `power`: the largest `width` that will do.
        assurance : float, optional
            The chance of being within `width`. Without it, the expected width is to be.
        claim, value
            As for `power`.
        truths : {"mean", "worst"}, default "mean"
            Under named truths, whether their mean must reach the target, or each of them.

        Returns
        -------
        Prospect
            Its `n` and `design` are the answer. Its summary and `to_frame` also show what one step
            fewer would reach.

        Examples
        --------
        >>> ask.sample_size(power=0.8).design["count"].tolist()
        [64, 64]
        >>> ask.sample_size(width=0.8, assurance=0.9).n
        116
        """
        check_choice("truths", truths, ("mean", "worst"))
        unused = (assurance,) if width is None else (power, claim, value)
        if (power is None and width is None) or any(item is not None for item in unused):
            raise SimconfError(
                "sample_size needs one target: power=, perhaps with claim= or value=; or width=, "
                "perhaps with assurance=."
            )
        start, step = self._analysable, self._setup.step
        if width is None:
            power = check_probability("power", power, 0.8)
            goal = replace(self._aim(claim, value), power=power, truths=truths)
            for answer in start._answers:
                answer.tests(goal, strictly=True)
        else:
            assured = None if assurance is None else check_probability("assurance", assurance, 0.9)
            goal = Goal(width=read_positive("width", width), assurance=assured, truths=truths)
            if np.isinf(start._reached(goal)):
                raise SimconfError("The width is infinite at any n. Give a bounded region.")

        def score(k: int) -> float:
            sized = start._at(k * step)
            try:
                reached = sized._reached(goal)
            except SimconfError:
                if sized.n >= start.n:
                    raise
                return np.nan  # too few runs for the model
            return special.ndtri(reached) if goal.width is None else goal.width / reached

        target, at_zero = (1.0, 0.0) if goal.power is None else (special.ndtri(goal.power), -2.0)
        with quietly():
            found = least_size(score, target, at_zero, -(-start.n // step), MOST_RUNS // step)
        if found is None:
            raise SimconfError(
                f"No study of up to {MOST_RUNS:,} runs reaches that target. Check that the truth, "
                "sigma and the target are in the same units, or ask for less."
            )
        sized = replace(
            self, _setup=replace(self._setup.with_more_runs(), n=found * step), _goal=goal
        )
        return sized._warned() if width is None and start._first.has_functions else sized

    def detectable(
        self, power: float = 0.8, *, claim: Any = None, value: float | None = None
    ) -> float | pd.Series:
        """Find the multiple of the true effect at which the study has a given power.

        The effect is the true difference, or with `value` the truth's distance from that. For
        equivalence the result is the largest multiple that still leaves the power. A ratio is
        multiplied on the log scale. A GLM's variances follow its means as the effect grows, but
        those of a nonlinear curve stay as they are at the truth.

        Parameters
        ----------
        power : float, default 0.8
        claim, value
            As for `power`.

        Examples
        --------
        >>> round(0.5 * ask.detectable(power=0.8), 4)
        0.9091
        """
        goal, power = self._aim(claim, value), check_probability("power", power, 0.8)
        return self._warned()._by_truth(
            "multiple", lambda a: detectable(a, self._call, goal, power)
        )

    def best_design(
        self, region: RegionLike = None, *, criterion: DesignCriterion = "max", minimum: int = 0
    ) -> Prospect:
        """Find where the runs should go, and in what shares, to answer this question best.

        For a GLM or a nonlinear curve the design is best at the truth, or over the named truths.

        Parameters
        ----------
        region : optional
            Where runs may be placed, written as for `SimResults.sim_band`: an interval or a list of
            values for each variable, or a DataFrame of the possible points. A variable that is
            left out ranges as in the plan. The question keeps its own region.
        criterion : {"max", "mean", "D"}, default "max"
            Minimise the largest variance of the estimates that were asked for, their mean
            variance, or the volume of their joint confidence region. For a trend test, "max" and
            "mean" are over the shapes.
        minimum : int, default 0
            Keep at least so many runs at each of the plan's own points, as to check the fit.

        Returns
        -------
        Prospect
            Of the same question and `n`, with the new `design` and its `efficiency`.

        Examples
        --------
        >>> line = sc.plan("y ~ month", {"month": [0, 6, 12, 18, 24]}, n=40)
        >>> line.sim_band({"month": 36}).best_design({"month": (0, 24)}).design
           month  share  count
        0    0.0   0.25     10
        1   24.0   0.75     30
        """

        def ask(setup: Setup) -> list[Answer]:
            asked = self if setup is self._setup else Prospect(setup, self._call.roughly)
            return asked._analysable._answers

        with quietly():
            setup, found = best_setup(self._setup, ask, region, criterion, minimum)
        return Prospect(setup, self._call, Goal(self._goal.claim, self._goal.value), found)

    def simulate(
        self,
        n_sim: int = 1000,
        *,
        claim: Any = None,
        value: float | None = None,
        width: float | None = None,
        workers: Workers = 1,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Power | pd.Series:
        """Run the real analysis on simulated studies, and count how often it makes its claim.

        A study whose fit or analysis is refused, as under separation, makes no claim. If sigma is
        a pilot's, each study draws its own.

        Parameters
        ----------
        claim, value
            As for `power`.
        width : float, optional
            Count instead the studies whose width is at most this, which estimates the assurance.
            After ``sample_size(width=...)`` that is the default.
        n_sim, workers, rng, progress
            As for `Band.coverage`.

        Returns
        -------
        Power
            A float, with its standard error ``se`` and the number of studies that ``failed``.

        Examples
        --------
        >>> simulated = ask.simulate(200)
        >>> abs(simulated - ask.power()) < 3 * simulated.se
        True
        """
        n_sim, seed = read_n_sim(n_sim), read_seed(rng)
        asked = claim is not None or value is not None
        if width is not None and asked:
            raise SimconfError("Simulate either a claim or a width. Leave one out.")
        width = self._goal.width if width is None and not asked else width
        goal = (
            self._aim(claim, value) if width is None else Goal(width=read_positive("width", width))
        )

        def simulated(answer: Answer) -> Power:
            # What cannot be asked is refused here, and not in a worker.
            answer.tests(goal) if width is None else answer.width_at()
            study = Repetition(self._setup, self._call, goal, answer.name, seed)
            analysed, reached = total_counts(study, n_sim, workers, progress)
            se, words = error_of_share(reached / n_sim, n_sim), self._words(answer, goal)
            return Power(reached / n_sim, 2.576 * se, se, n_sim, n_sim - analysed, words)

        return self._by_truth("power", simulated)

    def _figures(self) -> list[dict[str, Any]]:
        """For each truth, the power and the width; NaN for what cannot be had."""
        rows, goal = [], self._goal
        for answer in self._answers:
            row = dict.fromkeys(("power", "error", "width"), np.nan)
            with contextlib.suppress(SimconfError):
                if goal.power or goal.value is not None or not answer.is_of_a_mean:
                    row["power"], row["error"] = answer.power(goal)
            with contextlib.suppress(SimconfError):
                row["width"] = answer.width(goal.assurance)
            rows.append({"n": self.n, "truth": answer.name, **row})
        return rows

    def to_frame(self) -> pd.DataFrame:
        """Return the study's figures, with a row for each truth.

        Returns
        -------
        DataFrame
            ``n``; ``truth``, if they are named; ``power`` and its ``error``; and ``width``. After
            `sample_size`, further rows give the same for one step fewer. A band for the mean has a
            power here only if that was the target.

        Examples
        --------
        >>> ask.sample_size(power=0.8).to_frame()[["n", "power"]].round(4)
             n   power
        0  128  0.8015
        1  126  0.7952
        """
        rows, fewer = self._figures(), self.n - self._setup.step
        if (self._goal.power or self._goal.width) and fewer > 0:
            with contextlib.suppress(SimconfError):  # it is too small to be analysed
                rows += self._at(fewer)._figures()
        return pd.DataFrame(rows).drop(columns=["truth"] * (self._first.name is None))

    def plot(self, ax: AxesLike = None) -> Any:
        """Draw the power against n, and return the Axes.

        It draws the width instead if that was the target, or if there is no power to draw. Straight
        after `best_design`, it draws the runs under the limits that they are expected to give, and
        returns both Axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default that of a new figure.

        Examples
        --------
        >>> ask.plot().get_ylabel()
        'power'
        """
        if self._optimality and not (self._goal.power or self._goal.width):
            result, name = self._analysable._first.result, self._call.name
            draw = partial(result.plot, **({"data": False} if name.endswith("band") else {}))
            heading = f"The best design for {self.n:,} runs, by {self._optimality.criterion!r}"
            limits = name != "trend_test" and self._analysable is self
            return plot_design(self.design, heading, draw if limits else None, ax)
        own, step, goal = self._analysable, self._setup.step, self._goal
        figures, last = pd.DataFrame(own._figures()), 2 * own.n
        column = "power" if goal.width is None and figures["power"].notna().any() else "width"
        if not np.isfinite(figures[column]).any():
            raise SimconfError(
                "There is no power or width to draw. The summary gives the reason; a power needs a "
                "truth with an effect."
            )
        rough = replace(own, _call=own._call.roughly)
        if column == "power":
            with contextlib.suppress(SimconfError), quietly():
                sure = rough.sample_size(_NEARLY_SURE, truths="worst").n
                last = max(sure, round(1.15 * own.n))
        first = last / (_SIZES_PLOTTED if column == "width" else 3 * _SIZES_PLOTTED)
        sizes = np.ceil(np.linspace(first**0.5, last**0.5, _SIZES_PLOTTED) ** 2 / step).astype(int)
        rows = []
        for n in sorted({own.n, *(step * sizes).tolist()}):
            with contextlib.suppress(SimconfError):  # it is too small to be analysed
                rows += (own if n == own.n else rough._at(n))._figures()
        planned = own._planned(own._first, goal)
        return plot_against_n(pd.DataFrame(rows), column, planned, ax)

    def _planned(self, answer: Answer, goal: Goal) -> Planned:
        setup, call = self._setup, self._call
        return Planned(
            model=answer.model,
            constant=answer.result._constant,
            bands=answer.bands,
            labels=answer.labels,
            exact=answer.is_exact,
            call=(call.name, call.args, call.kwargs),
            margin=getattr(answer.result, "margin", None),
            n=self.n,
            subjects=setup.subject is not None,
            sigma_df=setup.sigma_df,
            goal=goal,
        )

    def _words(self, answer: Answer, goal: Goal) -> Any:
        planned = self._planned(answer, goal)
        return tuple(plan_facts(planned)), aim_words(planned), answer.is_exact

    def _report(self) -> Report:
        if (larger := self._analysable) is not self:
            report = larger._report()
            return replace(report, facts=[too_small_fact(self.n, larger.n), *report.facts])
        figures, answers, goal = self.to_frame(), self._answers, self._goal
        labels, reasons = self._first.labels, []
        several = len(labels) > 1 and self._first.margins is None
        claims = ["any", "all", *labels * (len(labels) <= _MOST_LABELS_SHOWN)] * several
        by_claim = np.full((len(claims), len(answers)), np.nan)
        for j, answer in enumerate(answers if self._setup.truths else []):
            for i, claim in enumerate(claims):
                with contextlib.suppress(SimconfError):
                    by_claim[i, j] = answer.power(replace(goal, claim=claim))[0]
            try:
                answer.tests(goal)
            except SimconfError as error:
                reasons += [str(error)] * (goal.width is None and not answer.is_of_a_mean)
        planned, notes = self._planned(self._first, goal), [*reasons, *self._setup.notes]
        notes += self._cautions
        parts = (self.design, self._setup.truths, figures, list(zip(claims, by_claim)), notes)
        report, size = prospect_report(planned, *parts), len(planned.model.coefficient_names)
        return (
            with_design(report, self._optimality, self.design, size) if self._optimality else report
        )

    def __repr__(self) -> str:
        return f"<Prospect of {self._call.name}: {self._setup.template.formula}; n = {self.n:,}>"
