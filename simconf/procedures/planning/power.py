"""A power as a number with its error, and the Monte Carlo study that checks a computed one.

`Repetition` draws data from the truth, fits them as a user's data would be fitted, and makes the
call on that fit. The share of data sets on which the claim is made estimates the power.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simconf.engine.threads import one_thread
from simconf.errors import SimconfError
from simconf.fits.model import Model
from simconf.fits.refitting.resimulation import Resimulator
from simconf.procedures.planning.questions import Answer, Call, Goal
from simconf.procedures.planning.setups import Setup
from simconf.procedures.protocol import Result
from simconf.report.table import Report
from simconf.report.wording.planning import power_report
from simconf.storage.schema import stored
from simconf.storage.tree import Immutable

MOST_SIMULATED_ROWS = 1_000_000


@stored("power")
@dataclass(frozen=True, eq=False, repr=False)
class Power(float, Result):
    """The chance that a planned study makes its claim. It is a float with more to say.

    Attributes
    ----------
    power : float
    error : float
        A 99% bound on its numerical error. It leaves out the error of the approximation that GLMs
        and nonlinear curves need, which only `Prospect.simulate` shows.
    se : float
        The standard error of a simulated power; NaN for a computed one.
    n_sim : int
        The data sets simulated, if any.
    failed : int
        Those whose fit or analysis was refused. They count as making no claim.

    Examples
    --------
    >>> power = ask.power()
    >>> round(power, 4), power.error < 1e-6
    (0.3377, True)
    """

    power: float
    error: float
    se: float
    n_sim: int
    failed: int
    #: The facts on the plan, the claim in words, and whether the model makes it exact.
    _words: tuple[tuple[tuple[str, str], ...], str, bool]

    def __new__(cls, power: float, *args: Any, **kwargs: Any) -> Power:
        return super().__new__(cls, power)

    def to_frame(self) -> pd.DataFrame:
        """Return the figures as one row.

        Examples
        --------
        >>> list(ask.power().to_frame())
        ['power', 'error', 'se', 'n_sim', 'failed']
        """
        names = ("power", "error", "se", "n_sim", "failed")
        return pd.DataFrame({name: [getattr(self, name)] for name in names})

    def _report(self) -> Report:
        return power_report(self.to_frame().iloc[0], *self._words)

    def __repr__(self) -> str:
        if self.n_sim:
            failed = f", of which {self.failed:,} failed" * bool(self.failed)
            return f"<Power: {self.power:.4f} (se {self.se:.4f}) in {self.n_sim:,} studies{failed}>"
        how = f"error at most {self.error:.1e}" if self._words[2] else "approximate"
        return f"<Power: {self.power:.4f} ({how})>"

    __str__ = float.__repr__


@stored("repetition")
@dataclass(frozen=True, eq=False)
class Repetition(Immutable):
    """What a worker needs. Each data set has a seed of its own, whoever simulates it."""

    setup: Setup
    call: Call
    goal: Goal
    truth: Any
    seed: int

    @cached_property
    def _planned(self) -> Answer:
        if self.setup.counts.sum() > MOST_SIMULATED_ROWS:
            raise SimconfError(
                f"simulate takes studies of up to {MOST_SIMULATED_ROWS:,} runs. At this size, rely "
                "on power()."
            )
        model = self.setup.model(self.setup.truths.get(self.truth), row_each=True)
        return replace(Answer.of(self.setup, self.call, model), name=self.truth)

    @cached_property
    def _simulator(self) -> Resimulator:
        return Resimulator(self._planned.model)

    @cached_property
    def tests(self) -> tuple[Any, bool]:
        return self._planned.tests(self.goal) if self.goal.width is None else ([], True)

    def _refit(self, rng: np.random.Generator) -> Model | None:
        if np.isinf(df := self.setup.sigma_df):
            return self._simulator.refit(rng)
        model, factor = self._planned.model, df / rng.chisquare(df)
        sample = replace(model.samples[0], dispersion=model.samples[0].dispersion * factor)
        estimates = replace(model.estimates, sigma=model.estimates.sigma * np.sqrt(factor))
        return Resimulator(replace(model, samples=(sample,), estimates=estimates)).refit(rng)

    def _succeeds(self, refit: Model) -> bool:
        truth, (groups, every) = self._planned, self.tests
        found = Answer.of(self.setup, self.call.roughly, refit, truth)
        if self.goal.width is not None:
            return found.width_at() <= self.goal.width
        passed = (
            all(found.members[t.place].passes(t, truth.members[t.place]) for t in group)
            for group in groups
        )
        return all(passed) if every else any(passed)

    @one_thread
    def __call__(self, start: int, stop: int) -> list[int]:
        """Counts of the data sets that were analysed, and of those that reached the goal."""
        counts = np.zeros(2, dtype=int)
        for i in range(start, stop):
            if (refit := self._refit(np.random.default_rng([self.seed, i]))) is not None:
                with contextlib.suppress(SimconfError):
                    counts += [1, self._succeeds(refit)]
        return counts.tolist()
