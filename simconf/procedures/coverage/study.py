"""A band's true coverage, by refitting data simulated from its own model."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.claims import Claim
from simconf.bands.constant import Constant
from simconf.bands.limits import Limits
from simconf.bands.settings import check_flag, progress_bar, read_seed
from simconf.errors import SimconfError, warn
from simconf.fits.refitting.resimulation import Resimulator
from simconf.procedures.coverage.workers import run_tasks
from simconf.procedures.protocol import Result
from simconf.report.table import Report
from simconf.report.wording.band import band_facts
from simconf.report.wording.study import SIMULATED_AS_INDEPENDENT, study_report
from simconf.storage.tags import stored
from simconf.storage.tree import Immutable

MOST_SIMULATIONS = 10_000_000
_MOST_TASKS = 200


@stored("coverage")
@dataclass(frozen=True, eq=False, repr=False)
class Coverage(float, Result):
    """The share of simulated data sets on which a band covered. It is a float with more to say.

    Attributes
    ----------
    coverage : float
        The share, among the data sets that gave a band.
    se : float
        Its simulation standard error.
    nominal : float
        The band's confidence level.
    pointwise : float
        The share on which pointwise limits covered everywhere; NaN for percentile and
        tolerance bands.
    n_sim : int
        The data sets simulated.
    failed : int
        Those whose fit failed or would be refused, as under separation.

    Examples
    --------
    >>> study = band.coverage(200)
    >>> abs(study - 0.95) < 3 * study.se, study.pointwise < study.coverage
    (True, True)
    """

    coverage: float
    se: float
    nominal: float
    pointwise: float
    n_sim: int
    failed: int
    _facts: tuple[tuple[str, str], ...]
    _notes: tuple[str, ...] = ()

    def __new__(cls, coverage: float, *args: Any, **kwargs: Any) -> Coverage:
        return super().__new__(cls, coverage)

    def to_frame(self) -> pd.DataFrame:
        """Return the study's figures as one row.

        Examples
        --------
        >>> list(band.coverage(20).to_frame())
        ['coverage', 'se', 'nominal', 'pointwise', 'n_sim', 'failed']
        """
        names = ("coverage", "se", "nominal", "pointwise", "n_sim", "failed")
        return pd.DataFrame({name: [getattr(self, name)] for name in names})

    def _report(self) -> Report:
        fitted = self.n_sim - self.failed
        gap = (self.coverage - self.nominal) / np.sqrt(self.nominal * (1 - self.nominal) / fitted)
        return study_report(self.to_frame().iloc[0], gap, self._facts, self._notes)

    def __repr__(self) -> str:
        return f"<Coverage: {self.coverage:.4f} (se {self.se:.4f}), nominal {self.nominal:g}>"


@stored("study")
@dataclass(frozen=True)
class Study(Immutable):
    """What a worker needs. Each data set has a seed of its own, whoever simulates it."""

    limits: Limits
    constant: Constant
    claim: Claim
    seed: int

    def __call__(self, start: int, stop: int) -> list[int]:
        """Counts of the data sets that were fitted, covered, covered pointwise, and compared so."""
        simulator, counts = Resimulator(self.limits.target.model), np.zeros(4, dtype=int)
        for i in range(start, stop):
            refit = simulator.refit(np.random.default_rng([self.seed, i]))
            if refit is not None:
                covers, pointwise = self.claim.holds(self.limits, self.constant, refit)
                counts += [1, covers, bool(pointwise), pointwise is not None]
        return counts.tolist()


def simulate_coverage(
    limits: Limits,
    constant: Constant,
    claim: Claim,
    n_sim: Any,
    workers: Any,
    rng: Any,
    progress: Any,
) -> Coverage:
    if (
        not isinstance(n_sim, Integral)
        or isinstance(n_sim, bool)
        or not 1 <= int(n_sim) <= MOST_SIMULATIONS
    ):
        raise SimconfError(
            f"n_sim must be a whole number from 1 to {MOST_SIMULATIONS:,}, not {n_sim!r}."
        )
    model, n_sim = limits.target.model, int(n_sim)
    Resimulator(model)  # refuses here, not in a worker
    if model.dependent:
        warn(SIMULATED_AS_INDEPENDENT)
    progress = None if progress is None else check_flag("progress", progress)
    size = max(10, -(-n_sim // _MOST_TASKS))
    tasks = [(start, min(start + size, n_sim)) for start in range(0, n_sim, size)]
    study, total = Study(limits, constant, claim, read_seed(rng)), np.zeros(4, dtype=int)
    with (
        run_tasks(study, tasks, 1 if workers is None else workers) as results,
        progress_bar(progress, "refitting", total=n_sim) as bar,
    ):
        for (start, stop), counts in zip(tasks, results):
            total += counts
            bar.update(stop - start)
    fitted, covered, pointwise, compared = total.tolist()
    if not fitted:
        raise SimconfError("No simulated data set could be fitted. The model has too few data.")
    share = covered / fitted
    return Coverage(
        coverage=share,
        # Half a miss keeps the error from vanishing when every data set is covered.
        se=float(np.sqrt(max(share * (1 - share), 0.5 / (fitted + 1)) / fitted)),
        nominal=1 - constant.settings.alpha,
        pointwise=pointwise / compared if compared else np.nan,
        n_sim=n_sim,
        failed=n_sim - fitted,
        _facts=band_facts(limits, constant),
        _notes=(f"Warning: {SIMULATED_AS_INDEPENDENT}",) if model.dependent else (),
    )
