"""Estimate a band's true coverage by Monte Carlo, as a parametric bootstrap of its own model.

The fitted model is taken as the truth. Each simulated data set is refitted, and counts as covered
if its band holds the true curve over the whole region. The share p of n data sets that are covered
has the standard error sqrt(p (1 - p) / n). The work runs in this process, in a pool of them, or on
any executor, and gives the same result in each.
"""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from simconf.bands.claims import Claim
from simconf.bands.constant import Constant
from simconf.bands.limits.band import Limits
from simconf.bands.settings import check_flag, progress_bar, read_seed
from simconf.engine.arrays import Array
from simconf.engine.threads import one_thread
from simconf.errors import SimconfError, listed, unknown, warn
from simconf.fits.model import Model
from simconf.fits.refitting.resimulation import Resimulator
from simconf.formulas.variables import floats
from simconf.procedures.protocol import Result
from simconf.report.table import Report
from simconf.report.wording.band import (
    SIMULATED_AS_INDEPENDENT,
    band_facts,
    study_report,
    truth_notes,
)
from simconf.storage.schema import stored
from simconf.storage.tree import Immutable, for_workers

#: More data sets than this would take days, and are surely a slip.
MOST_SIMULATIONS = 10_000_000
#: The work is cut into up to this many tasks, enough to balance workers and move a progress bar.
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
    params: Array | None

    @one_thread
    def __call__(self, start: int, stop: int) -> list[int]:
        """Counts of the data sets that were fitted, covered, covered pointwise, and compared so."""
        target, counts = self.limits.target, np.zeros(4, dtype=int)
        simulator = Resimulator(target.model, self.params)
        limits = replace(self.limits, target=replace(target, model=simulator.truth))
        for i in range(start, stop):
            refit = simulator.refit(np.random.default_rng([self.seed, i]))
            if refit is not None:
                covers, pointwise = self.claim.holds(limits, self.constant, refit)
                counts += [1, covers, bool(pointwise), pointwise is not None]
        return counts.tolist()


def _read_params(model: Model, given: Any) -> Array:
    """All the coefficients in order, or by name those that are to differ from the fit's."""
    names = list(model.coefficient_names)
    if hasattr(given, "items") and all(isinstance(name, str) for name, _ in given.items()):
        named = dict(given.items())
        for name in (name for name in named if name not in names):
            raise unknown("coefficient", name, names)
        given = [named.get(*pair) for pair in zip(names, model.estimates.params)]
    try:
        params = floats(given)
    except (TypeError, ValueError):
        params = np.array(np.nan)
    if params.shape != (len(names),) or not np.isfinite(params).all():
        raise SimconfError(
            f"params must have a finite number for each of {listed(names)}, or be a dict of some."
        )
    return np.append(params, model.estimates.params[len(names) :])


def _is_whole(count: Any) -> bool:
    return isinstance(count, Integral) and not isinstance(count, bool)


def read_n_sim(n_sim: Any) -> int:
    if not (_is_whole(n_sim) and 1 <= n_sim <= MOST_SIMULATIONS):
        raise SimconfError(
            f"n_sim must be a whole number from 1 to {MOST_SIMULATIONS:,}, not {n_sim!r}."
        )
    return int(n_sim)


def total_counts(
    study: Callable[[int, int], list[int]], n_sim: int, workers: Any, progress: Any
) -> list[int]:
    """The sums of the counts that a study gives for stretches of its data sets."""
    progress = None if progress is None else check_flag("progress", progress)
    size, each = max(10, -(-n_sim // _MOST_TASKS)), []
    tasks = [(start, min(start + size, n_sim)) for start in range(0, n_sim, size)]
    with (
        _run_tasks(study, tasks, 1 if workers is None else workers) as results,
        progress_bar(progress, "refitting", total=n_sim) as bar,
    ):
        for (start, stop), counts in zip(tasks, results):
            each.append(counts)
            bar.update(stop - start)
    return np.sum(each, axis=0).tolist()


def error_of_share(share: float, count: int) -> float:
    """The binomial standard error. Half a miss keeps it from vanishing at a share of 0 or 1."""
    return float(np.sqrt(max(share * (1 - share), 0.5 / (count + 1)) / count))


def simulate_coverage(
    limits: Limits,
    constant: Constant,
    claim: Claim,
    n_sim: Any,
    workers: Any,
    rng: Any,
    progress: Any,
    params: Any,
) -> Coverage:
    model, n_sim = limits.target.model, read_n_sim(n_sim)
    params = None if params is None else _read_params(model, params)
    correlations = Resimulator(model, params).correlations  # it refuses here, not in a worker
    if model.dependent:
        warn(SIMULATED_AS_INDEPENDENT)
    study = Study(limits, constant, claim, read_seed(rng), params)
    fitted, covered, pointwise, compared = total_counts(study, n_sim, workers, progress)
    if not fitted:
        raise SimconfError("No simulated data set could be fitted. The model has too few data.")
    share = covered / fitted
    return Coverage(
        coverage=share,
        se=error_of_share(share, fitted),
        nominal=1 - constant.settings.alpha,
        pointwise=pointwise / compared if compared else np.nan,
        n_sim=n_sim,
        failed=n_sim - fitted,
        _facts=band_facts(limits, constant),
        _notes=truth_notes(model.dependent, params is not None, correlations),
    )


def _run_pickled(study: bytes, start: int, stop: int) -> Any:
    """Load inside the task: a worker that fails to load a task's arguments dies or hangs."""
    try:
        loaded = pickle.loads(study)
    except Exception as error:  # loading imports the user's modules
        raise SimconfError(
            f"A worker cannot load the band: {error} Put the functions that it uses in a module "
            "that the workers can import, or use workers=1."
        ) from error
    return loaded(start, stop)


def _task(study: Any, executor: Any) -> Callable[[int, int], Any]:
    if isinstance(executor, ThreadPoolExecutor):
        return study
    try:
        return partial(_run_pickled, for_workers(study))
    except SimconfError:
        if isinstance(executor, ProcessPoolExecutor):
            raise
        return study  # the executor may have no need to pickle it


@contextmanager
def _run_tasks(study: Any, tasks: list[tuple[int, int]], workers: Any) -> Iterator[Iterator[Any]]:
    if _is_whole(workers) and workers == 1:
        yield (study(*task) for task in tasks)
    elif _is_whole(workers) and (workers > 1 or workers == -1):
        count = min((os.cpu_count() or 1) if workers == -1 else int(workers), len(tasks))
        run: Callable[[int, int], Any] = partial(_run_pickled, for_workers(study))
        with ProcessPoolExecutor(count) as pool:
            yield pool.map(run, *zip(*tasks))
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
