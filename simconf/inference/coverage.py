"""A band's true coverage, by refitting data simulated from its own model."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..errors import SimconfError, warn
from ..model.refit import Resimulator
from ..report.table import Report
from ..storage import Immutable, for_workers, stored
from .claims import Claim
from .limits import Limits
from .result import Constant, Result, model_facts, percent
from .settings import check_flag, progress_bar, read_seed

MOST_SIMULATIONS = 10_000_000
_MOST_TASKS = 200
_DEPENDENT = (
    "The combined fits look like the same subjects, but are simulated as independent, so this "
    "study does not show the true coverage."
)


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
        facts = [
            *self._facts,
            ("Data sets", f"{self.n_sim:,}, of which {self.failed:,} could not be fitted"),
            ("Nominal level", percent(self.nominal)),
            ("Coverage", f"{self.coverage:.2%} (simulation standard error {self.se:.2%})"),
        ]
        if not np.isnan(self.pointwise):
            facts.append(("Pointwise limits", f"{self.pointwise:.2%} over the whole region"))
        gap = (self.coverage - self.nominal) / np.sqrt(self.nominal * (1 - self.nominal))
        gap *= np.sqrt(self.n_sim - self.failed)
        verdict = (
            "less often than" if gap < -3 else "more often than" if gap > 3 else "about as often as"
        )
        sentence = f"If the fitted model were true, the band would cover {verdict} it claims."
        return Report("Coverage by simulation", facts, [], [sentence, *self._notes])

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


def _run_pickled(study: bytes, start: int, stop: int) -> list[int]:
    """Load inside the task: a worker that fails to load a task's arguments dies or hangs."""
    try:
        loaded = pickle.loads(study)
    except Exception as error:  # loading imports the user's modules
        raise SimconfError(
            f"A worker cannot load the band: {error} Put the functions that it uses in a module "
            "that the workers can import, or use workers=1."
        ) from error
    return loaded(start, stop)


def _task(study: Study, executor: Any) -> Callable[[int, int], list[int]]:
    if isinstance(executor, ThreadPoolExecutor):
        return study
    try:
        return partial(_run_pickled, for_workers(study))
    except SimconfError:
        if isinstance(executor, ProcessPoolExecutor):
            raise
        return study  # the executor may have no need to pickle it


@contextmanager
def _results(
    study: Study, tasks: list[tuple[int, int]], workers: Any
) -> Iterator[Iterator[list[int]]]:
    if (
        isinstance(workers, Integral)
        and not isinstance(workers, bool)
        and (int(workers) >= 1 or workers == -1)
    ):
        if workers == 1:
            yield (study(*task) for task in tasks)
            return
        count = min((os.cpu_count() or 1) if workers == -1 else int(workers), len(tasks))
        pickled = for_workers(study)
        with ProcessPoolExecutor(count) as pool:
            yield pool.map(_run_pickled, [pickled] * len(tasks), *zip(*tasks))
    elif hasattr(workers, "submit"):
        run = _task(study, workers)
        futures = [workers.submit(run, *task) for task in tasks]
        try:
            yield (future.result() for future in futures)
        finally:
            for future in futures:
                future.cancel()
    else:
        raise SimconfError(
            "workers must be a positive count, -1 for every core, or a concurrent.futures "
            f"executor, not {workers!r}."
        )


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
        warn(_DEPENDENT)
    progress = None if progress is None else check_flag("progress", progress)
    size = max(10, -(-n_sim // _MOST_TASKS))
    tasks = [(start, min(start + size, n_sim)) for start in range(0, n_sim, size)]
    study, total = Study(limits, constant, claim, read_seed(rng)), np.zeros(4, dtype=int)
    with (
        _results(study, tasks, 1 if workers is None else workers) as results,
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
        _facts=(*model_facts(model), ("Region", str(limits.domain)), ("Method", constant.method)),
        _notes=(f"Warning: {_DEPENDENT}",) if model.dependent else (),
    )
